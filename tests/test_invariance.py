"""No first stage or estimator depends on the order of the rows, or on any column's unit."""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from bench import between as study
from hedojax.demand.estimators.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


class Units(NamedTuple):
    price: float = 1.0
    crime: float = 1.0
    size: float = 1.0
    income: float = 1.0

    def of(self, table):
        shuffled = table.sample(frac=1, random_state=0)
        return shuffled.assign(**{name: shuffled[name] * by for name, by in self._asdict().items()})


RANDOM = np.random.default_rng(0)
# Rupiah and millions, and then any.
UNITS = [Units(1.5e4, 1e-4, 1e5, 1e4), Units(1e-6, 1e4, 1e-3, 1e-5)]
UNITS += [Units(*10 ** RANDOM.uniform(-4, 4, 4))]


@pytest.fixture(scope="module")
def table():
    buyers = hj.simulate.markets(2000, count=4, seed=3).buyers
    buyers["instrument"] = buyers["crime"] + np.random.default_rng(0).normal(0, 5, len(buyers))
    return buyers.assign(built=1950 + buyers.index % 70, area=buyers.index % 9)


class Line(eqx.Module):
    coef: np.ndarray

    def __call__(self, z, x):
        return self.coef[0] + self.coef[1] * z + self.coef[2] * x[0]


BOTH = [
    "log(price) ~ crime + size + built + I(built**2) | area",
    "price ~ crime + I(crime**2) + size",
    slow("log(price / size) ~ log(crime) + log(size) | area[size]"),
    slow("log(price) ~ bs(crime, df=4) + crime:size + size"),
    slow("log(price) ~ size | area | crime ~ instrument"),
]
DOUBLE = [
    "boxcox(price, -1.8) ~ crime + size",
    slow("boxcox(price) ~ crime + size | area"),
    slow("log(price) ~ smooth(crime) + size | area"),
    slow("log(price) ~ smooth(crime, 1, degree=2, adaptive=0.5)"),
]


def assert_same_gradients(fit, table, rtol):
    expected = fit(table).gradient(table)
    for units in UNITS:
        other = units.of(table)
        found = fit(other).gradient(other).sort_index() / (units.price / units.crime)
        found["curvature"] *= units.crime
        for name, column in expected.items():
            assert_allclose(found[name], column, rtol=rtol, atol=rtol * column.abs().median())


def first_stage(formula, **options):
    return functools.partial(hj.fit_prices, formula, amenity="crime", market="market", **options)


@pytest.mark.parametrize("formula", BOTH + DOUBLE)
def test_first_stages(table, formula):
    assert_same_gradients(first_stage(formula), table, 1e-6)


@pytest.mark.parametrize("formula", BOTH)
def test_first_stages_in_mixed_precision(table, formula):
    assert_same_gradients(first_stage(formula, precision="mixed"), table, 1e-4)


@pytest.mark.slow
def test_a_module(table):
    fit = first_stage("log(price) ~ crime + size", model=Line(np.zeros(3)))
    assert_same_gradients(fit, table, 1e-5)


@pytest.mark.slow
def test_repeat_sales_and_the_panel():
    panel = hj.simulate.panel(houses=1500)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    found = []
    for money, unit in [(1.0, 1.0), (1.5e4, 1e-3), (1e-6, 1e4)]:
        sales, buyers = (
            part.sample(frac=1, random_state=len(found)).eval(f"ozone = ozone * {unit}")
            for part in (panel.sales.eval(f"price = price * {money}"), panel.buyers)
        )
        prices = hj.fit_repeat_sales(sales, **names)
        dots = hj.connect_the_dots(buyers, prices, buyer="household", time="year")
        value = dots.welfare(scale=0.9)
        found.append([value.mean / money, value.se / money, *prices.bandwidth])
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6)


OPTIONS = [
    *({"method": name, "precision": "mixed"} for name in ("ml", "rosen", "flat")),
    *({"method": name} for name in ("ml", "rosen", "flat")),
    *(slow({"method": name}) for name in [*METHODS, "between"] if name not in "ml rosen flat"),
    slow({"form": "multiplicative"}),
    slow({"rest_of_house": "chosen"}),
    slow({"sigma": "market"}),
    slow({"tastes": "t"}),
    slow({"tastes": "skewed"}),
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_second_stages(table, options):
    method = options.get("method")
    options = options | ({"elasticity": 0.5} if method == "assumed" else {})
    linear = method in ("ils", "nls")
    formula = "price ~ crime + I(crime**2) + size" if linear else "log(price) ~ crime + log(size)"
    if linear:  # these need linear gradients, and "ils" two markets
        own = study.quadratic(2, 1000, 0.05, seed=0).table
        table = table.assign(crime=own["z"] + 5, price=own["price"] + 9, market=own["market"])

    def valued(table, money):
        fit = hj.fit_mwtp("crime ~ income", table, first_stage(formula)(table), **options)
        value = fit.welfare(scale=0.9)
        return value.mean / money, value.se / money

    expected = valued(table, 1)
    assert np.isfinite(expected).all()
    for units in UNITS:
        rtol = 1e-4 if "precision" in options else 1e-5
        assert_allclose(valued(units.of(table), units.price), expected, rtol=rtol)
