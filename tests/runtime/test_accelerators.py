"""What can be shown about a GPU without one, and how often anything is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax import core
from hedojax.core import (
    box_cox,
    instrumented,
    kernel,
    repeat_sales,
    robinson,
    smoother,
    spatial,
    sums,
)
from hedojax.demand.estimators.methods import METHODS, set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.runtime import compiling, markets
from tests.designs import KNOWN, MWTP, PRICES, fit_prices, linear_markets, untidy_prices
from tests.runtime.counting import compilations, compiled_calls

RANDOM = np.random.default_rng(0)
Z, Y, W = RANDOM.uniform(1, 2, (3, 200))
X, CODES = RANDOM.uniform(0, 0.5, (200, 3)), RANDOM.integers(5, size=(2, 200), dtype=np.int32)


def grid(d):
    return kernel.Grid.covering(jnp.zeros(d), jnp.full(d, 2.0), jnp.ones(d), (16,) * d)


def effects():
    return core.FixedEffects(tuple(CODES), (5, 5))


CORE = {
    "least squares": lambda w: core.least_squares(Y, X, w, effects()).coef,
    "instruments": lambda w: (
        instrumented.two_stage_least_squares(Y, X[:, :2], X[:, 2:], (1,), w, effects()).coef
    ),
    "Box-Cox": lambda w: box_cox.best_power(Y, X, w, effects(), W > 0, jnp.zeros(()))[0],
    "likelihood": lambda w: core.fit_linear_mwtp(Z, Y, W, X, w).slope,
    "local polynomial": lambda w: core.local_polynomial(Z, Y, 1.0, w, cells=(16,)).curvature(Z),
    "robinson": lambda w: (
        robinson.robinson(
            Y, X, Z[:, None], w, effects(), smoother.Kernel(grid(1), jnp.ones(1), 1)
        ).coef
    ),
    "repeat sales": lambda w: (
        repeat_sales.repeat_sales(
            repeat_sales.Pairs(X[:, :2], X[:, 1:], Y), w, jnp.full(2, 1.5), grid(2)
        ).slopes.coef
    ),
    "households": lambda w: core.household_curves(X[:, :2], Y, CODES[0], 5, w).coef,
    "welfare": lambda w: core.curve_welfare(jnp.cos, w[0], w[1]),
    "interpolation": lambda w: spatial.inverse_distance_mean(
        X, X + 1, w[None], w[None] ** 0, 2, False
    ),
}


@pytest.mark.parametrize("name", CORE)
def test_the_core_lowers_for_cuda_and_runs_without_the_host(name):
    with jax.enable_x64(True):
        function, weights = jax.jit(CORE[name]), jnp.asarray(W)
        assert (
            "callback" not in jax.export.export(function, platforms=["cuda"])(weights).mlir_module()
        )
        function(weights)
        with jax.transfer_guard("disallow"):
            result = jax.block_until_ready(function(weights))
        assert np.isfinite(result).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in METHODS if method != "assumed"),
        ("assumed", {"slope": -0.3}),
        ("assumed", {"elasticity": 1.0}),
        ("ml", {"tastes": "t"}),
        ("ml", {"form": core.LinearMWTP(0.0, 0.0, np.zeros(1))}),
    ],
)
def test_every_second_stage_lowers_for_cuda(method, options):
    with jax.enable_x64(True):
        problem = Problem("z ~ x", linear_markets(markets=2), KNOWN)
        problem, estimator = set_up(method, problem, Options(**options))
        solve = jax.jit(lambda weights: estimator.solve(problem.buyers, weights).parameters.flat())
        assert (
            "callback"
            not in jax.export.export(solve, platforms=["cuda"])(problem.weights).mlir_module()
        )


@pytest.mark.slow
def test_mixed_precision():
    city = hj.simulate.city(200_000)
    double, mixed = (
        hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales, precision=p), precision=p)
        for p in ("double", "mixed")
    )
    assert mixed.coef()["crime"] != double.coef()["crime"]
    assert_allclose([mixed.coef(), mixed.se()], [double.coef(), double.se()], rtol=1e-4)


def test_compilations_are_few():
    def whole_job(n, seed, years=5):
        city = hj.simulate.city(n, seed, years=years, noise=0.05, tracts=70)
        fit = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales))
        assert fit.welfare(scale=0.7).se > 0
        return city, fit

    with compilations() as first:
        whole_job(7000, 0)
    with compilations() as second:
        city, fit = whole_job(7400, 1, years=6)
    with compilations() as resampling:
        hj.bootstrap(fit, draws=30).welfare(scale=0.7)
    with compilations() as varying:
        firsts = [
            PRICES,
            PRICES.replace("baths", "log(baths)"),
            PRICES.replace("sqft", "log(sqft)"),
        ]
        hj.sensitivity(
            city.sales,
            city.buyers,
            prices=firsts,
            mwtp=MWTP,
            amenity="crime",
            market="year",
            scale=0.7,
        )
    assert len(first) > 0
    assert second == []
    assert len(resampling) <= 5, resampling
    assert len(varying) <= 2, varying


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize("options", [{}, {"rest_of_house": "chosen", "cluster": "tract"}], ids=str)
def test_a_statistics_error_moves_no_rows_to_or_from_the_device(city, options, monkeypatch):
    state = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales), **options).state
    sizes = []
    is_small, device_put, asarray = compiling.is_small, jax.device_put, np.asarray

    def uploads(function):
        def recorded(tree):
            sizes.extend(a.size for a in jax.tree.leaves(tree) if isinstance(a, np.ndarray))
            return function(tree)

        return recorded

    def download(values, *args, **kwargs):
        sizes.append(values.size if isinstance(values, jax.Array) else 0)
        return asarray(values, *args, **kwargs)

    with jax.enable_x64(True):
        curves = state.curves()
        mean = curves.mean_value(0.7 * curves.levels, curves.weights / state.nobs, True)
        first = state.standard_error(mean.statistic)
        monkeypatch.setattr(compiling, "is_small", uploads(is_small))
        monkeypatch.setattr(jax, "device_put", uploads(device_put))
        monkeypatch.setattr(np, "asarray", download)
        assert state.standard_error(mean.statistic) == first
    assert 0 < max(sizes) < 300  # of 3,000 rows


@pytest.mark.skipif(not sums.on_cpu(), reason="an accelerator's trace names its calls otherwise")
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_an_appraisals_calls_do_not_grow_with_the_markets(tmp_path, monkeypatch):
    monkeypatch.setattr(markets, "cores", lambda: 1)
    calls = []
    for count in (24, 48):
        sales = hj.simulate.markets(12_000, count=count).buyers
        prices = untidy_prices(sales)

        def appraised(prices=prices, sales=sales):
            return str(hj.appraise(prices, sales, "crime ~ income", scale=0.7, flexible=False))

        appraised()
        calls.append(compiled_calls(appraised, tmp_path / str(count)))
    assert 0 < calls[0] < 300
    assert calls[1] <= 1.1 * calls[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_the_programs_for_an_accelerator_give_the_same_numbers(monkeypatch):
    def numbers():
        jax.clear_caches()
        city = hj.simulate.city(40_000, seed=3, years=5, tracts=40)
        fit = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales))
        smooth = fit_prices(city.sales[:3000], "log(price) ~ smooth(crime, 3) + sqft")
        flat = hj.fit_mwtp("crime ~ 1", city.buyers[:3000], smooth, method="flat")
        draws = hj.simulate.monte_carlo(replications=10).draws
        errors = [one.welfare(scale=0.7).se for one in (fit, flat)]
        return np.concatenate([fit.coef(), fit.se(), errors, draws["slope"]])

    expected = numbers()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sums.at_once(sums.CHUNK) > 10**6
    try:
        assert_allclose(numbers(), expected, rtol=1e-6)
    finally:
        jax.clear_caches()
