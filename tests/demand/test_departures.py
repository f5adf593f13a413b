"""The checks that `fit_mwtp` runs unasked, and the cautions in its summary."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hedojax as hj
from bench import departures
from tests.designs import (
    KNOWN,
    UNTIDY,
    curved_markets,
    fit_prices,
    fit_published,
    linear_markets,
    untidy_prices,
)


def checked(buyers, prices=None, formula=UNTIDY, **options):
    """A fit, and its warnings' messages by class."""
    prices = prices or untidy_prices(buyers, vcov="hetero")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fit_published(formula, buyers, prices, **options)
    return fit, {one.category: str(one.message) for one in caught}


def text(summary):
    return " ".join(summary.split())


@pytest.mark.parametrize(
    ("name", "category", "words"),
    [
        ("rest_of_house", hj.RestOfHouseWarning, ["too steep", "rest_of_house='chosen'"]),
        ("market_tastes", hj.MarketTastesWarning, ["too steep", "| market", "bound_slope"]),
        ("tracts", hj.ClusteringWarning, ["too small", "'market^crime'"]),
        ("noisy_gradients", hj.NoisyGradientsWarning, ["too steep", "bound_slope"]),
    ],
)
def test_each_departure_is_named_alone(name, category, words):
    fit, found = checked(hj.simulate.departure(name).buyers)
    assert list(found) == [category]
    assert all(word in found[category] for word in words)
    assert found[category] in fit.notes()
    assert "could be much steeper" not in text(fit.summary())


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("none", {}),
        ("rest_of_house", {"rest_of_house": "chosen"}),
        ("market_tastes", {"formula": "crime ~ income | market"}),
        ("tracts", {"vcov": {"CRV1": "tract"}}),
        ("tracts", {"vcov": {"CRV1": "market^crime"}}),
    ],
)
def test_the_remedy_ends_the_warning(name, remedy):
    fit, found = checked(hj.simulate.departure(name).buyers, **remedy)
    assert not found
    assert abs(fit.coef()["crime"] + 0.6) < 3 * fit.se()["crime"]


@pytest.mark.slow
def test_diagnose_blames_the_house_and_not_the_tastes():
    fit, _ = checked(hj.simulate.markets(size_taste=10, size_elasticity=0.7).buyers)
    diagnosis = fit.diagnose()
    assert "RestOfHouseWarning" in diagnosis.departures
    printed = text(diagnosis.summary())
    assert "rest_of_house='chosen'" in printed
    assert printed.count("standard errors") == 1
    assert "tastes='skewed'" not in printed + text(fit.summary())


def test_tastes_that_trend_with_gradients_are_not_blamed_on_the_house():
    buyers = hj.simulate.city(20_000, noise=0.05).buyers
    fit, found = checked(buyers, fit_prices(buyers), "crime ~ income + C(race)")
    assert fit.coef()["crime"] < -0.1 - 3 * fit.se()["crime"]
    assert list(found) == [hj.MarketTastesWarning]
    assert "'| year'" in found[hj.MarketTastesWarning]


def test_a_few_large_clusters_do_not_hide_the_link():
    buyers = hj.simulate.departure("rest_of_house").buyers
    assert hj.RestOfHouseWarning in checked(buyers, vcov={"CRV1": "market"})[1]


def test_the_direction_follows_the_link():
    fit, found = checked(hj.simulate.markets(size_taste=-2).buyers)
    assert fit.coef()["crime"] > -0.55
    assert "too flat" in found[hj.RestOfHouseWarning]


@pytest.mark.slow
def test_the_stated_bias_from_noise_is_about_the_real_one():
    stated, real = [], []
    for seed in range(8):
        fit, _ = checked(hj.simulate.departure("noisy_gradients", seed).buyers)
        (noise,) = (one for one in fit.findings if one.category is hj.NoisyGradientsWarning)
        assert f"about {noise.noise_share:.0%}" in noise.message
        stated.append(noise.bias)
        real.append(fit.coef()["crime"] + 0.6)
    assert np.mean(stated) == pytest.approx(np.mean(real), rel=0.3)


def test_a_slope_that_noise_makes_many_times_too_steep_is_not_said_to_be_perhaps_steeper():
    sample = departures.papers(50, 400, 1, 2.0, seed=0)
    prices = hj.fit_prices(data=sample.table, market="market", **sample.prices)
    fit, found = checked(sample.table, prices, sample.formula)
    assert fit.coef()["z"] < 3 * sample.slope
    assert "too steep" in found[hj.NoisyGradientsWarning]
    assert "weakly identified" in text(fit.summary())
    assert "could be much steeper" not in text(fit.summary())


@pytest.mark.slow
def test_many_similar_markets_are_not_taken_for_a_trend_in_tastes():
    warned = 0
    for seed in range(12):
        sample = departures.papers(50, 400, 1, 0.1, seed)
        prices = hj.fit_prices(data=sample.table, market="market", **sample.prices)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hj.HedojaxWarning)
            warned += bool(fit_published(sample.formula, sample.table, prices).findings)
    assert warned <= 2


def test_differences_in_taste_that_the_formula_absorbs_are_let_be():
    buyers = linear_markets(20_000)
    shifted = buyers.assign(gradient=buyers["gradient"] + 0.1 * (buyers["market"] % 2))
    assert hj.MarketTastesWarning in checked(shifted, KNOWN, "z ~ x")[1]
    assert not checked(shifted, KNOWN, "z ~ x | market")[1]
    assert not checked(shifted, KNOWN, "z ~ x + C(market)")[1]
    assert not checked(shifted.eval("odd = market % 2"), KNOWN, "z ~ x | odd")[1]


@pytest.mark.slow
def test_tracts_are_found_among_many_buyers():
    buyers = hj.simulate.markets(60_000, tract_size=10).buyers
    assert hj.ClusteringWarning in checked(buyers)[1]


def test_a_rounded_amenity_is_not_taken_for_tracts():
    buyers = departures.rounded(0).table
    assert not checked(buyers)[1]
    shocks = np.random.default_rng(0).normal(0, 0.02, (11, 300))
    shared = np.exp(shocks[buyers["market"], buyers["crime"].astype(int)])
    _, found = checked(buyers.assign(price=buyers["price"] * shared))
    assert "share errors in their prices" in found[hj.ClusteringWarning]


def test_findings_ignore_units_order_and_the_scale_of_weights():
    buyers = hj.simulate.departure("all").buyers
    buyers["w"] = np.random.default_rng(0).uniform(0.5, 2, len(buyers))
    other = buyers.eval("price = price * 1000").eval("w = w * 37").sample(frac=1, random_state=0)
    first, second = (checked(one, weights="w")[1] for one in (buyers, other))
    assert first
    assert {c: m[:120] for c, m in first.items()} == {c: m[:120] for c, m in second.items()}


def test_without_the_first_stages_error_the_summary_still_checks():
    buyers = hj.simulate.departure("rest_of_house").buyers
    fit, found = checked(buyers, first_stage_error=False)
    assert not found
    assert "Use rest_of_house='chosen'" in text(fit.summary())


def test_a_clustered_first_stage_asks_for_a_clustered_second():
    buyers = hj.simulate.departure("none").buyers
    buyers["block"] = buyers.index // 20
    prices = untidy_prices(buyers, vcov={"CRV1": "block"})
    fit, found = checked(buyers, prices)
    assert "clustered by block" in found[hj.ClusteringWarning]
    assert found[hj.ClusteringWarning] in fit.notes()
    assert not checked(buyers, prices, vcov={"CRV1": "block"})[1]


def test_one_market_rests_on_functional_form():
    buyers = curved_markets(np.random.default_rng(0).normal(0, 0.9, 5000))
    alone, _ = checked(buyers.query("market == 4"), KNOWN, "z ~ x")
    assert "functional form: there is one market" in text(alone.summary())
    assert "functional form" not in text(checked(linear_markets(), KNOWN, "z ~ x")[0].summary())


def test_minority_signs_are_counted_in_the_fit_and_in_welfare():
    buyers = linear_markets().eval("gradient = gradient - 2.2")
    share = (buyers["gradient"] < 0).mean()
    assert 0.05 < share < 0.5
    words = f"{100 * share:.3g}% of buyers' gradients in z have the minority sign (negative)"
    fit = fit_published("z ~ x", buyers, KNOWN)
    assert words in text(fit.summary())
    with pytest.warns(hj.DataWarning, match="minority sign"):
        assert words in text(repr(fit.welfare(change=0.1)))


@pytest.mark.slow
def test_few_clean_samples_warn():
    samples = [departures.untidy("none", seed) for seed in range(1000, 1012)]
    samples += [departures.rounded(seed) for seed in range(1000, 1012)]
    assert np.mean([bool(checked(sample.table)[1]) for sample in samples]) <= 0.1


def test_a_finding_has_the_numbers_of_its_message():
    buyers = hj.simulate.departure("tracts").buyers
    fit, warned = checked(buyers)
    (finding,) = fit.findings
    assert warned == {finding.category: finding.message}
    clustered, _ = checked(buyers, cluster="market^crime")
    assert finding.error_factor == pytest.approx(clustered.se()["crime"] / fit.se()["crime"], 0.01)
    assert f"{finding.error_factor:.1f} times as large" in finding.message

    fit, _ = checked(hj.simulate.departure("rest_of_house").buyers)
    assert fit.findings[0].bias == pytest.approx(fit.coef()["crime"] + 0.6, rel=0.5)


def test_buyers_of_large_houses_who_care_less_are_not_taken_for_markets():
    for seed in range(3):
        town = hj.simulate.markets(seed=seed, size_taste=-1.5, size_elasticity=0.3)
        with pytest.warns(hj.RestOfHouseWarning, match="too flat"):
            fit = fit_published(UNTIDY, town.buyers, untidy_prices(town.sales))
        assert fit.coef()["crime"] > town.truth.slope


@pytest.mark.slow
def test_every_market_is_examined():
    """Only markets that an even spread of a hundred would pass over have tastes of their own."""
    random = np.random.default_rng(0)
    market = np.repeat(np.arange(199), 60)
    supply = np.linspace(-1, 1, 199)[market]
    taste = (random.normal(0, 0.5, 199) * (np.arange(199) % 2))[market]
    z = random.normal(1, 0.5, len(market)) + taste - supply
    table = pd.DataFrame({"z": z, "market": market, "gradient": 2 + supply + 0.7 * z})
    with pytest.warns(hj.MarketTastesWarning, match="199 markets"):
        fit_published("z ~ 1", table, hj.known_prices("gradient", 0.7, "market"))
