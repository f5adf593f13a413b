"""Values for homes that are not the sample, with errors from the estimates alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, MWTP, PRICES, fit_prices, linear_markets, repickled

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def table():
    table = hj.simulate.city(4000, seed=1, years=4, noise=0.05, tracts=25).buyers
    random = np.random.default_rng(0)
    return table.assign(block=random.integers(50, size=4000), count=random.integers(1, 4, 4000))


@pytest.fixture(scope="module")
def fit(table):
    return hj.fit_mwtp(MWTP, table, fit_prices(table))


def test_homes_need_no_price_and_no_occupant(fit, table):
    before = fit.coef()
    homes = table[["year", "tract", "crime", "sqft", "baths"]][::7]
    copy = homes.copy()
    value = fit.welfare(scale=0.7, population=homes)
    assert_allclose(value.by_household, fit.welfare(scale=0.7).by_household[::7], rtol=1e-12)
    pd.testing.assert_series_equal(fit.coef(), before)
    pd.testing.assert_frame_equal(homes, copy)
    assert repickled(fit).welfare(scale=0.7, population=homes).se == pytest.approx(value.se)


def test_households_are_repeated_homes(fit, table):
    homes = table[:300]
    counted = fit.welfare(change=-50, population=homes, households="count")
    repeated = fit.welfare(change=-50, population=homes.loc[homes.index.repeat(homes["count"])])
    assert_allclose([counted.mean, counted.se], [repeated.mean, repeated.se], rtol=1e-9)
    assert_allclose(counted.total(), counted.total(homes["count"].sum()))
    each = fit.welfare(change=-50, population=homes, households=20)
    assert each.total()["Estimate"] == pytest.approx(20 * each.by_household.sum())
    assert "300, which stand for 6,000 households" in repr(each)
    with pytest.raises(hj.OptionError, match="positive number"):
        fit.welfare(change=-50, population=homes, households=0)


def exact_errors(fit, groups):
    """From the whole model's derivative, with the homes' own weights held still."""
    shares = np.array(groups) / np.sum(groups, axis=1, keepdims=True)
    with jax.enable_x64(True):
        return fit.standard_error(lambda solution: shares @ solution.values(scale=0.7))


@pytest.mark.parametrize(
    ("formula", "first", "second"),
    [
        (PRICES, {}, {}),
        pytest.param(PRICES + " + block", {"weights": "count"}, {"method": "rosen"}, marks=slow),
        pytest.param(
            PRICES,
            {"cluster": "block", "at": "typical"},
            {"cluster": "block", "method": "rosen"},
            marks=slow,
        ),
        pytest.param(
            PRICES.replace("crime", "smooth(crime, 3)"), {}, {"method": "flat"}, marks=slow
        ),
        pytest.param(PRICES, {}, {"first_stage_error": False}, marks=slow),
    ],
    ids=["default", "two effects", "clusters", "kernel", "one stage"],
)
def test_errors_equal_the_derivative_of_the_whole(table, formula, first, second):
    fit = hj.fit_mwtp(MWTP, table, fit_prices(table, formula, **first), **second)
    table = table.assign(value=fit.welfare(scale=0.7).by_household).dropna()
    one_tract = table["tract"] == table["tract"].iloc[0]
    groups = [table["crime"] > 0, one_tract, table["crime"] > 600, table.index == 10]
    found = [fit.welfare(scale=0.7, population=table[group]).se for group in groups]
    assert_allclose(found, exact_errors(fit, groups), rtol=0.02)


def test_one_neighbourhood_under_clusters():
    """With a linear price and a flat curve, any home's value is the coefficient."""
    random = np.random.default_rng(0)
    tract = np.repeat(np.arange(40), 25)
    noise = random.normal(50, 8, 40)[tract] + random.normal(0, 2, 1000)
    price = 2e5 - 800 * noise + random.normal(0, 8e3, 40)[tract] + random.normal(0, 8e3, 1000)
    sales = pd.DataFrame({"tract": tract, "noise": noise, "price": price})
    prices = hj.fit_prices("price ~ noise", sales, amenity="noise", cluster="tract")
    fit = hj.fit_mwtp("noise ~ 1", sales, prices, method="flat", cluster="tract")
    value = fit.welfare(change=1, population=sales[:25])
    assert_allclose(
        value.tidy().iloc[0, [0, 1, 4, 5]], prices.tidy().iloc[1, [0, 1, 4, 5]], rtol=2e-3
    )


def test_a_market_with_sales_and_no_buyers(table):
    prices = fit_prices(table)
    fit = hj.fit_mwtp(MWTP, table.query("year > 1994"), prices, method="flat")
    home = table.query("year == 1994")[:1]
    value = fit.welfare(change=1, population=home)
    assert_allclose([value.mean, value.se], prices.gradient(home)[["gradient", "se"]].iloc[0], 0.03)


def test_known_prices_leave_only_the_slopes_error():
    buyers = linear_markets()
    fit = hj.fit_mwtp("z ~ x + z:x", buyers, KNOWN)
    homes = pd.DataFrame({"z": [9.0], "x": 2, "gradient": 3, "curvature": 1, "market": 0})
    value = fit.welfare(change=2, clip=False, population=homes)
    terms = ["z", "z:x"]
    moves = np.array([1, 2]) * 2**2 / 2
    assert value.mean == pytest.approx(3 * 2 + moves @ fit.coef()[terms])
    assert value.se**2 == pytest.approx(moves @ fit.vcov().loc[terms, terms] @ moves)
    assert value.outside_range == 1


def test_homes_that_cannot_be_valued_are_counted(fit, table):
    homes = table[:50].copy()
    homes.loc[0, "tract"] = -1
    homes.loc[1, "sqft"] = np.nan
    homes.loc[2, "count"] = 0
    with pytest.warns(hj.DroppedRowsWarning, match="3 of 50 homes"):
        value = fit.welfare(scale=0.7, population=homes, households="count")
    assert sum(value.dropped.values()) == value.by_household.isna().sum() == 3
    assert value.summary(by="year")["se"].gt(0).all()
    assert value.plot(kind="area")
    with pytest.raises(hj.DataError, match="no price function for year 2050"):
        fit.welfare(scale=0.7, population=table.assign(year=2050))


def test_observed_prices_give_way_to_fitted_ones(table):
    observed, fitted = (
        hj.fit_mwtp(MWTP, table, fit_prices(table, at=at), method="flat")
        for at in ("observed", "fitted")
    )
    with_prices = observed.welfare(scale=0.7, population=table)
    assert with_prices.mean == pytest.approx(observed.welfare(scale=0.7).mean)
    without = observed.welfare(scale=0.7, population=table.drop(columns="price"))
    assert without.mean == pytest.approx(fitted.welfare(scale=0.7).mean)
    assert "fitted prices" in " ".join(repr(without).split())
