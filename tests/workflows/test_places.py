"""Rings and boundaries against pyfixest on hand-made columns, and against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from bench import designs
from tests.optional import optional

pf = optional("pyfixest")

RINGS = {"distance": "km", "after": "after", "edges": designs.EDGES}
BOUNDARY = {"amenity": "score", "distance": "km", "segment": "segment", "width": 0.5}
SCORE = "log(price) ~ score + size"


@pytest.fixture(scope="module")
def plant():
    rng = np.random.default_rng(0)
    sales = designs.plant(rng, 20_000)
    return sales.assign(y=np.log(sales["price"]), w=rng.integers(1, 4, len(sales)))


@pytest.fixture(scope="module")
def schools():
    rng = np.random.default_rng(0)
    sales = designs.schools(rng)
    return sales.assign(y=np.log(sales["price"]), w=rng.uniform(1, 3, len(sales)))


@pytest.mark.parametrize("years", ["| year", "+ C(year)", "+ after", ""])
def test_rings_equal_pyfixest(plant, years):
    fit = hj.fit_rings(f"log(price) ~ size {years}", plant, **RINGS, weights="w", cluster="square")
    ring = np.searchsorted(designs.EDGES, plant["km"])
    own = {f"b{i}": 1.0 * (ring == i) * ~plant["after"] for i in range(3)}
    own |= {f"a{i}": 1.0 * (ring == i) * plant["after"] for i in range(3)}
    right = f"y ~ {' + '.join(own)} + size {years or '+ after'}"
    peer = pf.feols(right, plant.assign(**own), {"CRV1": "square"}, weights="w").tidy()
    assert_allclose(fit.tidy().loc[["before", "after"]], peer.loc[list(own)], rtol=1e-6, atol=1e-12)
    assert fit.reach == 2
    assert "up to 2;" in str(fit)


def test_rings_are_valued_by_the_change_alone(plant):
    fit = hj.fit_rings("log(price) ~ size | year", plant, **RINGS, annualize=0.05, at="fitted")
    homes = plant.query("after and km <= 1")
    effect = fit.tidy().loc[("effect", "up to 1"), "Estimate"]
    right = 0.05 * np.exp(fit.prices.predict(homes)).mean() * np.expm1(-effect)
    assert hj.appraise(fit.prices, population=homes, to=5).price_change == pytest.approx(right)
    left, effects = fit.plot()
    assert left.get_legend_handles_labels()[1] == ["Before", "After"]
    assert effects.patches[0].get_data().values[0] == effect


def test_rings_that_stop_too_soon_or_are_empty(plant):
    with pytest.warns(hj.IdentificationWarning, match="not died out by 1.4"):
        hj.fit_rings("log(price) ~ size | year", plant, **RINGS | {"edges": [1, 1.4]})
    with pytest.raises(hj.DataError, match="'500 to 1000'"):
        hj.fit_rings("log(price) ~ size", plant, **RINGS | {"edges": [500, 1000]})
    with pytest.raises(hj.DataError, match="0 or false before"):
        hj.fit_rings("log(price) ~ size", plant, **RINGS | {"after": "year"})
    with pytest.raises(hj.FormulaError, match="Leave it out"):
        hj.fit_rings("log(price) ~ log(km)", plant, **RINGS)


def test_default_rings_have_equal_numbers_and_lose_no_row_unseen(plant):
    sales = plant.assign(km=plant["km"].mask(plant.index < 7))
    with pytest.warns(hj.DroppedRowsWarning, match="7 with missing km"):
        fit = hj.fit_rings("log(price) ~ size | year", sales, distance="km", after="after")
    assert_allclose(fit.edges, sales["km"].quantile(np.arange(1, 10) / 10), atol=0.05)
    assert 1 < fit.reach < 2.5


def by_hand(sales, width):
    band = sales[sales["km"].abs() <= width]
    sides = band.groupby(["segment", band["km"] > 0])["score"].mean().unstack()
    gap = band["segment"].map(sides[True] - sides[False])
    across = band["km"] * gap
    return band.assign(up=across.clip(lower=0), down=across.clip(upper=0), high=1.0 * (across > 0))


def test_a_boundary_equals_pyfixest_at_each_width(schools):
    fit = hj.fit_boundary(SCORE, schools, **BOUNDARY, weights=schools["w"].to_numpy())
    for width, row in fit.by_width([0.25, 0.5, 1]).droplevel("term").iterrows():
        band = by_hand(schools, width)
        peer = pf.feols(
            "y ~ score + size + up + down | segment", band, {"CRV1": "segment"}, weights="w"
        )
        assert_allclose(row, [*peer.tidy().loc["score"], len(band)], rtol=1e-6, atol=1e-12)
    assert fit.dropped == {"km beyond 0.5": len(schools) - fit.prices.nobs}
    assert fit.by_width([1e-5])["Estimate"].isna().all()
    assert hj.appraise(fit.prices, change=1).marginal > 0
    assert "Jumps in the controls" in str(fit)


def test_without_a_trend_the_bias_grows_with_the_width(schools):
    with pytest.warns(hj.IdentificationWarning, match="jump in size"):
        fit = hj.fit_boundary(SCORE, schools, **BOUNDARY, trend=False)
    bias = fit.by_width()["Estimate"] - designs.SCORE_EFFECT
    assert bias.is_monotonic_increasing
    assert bias.iloc[-1] > 0.07


def test_balance_equals_pyfixest(schools):
    band = by_hand(schools, 0.5)
    band["income"] = 2 * band["high"] + np.random.default_rng(1).normal(size=len(band))
    near = {"up": band["km"].abs() * band["high"], "down": band["km"].abs() * (1 - band["high"])}
    table = hj.fit_boundary(SCORE, band, **BOUNDARY, weights="w").balance("income")
    for name in ("size", "income"):
        formula = f"{name} ~ high + up + down | segment"
        peer = (
            pf.feols(formula, band.assign(**near), {"CRV1": "segment"}, weights="w")
            .tidy()
            .loc["high"]
        )
        assert_allclose(table.loc[name].iloc[:6], peer, rtol=1e-6, atol=1e-12)


def test_every_way_to_name_the_side_agrees(schools):
    right = hj.fit_boundary(SCORE, schools, **BOUNDARY).prices.tidy()
    unsigned = schools.assign(km=-schools["km"].abs(), zone=np.where(schools["km"] > 0, "N", "S"))
    for side in (None, "zone"):
        assert_allclose(
            hj.fit_boundary(SCORE, unsigned, **BOUNDARY, side=side).prices.tidy(), right
        )
    with pytest.raises(hj.DataError, match="which side"):
        hj.fit_boundary(SCORE, unsigned.assign(score=unsigned["w"]), **BOUNDARY)


def test_segments_with_one_side_are_counted(schools):
    sales = schools.query("segment > 0 or km > 0")
    lost = len(sales.query("segment == 0 and km <= 0.5"))
    fit = hj.fit_boundary(SCORE, sales, **BOUNDARY)
    assert fit.dropped["the same score all over their segment"] == lost


def test_a_zone_as_the_amenity_and_its_plot(schools):
    sales = schools.assign(zone=np.where(schools["km"] > 0, "yes", "no"))
    sales["price"] = np.exp(12 + 0.1 * (sales["km"] > 0) + 0.3 * sales["km"] + 0.01 * sales["w"])
    fit = hj.fit_boundary("log(price) ~ zone", sales, **BOUNDARY | {"amenity": "zone"})
    estimate = fit.by_width([0.5])["Estimate"].item()
    assert estimate == pytest.approx(0.1, abs=0.002)
    lower, higher = (line.get_ydata()[0] for line in fit.plot().lines[-3:-1])
    assert higher - lower == pytest.approx(estimate, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", designs.STUDIES)
def test_intervals_cover_the_truth(name):
    found = pd.Series(designs.study(name))
    assert found["coverage"] >= 0.9
    assert abs(found["mean"] - found["truth"]) < 3 * found["sd"] / designs.SAMPLES**0.5


def noisy_border(seed, jump, segments, mixed):
    """The amenity varies from home to home with unseen quality, and its true effect is 0.05."""
    rng = np.random.default_rng(seed)
    sales = pd.DataFrame(
        {"km": rng.uniform(-1, 1, 12_000), "segment": rng.integers(segments, size=12_000)}
    )
    high = rng.choice([1, -1 if mixed else 1], segments)[sales["segment"]] * sales["km"] > 0
    unseen = rng.normal(size=12_000)
    sales["score"] = 5 + jump * high + unseen
    rest = 0.04 * sales["km"] + 0.05 * unseen + rng.normal(0, 0.03, 12_000)
    return sales.assign(
        price=np.exp(12 + 0.05 * sales["score"] + rest), y=lambda table: np.log(table["price"])
    )


def at_the_border(sales, **options):
    return hj.fit_boundary("log(price) ~ score", sales, **BOUNDARY | {"width": 1} | options)


def test_one_high_side_gives_two_stage_least_squares_on_the_sign():
    sales = noisy_border(0, 0.3, 800, mixed=False)
    ours = at_the_border(sales).prices.tidy().loc["all", "score"]
    sales = sales.assign(high=1.0 * (sales["km"] > 0), up=sales["km"].clip(lower=0))
    peer = (
        pf.feols("y ~ km + up | segment | score ~ high", sales, {"CRV1": "segment"})
        .tidy()
        .loc["score"]
    )
    assert_allclose(ours.iloc[:2], peer.iloc[:2], rtol=0.05)


@pytest.mark.parametrize(("jump", "segments"), [(1, 400), (0.5, 60)])
def test_high_sides_that_differ_by_segment_are_not_picked_by_noise(jump, segments):
    fits = [at_the_border(noisy_border(seed, jump, segments, mixed=True)) for seed in range(8)]
    estimates, errors = np.transpose(
        [fit.prices.tidy().loc["all", "score"].iloc[:2] for fit in fits]
    )
    assert abs(estimates.mean() - 0.05) < 3 * errors.mean() / 8**0.5 < 0.01


@pytest.mark.parametrize("segments", [800, 4000])
def test_a_placebo_line_finds_nothing(segments):
    with pytest.warns(hj.WeakInstrumentWarning):
        fit = at_the_border(noisy_border(0, 0, segments, mixed=False))
    low, high = fit.prices.confint().loc["all", "score"]
    assert low < 0.05 < high


def test_few_sales_on_one_side():
    sales = noisy_border(0, 3, 20, mixed=False)
    fit = at_the_border(sales[(sales["km"] > 0) | (sales.index % 30 == 0)])
    assert fit.prices.coef()["score"].item() == pytest.approx(0.05, abs=0.01)


@pytest.mark.filterwarnings("ignore::hedojax.DataWarning")
@pytest.mark.parametrize("side", [None, "zone"])
def test_a_boundary_values_a_population_and_survives_saving(schools, tmp_path, side):
    sales = schools.assign(zone=np.where(schools["km"] > 0, "N", "S"))
    prices = hj.fit_boundary(SCORE, sales, **BOUNDARY, side=side).prices
    own, given = (hj.appraise(prices, change=1, population=one) for one in (None, sales))
    assert (given.price_change, given.nobs) == (pytest.approx(own.price_change), own.nobs)
    fit = hj.fit_mwtp("score ~ 1", sales, prices, method="flat")
    fit.save(tmp_path / "fit")
    loaded = hj.load(tmp_path / "fit").welfare(change=1, population=sales)
    assert loaded.mean == pytest.approx(own.marginal)


def test_slips_around_places(schools, plant):
    fit = hj.fit_boundary(SCORE, schools, **BOUNDARY)
    assert fit.balance(["w"]).index.tolist() == ["size", "w"]
    with pytest.raises(hj.OptionError, match="at least one"):
        fit.by_width([])
    with pytest.raises(hj.OptionError, match="trend= must be True or False"):
        hj.fit_boundary(SCORE, schools, **BOUNDARY, trend="no")
    with pytest.raises(hj.FormulaError, match="needs an intercept"):
        hj.fit_rings("log(price) ~ size - 1", plant, **RINGS)


def test_homes_that_sold_twice_do_not_pick_their_own_high_side():
    estimates = []
    for seed in range(6):
        homes = noisy_border(seed, 0.6, 400, mixed=True)[:6000]
        estimates.append(at_the_border(pd.concat([homes, homes])).prices.tidy().loc["all", "score"])
    mean = pd.DataFrame(estimates).mean()
    assert abs(mean["Estimate"] - 0.05) < 3 * mean["Std. Error"] / 6**0.5 < 0.015


def test_a_noisy_whole_score_does_not_mark_the_side():
    sales = noisy_border(0, 0.5, 400, mixed=False)
    sales = sales.assign(km=sales["km"].abs(), score=sales["score"].round().clip(4, 7))
    with pytest.raises(hj.DataError, match="which side"):
        at_the_border(sales)
