"""The likelihood, Rosen's regression and welfare."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools import numdiff

import hedojax as hj
from tests.designs import KNOWN, linear_markets, numpy_ml
from tests.optional import optional

pf = optional("pyfixest")


@pytest.fixture(scope="module")
def buyers():
    return linear_markets().assign(block=np.arange(1000) // 25)


@pytest.mark.parametrize("right", ["x", "x | market", "x:C(market) | market"])
def test_estimates_and_errors_equal_a_numpy_likelihood(buyers, right):
    z, gradient, curvature = buyers[["z", "gradient", "curvature"]].to_numpy().T
    dummies = np.eye(5)[buyers["market"]]
    x = buyers[["x"]].to_numpy() * (dummies if "C(" in right else 1)
    x = np.column_stack([x, dummies if "|" in right else np.ones(len(z))])
    truth = np.hstack(numpy_ml(z, gradient, curvature, x))

    def rows(p):
        nu = gradient - p[0] * z - x @ p[1:-1]
        return stats.norm.logpdf(nu, scale=p[-1]) + np.log(curvature - p[0])

    bread = np.linalg.inv(-numdiff.approx_hess3(truth, lambda p: rows(p).sum()))
    influence = numdiff.approx_fprime(truth, rows, centered=True) @ bread
    blocks = influence.reshape(40, 25, -1).sum(axis=1)
    for vcov, covariance in [
        ("iid", bread),
        ("hetero", influence.T @ influence),
        ({"CRV1": "block"}, blocks.T @ blocks * 40 / 39),
    ]:
        fit = hj.fit_mwtp(f"z ~ {right}", buyers, KNOWN, vcov=vcov)
        assert_allclose(fit.coef(), truth, rtol=1e-9)
        assert_allclose(fit.se(), np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert fit.loglik == pytest.approx(rows(truth).sum(), rel=1e-12)


def test_never_returns_a_mode_where_buyers_minimise_utility():
    """Two markets with their own intercepts, where BFGS from Rosen's estimate finds one."""
    for seed in range(10):
        buyers = linear_markets(markets=2, seed=seed)
        fit = hj.fit_mwtp("z ~ x | market", buyers, KNOWN)
        assert fit.coef()["z"] < buyers["curvature"].min()
        assert abs(fit.coef()["z"] + 0.3) < 4 * fit.se()["z"]


@pytest.mark.parametrize(
    ("buyers", "formula"),
    [
        (linear_markets(markets=1), "z ~ x"),
        (
            linear_markets().eval("gradient = market + 0.7 * z").assign(curvature=0.7),
            "z ~ x | market",
        ),
    ],
)
def test_flat_likelihood(buyers, formula):
    with pytest.raises(hj.NotIdentifiedError, match="flat.*Rosen's slope is 0.7 .*P'' is 0.7.*Try"):
        hj.fit_mwtp(formula, buyers, KNOWN)


def test_a_maximum_exists_exactly_when_rosen_is_below_mean_curvature(buyers):
    rosen = np.polyfit(buyers["z"], buyers["gradient"], 1)[0]
    centred = buyers["curvature"] - buyers["curvature"].mean() + rosen
    with pytest.warns(hj.IdentificationWarning, match="weakly identified"):
        fit = hj.fit_mwtp("z ~ 1", buyers.assign(curvature=centred + 1e-4), KNOWN, published=True)
    assert fit.coef()["z"] < -100
    with pytest.raises(hj.NotIdentifiedError, match="no finite maximum") as caught:
        hj.fit_mwtp("z ~ 1", buyers.assign(curvature=centred - 1e-4), KNOWN)
    assert caught.value.rosen_slope == pytest.approx(rosen)


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "block"}])
def test_rosen_equals_pyfixest(buyers, vcov):
    ours = hj.fit_mwtp("z ~ x | market", buyers, KNOWN, method="rosen", vcov=vcov)
    peer = pf.feols("gradient ~ z + x | market", buyers, vcov=vcov)
    assert_allclose(ours.coef()[["z", "x"]], peer.coef(), rtol=1e-8)
    assert_allclose(ours.se()[["z", "x"]], peer.se(), rtol=1e-8)


@pytest.mark.parametrize("method", ["ml", "rosen", "flat"])
@pytest.mark.parametrize("clip", [True, False])
def test_welfare_is_the_area_under_her_curve(buyers, method, clip):
    buyers = buyers.assign(step=np.linspace(-15, 15, len(buyers)))
    fit = hj.fit_mwtp("z ~ x | market", buyers, KNOWN, method=method)
    slope, values = fit.coef()["z"], fit.welfare(change="step", clip=clip).by_household
    assert (slope == 0) == (method == "flat")
    for i, row in buyers.iloc[::50].iterrows():
        grid = np.linspace(0, row["step"], 20_001)
        mwtp = row["gradient"] + slope * grid
        mwtp = np.where(clip & (mwtp * row["gradient"] < 0), 0, mwtp)
        assert values[i] == pytest.approx(integrate.trapezoid(mwtp, grid), rel=1e-5)


def test_three_ways_to_state_a_change(buyers):
    fit = hj.fit_mwtp("z ~ x", buyers.eval("new = 0.7 * z").eval("step = new - z"), KNOWN)
    scaled = fit.welfare(scale=0.7)
    assert_allclose(fit.welfare(to="new").by_household, scaled.by_household)
    assert_allclose(fit.welfare(change="step").by_household, scaled.by_household)
    by_market = scaled.by_household.groupby(buyers["market"]).mean()
    assert_allclose(scaled.summary(by="market")["mean"], by_market)
    with pytest.raises(hj.OptionError, match="exactly one"):
        fit.welfare(change=1, scale=2)
