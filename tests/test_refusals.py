"""Numbers that are known to be wrong are refused by name, and default errors follow the data."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import hedojax as hj
from tests.designs import UNTIDY, fit_published, untidy_prices
from tests.optional import optional

pf = optional("pyfixest")

RESALES = {"price": "price", "amenity": "smog", "house": "parcel", "time": "year", "bandwidth": 1}


@pytest.fixture(scope="module")
def town():
    return hj.simulate.markets(2000, count=4).buyers


def tracts(shared, seed=0):
    random = np.random.default_rng(seed)
    tract = np.repeat(np.arange(60), 50)
    smog = random.uniform(2, 10, 60)[tract]
    error = random.normal(0, shared, 60)[tract] + random.normal(0, 0.15, 3000)
    return pd.DataFrame({"price": np.exp(12 - 0.02 * smog + error), "smog": smog, "tract": tract})


def resales():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"parcel": np.repeat(np.arange(1, 301), 2)})
    table["year"], table["smog"] = 2000 + random.uniform(0, 12, 600), random.uniform(10, 30, 600)
    return table.assign(price=5e5 - 1000 * table["smog"] + random.normal(0, 3000, 600))


def test_sales_that_share_a_level_are_clustered_only_if_they_are_alike():
    sales = tracts(0.1)
    prices = hj.fit_prices("log(price) ~ smog", sales, amenity="smog")
    peer = pf.feols("np.log(price) ~ smog", sales, vcov={"CRV1": "tract"})
    assert prices.se()["smog"].item() == pytest.approx(peer.se()["smog"])
    assert "clustered on the level of smog" in prices.summary()
    assert "clustered by smog" in hj.fit_mwtp("smog ~ 1", sales, prices, method="flat").summary()
    asked = hj.fit_prices("log(price) ~ smog", sales, amenity="smog", vcov="hetero")
    assert asked.se()["smog"].item() < peer.se()["smog"] / 2
    independent = (
        hj.fit_prices("log(price) ~ smog", tracts(0, s), amenity="smog") for s in range(10)
    )
    assert sum("clustered" in prices.summary() for prices in independent) <= 1


@pytest.mark.filterwarnings("ignore::hedojax.ClusteringWarning")
def test_the_second_stage_inherits_clusters_but_the_published_one_does_not():
    table = hj.simulate.markets(6000, count=3, tract_size=20, tract_noise=0.01).buyers
    prices = untidy_prices(table, cluster="tract")
    inherited, asked = (hj.fit_mwtp(UNTIDY, table, prices, cluster=c) for c in (None, "tract"))
    assert_allclose(inherited.vcov(), asked.vcov())
    stages = (untidy_prices(table), untidy_prices(table, vcov="hetero"))
    assert_allclose(*(fit_published(UNTIDY, table, prices).vcov() for prices in stages))


@pytest.mark.filterwarnings("ignore:.*minority sign")
def test_a_refusal_is_a_record_and_what_overrules_it_is_remembered(town):
    coded = town.assign(size=town["size"].mask(town.index == 3, 999_999))
    with pytest.raises(hj.DataError, match="allow='missing_code'") as caught:
        untidy_prices(coded)
    finding = pickle.loads(pickle.dumps(caught.value)).finding
    assert (finding.kind, finding.numbers) == ("missing_code", {"rows": 1})
    with pytest.raises(hj.DataError):
        untidy_prices(coded, allow="outlier")
    with pytest.raises(hj.OptionError, match="Did you mean 'missing_code'"):
        untidy_prices(coded, allow="missing_codes")
    with pytest.warns(hj.DataWarning, match="overruled"):
        prices = untidy_prices(coded, allow=["missing_code"])
    fit = hj.fit_mwtp(UNTIDY, coded, prices, method="flat")
    for result in (
        prices,
        fit,
        fit.welfare(change=-1),
        hj.appraise(prices, change=-1, flexible=False),
    ):
        assert [one.kind for one in result.overruled] == ["missing_code"]
        assert "overruled by allow='missing_code'" in " ".join(repr(result).split())
    with pytest.raises(hj.DataError):  # nothing stays allowed once the call has ended
        untidy_prices(coded)


@pytest.mark.parametrize(
    ("column", "value", "rows", "kind"),
    [
        ("parcel", 0, slice(None, None, 10), "placeholder_id"),
        ("parcel", 0, slice(0, 12, 2), "placeholder_id"),
        ("parcel", 4711, slice(None, None, 10), "placeholder_id"),
        ("price", 0.0, slice(None, None, 20), "zero_price"),
        ("smog", -999.0, slice(5, 5), "missing_code"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Outliers set its")
def test_repeat_sales_refuse(column, value, rows, kind):
    sales = resales()
    sales.loc[rows, column] = value
    with pytest.raises(hj.DataError, match=f"'{column}'") as caught:
        hj.fit_repeat_sales(sales, **RESALES)
    assert caught.value.finding.kind == kind


def test_slips_are_refused_wherever_they_can_be_made(town, tmp_path):
    with pytest.raises(hj.DataError, match="looks like a log price"):
        hj.fit_repeat_sales(resales().eval("price = log(price)"), **RESALES)
    with pytest.raises(hj.DataError, match="'w' looks like a code"):
        untidy_prices(
            town.assign(w=np.where(town.index == 3, 99999, 1 + town.index % 3)), weights="w"
        )
    town.eval("price = log(price)").to_parquet(tmp_path / "sales")
    with pytest.raises(hj.DataError, match="looks like a log price"):
        hj.fit_dataset(
            tmp_path / "sales",
            prices="price ~ crime",
            mwtp=UNTIDY,
            amenity="crime",
            market="market",
        )
    panel = hj.simulate.panel(200, houses=100).buyers
    panel.loc[::10, "household"] = -1
    with pytest.raises(hj.DataError, match="'household' is the same.*it is -1"):
        hj.connect_the_dots(
            panel,
            hj.known_prices("gradient", "curvature", "year", amenity="ozone"),
            buyer="household",
            time="year",
        )


@pytest.mark.parametrize(("column", "code"), [("plan", 999), ("count", 999_999)])
def test_a_stray_code_among_the_homes_counts_as_missing_and_many_are_refused(town, column, code):
    homes = town.assign(plan=town["crime"] / 2, count=2.0)
    fit = hj.fit_mwtp(UNTIDY, town, untidy_prices(town), method="flat")

    def value(homes):
        return fit.welfare(to="plan", population=homes, households="count").mean

    with pytest.warns(hj.DataWarning, match=f"'{column}' looks like a code|left out"):
        found = value(homes.assign(**{column: homes[column].mask(homes.index == 15, code)}))
    assert found == pytest.approx(value(homes.drop(15)))
    with pytest.raises(hj.DataError, match=f"'{column}' looks like a code"):
        value(homes.assign(**{column: homes[column].mask(homes.index % 9 == 0, code)}))


@pytest.mark.parametrize("instruments", [["a"], ["a", "b", "c"]])
def test_a_weak_instrument_gets_anderson_and_rubins_interval(instruments):
    random = np.random.default_rng(1)
    sales = pd.DataFrame(random.normal(size=(2000, 4)), columns=["a", "b", "c", "quality"])
    sales["smog"] = (
        6
        + 0.07 * sales[instruments].sum(axis=1) / len(instruments) ** 0.5
        + sales["quality"]
        + random.normal(0, 0.4, 2000)
    )
    sales["price"] = np.exp(
        12 - 0.02 * sales["smog"] + 0.1 * sales["quality"] + random.normal(0, 0.03, 2000)
    )
    with pytest.warns(hj.WeakInstrumentWarning):
        prices = hj.fit_prices(
            f"log(price) ~ 1 | smog ~ {' + '.join(instruments)}", sales, amenity="smog"
        )
    for end in prices.confint().xs("smog", level="term").iloc[0]:
        outcome = np.log(sales["price"]) - end * sales["smog"]
        peer = sm.OLS(outcome, sm.add_constant(sales[instruments])).fit(cov_type="HC1")
        assert peer.fvalue == pytest.approx(stats.f.ppf(0.95, len(instruments), 1998), rel=1e-6)
    with pytest.raises(hj.DataError, match="weak.*allow='weak_instruments'"):
        hj.appraise(prices, change=-1)


def test_a_wide_window_gives_no_errors_and_no_values():
    random = np.random.default_rng(0)
    sales = pd.DataFrame(random.uniform(0, 10, (400, 3)), columns=["x", "y", "smog"])
    sales["price"] = np.exp(12 - 0.02 * sales["smog"] + random.normal(0, 0.2, 400))
    options = {"amenity": "smog", "vcov": {"conley": {"x": "x", "y": "y", "cutoff": 8}}}
    with pytest.warns(hj.InferenceWarning, match="no usable errors"):
        prices = hj.fit_prices("log(price) ~ smog", sales, **options)
    assert prices.se().isna().all(axis=None)
    assert prices.gradient(sales)["se"].isna().all()
    with pytest.raises(hj.DataError, match="allow='wide_window'"):
        hj.appraise(prices, change=-1)
    with pytest.warns(hj.InferenceWarning, match="overruled"):
        assert (
            hj.fit_prices("log(price) ~ smog", sales, **options, allow="wide_window")
            .se()
            .gt(0)
            .all(axis=None)
        )


@pytest.mark.filterwarnings("ignore::hedojax.InferenceWarning")
def test_an_indefinite_covariance_is_repaired_in_any_units():
    random = np.random.default_rng(0)
    sales = pd.DataFrame(random.normal(size=(2000, 4)), columns=["smog", "a", "b", "c"])
    sales["tract"], sales["year"] = random.integers(0, 25, 2000), random.integers(0, 5, 2000)
    sales["price"] = np.exp(12 - 0.02 * sales["smog"] + random.normal(0, 0.2, 2000))
    first, second = (
        hj.fit_prices(
            "log(price) ~ smog + a + b + c", table, amenity="smog", cluster=["tract", "year"]
        )
        for table in (sales, sales.eval("a = 1000 * a"))
    )
    assert "repaired" in first.summary()
    assert np.linalg.eigvalsh(first.vcov())[0] > 0
    assert_allclose(np.diag(first.vcov()), first.se().iloc[0] ** 2)
    assert first.se()["smog"].item() == pytest.approx(second.se()["smog"].item())


def test_the_default_pole_makes_mwtp_fall():
    town = hj.simulate.equilibrium(4000, count=4, utility="constant_elasticity", elasticity=-1)
    prices = untidy_prices(town.sales, "log(price) ~ log(quality)", amenity="quality")
    call = ("quality ~ 1", town.buyers, prices)
    value = hj.fit_mwtp(*call, method="unit_elastic").welfare(scale=0.7)
    assert value.mean == pytest.approx(town.value(0.7).mean(), rel=0.02)
    with pytest.raises(hj.OptionError, match="slopes upwards"):
        hj.fit_mwtp(*call, method="unit_elastic", pole=1e3)


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_regressions_on_the_dots_count_the_first_stage():
    """Only the first stage's noise is drawn anew, so that is all that moves the estimates."""
    panel = hj.simulate.panel(600, houses=100, heterogeneity=0.001).buyers
    level = panel["gradient"] - panel["curvature"] * panel["ozone"]
    rent = 20_000 + level * panel["ozone"] + panel["curvature"] * panel["ozone"] ** 2 / 2
    rows = []
    for seed in range(40):
        sales = panel.assign(price=rent + np.random.default_rng(seed).normal(0, 30, len(panel)))
        prices = hj.fit_prices("price ~ ozone:C(year) + I(ozone**2) | year", sales, amenity="ozone")
        dots = hj.connect_the_dots(panel, prices, buyer="household", time="year")
        rows.append([dots.decompose("1").loc["slope"].iloc[0, :2], dots.rosen().iloc[0, :2]])
    estimates, errors = np.array(rows).T
    assert (np.median(errors, axis=1) > 0.7 * estimates.std(axis=1)).all()
    assert np.median(errors[0]) < 1.5 * estimates[0].std()


@pytest.mark.slow
def test_a_code_among_a_decompositions_attributes_is_refused():
    panel = hj.simulate.panel(300, houses=1500)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    buyers = panel.buyers.assign(income=panel.buyers["income"].mask(lambda x: x.index < 9, 999999))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_repeat_sales(panel.sales, bandwidth=1.5, **names)
        dots = hj.connect_the_dots(buyers, prices, buyer="household", time="year")
        assert dots.decompose("C(race)").notna().all(axis=None)
    with pytest.raises(hj.DataError, match="'income' looks like a code"):
        dots.decompose("income")
    with pytest.warns(hj.DataWarning, match="overruled"):
        dots.decompose("income", allow="missing_code")
