"""Connect the dots, against simulated truths, the paper's formulas and pyfixest."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import repickled
from tests.optional import optional

pf = optional("pyfixest")

KNOWN = hj.known_prices("gradient", "curvature", market="year", amenity="ozone")
FUNCTION = hj.known_prices(
    function=lambda z, year: (-900 - 45 * (year - 1997)) * z + 20 * z**2, market="year"
)
ADJUST = "C(children) + income"


def simulate(**options):
    return hj.simulate.panel(300, houses=1500, **options)


def connect(buyers, prices=KNOWN, **options):
    return hj.connect_the_dots(
        buyers, prices, buyer="household", time="year", amenity="ozone", **options
    )


def quadratic_prices(sales, **options):
    sales = sales.assign(base=sales.groupby("house")["ozone"].transform("mean"))
    formula = "price ~ ozone + I(ozone**2) + base"
    return hj.fit_prices(formula, sales, amenity="ozone", market="year", annualize=0.05, **options)


@pytest.mark.parametrize("purchases", [2, 3])
def test_known_gradients_give_every_curve(purchases):
    panel = simulate(purchases=purchases)
    buyers = panel.buyers.sample(frac=1, random_state=0)
    buyers["household"] = buyers["household"].map("h{:03}".format)
    fit = repickled(connect(buyers))
    assert (fit.curves["status"] == "ok").all()
    assert_allclose(fit.curves[["intercept", "slope"]], panel.truth, rtol=1e-9)
    first = panel.buyers.groupby("household").first()
    assert_allclose(
        fit.curves["elasticity"], panel.truth["slope"] * first["ozone"] / first["gradient"]
    )
    change = 0.33 * first["ozone"]
    area = (first["gradient"] + panel.truth["slope"] * change / 2) * change
    assert_allclose(fit.welfare(scale=1.33).by_household, area)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I(z**2)", ["z * z"]),
        ("income", ["income"]),
        ("income + z:income", ["z * income", "income"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*minority sign")
def test_more_terms_with_more_purchases(terms, columns):
    random, count = np.random.default_rng(0), len(columns) + 2
    buyers = pd.DataFrame(random.uniform(1, 5, (50 * count, 2)), columns=["z", "income"])
    buyers = buyers.assign(id=buyers.index // count, year=buyers.index % count)
    truth = random.normal(size=(50, count))
    design = np.column_stack([np.ones(len(buyers)), *map(buyers.eval, ["z", *columns])])
    buyers["gradient"] = (design * truth[buyers["id"]]).sum(axis=1)
    prices = hj.known_prices("gradient", 100.0, amenity="z")
    fit = hj.connect_the_dots(buyers[:-1], prices, buyer="id", time="year", terms=terms)
    assert_allclose(fit.curves.iloc[:-1, :count], truth[:-1], atol=1e-9)
    assert fit.curves["status"].iloc[-1] == "too few purchases for the terms"
    first = buyers[::count]
    simpson = sum(
        w
        / 6
        * (
            np.column_stack([np.ones(50), *map(first.eval(f"z = z + {s}").eval, ["z", *columns])])
            * truth
        ).sum(1)
        for w, s in [(1, 0), (4, 0.5), (1, 1)]
    )
    assert_allclose(fit.welfare(change=1, clip=False).by_household[:-1], simpson[:-1], atol=1e-8)


@pytest.mark.parametrize("prices", [KNOWN, FUNCTION], ids=["columns", "function"])
@pytest.mark.parametrize(
    "options", [{}, {"time_effects": "trend"}, {"counterfactual": "predicted"}]
)
def test_hansen_recovers_curves_under_changing_attributes(prices, options):
    panel = simulate(changes=True, heterogeneity=0)
    fit = connect(panel.buyers, prices, adjust=ADJUST, **options)
    assert_allclose(fit.curves[["intercept", "slope"]], panel.truth, rtol=1e-9)
    assert (connect(panel.buyers, prices).curves["slope"] + 200).abs().median() > 20


def test_keeping_the_residual_is_more_accurate_when_slopes_differ():
    panel = simulate(changes=True)
    kept, predicted = (
        (
            connect(panel.buyers, adjust=ADJUST, counterfactual=c).curves["slope"]
            - panel.truth["slope"]
        )
        .abs()
        .median()
        for c in ("residual", "predicted")
    )
    assert kept < predicted / 2


def test_attributes_that_never_change():
    buyers = simulate().buyers
    with pytest.warns(hj.CollinearityWarning, match="income: it never changes"):
        fit = connect(buyers, adjust=ADJUST)
    pd.testing.assert_frame_equal(fit.curves, connect(buyers).curves, check_exact=True)


def test_pooled_regressions_equal_their_peers():
    buyers = simulate(changes=True).buyers.eval("gradient = gradient + sin(ozone)")
    fit = connect(buyers, adjust=ADJUST, time_effects="trend")
    for ours, formula in [(fit.segmentation, "ozone ~"), (fit.rosen(), "gradient ~ ozone +")]:
        formula += f" year + {ADJUST} | household"
        peer = pf.feols(formula, buyers, vcov={"CRV1": "household"}).tidy()
        assert_allclose(ours.loc[peer.index].iloc[:, :2], peer.iloc[:, :2], rtol=1e-6)
    fit = connect(buyers)  # with no estimated equation, whose error would count too
    table = fit.curves.join(buyers.groupby("household")["race"].first()).query("status == 'ok'")
    peer = smf.ols("slope ~ C(race)", table).fit(cov_type="HC1")
    assert_allclose(fit.decompose("C(race)").loc["slope"].iloc[:, :2].T, [peer.params, peer.bse])


def test_every_household_has_a_status():
    rows = {
        "ok": [(1, 2.0, -5.0), (2, 3.0, -6.0), (2, 3.0, -6.0)],
        "one purchase": [(1, 2.0, -5.0)],
        "missing data": [(1, 2.0, -5.0), (2, np.nan, -6.0)],
        "no change in the amenity": [(1, 2.0, -5.0), (2, 2.0, -6.0)],
        "same price schedule both times": [(1, 2.0, -5.0), (1, 3.0, -6.0)],
        "second-order condition broken": [(1, 2.0, -5.0), (2, 3.0, -3.0)],
    }
    buyers = pd.DataFrame(
        [(name, *row, 1.0) for name, own in rows.items() for row in own],
        columns=["household", "year", "ozone", "gradient", "curvature"],
    )
    with pytest.warns(hj.DroppedRowsWarning):
        fit = connect(buyers)
    assert fit.curves["status"].tolist() == sorted(rows)
    assert fit.dropped == {"missing ozone": 1, "a duplicate record": 1}
    assert fit.welfare(change=1).by_household.dropna().to_dict() == pytest.approx({"ok": -5.5})
    assert all(status in fit.summary() for status in rows)
    with pytest.raises(hj.DataError, match="no repeat buyers"):
        connect(buyers.drop_duplicates("household"))


def test_trimming_and_the_first_stages_range():
    panel = simulate()
    assert connect(panel.buyers, trim=(5, 100)).counts["trimmed"] == 15
    buyers = panel.buyers.assign(ozone=panel.buyers["ozone"].where(panel.buyers.index != 0, 50))
    fit = connect(buyers, quadratic_prices(panel.sales))
    assert fit.curves["status"].iloc[0] == "outside the first stage's range"


def test_an_observed_price_follows_the_amenity_when_a_purchase_is_moved():
    buyers = simulate(changes=True).buyers
    buyers["price"] = 5e5 * np.exp(-(0.03 + (buyers["year"] - 1990) / 500) * buyers["ozone"])
    options = {"amenity": "ozone", "market": "year", "annualize": 0.05}
    observed, fitted = (
        connect(
            buyers, hj.fit_prices("log(price) ~ ozone", buyers, at=at, **options), adjust=ADJUST
        )
        for at in ("observed", "fitted")
    )
    assert_allclose(observed.curves["slope"], fitted.curves["slope"], rtol=1e-6)


def repeat_sales(sales, **options):
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    return hj.fit_repeat_sales(sales, annualize=0.05, **names, **options)


@pytest.mark.slow
def test_from_raw_sales():
    panel = hj.simulate.panel()
    fit, truth = connect(panel.buyers, repeat_sales(panel.sales)), connect(panel.buyers)
    slopes = fit.curves.query("status == 'ok'")["slope"]
    assert slopes.median() == pytest.approx(panel.truth["slope"].median(), rel=0.1)
    for scale in (0.67, 1.33):
        assert fit.welfare(scale=scale).median == pytest.approx(
            truth.welfare(scale=scale).median, rel=0.1
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*first or last sale")
def test_errors_agree_with_the_bootstrap_when_both_purchases_share_a_first_stage():
    panel = simulate(changes=True, noise=500)
    prices = repeat_sales(panel.sales, bandwidth=(1.5, 1.5))
    fit = connect(panel.buyers, prices, adjust=ADJUST)
    ok, boot = fit.curves["status"] == "ok", hj.bootstrap(fit, draws=200)
    ratio = (boot.households() / fit.se())[ok].median()
    assert_allclose(ratio[["intercept", "slope", "elasticity"]], 1, atol=0.15)
    assert boot.welfare(scale=1.33).se == pytest.approx(fit.welfare(scale=1.33).se, rel=0.15)
    assert (boot.confint()["2.5%"] < fit.curves[ok].iloc[:, :4].median()).all()
    assert boot.curve().eval("`2.5%` < MWTP < `97.5%`").all()


@pytest.mark.slow
def test_repeat_sales_feed_the_likelihood_with_errors_through_both_stages():
    panel = simulate(heterogeneity=0, noise=500)
    prices = repeat_sales(panel.sales, bandwidth=(1.5, 1.5))
    fit = hj.fit_mwtp("ozone ~ income", panel.buyers, prices)
    with jax.enable_x64(True):
        assert_allclose(fit.standard_error(lambda solution: solution.coef), fit.se(), rtol=1e-6)
    assert (hj.bootstrap(fit, draws=5).se() / fit.se()).between(0.2, 3).all()


def test_errors_equal_equation_15_across_markets():
    panel = simulate()
    prices = quadratic_prices(panel.sales)
    z, variance = (
        panel.buyers["ozone"].to_numpy(),
        prices.gradient(panel.buyers)["se"].to_numpy() ** 2,
    )
    squared = (z[::2] - z[1::2]) ** 2
    errors = connect(panel.buyers, prices).se()
    assert_allclose(errors["slope"] ** 2, (variance[::2] + variance[1::2]) / squared)
    assert_allclose(
        errors["intercept"] ** 2,
        (variance[1::2] * z[::2] ** 2 + variance[::2] * z[1::2] ** 2) / squared,
    )


def test_comparison_on_the_same_households():
    buyers = simulate().buyers
    fit = connect(buyers)
    comparison, first = hj.compare(fit, scale=1.33), buyers.groupby("household").first()
    table = comparison.welfare().loc["losers"]
    assert list(table.index) == ["connect the dots", "flat", "unit_elastic", "rosen"]
    assert table.loc["flat", "mean"] == pytest.approx(
        (0.33 * first["ozone"] * first["gradient"]).mean()
    )
    assert comparison.bias()["flat"].is_monotonic_increasing  # flat curves miss most at high levels
