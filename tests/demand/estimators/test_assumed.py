"""A slope from elsewhere, and the intervals, totals and tables of welfare."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, ODD, linear_markets
from tests.optional import optional

maketables = optional("maketables")

BUYERS = linear_markets()


def assumed(formula="z ~ x", buyers=BUYERS, **options):
    return hj.fit_mwtp(formula, buyers, KNOWN, method="assumed", **options)


@pytest.mark.parametrize(("vcov", "theirs"), [("hetero", "HC1"), ("iid", "nonrobust")])
def test_a_slope(vcov, theirs):
    fit = assumed(slope=-0.3, vcov=vcov)
    peer = smf.ols("I(gradient + 0.3 * z) ~ x", BUYERS).fit(cov_type=theirs)
    assert (fit.coef()["z"], fit.se()["z"]) == (-0.3, 0)
    assert_allclose(fit.coef()[["Intercept", "x"]], peer.params)
    assert_allclose(fit.se()[["Intercept", "x"]], peer.bse)
    assert_allclose(fit.welfare(change=1).by_household, BUYERS["gradient"] - 0.15)
    assert "a slope of -0.3" in fit.summary()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_elasticity(sign):
    buyers = BUYERS.assign(z=sign * BUYERS["z"] + 3, gradient=sign * BUYERS["gradient"])
    fit = assumed("z ~ x | market", buyers, elasticity=0.5, vcov="iid")
    z, gradient = buyers["z"], buyers["gradient"]
    slope = -abs(gradient.mean() / z.mean()) / 0.5
    error = -slope * np.std(gradient / gradient.mean() - z / z.mean()) / len(z) ** 0.5
    assert fit.coef()["z"] == pytest.approx(slope)
    assert fit.se()["z"] == pytest.approx(error, rel=0.005)
    assert_allclose(hj.bootstrap(fit, draws=300).se(), fit.se(), rtol=0.15)


def test_a_slope_that_the_choices_contradict():
    buyers = BUYERS.assign(curvature=np.where(BUYERS["market"] == 0, -1, 1))
    assert "For 20% of buyers P'' is below" in assumed(buyers=buyers, slope=-0.3).notes()[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs one of"),
        ({"slope": -1, "elasticity": 1}, "needs one of"),
        ({"slope": 0.3}, "zero or less"),
        ({"elasticity": 0}, "other than zero"),
        ({"elasticity": "high"}, "finite number"),
        ({"slope": -1, "formula": "z ~ z:x"}, "one slope"),
        (
            {"elasticity": 1, "buyers": BUYERS.assign(z=BUYERS["z"] - BUYERS["z"].mean())},
            "near zero",
        ),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(hj.HedojaxError, match=message):
        assumed(**options)


def test_other_methods_point_here():
    with pytest.raises(hj.OptionError, match="Use method='assumed'"):
        hj.fit_mwtp("z ~ x", BUYERS, KNOWN, elasticity=1)


def test_welfare_has_an_interval_a_total_and_a_table():
    buyers = BUYERS.assign(block=BUYERS.index % 25, **{ODD: 1.0})
    welfare = assumed("z ~ 1", buyers, slope=0, vcov={"CRV1": "block"}).welfare(change=ODD)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": buyers["block"]}, "use_t": True}
    peer = smf.ols("gradient ~ 1", buyers).fit(**clusters)
    assert welfare.confint(0.1) == pytest.approx(peer.conf_int(0.1).iloc[0].tolist())
    assert "95% interval of {:.4g} to {:.4g}".format(*welfare.confint()) in repr(welfare)
    assert_allclose(
        welfare.total(200), 200 * np.array([welfare.mean, welfare.se, *welfare.confint()])
    )
    with pytest.raises(hj.OptionError, match="positive number"):
        welfare.total(0)

    latex = maketables.ETable([hj.latex_safe(welfare)]).make(type="tex")
    assert f"{welfare.mean:.3f}" in latex
    assert r"\input" not in latex
    assert "1,000" in maketables.ETable([welfare]).make(type="gt").as_raw_html()
