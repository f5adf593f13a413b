"""The pure functions, under a caller's own transformations and strict promotion rules."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import stats

from hedojax import core
from tests.designs import linear_markets, numpy_ml

pytestmark = pytest.mark.usefixtures("strict")


def arrays(dtype=float, **design):
    buyers = linear_markets(200, **design)
    z, gradient, curvature = buyers[["z", "gradient", "curvature"]].to_numpy(dtype).T
    return z, gradient, curvature, buyers[["x"]].to_numpy(dtype)


def test_log_likelihood_is_the_papers_on_both_sides_of_the_curvature():
    z, gradient, curvature, x = arrays()
    slopes = np.array([-0.3, 2.0])

    def rows(slope):
        form = core.LinearMWTP(slope, jnp.array(3.0), jnp.array([0.5]))
        one = jax.vmap(core.log_likelihood, in_axes=(None, None, 0, 0, 0, 0))
        return one(form, core.Normal(jnp.array(0.5)), z, gradient, curvature, x)

    nu = gradient - 3 - slopes[:, None] * z - x[:, 0] / 2
    papers = stats.norm.logpdf(nu, scale=0.5) + np.log(np.abs(curvature - slopes[:, None]))
    assert_allclose(jax.jit(jax.vmap(rows))(slopes), papers, rtol=1e-12)


def test_solver_maps_over_weights():
    z, gradient, curvature, x = arrays()
    weights = np.random.default_rng(0).exponential(size=(3, 200))
    fits = jax.jit(jax.vmap(lambda w: core.fit_linear_mwtp(z, gradient, curvature, x, w)))(weights)
    x = np.column_stack([x, np.ones(200)])
    assert_allclose(fits.slope, [numpy_ml(z, gradient, curvature, x, w)[0] for w in weights])


def test_solver_derivatives_equal_finite_differences():
    @jax.jit
    def estimates(*inputs):
        fit = core.fit_linear_mwtp(*inputs)
        return fit.slope, fit.sigma, fit.coef

    check_grads(estimates, (*arrays(), np.ones(200)), order=1, eps=1e-5)


def test_a_row_with_no_weight_does_not_bound_the_slope():
    z, gradient, curvature, x = arrays()
    weights, low = np.r_[0, np.ones(199)], np.r_[-50, curvature[1:]]
    slope = jax.jit(core.fit_linear_mwtp)(z, gradient, low, x, weights).slope
    x = np.column_stack([x, np.ones(200)])
    assert slope == pytest.approx(numpy_ml(z[1:], gradient[1:], curvature[1:], x[1:])[0])


def test_solver_returns_a_status_and_follows_dtype():
    fit = jax.jit(core.fit_linear_mwtp)
    z, gradient, curvature, x = arrays(np.float32)
    single = fit(z, gradient, curvature, x)
    assert single.slope.dtype == jnp.float32
    truth = numpy_ml(*arrays()[:3], np.column_stack([x, np.ones(200)]))[0]
    assert single.slope == pytest.approx(truth, rel=1e-3)
    assert int(fit(*arrays(np.float32, markets=1)).status) == core.Status.FLAT
    none = fit(z, gradient, curvature - 5, x)
    assert int(none.status) == core.Status.NO_MAXIMUM
    assert np.isnan(none.slope)


@pytest.mark.parametrize("absorb", [True, False])
def test_least_squares_derivatives_equal_finite_differences(absorb):
    random = np.random.default_rng(0)
    codes = tuple(random.integers(size, size=60, dtype=np.int32) for size in (6, 4))

    @jax.jit
    def fit(y, x, weights):
        result = core.least_squares(
            y, x, weights, core.FixedEffects(codes, (6, 4)) if absorb else None
        )
        return result.coef, result.residual

    inputs = (random.normal(size=60), random.normal(size=(60, 2)), random.uniform(1, 2, 60))
    check_grads(fit, inputs, order=1)


def test_hedojax_changes_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import hedojax as hj
sales = hj.simulate.city(500).sales
prices = hj.fit_prices("price ~ crime", sales, amenity="crime")
assert prices.coef().to_numpy().dtype == "float64"
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("df", [0.05, 1.0, 4.5, 60.0, 1000.0])
def test_students_density_equals_scipys(df):
    nu = np.array([-30.0, -0.4, 0.0, 2.0])
    with jax.enable_x64(True):
        found = jax.vmap(core.StudentT(0.7, df))(nu)
    assert_allclose(found, stats.t.logpdf(nu, df, scale=0.7), rtol=1e-11)
