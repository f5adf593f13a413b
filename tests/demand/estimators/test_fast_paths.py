"""Whatever restates `core.log_likelihood` for speed must equal automatic derivatives of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hedojax as hj
from hedojax import core
from tests.designs import KNOWN, curved_markets, fit_published, linear_markets


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def buyers():
    random = np.random.default_rng(0)
    table = curved_markets(0.1 * (random.gamma(8, size=1000) - 8))
    return table.assign(z=table["z"] + 5, copies=random.integers(1, 4, 1000))


def total_of(model, names, z, gradient, curvature, x, weights):
    """Σ weight × `core.log_likelihood`, as a function of the estimates that ``model`` reads."""

    @jax.jit
    def total(values):
        form, tastes = model(dict(zip(names, values, strict=True)))
        rows = jax.vmap(core.log_likelihood, (None, None, 0, 0, 0, 0))
        return weights @ rows(form, tastes, z, gradient, curvature, x)

    return total


def one_amenity(model, names, buyers):
    """The model's ``x`` is the attribute, and then a dummy for each market."""
    x = np.column_stack([buyers["x"], np.eye(5)[buyers["market"]]])
    z, gradient, curvature, weights = buyers[["z", "gradient", "curvature", "copies"]].to_numpy().T
    return total_of(model, names, z, gradient, curvature, x, weights)


def assert_is_the_maximum(fit, total):
    """The same level, no slope left, and the inverse Hessian as the classical covariance."""
    estimates = fit.coef().to_numpy()
    assert fit.loglik == pytest.approx(float(total(estimates)), rel=1e-12)
    errors = fit.se().to_numpy()
    assert np.abs(jax.jit(jax.grad(total))(estimates) * errors).max() < 1e-5
    covariance = np.linalg.inv(-jax.jit(jax.hessian(total))(estimates))
    scale = np.outer(errors, errors)
    assert_allclose(fit.vcov() / scale, covariance / scale, atol=1e-6)


def fit(formula, buyers, **options):
    weights = {"weights": "copies", "weights_type": "fweights"}
    return fit_published(formula, buyers, KNOWN, vcov="iid", **weights, **options)


def line(p):
    return core.LinearMWTP(p["z"], p["Intercept"], jnp.append(p["x"], jnp.zeros(5)))


def by_market(p):
    coef = jnp.array([p["x"], *(p[f"market[{m}]"] for m in range(5))])
    return core.LinearMWTP(p["z"], 0.0, coef), core.Normal(p["sigma"])


def bent(p):
    def form(gradient, z, x):
        return line(p)(gradient, z, x) - p["z:x"] * z * x[0] - p["I(z ** 2)"] * z**2

    return form, core.Normal(p["sigma"])


def in_logs(p):
    return lambda gradient, z, x: line(p)(jnp.log(gradient), jnp.log(z), x), core.Normal(p["sigma"])


def skewed(p):
    return line(p), core.SinhArcsinh(p["sigma"], p["skew"], p["tail"])


@pytest.mark.parametrize(
    ("formula", "options", "model"),
    [
        ("z ~ x | market", {}, by_market),
        ("z ~ x + z:x + I(z**2)", {}, bent),
        ("z ~ x", {"form": "multiplicative"}, in_logs),
        ("z ~ x", {"tastes": "skewed"}, skewed),
    ],
    ids=["concave", "bent", "multiplicative", "searched"],
)
@pytest.mark.filterwarnings("ignore::hedojax.MarketTastesWarning")  # the logs do not fit these
def test_estimate_and_information(buyers, formula, options, model):
    ours = fit(formula, buyers, **options)
    assert_is_the_maximum(ours, one_amenity(model, ours.coef().index, buyers))


@pytest.mark.slow
def test_several_amenities():
    buyers = linear_markets().join(linear_markets(seed=1, slope=-0.5, gamma=-2).add_suffix("2"))
    curvature = [["curvature", 0.05], [0.05, "curvature2"]]
    prices = hj.known_prices(["gradient", "gradient2"], curvature, "market")
    ours = fit_published("z + z2 ~ x", buyers, prices, vcov="iid")

    def model(p):
        def both(term):
            return jnp.array([p[f"{term}[z]"], p[f"{term}[z2]"]])

        slopes = jnp.array([[p["z"], p["z:z2"]], [p["z:z2"], p["z2"]]])
        correlation = jnp.array([[1, p["corr[z,z2]"]], [p["corr[z,z2]"], 1]])
        covariance = correlation * jnp.outer(both("sigma"), both("sigma"))
        return (
            lambda gradient, z, x: gradient - slopes @ z - both("x") * x - both("Intercept"),
            lambda nu: jax.scipy.stats.multivariate_normal.logpdf(nu, jnp.zeros(2), covariance),
        )

    z, gradient, own = (buyers[[c, f"{c}2"]].to_numpy() for c in ("z", "gradient", "curvature"))
    hessian = np.where(np.eye(2), own[:, None], 0.05)
    arrays = (z, gradient, hessian, buyers["x"].to_numpy(), np.ones(len(z)))
    assert_is_the_maximum(ours, total_of(model, ours.coef().index, *arrays))


def test_profile_likelihood(buyers):
    ours = fit("z ~ x | market", buyers)
    total = one_amenity(by_market, ours.coef().index, buyers)
    loss = jax.jit(jax.value_and_grad(lambda rest, slope: -total(jnp.append(slope, rest))))
    hessian = jax.jit(jax.jacfwd(lambda rest, slope: loss(rest, slope)[1]))
    for slope in ours.profile_interval(0.05):
        start = ours.coef().to_numpy()[1:]
        best = optimize.minimize(loss, start, (slope,), "trust-exact", jac=True, hess=hessian)
        assert 2 * (ours.loglik + best.fun) == pytest.approx(3.841458820694124, rel=1e-6)


def test_the_public_solver(buyers):
    z, gradient, curvature, weights = buyers[["z", "gradient", "curvature", "copies"]].to_numpy().T
    x = buyers[["x"]].to_numpy()
    solution = jax.jit(core.fit_linear_mwtp)(z, gradient, curvature, x, weights)
    estimates = jnp.hstack([solution.slope, solution.coef, solution.intercept, solution.sigma])
    names = ["z", "x", "Intercept", "sigma"]
    total = one_amenity(lambda p: (line(p), core.Normal(p["sigma"])), names, buyers)
    assert np.abs(jax.jit(jax.grad(total))(estimates)).max() < 1e-6
