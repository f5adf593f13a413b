"""An appraisal under curved demand, and where a check finds that an interval is too narrow."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import UNTIDY, untidy_prices


def priced(town):
    return untidy_prices(town.sales, "log(price) ~ log(quality)", amenity="quality")


@pytest.mark.parametrize("utility", ["cobb_douglas", "constant_elasticity"])
def test_nobody_in_an_equilibrium_prefers_another_home(utility):
    town = hj.simulate.equilibrium(600, count=2, utility=utility, noise=0)
    own = town.buyers["market"] == 2
    quality = town.buyers.loc[own, "quality"].to_numpy()
    income = town.buyers.loc[own, "income"].to_numpy()[:, None]
    rent = 0.05 * town.sales.loc[own, "price"].to_numpy()

    def happiness(quality, rent):
        if utility == "cobb_douglas":
            return np.log(np.maximum(income - rent, 1)) + 0.15 * np.log(quality)
        return 150 * 50 * income / 60_000 * np.log(quality) - rent

    assert (happiness(quality, rent).argmax(axis=1) == np.arange(300)).all()
    paid = rent + town.value(1.5)[own].to_numpy()
    assert_allclose(np.diag(happiness(1.5 * quality, paid)), np.diag(happiness(quality, rent)))
    assert_allclose(priced(town).gradient(town.sales)["gradient"], town.truth["gradient"])


@pytest.mark.slow
def test_the_range_spans_a_constant_elasticity():
    town = hj.simulate.equilibrium(utility="constant_elasticity")
    prices = priced(town)
    low, high = hj.bound_slope("quality ~ 1", town.sales, prices).confint()
    gradient = prices.gradient(town.sales, se=False)["gradient"].to_numpy()
    for scale in (0.6, 2):
        appraisal = hj.appraise(prices, scale=scale)
        truth = town.value(scale).mean()
        assert appraisal.low < truth < appraisal.high
        step = (scale - 1) * town.sales["quality"].to_numpy()
        straight = [float(hj.core.linear_welfare(gradient, a, step).mean()) for a in (low, high)]
        assert appraisal.low < straight[0] < straight[1] < appraisal.high
        assert "straight or of constant elasticity" in appraisal.verdict
    assert truth > 1.05 * straight[1]
    assert "income effects" in " ".join(appraisal.notes())
    assert "being straight." in hj.appraise(prices, change=-40).verdict  # some levels go below zero

    scenarios = {"double": appraisal, "half again": hj.appraise(prices, scale=1.5)}
    row = hj.benefit_cost(scenarios, years=1, discount=0).differences().iloc[0]
    assert row["low"] < (town.value(1.5) - town.value(2)).sum() < row["high"] < 0


def test_no_maximum_is_not_blamed_on_buyers_who_do_respond():
    random = np.random.default_rng(0)
    sales = hj.simulate.equilibrium().sales
    rank = random.normal(size=len(sales))
    sales["quality"] = 50 * np.exp(sales["supply"] + 0.5 * rank)
    sales["price"] = 2.4e5 * np.exp(0.1 * rank + random.normal(0, 0.03, len(sales)))
    prices = untidy_prices(sales, "log(price) ~ log(quality)", amenity="quality")
    note = hj.appraise(prices, scale=0.7).table.loc["likelihood, as published", "note"]
    assert "no finite maximum, though the markets do bound the slope" in note


@pytest.mark.filterwarnings("ignore:.*only 1. clusters:hedojax.InferenceWarning")
@pytest.mark.slow
def test_tracts_get_their_clusters():
    sales = hj.simulate.departure("tracts", n=6000).sales
    ours = hj.appraise(untidy_prices(sales), scale=0.7, flexible=False)
    assert "clustered on the level of crime" in ours.notes()[0]
    clustered = hj.appraise(untidy_prices(sales, cluster="tract"), scale=0.7, flexible=False)
    assert_allclose(ours.table[["low", "high"]], clustered.table[["low", "high"]], rtol=0.01)
    asked = hj.appraise(untidy_prices(sales, vcov="hetero"), scale=0.7, vcov="hetero")
    width = [np.ptp(one.table.loc["marginal", ["low", "high"]]) for one in (ours, asked)]
    assert width[0] > 2 * width[1]


@pytest.mark.slow
def test_markets_tastes_widen_the_likelihoods_row_and_its_bar():
    town = hj.simulate.departure("market_tastes")
    appraisal = hj.appraise(untidy_prices(town.sales), town.buyers, UNTIDY, scale=0.7)
    name = "likelihood, as published"
    row = appraisal.table.loc[name]
    low, high = appraisal.fits[name].welfare(scale=0.7).confint()
    assert row["high"] - row["low"] > 2 * (high - low)
    bar = next(one for one in appraisal.plot().containers if one.get_label() == name.capitalize())
    assert_allclose(bar.lines[2][0].get_segments()[0][:, 1], [row["low"], row["high"]])


def test_advice_on_price_levels_is_not_what_has_been_done():
    town = hj.simulate.markets(6000, count=6)
    table = town.buyers.assign(wealth=1 + town.buyers["market"] % 3)
    table["price"] *= table["wealth"]
    prices = untidy_prices(table)
    for formula, advised in [(UNTIDY, True), (f"{UNTIDY} + wealth", False)]:
        with warnings.catch_warnings(action="ignore", category=hj.IdentificationWarning):
            (caution,) = hj.bound_slope(formula, table, prices).cautions
        assert "put income" not in caution
        assert ("add to the formula" in caution) == advised


def test_a_rising_line_between_markets_is_no_central_figure():
    random = np.random.default_rng(0)
    market = np.arange(1200) % 12
    table = pd.DataFrame({"market": market, "z": random.normal(20 + market, 1), "curvature": 0.0})
    table["gradient"] = 5.0 + market
    prices = hj.known_prices("gradient", "curvature", "market", amenity="z")
    with pytest.raises(hj.NotIdentifiedError, match="no slope of MWTP"):
        hj.fit_mwtp("z ~ 1", table, prices, method="between")
    appraisal = hj.appraise(prices, table, change=1)
    assert appraisal.central_basis == "elasticity 0.5"
    assert "take more where the amenity is dearer" in appraisal.notes()[0]
