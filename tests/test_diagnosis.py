"""The profile likelihood, diagnose, sensitivity and compare."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hedojax as hj
from tests.designs import KNOWN, MWTP, PRICES, curved_markets, fit_prices, linear_markets, numpy_ml

NORMAL = np.random.default_rng(0).normal(0, 0.3, 4000)


def profile(buyers, slope):
    nu = buyers["gradient"] - slope * buyers["z"]
    return (np.log(buyers["curvature"] - slope) - np.log(nu.std())).sum()


def test_profile_interval_ends_where_the_likelihood_ratio_rejects():
    buyers = linear_markets()
    fit = hj.fit_mwtp("z ~ 1", buyers, KNOWN, vcov="iid")
    for end in fit.profile_interval(0.1):
        ratio = 2 * (profile(buyers, fit.coef()["z"]) - profile(buyers, end))
        assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1))


def test_no_maximum_carries_a_bound():
    buyers = linear_markets().eval("curvature = curvature - 0.55")
    with pytest.raises(hj.NotIdentifiedError, match="slope is below") as caught:
        hj.fit_mwtp("z ~ 1", buyers, KNOWN)
    ratio = 2 * (profile(buyers, -1e9) - profile(buyers, caught.value.upper_bound))
    assert ratio == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_linear_gradients_are_identified_by_markets_alone():
    buyers = linear_markets().eval("gradient = gradient - 1")
    diagnosis = hj.fit_mwtp("z ~ x", buyers, KNOWN).diagnose()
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
    diagnosis = hj.fit_mwtp("z ~ x", buyers, KNOWN).diagnose()
    assert diagnosis.statistics["between markets"] < 1e-6
    assert "GMM has no estimate" in diagnosis.summary()


def test_a_slope_set_by_one_buyers_curvature_warns():
    buyers = linear_markets()
    buyers.loc[7, "curvature"] = -2
    with pytest.warns(hj.IdentificationWarning, match="set by a few buyers"):
        fit = hj.fit_mwtp("z ~ x", buyers, KNOWN)
    assert -2.05 < fit.coef()["z"] < -2


def test_skewed_tastes_are_found():
    nu = 0.15 * (np.random.default_rng(0).gamma(4, size=4000) - 4)
    fit = hj.fit_mwtp("z ~ x | market", curved_markets(nu), KNOWN)
    assert "do not look normal" in fit.summary()
    with pytest.warns(hj.IdentificationWarning, match="disagrees"):
        assert fit.diagnose().tests["p-value"]["normal tastes"] < 1e-6


@pytest.mark.filterwarnings("ignore:GMM, which")
def test_tests_have_their_nominal_size():
    rows = []
    for seed in range(60):
        buyers = curved_markets(np.random.default_rng(seed).normal(0, 0.3, 4000))
        diagnosis = hj.fit_mwtp("z ~ x | market", buyers, KNOWN).diagnose()
        rows.append([*diagnosis.tests["p-value"], *diagnosis.statistics[["gap", "gap se"]]])
    *p_values, gap, error = np.transpose(rows)
    assert all(stats.kstest(p, "uniform").pvalue > 0.001 for p in p_values)
    assert gap.std() == pytest.approx(error.mean(), rel=0.25)


def test_sensitivity_has_a_row_for_every_specification(city):
    firsts = {
        "logs": PRICES,
        "levels": "price ~ crime | tract",
        "bad": "price ~ crime | crime",
    }
    seconds = [MWTP, {"formula": MWTP, "method": "rosen"}]
    options = {"amenity": "crime", "market": "year", "annualize": 0.05, "scale": 0.7}
    result = hj.sensitivity(city.sales, city.buyers, prices=firsts, mwtp=seconds, **options)
    fit, table = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales)), result.table
    assert table["status"].tolist() == ["ok", "ok", "flat likelihood", "ok", "failed", "failed"]
    expected = [fit.coef()["crime"], *fit.profile_interval(), fit.welfare(scale=0.7).mean]
    assert_allclose(table[["slope", "low", "high", "welfare"]].iloc[0], expected)
    assert "absorbed" in table["notes"].iloc[-1]
    assert "3 of 6 specifications" in result.summary()
    assert len(result.plot()) == 2


def test_compare_sets_gainers_and_losers_apart():
    buyers = linear_markets().assign(step=np.tile([2.0, -1.0, 0.0, 3.0], 250))
    fits = [hj.fit_mwtp("z ~ x", buyers, KNOWN, method=method) for method in ("ml", "flat")]
    comparison = hj.compare(fits, change="step")
    assert_allclose(comparison.se()["ml"], fits[0].se())
    table, losers = comparison.welfare(), buyers.query("step < 0")
    assert table["households"].tolist() == [1000, 1000, 500, 500, 250, 250]
    assert table.loc[("losers", "flat"), "per unit"] == pytest.approx(-losers["gradient"].mean())
    values = fits[0].welfare(change="step").by_household[buyers["step"] > 0]
    assert_allclose(
        table.loc[("gainers", "ml"), ["mean", "sd"]], [values.mean(), values.std(ddof=0)]
    )
