"""The repeat-sales gradient, against direct sums and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests import direct
from tests.designs import repickled


def gradient(z, time):
    return -(10 + (time - 2000) / 2) * np.exp(-z / 4)


def simulate(houses=450, seed=0, noise=1.0):
    """Houses sell one to three times, and better ones have less of the amenity."""
    random = np.random.default_rng(seed)
    house = np.repeat(np.arange(houses), random.integers(1, 4, houses))
    quality = random.uniform(0, 2, houses)[house]
    frame = pd.DataFrame({"house": house, "time": random.integers(2000, 2010, len(house))})
    frame["z"] = 2 - quality + random.uniform(0, 2, len(house))
    frame["price"] = 100 + 50 * quality - 4 * gradient(frame["z"], frame["time"])
    frame["price"] += random.normal(0, noise, len(house))
    return frame.drop_duplicates(["house", "time"]).sample(frac=1, random_state=seed)


def fit(sales, bandwidth=(1.5, 1.8), **options):
    names = {"price": "price", "amenity": "z", "house": "house", "time": "time"}
    return hj.fit_repeat_sales(sales, bandwidth=bandwidth, **names, **options)


@pytest.fixture(scope="module")
def sales():
    return simulate()


@pytest.fixture(scope="module")
def at(sales):
    return sales[sales["z"].between(1, 3)].iloc[:20]


@pytest.mark.parametrize("degree", [1, 2])
def test_equals_direct_sums_with_errors_by_house(sales, at, degree):
    prices = repickled(fit(sales, annualize=0.05, degree=degree))
    table = prices.gradient(at)

    def by_sums(shift=0.0, weights=1.0):
        points = at[["z", "time"]].to_numpy() + np.array([shift, 0])
        return 0.05 * direct.repeat_sales(sales, points, (1.5, 1.8), weights, degree)

    slopes = by_sums()
    assert_allclose(table["gradient"], slopes, rtol=1e-9)
    assert_allclose(table["curvature"], (by_sums(1e-4) - by_sums(-1e-4)) / 2e-4, rtol=1e-6)
    assert prices.dropped == {"a house that sold only once": len(sales) - prices.nobs}

    house = np.sort(sales["house"][sales.duplicated("house")])
    nudged = [by_sums(weights=1 + 1e-6 * (house == i)) for i in set(house)]
    jackknife = np.sqrt((((nudged - slopes) / 1e-6) ** 2).sum(axis=0))
    assert_allclose(table["se"], jackknife, rtol=0.015)


@pytest.mark.slow
def test_a_local_quadratic_has_no_edge_bias():
    panel = hj.simulate.panel(extra_years=0)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}

    def median_slope(degree):
        prices = hj.fit_repeat_sales(panel.sales, annualize=0.05, degree=degree, **names)
        dots = hj.connect_the_dots(panel.buyers, prices, buyer="household", time="year")
        return dots.curves["slope"].median() / panel.truth["slope"].median()

    with pytest.warns(hj.ExtrapolationWarning, match="degree=2"):
        assert median_slope(1) < 0.94
    assert median_slope(2) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_cross_validating_a_quadratic_smooths_more_where_prices_are_noisy():
    found = (fit(simulate(noise=noise), ("cv", 1.8), degree=2) for noise in (0.001, 10))
    quiet, noisy = (prices.bandwidth[0] for prices in found)
    assert quiet < noisy


@pytest.mark.slow
def test_recovers_the_gradient_despite_house_effects():
    prices = fit(simulate(30_000), "rule")
    at = pd.MultiIndex.from_product(
        [[1.0, 2, 3], [2002, 2005, 2007]], names=["z", "time"]
    ).to_frame()
    assert_allclose(prices.gradient(at)["gradient"], gradient(at["z"], at["time"]), rtol=0.07)


@pytest.mark.parametrize(
    "spell", [lambda d: d, lambda d: d.dt.strftime("%Y-%m-%d"), lambda d: d.dt.date]
)
def test_dates_and_text_ids(sales, at, spell):
    def dated(frame):
        days = pd.to_datetime(frame["time"].astype(str) + "-01-01")
        return frame.assign(time=spell(days), house=frame["house"].map("h{}".format))

    assert_allclose(fit(dated(sales)).gradient(dated(at)), fit(sales).gradient(at), rtol=1e-9)


def test_two_sales_in_one_period(sales, at):
    twice = sales[sales.duplicated("house")].iloc[:2]
    with pytest.warns(hj.DroppedRowsWarning, match="duplicate.*same time"):
        prices = fit(pd.concat([sales, twice.assign(price=twice["price"] + [0, 9])]))
    assert prices.dropped["another sale of the house in the same time"] == 2
    assert_allclose(prices.gradient(at), fit(sales.drop(twice.index[1])).gradient(at), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::hedojax.ExtrapolationWarning")
@pytest.mark.slow
def test_rules(sales):
    def monotone(prices):
        repeats = sales[sales.duplicated("house", keep=False)]
        bulk = repeats.groupby("time")["z"].quantile([0.01, 0.99]).unstack()
        lines = (pd.DataFrame({"z": np.linspace(*bulk.loc[t], 200), "time": t}) for t in bulk.index)
        return all(
            np.sign(prices.gradient(line, se=False)["curvature"]).nunique() == 1 for line in lines
        )

    chosen = fit(sales, ("monotone", 1.8))
    assert monotone(chosen)
    assert not monotone(fit(sales, (0.97 * chosen.bandwidth[0], 1.8)))
    quiet, noisy = (fit(simulate(noise=noise), ("cv", 1.8)).bandwidth[0] for noise in (0.01, 10))
    assert quiet < noisy


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: s.drop_duplicates("house"), "no repeat sales"),
        (lambda s: s.assign(z=s["house"] % 7), "never changes"),
        (lambda s: s.assign(z=s["time"] - 1900 - s["house"] % 70), "passing of time"),
        (lambda s: s.assign(time="spring"), "years or dates"),
    ],
)
def test_bad_sales(sales, edit, message):
    with pytest.raises(hj.DataError, match=message):
        fit(edit(sales))


@pytest.mark.parametrize("bandwidth", [(0, 1), (1, -1), (1, 1, 1), "silverman", "likelihood"])
def test_bad_bandwidths(sales, bandwidth):
    with pytest.raises(hj.OptionError, match="bandwidth="):
        fit(sales, bandwidth)
