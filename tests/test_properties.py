"""Changes to the data that must change nothing, or only the units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import MWTP, PRICES, fit_prices, fit_published, repickled

# The fits have one intercept, though the city's tastes differ by year.
pytestmark = pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
FORMULAS = [PRICES, "log(price) ~ crime + I(crime**2) + sqft + baths | tract"]


@pytest.fixture(scope="module")
def table():
    return hj.simulate.city(3000, seed=2, years=4, noise=0.02).buyers


def results(table, formula=PRICES, **options):
    prices = fit_prices(table, formula, **options)
    fit = fit_published("crime ~ income + C(race)", table, prices, **options)
    value = fit.welfare(scale=0.7)
    return np.array([fit.coef()["crime"], fit.se()["crime"], value.mean, value.se])


@pytest.mark.parametrize("formula", FORMULAS)
def test_row_order_and_index(table, formula):
    shuffled = table.sample(frac=1, random_state=0)
    shuffled.index = shuffled.index // 3
    assert_allclose(results(shuffled, formula), results(table, formula), rtol=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(("money", "unit"), [(1e-6, 1), (1e6, 1), (1e6, 1e-6), (1e-6, 1e6)])
def test_units(table, formula, money, unit):
    scaled = table.assign(price=table["price"] * money, crime=table["crime"] * unit)
    factor = np.array([money / unit**2] * 2 + [money] * 2)
    assert_allclose(results(scaled, formula) / factor, results(table, formula), rtol=1e-7)


@pytest.mark.parametrize(
    "relabel", [lambda y: -y, lambda y: y.map("y{}".format), lambda y: y.astype("category")]
)
def test_market_labels(table, relabel):
    assert_allclose(results(table.assign(year=relabel(table["year"]))), results(table), rtol=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.filterwarnings("ignore::hedojax.ClusteringWarning")  # copies share a level
def test_integer_weights_equal_repeated_rows(table, formula):
    table = table.assign(copies=np.random.default_rng(0).choice([1, 2, 3], 3000, p=[0.8, 0.1, 0.1]))
    repeated = results(table.loc[table.index.repeat(table["copies"])], formula)
    counted = results(table, formula, weights="copies", weights_type="fweights")
    assert_allclose(counted, repeated, rtol=1e-8)
    assert_allclose(results(table, formula, weights="copies")[::2], repeated[::2], rtol=1e-8)


def test_frames_are_never_changed_and_later_edits_never_matter(table):
    mine = table.copy()
    fit = fit_published(MWTP, mine, fit_prices(mine))
    pd.testing.assert_frame_equal(mine, table)
    before = fit.welfare(scale=0.7)
    mine.loc[:, ["crime", "price", "sqft"]] = 1.0
    after = fit.welfare(scale=0.7)
    assert (after.mean, after.se) == (before.mean, before.se)


def test_results_survive_pickling(table):
    fit = fit_published(MWTP, table, fit_prices(table))
    value = fit.welfare(scale=0.7)
    copy, value_copy = repickled((fit, value))
    assert copy.summary() == fit.summary()
    assert copy.prices.summary() == fit.prices.summary()
    assert copy.welfare(scale=0.7).se == value_copy.se == value.se
