"""Markets that share a regression, and what every regression reports."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import ODD, UNTIDY, fit_prices, untidy_prices
from tests.optional import optional

maketables = optional("maketables")
pf = optional("pyfixest")

TIGHT = pf.MapDemeaner(fixef_tol=1e-12)
POOLED = "log(price) ~ crime:C(market) + log(size) | market"
SATURATED = "log(price) ~ (crime + log(size)):C(market) | market"
slow = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton")


@pytest.fixture(scope="module")
def town():
    return hj.simulate.markets(1000, count=5, noise=0.005)


@pytest.mark.parametrize("at", [pytest.param("fitted", marks=slow), "typical"])
@pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
def test_a_saturated_pooled_regression_is_one_for_each_market(town, at):
    apart = untidy_prices(town.sales, at=at)
    pooled = fit_prices(town.sales, SATURATED, market=None, at=at)
    assert "pooled over market" in pooled.describe()
    se = at == "typical"  # a fitted price's error has the residual variance, which is pooled too
    assert_allclose(pooled.gradient(town.sales, se=se), apart.gradient(town.sales, se=se), 1e-7)
    bounds = [hj.bound_slope(UNTIDY, town.buyers, prices) for prices in (pooled, apart)]
    pd.testing.assert_frame_equal(bounds[0].markets, bounds[1].markets, rtol=1e-7)
    assert_allclose(bounds[0].confint(), bounds[1].confint(), rtol=1e-7)
    if at == "typical":
        return
    for options in [
        {"method": "gmm"},
        {"method": "simple"},
        # The draws of the first stage's noise differ between the two.
        {"sigma": "market", "published": True},
        {"corrected": False},
    ]:
        fits = [hj.fit_mwtp(UNTIDY, town.buyers, prices, **options) for prices in (pooled, apart)]
        assert_allclose(fits[0].tidy().iloc[:, :2], fits[1].tidy().iloc[:, :2], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Values would include the term crime")
@pytest.mark.parametrize(
    ("right", "options", "count"),
    [
        ("crime:C(year) | tract + year", {}, 4),
        ("crime * factor(year)", {}, 4),
        ("i(year, crime) | zone^year", {}, 4),
        ("crime:C(year(date)):city | year(date)^city", {}, 8),
        ("crime:C(year) | year", {"pooled": False}, 1),
        ("crime:city | year", {}, 1),
        ("crime:city | year", {"pooled": True}, 2),
        ("crime + crime:I(year - 1998) | year", {"pooled": True, "market": "year"}, 4),
    ],
)
def test_which_categories_are_markets(houses, right, options, count):
    prices = hj.fit_prices(f"price ~ {right}", houses, amenity="crime", **options)
    assert len(prices.coef()) == 1
    assert f"1,000 in {count} market" in prices.summary()


def peer_test(fit, names):
    contrasts = np.zeros((len(names) - 1, len(fit.coef())))
    at = fit.coef().index.get_indexer(names)
    contrasts[:, at] = np.diff(np.eye(len(names)), axis=0)
    values = contrasts @ fit.coef().to_numpy()
    return values @ np.linalg.solve(contrasts @ vars(fit)["_vcov"] @ contrasts.T, values)


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "tract"}], ids=str)
def test_equal_gradients_when_pooled(houses, vcov):
    formula = "log(price) ~ i(year, crime) + sqft | tract + year"
    peer = pf.feols(formula, houses, vcov, demeaner=TIGHT)
    statistic = peer_test(peer, peer.coef().filter(like="crime").index)
    for spelling in (formula, "log(price) ~ crime + crime:C(year) + sqft | tract + year"):
        prices = hj.fit_prices(spelling, houses, amenity="crime", vcov=vcov, pooled=True)
        test = prices.equal_gradients()
        assert_allclose(test[["statistic", "df"]], [statistic, 3], rtol=1e-6)


def test_clusters_that_span_markets_make_them_covary(houses):
    """Equal markets have equal small-sample factors, so one stacked regression is the peer."""
    houses = houses.assign(part=np.arange(len(houses)) % 4)
    ours = fit_prices(houses, "log(price) ~ crime + I(crime**2)", market="part", cluster="zone")
    stacked = smf.ols("np.log(price) ~ 0 + C(part) + C(part):(crime + I(crime**2))", houses)
    options = {"groups": houses["zone"], "use_correction": False}
    peer = stacked.fit(cov_type="cluster", cov_kwds=options)
    order = np.arange(12).reshape(3, 4).T.ravel()
    covariance = peer.cov_params().iloc[order, order] * 25 / 24 * 249 / 247
    assert_allclose(ours.vcov(), covariance, rtol=1e-6)
    assert_allclose(np.diag(ours.vcov()), ours.tidy()["Std. Error"] ** 2)

    contrasts = np.kron(np.diff(np.eye(4), axis=0), np.eye(3)[1:])
    values = contrasts @ peer.params.iloc[order]
    statistic = values @ np.linalg.solve(contrasts @ covariance @ contrasts.T, values)
    learned = fit_prices(houses, "log(price) ~ poly(crime, 2)", market="part", cluster="zone")
    for prices in (ours, learned):
        assert_allclose(prices.equal_gradients()[["statistic", "df"]], [statistic, 6], rtol=1e-6)


@pytest.mark.parametrize("effects", ["", "| tract", "| year + tract"])
def test_fit_statistics_equal_pyfixest(houses, effects):
    houses = houses.assign(tract=houses["tract"].mask(np.arange(len(houses)) == 5, 99))
    formula = f"log(price) ~ crime + sqft {effects}"
    ours = hj.fit_prices(formula, houses, amenity="crime", weights="w")
    peer = pf.feols(formula, houses, "hetero", weights="w", demeaner=TIGHT)
    state = vars(peer)
    assert_allclose(ours.r2().iloc[0], [state[name] for name in ("_r2", "_adj_r2", "_r2_within")])
    assert_allclose(ours.vcov(), state["_vcov"], rtol=1e-6)
    assert_allclose(ours.confint(0.1), peer.confint(0.1), rtol=1e-6)
    assert ours.resid().index.equals(houses.index)
    assert_allclose(ours.resid().dropna(), peer.resid(), atol=1e-8)

    dummies = " + ".join(f"C({name})" for name in ("year", "tract") if name in effects) or "1"
    direct = smf.wls(f"np.log(price) ~ crime + sqft + {dummies}", houses, weights=houses["w"]).fit()
    new = houses.assign(crime=houses["crime"] + 1).drop(columns="price")
    assert_allclose(ours.predict(new), direct.predict(new))
    found = ours.fixef()
    assert list(found) == [name for name in ("year", "tract") if name in effects]
    total = sum(houses[name].map(values) for name, values in found.items())
    slopes = ours.coef().iloc[0]
    assert_allclose(total + houses.assign(Intercept=1)[slopes.index] @ slopes, direct.fittedvalues)
    if len(found) > 1:
        assert_allclose(found["tract"], [0, *direct.params.filter(like="tract")], atol=1e-9)
        with pytest.warns(hj.DroppedRowsWarning, match="a tract that has no sale"):
            assert ours.predict(houses.assign(tract=houses["tract"] + 1)).hasnans


def test_a_table_has_a_column_for_each_market(houses):
    houses = houses.assign(city=houses["city"].replace("east", ODD))
    prices = fit_prices(houses, "log(price) ~ crime + sqft | zone", market=["city", "year"])
    assert prices.tidy().index.names == ["city", "year", "term"]
    assert prices.fixef()["zone"].index.names == ["city", "year", "zone"]
    table = prices.table()
    assert list(table.frame.index) == ["crime", "", "sqft", "", "Sales", "R2", "Within R2"]
    cell = table.frame.loc["crime", "west, 2000"]
    assert float(cell) == pytest.approx(prices.coef().loc[("west", 2000), "crime"], rel=1e-3)
    made = maketables.ETable(table)
    assert made.df.shape[1] == 8
    assert "<b>" not in made.make(type="gt").as_raw_html() + table._repr_html_()
    assert r"\input{" not in maketables.ETable([hj.latex_safe(table)]).make(type="tex")


@slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (POOLED, {"market": None}),
        (POOLED, {"market": None, "at": "typical", "weights": "w", "cluster": "area"}),
        ("log(price) ~ log(size) | crime ~ instrument + income", {"weights": "w"}),
        (
            "log(price / size) ~ 1 | market | crime:C(market) ~ instrument:C(market)",
            {"market": None},
        ),
        ("boxcox(price) ~ crime + log(size)", {"cluster": "area"}),
        ("boxcox(price, 0.1) ~ log(size) | area | crime ~ instrument", {"at": "observed"}),
        ("log(price) ~ crime | area[size]", {}),
    ],
)
def test_errors_through_both_stages_agree_with_the_bootstrap(formula, options):
    buyers = hj.simulate.markets(12_000, count=4, unseen_quality=0.02).buyers
    random = np.random.default_rng(1)
    buyers["w"] = random.uniform(0.5, 2, len(buyers))
    buyers["area"] = random.integers(100, size=len(buyers))
    prices = untidy_prices(buyers, formula, **options)
    shared = {name: options[name] for name in ("weights", "cluster") if name in options}
    # Under that formula the corrected slope is unbounded, so that it has no standard error.
    demand = hj.fit_mwtp(UNTIDY, buyers, prices, published="[size]" in formula, **shared)
    boot = hj.bootstrap(demand, draws=300, seed=0)
    assert boot.se()["crime"] == pytest.approx(demand.se()["crime"], rel=0.15)
    drawn, value = boot.welfare(scale=0.7), demand.welfare(scale=0.7)
    assert np.ptp(drawn.confint()) == pytest.approx(np.ptp(value.confint()), rel=0.15)
    if "[size]" not in formula:  # whose mean gradient is zero, so that some draws change direction
        assert drawn.se == pytest.approx(value.se, rel=0.15)
    some = buyers.iloc[::1500]
    assert_allclose(boot.gradient(some)["se"], prices.gradient(some)["se"], rtol=0.2)
    appraisal = hj.appraise(prices, buyers, UNTIDY, scale=0.7, **shared)
    assert len(appraisal.bounds.markets) == 4
    assert appraisal.low < appraisal.high < np.inf
    assert len(prices.plot()[1].lines) == 5  # and the rug
