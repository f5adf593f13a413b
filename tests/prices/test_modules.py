"""A user's module as the first stage."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hedojax as hj
from bench import network
from tests.designs import UNTIDY, linear_markets, repickled, untidy_prices

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
slow = pytest.mark.slow


class Line(eqx.Module):
    """Any line that falls with crime, in other parameters than a regression's."""

    level: float
    log_fall: float
    roots: jax.Array

    def __call__(self, z, x):
        return self.level - jnp.exp(self.log_fall) * (z - 30) + x @ self.roots**3


class Redundant(eqx.Module):
    """Any parabola, by more parameters than it needs."""

    first: eqx.nn.Linear
    second: eqx.nn.Linear

    def __call__(self, z, x):
        return self.second(self.first(jnp.append(jnp.array([z, z**2]), x)))


def redundant(controls):
    first, second = jax.random.split(jax.random.key(0))
    return Redundant(eqx.nn.Linear(2 + controls, 3, key=first), eqx.nn.Linear(3, 1, key=second))


LINE = Line(0.0, -3.0, np.ones(1))


@pytest.fixture(scope="module")
def table():
    table = hj.simulate.markets(3000, seed=1, count=3).buyers
    random = np.random.default_rng(0)
    block = random.integers(30, size=len(table))
    table["price"] *= np.exp(block / 3000)
    return table.assign(block=block, count=random.integers(1, 4, len(table)))


def numbers(prices, table, **options):
    fit = hj.fit_mwtp(UNTIDY, table, prices, **options)
    value = fit.welfare(scale=0.7)
    homes = fit.welfare(scale=0.7, population=table[:50])
    draws = hj.bootstrap(fit, draws=2).draws["crime"]
    return [*fit.coef(), *fit.se(), value.mean, value.se, *draws, homes.se]


def test_a_module_that_spans_a_formula_gives_its_results(table):
    ours, formula = untidy_prices(table, model=LINE), untidy_prices(table)
    assert_allclose(numbers(ours, table), numbers(formula, table), rtol=1e-6)
    found, expected = ours.gradient(table), formula.gradient(table)
    assert_allclose(found.drop(columns="se"), expected.drop(columns="se"), rtol=1e-6)
    # A formula takes its constant's error as independent of the slopes'; a module does not.
    assert_allclose(found["se"], expected["se"], rtol=0.005)
    assert_allclose(ours.predict(), formula.predict(), rtol=1e-9)
    relative = (formula.se() / formula.coef().abs())["crime"]
    assert_allclose(ours.se()["log_fall"], relative, rtol=1e-6)
    assert np.exp(ours.models[1].log_fall) == pytest.approx(-formula.coef().loc[1, "crime"])
    assert "3 parameters in each market; least squares" in repr(repickled(ours))
    assert "model=<Line>" in ours.call


@slow
@pytest.mark.filterwarnings("ignore:.*minority sign")  # size is not in logs, so the fit is poor
@pytest.mark.parametrize(
    ("left", "effects", "first", "second"),
    [
        (
            "log(price)",
            " | block",
            {"cluster": "block"},
            {"cluster": "block", "rest_of_house": "chosen", "method": "rosen"},
        ),
        ("price", "", {"weights": "count", "weights_type": "fweights"}, {"method": "rosen"}),
        ("log(price)", "", {"at": "typical"}, {"method": "rosen"}),
    ],
    ids=["effects, clusters, control", "levels, counts", "typical"],
)
def test_redundant_parameters_and_raw_units(table, left, effects, first, second):
    ours = untidy_prices(table, f"{left} ~ crime + size{effects}", model=redundant(1), **first)
    formula = untidy_prices(table, f"{left} ~ crime + I(crime**2) + size{effects}", **first)
    found, expected = (numbers(one, table, **second) for one in (ours, formula))
    assert_allclose(found[:-1], expected[:-1], rtol=1e-4)
    assert found[-1] == pytest.approx(expected[-1], rel=0.02)  # its effects' part is approximate
    found, expected = ours.gradient(table), formula.gradient(table)
    if "at" in first:  # a formula leaves out the covariance of the typical price with the slopes
        with jax.enable_x64(True):
            fit = hj.fit_mwtp(UNTIDY, table, formula, **second)
            found, expected = found[:20], expected[:20]
            expected = expected.assign(se=fit.standard_error(lambda one: one.gradient[:20]))
    assert_allclose(found, expected, rtol=0.02)
    moves = (hj.appraise(one, scale=0.7, flexible=False).price_change for one in (ours, formula))
    assert_allclose(*moves, rtol=1e-6)
    assert ours.se().isna().all(axis=None)


@slow
def test_a_curve_that_no_formula_spans_with_two_amenities():
    class Power(eqx.Module):
        coef: jax.Array

        def __call__(self, z, x):
            return self.coef[0] * z[0] ** self.coef[1] * z[1] ** self.coef[2]

    random = np.random.default_rng(0)
    z = random.uniform(1, 3, (2, 1000))
    price = 50 * z[0] ** 0.5 * z[1] ** -0.3 + random.normal(size=1000)
    sales = linear_markets().assign(a=z[0], b=z[1], price=price)
    search = {"optimizer": optax.adam(0.05), "steps": 100, "batch_size": 64}
    prices = hj.fit_prices(
        "price ~ a + b", sales, amenity=["a", "b"], model=Power(np.ones(3)), **search
    )
    coef, covariance = optimize.curve_fit(
        lambda z, *c: Power(np.array(c))(z, None), z, price, [1] * 3
    )
    assert_allclose(prices.coef().iloc[0], coef, rtol=1e-6)
    assert_allclose(prices.se().iloc[0], np.sqrt(np.diag(covariance)), rtol=0.1)
    cross = coef.prod() * z[0] ** (coef[1] - 1) * z[1] ** (coef[2] - 1)
    assert_allclose(prices.gradient(sales)["curvature[a,b]"], cross, rtol=1e-5)


@slow
@pytest.mark.filterwarnings("ignore::hedojax.ExtrapolationWarning")
def test_a_network(table):
    prices = untidy_prices(table, model=network.network(0))
    fit = hj.fit_mwtp(UNTIDY, table, prices, method="gmm")
    assert abs(fit.coef()["crime"] + 0.6) < 3 * fit.se()["crime"]
    value = fit.welfare(scale=0.7)
    assert hj.bootstrap(fit, draws=40).welfare(scale=0.7).se == pytest.approx(value.se, rel=0.3)
    assert fit.welfare(scale=0.7, population=table).se == pytest.approx(value.se, rel=0.2)
    assert prices.plot() is not None
    with pytest.warns(hj.NoisyGradientsWarning, match="network's P'' is too noisy"):
        assert hj.fit_mwtp(UNTIDY, table, prices).method == "between"


@slow
def test_a_networks_intervals_cover_a_curved_gradient():
    covered = [network.on_curved_prices(seed)["gradients covered"] for seed in range(4)]
    assert np.mean(covered) > 0.8


@slow
def test_a_doubtful_network_warns(table):
    class Unscaled(eqx.Module):
        net: eqx.nn.MLP

        def __call__(self, z, x):
            return self.net(jnp.append(z, x))

    one = table.query("market == 1")
    relu = eqx.nn.MLP(2, "scalar", 16, 1, key=jax.random.key(0))
    with pytest.warns(hj.DataWarning, match="ReLU"):
        untidy_prices(one, model=relu)
    with pytest.warns(hj.DataWarning, match="worse than a straight line"):
        untidy_prices(one, "price ~ crime + size", model=Unscaled(network.network(0)))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (None, {"model": Line}, "instance of an equinox module"),
        (None, {"model": lambda z, x: z}, "no floating-point leaves"),
        (None, {"model": Line(0.0, 0.0, np.ones(3))}, "x has 1"),
        (None, {"model": Line(np.nan, 0.0, np.ones(1))}, "NaN"),
        (None, {"steps": 10}, "Pass model= too"),
        (None, {"model": LINE, "optimizer": "adam"}, "optax optimiser"),
        ("log(price) ~ log(size) + I(crime**2)", {"model": LINE}, "only lists the columns"),
        ("log(price) ~ smooth(crime) + size", {"model": LINE}, "smooth"),
        ("boxcox(price, 0.5) ~ crime + size", {"model": LINE}, "boxcox"),
    ],
)
def test_refusals(table, formula, options, words):
    with pytest.raises((hj.OptionError, hj.FormulaError), match=words):
        untidy_prices(table, *filter(None, [formula]), **options)
