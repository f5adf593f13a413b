"""The examples in CONTRIBUTING.md get errors, welfare and the bootstrap with no further code."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.demand.estimators import methods
from tests.designs import KNOWN, linear_markets
from tests.test_docs import ROOT, blocks

ESTIMATOR, FIRST_STAGE = blocks(ROOT / "CONTRIBUTING.md")


def defined_by(source):
    names = {"__name__": __name__}
    exec(source, names)
    return names


@pytest.fixture(scope="module")
def table():
    table = linear_markets(2000)
    return table.assign(price=table["price"] + np.random.default_rng(1).normal(0, 0.5, 2000))


def built_in(table):
    return hj.fit_prices("price ~ z + I(z**2)", table, amenity="z", market="market")


def test_the_estimator(table, monkeypatch):
    monkeypatch.setitem(methods.METHODS, "borrowed", None)  # so that it is removed afterwards
    defined_by(ESTIMATOR)
    known = hj.fit_mwtp("z ~ x", table, KNOWN, method="borrowed")
    peer = smf.ols("I(gradient + 0.25 * z) ~ x", table).fit(cov_type="HC1")
    assert_allclose(known.tidy().loc[peer.params.index].iloc[:, :2].T, [peer.params, peer.bse])
    value = known.welfare(change=1, clip=False)
    assert_allclose(value.by_household, table["gradient"] - 0.25 / 2)

    fit = hj.fit_mwtp("z ~ x", table, built_in(table), method="borrowed")
    assert fit.se()["Intercept"] > 1.2 * known.se()["Intercept"]
    boot = hj.bootstrap(fit, draws=400)
    assert_allclose(boot.se(), fit.se(), rtol=0.15)
    assert boot.welfare(change=1).se == pytest.approx(fit.welfare(change=1).se, rel=0.15)


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "block"}])
def test_the_first_stage(table, vcov):
    table = table.assign(block=np.arange(2000) // 50)
    buyers = table.query("market > 0")

    def results(prices):
        fit = hj.fit_mwtp("z ~ x", buyers, prices, vcov=vcov)
        value = fit.welfare(change=1)
        draws = hj.bootstrap(fit, draws=3).draws.to_numpy()
        return np.hstack([fit.coef(), fit.se(), value.mean, value.se, *draws])

    ours = defined_by(FIRST_STAGE)["Parabolas"](table)
    theirs = built_in(table)
    assert_allclose(results(ours), results(theirs), rtol=1e-7)
    small_sample = [1, 1, np.sqrt(400 / (400 - 3))]
    assert_allclose(ours.gradient(buyers) * small_sample, theirs.gradient(buyers), rtol=1e-7)
