"""Bounds on the slope, against regressions on the markets' means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, ODD, UNTIDY, linear_markets, repickled, untidy_prices


@pytest.fixture(scope="module")
def table():
    buyers = hj.simulate.markets(4000, market_taste=1, pass_through=0.3, noise=0.01).buyers
    random = np.random.default_rng(0)
    kind = random.random(4000) < buyers["market"] / 12
    return buyers.assign(w=random.integers(1, 4, 4000), kind=kind, region=buyers["market"] % 2)


@pytest.fixture(scope="module")
def prices(table):
    return untidy_prices(table)


def means_by_hand(table, prices, attributes):
    """Markets' intercepts in weighted regressions, and the typical house's gradient."""
    table = table.join(prices.gradient(table, se=False))
    means = {}
    for name in ("crime", "gradient"):
        fit = smf.wls(f"{name} ~ 0 + C(market) + {attributes}", table, weights=table["w"]).fit()
        means[name] = fit.params.to_numpy()[:10]
    beta = prices.coef()["crime"]
    rest = np.log(table["price"]) - table["market"].map(beta) * table["crime"]
    level = np.average(table["crime"], weights=table["w"])
    q = 0.05 * beta * np.exp(rest.groupby(table["market"]).mean() + beta * level)
    return pd.DataFrame({**means, "q": q, "region": q.index % 2})


@pytest.mark.parametrize(
    ("formula", "within", "between"),
    [
        ("crime ~ income", "income", "1"),
        ("crime ~ income | market", "income", "1"),
        ("crime ~ income | kind", "income + kind", "1"),
        ("crime ~ income | region", "income", "region"),
        ("crime ~ region + income", "income", "region"),
    ],
)
def test_equals_regressions_on_the_means(table, prices, formula, within, between):
    bounds = hj.bound_slope(formula, table, prices, weights="w")
    means = means_by_hand(table, prices, within)
    assert_allclose(bounds.markets["instrument"], means["q"], rtol=1e-9)
    ols = smf.ols(f"gradient ~ crime + {between}", means).fit()
    reduced, first = (smf.ols(f"{y} ~ q + {between}", means).fit() for y in ("gradient", "crime"))
    assert bounds.upper == pytest.approx(ols.params["crime"])
    assert bounds.lower == pytest.approx(reduced.params["q"] / first.params["q"])

    low, high = bounds.confint(0.1)
    assert high == pytest.approx(ols.conf_int(0.1).loc["crime", 1])
    means["nu"] = means["gradient"] - low * means["crime"]
    assert smf.ols(f"nu ~ q + {between}", means).fit().pvalues["q"] == pytest.approx(0.1)
    assert low < bounds.lower < bounds.upper < high


def test_error_bars_count_the_first_stage(table, prices):
    markets = hj.bound_slope("crime ~ 1", table, prices).markets
    by_market = table.groupby("market")["crime"]
    assert_allclose(markets["amenity se"], by_market.std(ddof=0) / 20)
    flat = hj.fit_mwtp("crime ~ 1 | market", table, prices, method="flat")
    assert_allclose(markets["gradient se"], flat.se().filter(like="market"), rtol=0.002)


def test_exact_means_give_the_slope_itself():
    buyers = linear_markets()
    nu = buyers["gradient"] + 0.3 * buyers["z"] - buyers["x"] / 2
    shift = (3 - nu.groupby(buyers["market"]).transform("mean")) / (buyers["curvature"] + 0.3)
    exact = buyers.assign(
        z=buyers["z"] + shift, gradient=buyers.eval("gradient + curvature * @shift")
    )
    bounds = hj.bound_slope("z ~ 1", exact.eval("gradient = gradient - x / 2"), KNOWN)
    assert_allclose([bounds.lower, bounds.upper, *bounds.confint()], -0.3, rtol=1e-6)


@pytest.mark.parametrize("markets", [1, 2])
def test_fewer_than_three_markets_say_nothing(markets):
    bounds = hj.bound_slope("z ~ x", linear_markets(markets=markets), KNOWN)
    assert (bounds.lower, bounds.upper) == bounds.confint() == (-np.inf, 0)
    assert "fewer than three markets" in bounds.summary()
    assert not bounds.plot().get_legend()


def test_buyers_who_take_more_where_it_is_dearer_give_no_lower_bound():
    buyers = linear_markets()
    moved = buyers.eval("z = z + 2 * market").eval("gradient = gradient + 4 * market")
    bounds = hj.bound_slope("z ~ x", moved, KNOWN)
    assert (bounds.lower, bounds.upper) == bounds.confint() == (-np.inf, 0)


def test_markets_that_do_not_differ_say_nothing():
    buyers = linear_markets(gamma=0)
    assert hj.bound_slope("z ~ x", buyers, KNOWN).confint()[0] == -np.inf


@pytest.mark.slow
def test_a_kernel_with_no_sales_at_the_common_level_follows_the_tangents():
    buyers = linear_markets(gamma=4).eval("z = z - 3 * market").drop(columns="gradient")
    buyers["price"] = 50 + buyers.eval("(2 + market) * z + z**2 / 20")
    prices = hj.fit_prices("price ~ smooth(z, 2, 2)", buyers, amenity="z", market="market")
    bounds = hj.bound_slope("z ~ 1", buyers, prices)
    assert_allclose(bounds.markets["instrument"], 2 + np.arange(5) + buyers["z"].mean() / 10)
    assert "tangents" in bounds.summary()


def test_inflation_is_noticed(table):
    nominal = table.eval("price = price * 1.1**market").eval("market = market + 2000")
    with pytest.warns(hj.IdentificationWarning, match="price levels differ"):
        bounds = hj.bound_slope(UNTIDY, nominal, untidy_prices(nominal))
    assert "trend over the years" in bounds.summary()


def test_frequency_weights_equal_repeated_rows(table, prices):
    counted = hj.bound_slope(
        UNTIDY, table, prices, weights="w", weights_type="fweights", link=False
    )
    long = table.loc[table.index.repeat(table["w"])].reset_index(drop=True)
    repeated = hj.bound_slope(UNTIDY, long, prices, link=False)
    pd.testing.assert_frame_equal(counted.markets, repeated.markets, rtol=1e-8)


def test_the_figure_has_a_point_a_market_and_both_lines(table):
    named = table.assign(market=table["market"].map(lambda m: f"{m}{ODD}"))
    bounds = repickled(hj.bound_slope(UNTIDY, named, untidy_prices(named)))
    ax = bounds.plot()
    ax.figure.canvas.draw()
    assert_allclose(ax.lines[0].get_xydata(), bounds.markets[["amenity", "gradient"]])
    assert_allclose([line.get_slope() for line in ax.lines[-2:]], [bounds.upper, bounds.lower])


def test_one_slope_only(table, prices):
    with pytest.raises(hj.FormulaError, match="crime:income"):
        hj.bound_slope("crime ~ crime:income", table, prices)


def test_lucas_county_does_not_determine_the_slope(lucas, expected):
    model = expected["second_stage"][0]
    prices = hj.fit_prices(model["prices"], lucas, **expected["common"])
    assert hj.bound_slope(model["mwtp"], lucas, prices).confint() == (-np.inf, 0)
