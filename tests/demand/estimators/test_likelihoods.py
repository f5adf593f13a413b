"""Every form and density recovers its own simulated truth, and is a density of z."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hedojax as hj
from hedojax import core
from tests.designs import KNOWN, curved_markets, fit_published, linear_markets, repickled

N = 4000
RANDOM = np.random.default_rng(3)
NORMAL = RANDOM.normal(size=N)


def assert_recovers(fit, truth):
    truth = pd.Series(truth)
    coef, se = fit.coef()[truth.index], fit.se()[truth.index]
    assert ((coef - truth).abs() < 4 * se).all(), fit.summary()
    assert (se < truth.abs() / 2).all(), fit.summary()


def test_slope_shifters_and_curvature():
    def mwtp(z, x, nu):
        return 3 + (-0.3 + 0.1 * x) * z - 0.03 * z**2 + x / 2 + nu

    buyers = curved_markets(0.2 * NORMAL, mwtp)
    fit = fit_published("z ~ x + z:x + I(z**2)", buyers, KNOWN)
    assert_recovers(fit, {"z": -0.3, "z:x": 0.1, "I(z ** 2)": -0.03, "x": 0.5, "sigma": 0.2})
    a, b, c = fit.coef()[["z", "z:x", "I(z ** 2)"]]
    values = fit.welfare(change=5).by_household
    for i, (z, x, gradient) in buyers[["z", "x", "gradient"]][:20].iterrows():
        grid = np.linspace(z, z + 5, 20_001)
        curve = np.maximum(gradient + (a + b * x) * (grid - z) + c * (grid**2 - z**2), 0)
        assert values[i] == pytest.approx(integrate.trapezoid(curve, grid), rel=1e-7)


def test_a_slope_for_each_market():
    slopes = -0.3 - np.arange(N) % 5 / 20
    buyers = curved_markets(0.4 * NORMAL, lambda z, x, nu: 3 + slopes * z + x / 2 + nu)
    fit = fit_published("z ~ x + z:C(market)", buyers, KNOWN)
    assert_recovers(fit, {"z": -0.3, "z:C(market)[T.4]": -0.2, "x": 0.5})


class Power(eqx.Module):
    elasticity: jax.Array
    coef: jax.Array

    def __call__(self, gradient, z, x):
        return jnp.log(-gradient) - self.elasticity * jnp.log(z) - x @ self.coef


@pytest.mark.slow
def test_multiplicative_form_for_a_disamenity():
    market, income = np.arange(N) % 4, RANDOM.lognormal(0, 0.3, N)
    c, k = 1 + market / 2, -0.2 - market / 10  # P′ = −c·z^k
    z = (2 * income**0.6 * np.exp(0.25 * NORMAL) / c) ** (1 / (k - 0.8))
    columns = {"gradient": -c * z**k, "curvature": -c * k * z ** (k - 1), "market": market}
    buyers = pd.DataFrame({"z": z, "income": income, **columns})
    fit = fit_published("z ~ log(income)", buyers, KNOWN, form="multiplicative")
    assert_recovers(fit, {"z": 0.8, "log(income)": 0.6, "Intercept": np.log(2), "sigma": 0.25})
    a = fit.coef()["z"]
    area = [integrate.quad(lambda t, i=i: (t / z[i]) ** a, z[i], z[i] / 2)[0] for i in range(5)]
    value = fit.welfare(scale=0.5)
    assert_allclose(value.by_household[:5], buyers["gradient"][:5] * area)

    module = fit_published("z ~ log(income)", buyers, KNOWN, form=Power(0.1, jnp.zeros(1)))
    assert_allclose(module.tidy(), fit.tidy(), rtol=1e-6)
    same = module.welfare(scale=0.5)
    assert (module.loglik, same.mean, same.se) == pytest.approx((fit.loglik, value.mean, value.se))
    with pytest.raises(hj.DataError, match="needs a positive level"):
        fit.welfare(change=-10)
    for edit, message in [
        ("z = z - 0.5", "zero or negative"),
        ("gradient = gradient + 2", "mixed"),
    ]:
        with pytest.raises(hj.DataError, match=message):
            fit_published("z ~ 1", buyers.eval(edit), KNOWN, form="multiplicative")


@pytest.mark.parametrize(
    ("options", "nu", "truth"),
    [
        ({"tastes": "t"}, 0.15 * RANDOM.standard_t(6, N), {"sigma": 0.15, "df": 6}),
        (
            {"tastes": "skewed"},
            0.2 * (np.sinh((np.arcsinh(NORMAL) + 0.4) / 0.9) - np.sinh(0.4 / 0.9)),
            {"sigma": 0.2, "skew": 0.4, "tail": 0.9},
        ),
        ({"tastes": jax.scipy.stats.logistic.logpdf}, RANDOM.logistic(0, 0.1, N), {"sigma": 0.1}),
        (
            {"sigma": "market"},
            NORMAL * (0.1 + np.arange(N) % 5 / 20),
            {"sigma[0]": 0.1, "sigma[4]": 0.3},
        ),
    ],
    ids=["t", "skewed", "given", "by market"],
)
@pytest.mark.slow
def test_tastes(options, nu, truth):
    fit = fit_published("z ~ x", curved_markets(nu), KNOWN, **options)
    assert_recovers(fit, {"z": -0.3, "x": 0.5, "Intercept": 3, **truth})


@pytest.mark.parametrize(
    "density", [core.Normal(0.3), core.StudentT(0.3, 8.0), core.SinhArcsinh(0.3, -0.5, 0.8)]
)
@pytest.mark.parametrize("positive", [False, True])
def test_density_of_z_integrates_to_one(strict, density, positive):
    t = np.linspace(-40, 25, 40_001)
    if positive:  # the multiplicative form, under P′ = −z^−0.4
        z, form = np.exp(t), Power(0.8, np.ones(1))
        gradient, curvature, stretch = -(z**-0.4), 0.4 * z**-1.4, z
    else:
        z, form = t, core.LinearMWTP(-0.3, 3.0, np.ones(1))
        gradient, curvature, stretch = 2 * np.exp(t / 4), np.exp(t / 4) / 2, 1
    rows = jax.vmap(core.log_likelihood, (None, None, 0, 0, 0, None))
    logs = rows(form, density, z, gradient, curvature, np.ones(1))
    assert integrate.trapezoid(np.exp(logs) * stretch, t) == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [1, -1])
@pytest.mark.parametrize("order", [1, -1], ids=["k rises with c", "k falls with c"])
def test_gmm_and_skewed_tastes_survive_skewness(skew, order):
    slopes = []
    for seed in range(5):
        nu = skew * 0.15 * (np.random.default_rng(seed).gamma(4, size=20_000) - 4)
        buyers = curved_markets(nu, lambda z, x, nu: 3 - 0.3 * z + nu, order)
        fits = [
            fit_published("z ~ 1 | market", buyers, KNOWN, **options)
            for options in ({}, {"method": "gmm"}, {"tastes": "skewed"})
        ]
        slopes.append([fit.coef()["z"] for fit in fits])
    normal, gmm, skewed = np.median(slopes, axis=0) / -0.3
    assert max(normal, 1 / normal) > 1.5  # the design is one where normality misleads
    assert gmm == pytest.approx(1, abs=0.1)
    assert skewed == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "search", [{}, {"optimizer": optax.adam(0.01), "batch_size": 128, "steps": 300}]
)
def test_a_linear_module_gives_the_built_in_result(search):
    buyers, form = linear_markets(), core.LinearMWTP(jnp.ones(()), jnp.zeros(()), jnp.zeros(1))
    built_in = fit_published("z ~ x", buyers, KNOWN)
    fit = repickled(fit_published("z ~ x", buyers, KNOWN, form=form, **search))
    assert_allclose(
        fit.tidy().loc[["slope", "coef[0]", "intercept", "sigma"]], built_in.tidy(), rtol=1e-6
    )
    assert fit.form.slope == fit.coef()["slope"]
    ours, theirs = fit.welfare(change=8), built_in.welfare(change=8)
    assert (ours.mean, ours.se) == pytest.approx((theirs.mean, theirs.se), rel=1e-6)


class Network(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, gradient, z, x):
        return gradient - self.net(jnp.append(z, x))


@pytest.mark.slow
def test_a_small_network_learns_a_bent_curve():
    def mwtp(z, x, nu):
        return 3 - 0.2 * z - 0.5 * np.tanh(z - 1) + x / 2 + nu

    buyers = curved_markets(0.2 * NORMAL, mwtp)
    form = Network(eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))
    fit = fit_published("z ~ x", buyers, KNOWN, form=form)
    with pytest.warns(hj.MarketTastesWarning):  # a line misses the markets' means
        assert fit.loglik > fit_published("z ~ x", buyers, KNOWN).loglik + 20
    steps = np.linspace(0, -0.5, 51)[:, None]
    z, x = buyers["z"].to_numpy(), buyers["x"].to_numpy()
    truth = integrate.trapezoid(mwtp(z + steps, x, 0.2 * NORMAL), steps, axis=0).mean()
    value = fit.welfare(change=-0.5)
    assert abs(value.mean - truth) < 4 * value.se < 0.02 * abs(truth)


def test_t_tastes_give_the_normal_fit_when_the_sample_has_no_excess_kurtosis():
    buyers = linear_markets()
    fit, normal = (fit_published("z ~ x", buyers, KNOWN, tastes=t) for t in ("t", "normal"))
    assert "df is at its limit" in fit.summary()
    assert_allclose(fit.tidy().iloc[:4, :2], normal.tidy().iloc[:, :2], rtol=0.01)


@pytest.mark.slow
def test_failures_are_reported():
    class Kinked(eqx.Module):
        slope: float

        def __call__(self, gradient, z, x):
            return gradient - (2 + self.slope**2) * z  # every buyer would be minimising

    buyers = linear_markets()
    with pytest.raises(hj.ConvergenceError) as caught:
        fit_published("z ~ 1", buyers, KNOWN, form=Kinked(1.0))
    assert list(caught.value.state.index) == ["slope", "sigma", "Intercept"]
    with pytest.raises(hj.NotIdentifiedError, match="no finite maximum"):
        fit_published("z ~ 1", buyers.eval("curvature = curvature - 1"), KNOWN, tastes="t")
    with pytest.raises(hj.NotIdentifiedError, match="flat"):
        fit_published("z ~ 1", linear_markets(markets=1), KNOWN, tastes="t")
    with pytest.raises(hj.OptionError, match="integrates to 2.507"):
        fit_published("z ~ 1", buyers, KNOWN, tastes=lambda u: -(u**2) / 2)
    with pytest.raises(hj.OptionError, match="'normal', 't', 'skewed'"):
        fit_published("z ~ 1", buyers, KNOWN, tastes="skew")


@pytest.mark.parametrize("seed", range(8))
def test_a_search_along_a_ridge_returns_no_number(seed):
    """Where on the ridge it stops is a matter of rounding, and must not decide the verdict."""
    runaway = linear_markets(seed=seed).eval("curvature = curvature - 1")
    with pytest.raises(hj.NotIdentifiedError, match="no finite maximum"):
        fit_published("z ~ 1", runaway, KNOWN, tastes="t")
    with pytest.raises(hj.NotIdentifiedError, match="flat"):
        fit_published("z ~ 1", linear_markets(markets=1, seed=seed), KNOWN, tastes="t")


def two_amenities(cross):
    """Quadratic prices in six markets, with every cross term proportional to ``cross``."""
    random, market = np.random.default_rng(0), np.arange(N) % 6
    linear, diagonal = (
        random.uniform(1, 3, (6, 2))[market],
        random.uniform(0.4, 1.2, (6, 2))[market],
    )
    off = (cross * random.uniform(-0.2, 0.2, 6))[market]
    hessian = diagonal[:, :, None] * np.eye(2) + off[:, None, None] * (1 - np.eye(2))
    slopes, x = np.array([[-0.3, 0.1 * cross], [0.1 * cross, -0.5]]), random.normal(size=N)
    nu = random.multivariate_normal([0, 0], [[0.25, 0.08 * cross], [0.08 * cross, 0.16]], N)
    z = np.linalg.solve(hessian - slopes, (3 + np.outer(x, [0.5, -0.2]) + nu - linear)[..., None])[
        ..., 0
    ]
    price = 20 + (linear * z).sum(axis=1) + np.einsum("ni,nij,nj->n", z, hessian, z) / 2
    return pd.DataFrame({"a": z[:, 0], "b": z[:, 1], "x": x, "market": market, "price": price})


@pytest.mark.slow
def test_two_amenities():
    table = two_amenities(cross=1)
    table["price"] += RANDOM.normal(0, 0.05, N)
    formula = "price ~ a + b + I(a**2) + I(b**2) + a:b"
    prices = hj.fit_prices(formula, table, amenity=["a", "b"], market="market")
    fit = fit_published("a + b ~ x", table, prices)
    tastes = {"sigma[a]": 0.5, "sigma[b]": 0.4, "corr[a,b]": 0.4}
    assert_recovers(fit, {"a": -0.3, "b": -0.5, "a:b": 0.1, "x[a]": 0.5, "x[b]": -0.2, **tastes})

    c, table = fit.coef(), table.join(prices.gradient(table))
    slopes = np.array([[c["a"], c["a:b"]], [c["a:b"], c["b"]]])
    gradient = table[["gradient[a]", "gradient[b]"]].to_numpy()
    hessian = (
        table[[f"curvature[{p}]" for p in ("a,a", "a,b", "a,b", "b,b")]]
        .to_numpy()
        .reshape(-1, 2, 2)
    )
    nu = (
        gradient - table[["a", "b"]].to_numpy() @ slopes - np.outer(table["x"], c[["x[a]", "x[b]"]])
    )
    density = stats.multivariate_normal(nu.mean(axis=0), np.cov(nu.T, ddof=0)).logpdf(nu)
    assert fit.loglik == pytest.approx((density + np.log(np.linalg.det(hessian - slopes))).sum())
    change = np.array([1.0, -2.0])
    value = fit.welfare(change={"a": 1, "b": -2}, clip=False)
    assert_allclose(value.by_household, gradient @ change + change @ slopes @ change / 2)
    assert 0 < value.se < 0.1


@pytest.mark.slow
def test_two_amenities_without_cross_terms_are_two_fits():
    table, formula = two_amenities(cross=0), "price ~ a + b + I(a**2) + I(b**2)"
    options = {"first_stage_error": False}
    prices = hj.fit_prices(formula, table, amenity=["a", "b"], market="market")
    joint = fit_published("a + b ~ x", table, prices, cross_terms=False, **options)
    total = 0
    for name in "ab":
        prices = hj.fit_prices(formula, table, amenity=name, market="market")
        alone = fit_published(f"{name} ~ x", table, prices, **options)
        terms = [name, *(f"{term}[{name}]" for term in ("x", "Intercept", "sigma"))]
        assert_allclose(joint.tidy().loc[terms], alone.tidy(), rtol=1e-6)
        total += alone.loglik
    assert joint.loglik == pytest.approx(total, rel=1e-10)
