"""The other second stages, against linearmodels, SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hedojax as hj
from tests.designs import KNOWN, MWTP, curved_markets, fit_prices, fit_published, linear_markets
from tests.optional import optional

IV2SLS = optional("linearmodels", "IV2SLS")


@pytest.fixture(scope="module")
def buyers():
    return linear_markets().assign(block=np.arange(1000) // 25, one=1.0)


@pytest.mark.parametrize("vcov", ["iid", "hetero"])
@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("z ~ x:C(market) | market", linear_markets(markets=2)),
        (
            "z ~ 1",
            linear_markets(markets=2).eval("gradient = market + 0.7 * z").assign(curvature=0.7),
        ),
    ],
    ids=["variances", "means"],
)
def test_ils_equals_ml_in_two_markets(formula, design, vcov):
    ils, ml = (hj.fit_mwtp(formula, design, KNOWN, method=m, vcov=vcov) for m in ("ils", "ml"))
    assert_allclose(ils.coef(), ml.coef(), rtol=1e-9)
    assert_allclose(ils.se(), ml.se(), rtol=1e-6 if "x" in formula else 2e-3)  # N/(N−2) for means


@pytest.mark.parametrize(
    ("vcov", "kind"),
    [("iid", "unadjusted"), ("hetero", "robust"), ({"CRV1": "block"}, "clustered")],
)
@pytest.mark.parametrize(("method", "degree"), [("bartik", 1), ("ehn", 3)])
def test_instruments_equal_linearmodels(buyers, method, degree, vcov, kind):
    dummies, x = np.eye(5)[buyers["market"]], buyers[["x"]].to_numpy()
    excluded = np.hstack([dummies[:, int(p < 2) :] * x**p for p in range(degree + 1)])
    model = IV2SLS(buyers["gradient"], buyers[["one", "x"]], buyers["z"], excluded)
    options = {"clusters": buyers["block"]} if kind == "clustered" else {}
    peer = model.fit(cov_type=kind, debiased=True, **options)
    ours = hj.fit_mwtp("z ~ x", buyers, KNOWN, method=method, vcov=vcov)
    assert_allclose(ours.coef()[["Intercept", "x", "z"]], peer.params, rtol=1e-8)
    assert_allclose(ours.se()[["Intercept", "x", "z"]], peer.std_errors, rtol=1e-8)
    if vcov == "iid":
        f = peer.first_stage.diagnostics["f.stat"].item()
        assert ours.tests.loc["first-stage F", "statistic"] == pytest.approx(f, rel=1e-8)


def test_weak_and_missing_instruments(buyers):
    with pytest.raises(hj.NotIdentifiedError, match="weak"):
        hj.fit_mwtp("z ~ x", linear_markets(gamma=0.05), KNOWN, method="bartik")
    for method, data in [("bartik", buyers), ("ehn", buyers), ("gmm", linear_markets(markets=1))]:
        with pytest.raises(hj.NotIdentifiedError, match="too few instruments"):
            hj.fit_mwtp("z ~ 1 | market", data, KNOWN, method=method)


def test_nls_equals_scipy(buyers):
    z, x, gradient, b2 = buyers[["z", "x", "gradient", "curvature"]].to_numpy().T

    def errors(p):
        return z - (p[2] + p[1] * x - (gradient - b2 * z)) / (b2 - p[0])

    peer = optimize.least_squares(errors, [-0.3, 0.5, 3], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    ours = hj.fit_mwtp("z ~ x", buyers, KNOWN, method="nls")
    assert_allclose(ours.coef()[:3], peer.x, rtol=1e-6)
    influence = np.linalg.pinv(peer.jac) * peer.fun  # omits the residuals' own curvature
    assert_allclose(ours.se()[:3], np.linalg.norm(influence, axis=1), rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.MarketTastesWarning")  # by chance, in a few samples
def test_gmm_errors_and_test_have_their_nominal_size():
    results = []
    for seed in range(200):
        nu = 0.15 * (np.random.default_rng(seed).gamma(4, size=2000) - 4)
        fit = hj.fit_mwtp("z ~ x", curved_markets(nu), KNOWN, method="gmm")
        results.append([(fit.coef()["z"] + 0.3) / fit.se()["z"], *fit.tests.iloc[0]])
    t, statistic, df, _ = np.transpose(results)
    assert abs(t.mean()) < 0.25
    assert t.std() == pytest.approx(1, abs=0.15)
    assert statistic.mean() == pytest.approx(df[0], rel=0.15)
    unequal = curved_markets(nu * (1 + np.arange(2000) % 5 % 2))
    assert hj.fit_mwtp("z ~ x", unequal, KNOWN, method="gmm").tests["p-value"].item() < 1e-4


def test_exactly_identified_gmm_equals_ml():
    buyers = linear_markets(markets=2)
    gmm, ml = (fit_published("z ~ 1 | market", buyers, KNOWN, method=m) for m in ("gmm", "ml"))
    assert_allclose(gmm.tidy(), ml.tidy(), rtol=1e-6)


def test_simple_is_the_gradient_at_the_mean_price(city):
    prices = fit_prices(city.sales)
    fit = hj.fit_mwtp(MWTP, city.buyers, prices, method="simple")
    mean_price = city.sales.groupby("year")["price"].mean()
    mwtp = 0.05 * prices.coef()["crime"] * mean_price
    assert_allclose(fit.coef(), [0, *mwtp])
    for year, sales in city.sales.groupby("year"):
        # The delta method for coefficient × mean price. A sale moves both.
        x = pd.get_dummies(sales["tract"]).join(sales[["sqft", "baths", "crime"]]).to_numpy(float)
        pull = np.linalg.pinv(x)
        residual = np.log(sales["price"]) - x @ (pull @ np.log(sales["price"]))
        on_coefficient = pull[-1] * residual * mean_price[year]
        on_price = prices.coef()["crime"][year] * (sales["price"] - mean_price[year]) / len(sales)
        error = 0.05 * np.linalg.norm(on_coefficient + on_price) * np.sqrt(3000 / (3000 - 4))
        assert fit.se()[f"MWTP[{year}]"] == pytest.approx(error, rel=1e-8)
    assert_allclose(fit.welfare(change=-2).by_household, -2 * city.buyers["year"].map(mwtp))


def test_unit_elastic(city):
    prices, z = fit_prices(city.sales), city.buyers["crime"]
    fit = hj.fit_mwtp(MWTP, city.buyers, prices, method="unit_elastic")
    gamma = -prices.gradient(city.buyers)["gradient"] * (z.max() - z)
    utility = gamma * (np.log(z.max() - 0.7 * z) - np.log((z.max() - z).replace(0, 1)))
    value = fit.welfare(scale=0.7)
    assert_allclose(value.by_household, utility)
    assert 0 < value.se < value.mean / 10
    with pytest.raises(hj.DataError, match="pole"):
        fit.welfare(scale=1.1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (linear_markets(), {"method": "ils"}, "exactly two markets"),
        (curved_markets(np.zeros(100)).query("market < 2"), {"method": "ils"}, "linear gradients"),
        (curved_markets(np.zeros(100)), {"method": "nls"}, "linear gradients"),
        (linear_markets(), {"method": "gmm", "tastes": "t"}, "tastes= does not apply"),
        (linear_markets(), {"form": "log"}, "'linear', 'multiplicative'"),
    ],
)
def test_what_the_data_cannot_support(data, options, message):
    with pytest.raises(hj.HedojaxError, match=message):
        hj.fit_mwtp("z ~ 1", data, KNOWN, **options)


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_gmm_says_when_sigma_runs_away():
    """Markets' levels have nothing to do with their gradients, so the conditions cannot hold."""
    market = np.repeat(np.arange(20), 100)
    prices = hj.known_prices("gradient", "curvature", market="market")
    sigmas = []
    refusals = []
    for seed in range(12):
        random = np.random.default_rng(seed)
        z = random.normal(size=20)[market]
        z += random.normal(size=2000) * random.uniform(0.5, 1.5, 20)[market]
        gradient = random.normal(5, 3, 20)[market]
        table = pd.DataFrame({"market": market, "z": z, "gradient": gradient, "curvature": 0.0})
        try:
            sigmas.append(hj.fit_mwtp("z ~ 1", table, prices, method="gmm").coef()["sigma"])
        except hj.HedojaxError as error:
            refusals.append(str(error))
    assert max(sigmas) < 1e4
    assert any("no finite sigma" in refusal for refusal in refusals)
