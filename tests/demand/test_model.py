"""`fit.model()`: the fit itself, its exact derivatives, and the errors that follow from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, UNTIDY, fit_published, linear_markets, untidy_prices

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def table():
    table = hj.simulate.markets(3000, seed=3, count=4, unseen_quality=0.005).buyers
    random = np.random.default_rng(0)
    n = len(table)
    table["block"] = random.integers(40, size=n)
    table["month"] = random.integers(25, size=n)
    table["weight"] = random.uniform(0.5, 2, n)
    table["count"] = random.integers(1, 4, n)
    table["east"], table["north"] = random.uniform(0, 30, (2, n))
    table.loc[2, "income"] = np.nan  # a sale with no buyer
    table.loc[5, "price"] = np.nan  # and a buyer with no sale
    return table


def two_amenities():
    table = linear_markets(2000).join(
        linear_markets(2000, seed=1, slope=-0.5, gamma=-2), rsuffix="2"
    )
    noise = np.random.default_rng(2).normal(0, 0.1, len(table))
    table["price"] += table["price2"] + noise
    formula = "price ~ z + I(z**2) + z2 + I(z2**2)"
    prices = hj.fit_prices(formula, table, amenity=["z", "z2"], market="market")
    return fit_published("z + z2 ~ x", table, prices)


def assert_is_the_fit(fit, rel, **change):
    """The same estimates and values, a gradient that is exact, and its norm as the error."""

    def welfare(weights, model):
        solution = model.solve(weights)
        return solution.welfare(**change), (solution.coef, solution.values(**change))

    model = fit.model()
    both = jax.jit(jax.value_and_grad(welfare, has_aux=True))
    assert (
        "callback"
        not in jax.export.export(jax.jit(lambda w: both(w, model)), platforms=["cuda"])(
            model.weights
        ).mlir_module()
    )
    with jax.transfer_guard("disallow"):
        (mean, (coef, values)), gradient = jax.block_until_ready(both(model.weights, model))

    expected = fit.welfare(**change)
    assert_allclose(coef, fit.coef(), rtol=1e-6, atol=1e-9)
    assert_allclose(values, expected.by_household.iloc[model.buyer_rows], rtol=1e-6, atol=1e-9)
    assert float(mean) == pytest.approx(expected.mean, rel=1e-7)
    assert np.linalg.norm(gradient) == pytest.approx(expected.se, rel=rel)

    direction = 1e-4 * np.random.default_rng(0).normal(size=gradient.shape)
    above, below = (both(model.weights + step, model)[0][0] for step in (direction, -direction))
    assert float(above - below) / 2 == pytest.approx(float(gradient @ direction), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "rel"),
    [
        ({}, 1e-6),
        ({"method": "gmm"}, 0.03),
        pytest.param({"tastes": "skewed"}, 1e-5, marks=slow),
        pytest.param({"rest_of_house": "chosen", "weights": "weight"}, 1e-6, marks=slow),
    ],
    ids=str,
)
def test_both_stages(table, options, rel):
    assert_is_the_fit(fit_published(UNTIDY, table, untidy_prices(table), **options), rel, scale=0.7)


@slow
def test_two_amenities():
    assert_is_the_fit(two_amenities(), 1e-5, change={"z": 0.5, "z2": -0.2})


@slow
@pytest.mark.parametrize(
    "options",
    [
        *({"method": m} for m in ("ils", "nls", "bartik", "ehn", "simple", "unit_elastic")),
        {"method": "assumed", "elasticity": 0.5},
        {"tastes": "t", "sigma": "market"},
        {"form": "multiplicative"},
        {"form": hj.core.LinearMWTP(0.0, 0.0, np.zeros(1))},
    ],
    ids=lambda options: str(next(iter(options.values())))[:10],
)
def test_every_second_stage(options):
    buyers = linear_markets(2000, markets=2).eval("z = z + 5")
    fit = fit_published("z ~ x", buyers, KNOWN, **options)
    assert_is_the_fit(fit, 0.03, change=-0.5)


@slow
@pytest.mark.parametrize(
    "formula",
    [
        "log(price) ~ log(size) | block | crime ~ instrument + income",
        "log(price) ~ smooth(crime, 3) + log(size)",
        "boxcox(price) ~ crime + log(size) | block + month",
    ],
)
def test_every_first_stage(table, formula):
    fit = fit_published(UNTIDY, table, untidy_prices(table, formula), method="rosen")
    assert_is_the_fit(fit, 0.002, scale=0.7)


def test_whole_weights_are_repeated_rows(table):
    """One weight for a sale and its buyer, in the order that the model states."""
    fit = fit_published(UNTIDY, table, untidy_prices(table))
    model = fit.model()
    rows = np.array(model.sale_rows)
    rows[: len(model.buyer_rows)] = model.buyer_rows
    assert sorted(rows) == list(range(len(table)))
    assert list(rows[np.asarray(model.sale_rows) < 0]) == [5]

    counts = np.random.default_rng(1).integers(0, 4, (3, len(table)))
    found = jax.vmap(model.solve)(counts[:, rows].astype(float))
    assert (found.status == hj.core.Status.OK).all()
    for coef, own in zip(found.coef, counts, strict=True):
        copies = table.loc[table.index.repeat(own)]
        assert_allclose(
            coef, fit_published(UNTIDY, copies, untidy_prices(copies)).coef(), rtol=1e-7
        )


@slow
def test_vmap_is_a_bootstrap(table):
    fit = fit_published(UNTIDY, table, untidy_prices(table))
    model = fit.model()
    weights = jax.random.exponential(jax.random.key(0), (300, *model.weights.shape))
    draws = jax.jit(jax.vmap(lambda w: model.solve(w).welfare(scale=0.7)))(weights)
    assert float(draws.std()) == pytest.approx(fit.welfare(scale=0.7).se, rel=0.12)


BY_BLOCK = {"cluster": "block"}
COUNTED = {"weights": "count", "weights_type": "fweights"}
CONLEY = {"vcov": {"conley": {"x": "east", "y": "north", "cutoff": 2}}}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (BY_BLOCK, BY_BLOCK),
        pytest.param(BY_BLOCK, {"weights": "weight"}, marks=slow),
        pytest.param(COUNTED, {**COUNTED, "cluster": "block+month"}, marks=slow),
        pytest.param({}, COUNTED, marks=slow),
        pytest.param(CONLEY, CONLEY, marks=slow),
        pytest.param({}, {"first_stage_error": False, "rest_of_house": "chosen"}, marks=slow),
    ],
    ids=["clusters", "sales clustered", "two ways", "counts", "Conley", "one stage"],
)
def test_the_staged_path_equals_the_derivative_of_the_whole(table, first, second):
    fit = fit_published(UNTIDY, table.query("market > 1"), untidy_prices(table, **first), **second)
    found = fit.standard_error(lambda one: jnp.append(one.coef, one.welfare(scale=0.7)))
    assert_allclose(found, [*fit.se(), fit.welfare(scale=0.7).se], rtol=1e-6)


@pytest.fixture(scope="module")
def known():
    return fit_published("z ~ x + I(2 * x)", linear_markets(), KNOWN)


def test_values_are_differentiable_in_the_policy(known):
    """The derivative of the area under her curve is her MWTP at the new level."""
    with jax.transfer_guard("disallow"):
        solution = known.model().solve()
        solution.welfare(scale=0.7)
    change = np.linspace(-1, 1, 1000)
    marginal = jax.grad(lambda change: solution.values(change, clip=False).sum())(change)
    assert_allclose(marginal, solution.gradient + known.coef()["z"] * change)
    assert_allclose(solution.values(to=solution.levels + change), solution.values(change))
    assert np.array_equal(np.isnan(solution.coef), known.coef().isna())
    second = jax.hessian(lambda change: solution.welfare(change, clip=False))(0.3)
    assert float(second) == pytest.approx(known.coef()["z"])


def test_a_failure_is_nan_with_a_status(known):
    model = known.model()
    one_market = jnp.asarray(linear_markets()["market"] == 0, float)
    for weights, status in [(one_market, "FLAT"), (model.weights.at[0].set(-1), "NOT_CONVERGED")]:
        solution = model.solve(weights)
        assert solution.status == hj.core.Status[status]
        assert np.isnan([*solution.coef, solution.welfare(1.0)]).all()


def test_refusals(known):
    model = known.model()
    solution = model.solve()

    def slope(scale):
        return model.solve(model.weights.at[0].set(scale)).coef[0]

    for call, words in [
        (lambda: model.solve(np.ones(3)), "jax.vmap"),
        (lambda: solution.values("x"), "buyer_rows"),
        (lambda: solution.values(np.ones(3)), "1,000 households"),
        (lambda: solution.values(), "exactly one"),
        (lambda: jax.grad(jax.grad(slope))(1.0), "no second derivatives"),
    ]:
        with pytest.raises(hj.OptionError, match=words):
            call()
    with jax.enable_x64(False), pytest.raises(hj.OptionError, match="double precision"):
        jax.jit(lambda weights: model.solve(weights).coef)(np.ones(1000, np.float32))


def test_the_panel_is_refused_by_name(tmp_path):
    panel = hj.simulate.panel(100, houses=600)
    prices = hj.fit_prices(
        "price ~ ozone + I(ozone**2)", panel.sales, amenity="ozone", market="year"
    )
    dots = hj.connect_the_dots(panel.buyers, prices, buyer="household", time="year")
    for call in (dots.model, lambda: dots.save(tmp_path / "fit")):
        with pytest.raises(hj.OptionError, match="connect_the_dots"):
            call()
