"""The profile likelihood and diagnose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hedojax as hj
from tests.designs import KNOWN, curved_markets, fit_published, linear_markets, numpy_ml

NORMAL = np.random.default_rng(0).normal(0, 0.3, 4000)


def profile(buyers, slope):
    nu = buyers["gradient"] - slope * buyers["z"]
    return (np.log(buyers["curvature"] - slope) - np.log(nu.std())).sum()


def test_profile_interval_ends_where_the_likelihood_ratio_rejects():
    buyers = linear_markets()
    fit = fit_published("z ~ 1", buyers, KNOWN, vcov="iid")
    for end in fit.profile_interval(0.1):
        ratio = 2 * (profile(buyers, fit.coef()["z"]) - profile(buyers, end))
        assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1))


def test_no_maximum_carries_a_bound():
    buyers = linear_markets().eval("curvature = curvature - 0.55")
    with pytest.raises(hj.NotIdentifiedError, match="slope is below") as caught:
        fit_published("z ~ 1", buyers, KNOWN)
    ratio = 2 * (profile(buyers, -1e9) - profile(buyers, caught.value.upper_bound))
    assert ratio == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_linear_gradients_are_identified_by_markets_alone():
    buyers = linear_markets().eval("gradient = gradient - 1")
    diagnosis = fit_published("z ~ x", buyers, KNOWN).diagnose()
    found = diagnosis.statistics
    assert found["between markets"] == pytest.approx(1)
    assert found["unexpected sign"] == pytest.approx((buyers["gradient"] < 0).mean())
    z, x, gradient, curvature = (
        buyers.drop(diagnosis.closest.index[0])[["z", "x", "gradient", "curvature"]].to_numpy().T
    )
    without = numpy_ml(z, gradient, curvature, np.column_stack([x, x**0]))[0]
    assert diagnosis.closest["slope without her"].iloc[0] == pytest.approx(without)
    assert_allclose(diagnosis.closest["P″"], buyers["curvature"].min())


@pytest.mark.filterwarnings("ignore:The slope is weakly")
def test_one_market_is_identified_by_curvature_alone():
    buyers = curved_markets(3 * np.tile(NORMAL, 5)).query("market == 4")
    diagnosis = fit_published("z ~ x", buyers, KNOWN).diagnose()
    assert diagnosis.statistics["between markets"] < 1e-6
    assert "GMM has no estimate" in diagnosis.summary()


def test_a_slope_set_by_one_buyers_curvature_warns():
    buyers = linear_markets()
    buyers.loc[7, "curvature"] = -2
    with pytest.warns(hj.IdentificationWarning, match="set by a few buyers"):
        fit = fit_published("z ~ x", buyers, KNOWN)
    assert -2.05 < fit.coef()["z"] < -2


def test_skewed_tastes_are_found():
    nu = 0.15 * (np.random.default_rng(0).gamma(4, size=4000) - 4)
    fit = fit_published("z ~ x | market", curved_markets(nu), KNOWN)
    assert "do not look normal" in fit.summary()
    with pytest.warns(hj.IdentificationWarning, match="disagrees"):
        assert fit.diagnose().tests["p-value"]["normal tastes"] < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:GMM, which")
def test_tests_have_their_nominal_size():
    rows = []
    for seed in range(60):
        buyers = curved_markets(np.random.default_rng(seed).normal(0, 0.3, 4000))
        diagnosis = fit_published("z ~ x | market", buyers, KNOWN).diagnose()
        rows.append([*diagnosis.tests["p-value"], *diagnosis.statistics[["gap", "gap se"]]])
    *p_values, gap, error = np.transpose(rows)
    assert all(stats.kstest(p, "uniform").pvalue > 0.001 for p in p_values)
    assert gap.std() == pytest.approx(error.mean(), rel=0.25)
