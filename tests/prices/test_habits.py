"""Spellings from fixest, R, Stata and pandas."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.optional import optional

pf = optional("pyfixest")

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton")


def fit(houses, right="crime + sqft | tract", left="log(price)", **options):
    return hj.fit_prices(f"{left} ~ {right}", houses, amenity="crime", **options)


def assert_same(one, other):
    assert_allclose(one.tidy(), other.tidy(), 1e-7, 1e-13)


def test_cluster_is_a_vcov(houses):
    two_ways = fit(houses, vcov={"CRV1": "tract+zone"})
    for cluster in ("tract + zone", "~tract+zone", ["tract", "zone"]):
        assert_same(fit(houses, cluster=cluster), two_ways)
    spellings = ({"cluster": "zone"}, {"vcov": {"CRV1": "zone"}})
    assert_same(
        *(hj.fit_mwtp("crime ~ 1", houses, two_ways, method="flat", **s) for s in spellings)
    )
    with pytest.raises(hj.OptionError, match="conflict"):
        fit(houses, vcov="iid", cluster="zone")


def test_synonyms(houses):
    usual = fit(houses, "log(crime) + C(year) | tract")
    assert_same(fit(houses, "ln(crime) + factor(year) | factor(tract)", "ln(price)"), usual)
    assert_same(fit(houses, "ln(crime) + as.factor(year) | i(tract)"), usual)


@pytest.mark.filterwarnings("ignore:(?s).*multicollinearity")
@pytest.mark.parametrize("vcov", ["iid", {"CRV1": "tract"}, {"CRV1": "zone"}], ids=str)
@pytest.mark.parametrize(
    ("absorbed", "written"),
    [
        ("tract[year]", "+ i(tract, since) | tract"),
        ("year + tract[year]", "+ i(tract, since, ref=0) | tract + year"),
        pytest.param(
            "tract + city[sqft, wind]",
            "+ i(city, sqft) + i(city, wind) | tract + city",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_varying_slopes_equal_their_columns(houses, absorbed, written, vcov):
    houses = houses.assign(since=houses["year"] - 1998)
    ours = fit(houses, f"crime | {absorbed}", vcov=vcov, weights="w")
    tight = pf.MapDemeaner(fixef_tol=1e-12)
    peer = pf.feols(f"log(price) ~ crime {written}", houses, vcov, weights="w", demeaner=tight)
    assert_allclose(ours.tidy().iloc[0], peer.tidy().loc["crime"], 1e-6, 1e-13)
    assert_allclose(ours.resid(), peer.resid(), atol=1e-8)


def test_a_tract_with_sales_in_one_year_has_no_trend(houses):
    houses = houses.assign(year=houses["year"].mask(houses["tract"] == 0, 1999))
    ours = fit(houses, "crime | tract[year]", vcov="iid")
    peer = smf.ols("np.log(price) ~ crime + C(tract) + C(tract):I(year - 1999)", houses).fit()
    assert ours.se()["crime"].item() == pytest.approx(peer.bse["crime"], rel=1e-8)
    effects = {name: houses["tract"].map(values) for name, values in ours.fixef().items()}
    fitted = effects["tract"] + effects["tract[year]"] * houses["year"]
    assert_allclose(fitted + ours.coef()["crime"].item() * houses["crime"], peer.fittedvalues)
    later = houses.assign(year=2003)
    with pytest.warns(hj.DroppedRowsWarning):
        predicted = ours.predict(later)
    assert_allclose(predicted, peer.predict(later).mask(houses["tract"] == 0))


@pytest.mark.parametrize("stored", ["dates", "text", "numbers"])
def test_parts_of_a_date(houses, stored):
    dates = houses["date"]
    houses = houses.assign(period=dates.dt.to_period("Q"), season=dates.dt.quarter)
    text = {"text": dates.astype(str), "numbers": dates.dt.strftime("%Y%m%d").astype(int)}
    houses["date"] = text.get(stored, dates)
    for ours, theirs in [
        ({"market": "year(date)"}, {"market": "year"}),
        ({"market": "date.dt.year"}, {"market": ["year"]}),
        ({"market": "city^yofd(date)"}, {"market": ["city", "year"]}),
        ({"right": "crime + sqft | yearquarter(date)"}, {"right": "crime + sqft | period"}),
        ({"right": "crime + qofd(date)"}, {"right": "crime + C(period)"}),
        ({"right": "crime + C(date.dt.to_period('Q'))"}, {"right": "crime + C(period)"}),
        ({"right": "crime + i(quarter(date))"}, {"right": "crime + C(season)"}),
    ]:
        assert_same(fit(houses, **ours), fit(houses, **theirs))
    with pytest.warns(hj.DataWarning, match=r"yearquarter\(date\)"):
        fit(houses, market="quarter(date)")


def test_a_missing_date_is_counted(houses):
    houses = houses.assign(date=houses["date"].mask(houses["tract"] == 0))
    with pytest.warns(hj.DroppedRowsWarning):
        prices = fit(houses, market="year(date)")
    assert prices.dropped["missing year(date)"] == (houses["tract"] == 0).sum()
    assert list(prices.coef().index) == [1998, 1999, 2000, 2001]


def test_markets_of_two_columns_reach_the_second_stage(houses):
    houses = houses.assign(both=houses["city"] + houses["year"].astype(str))
    stages = [fit(houses, "crime + sqft", market=market) for market in (["city", "year"], "both")]
    crossed, joined = (hj.bound_slope("crime ~ 1", houses, prices).markets for prices in stages)
    assert crossed.index.names == ["city", "year"]
    assert_allclose(crossed, joined)
    with pytest.raises(hj.DataError, match="no price function for city and year east, 2005"):
        stages[0].gradient(houses.assign(city="east", year=2005))


def test_the_callers_own_functions(houses):
    def ihs(x, scale=1):
        return np.log(x * scale + np.sqrt((x * scale) ** 2 + 1))

    unit = 2
    written = fit(houses, "np.arcsinh(2 * crime) + np.arcsinh(sqft)")
    for context in (
        0,
        {"ihs": ihs, "unit": unit},
        {"ihs": lambda x, scale=1: jnp.arcsinh(x * scale), "unit": 2},
    ):
        own = hj.fit_prices(
            "log(price) ~ ihs(crime, scale=unit) + ihs(sqft)",
            houses,
            amenity="crime",
            context=context,
        )
        assert_same(own, written)
        assert_allclose(own.gradient(houses), written.gradient(houses))
    own = hj.fit_mwtp("crime ~ ihs(sqft)", houses, written, method="flat", context=0)
    assert_same(own, hj.fit_mwtp("crime ~ np.arcsinh(sqft)", houses, written, method="flat"))
    with pytest.raises(hj.FormulaError, match="depends on other rows"):
        fit(houses, "crime + demean(sqft)", context={"demean": lambda x: x - x.mean()})
    with pytest.raises(hj.FormulaError, match="put it in the table"):
        fit(houses, "crime + outside", context={"outside": houses["sqft"].to_numpy()})


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("crime + i.year", r"Write i\(year\)"),
        ("crime + ib1999.year", r"i\(year, ref=level\)"),
        ("c.crime##i.year", "# in .* is not supported"),
        ("crime + lag(sqft)", r"lag\(\) is not supported"),
        ("crime + csw(sqft, wind)", "not supported"),
        ("crime + ns(sqft, 3)", r"cr\(x"),
        ("crime + Log(sqft)", "Did you mean 'log'"),
        ("crime + logit(w)", "unknown here. Use .* context="),
        ("crime + i(year, bin={'a': [1998]})", "bin= is not supported"),
        ("crime + i(year, city)", "not supported, as city holds categories"),
        ("crime + i(year, near, ref=1990)", "ref=1990 is not one of them"),
        ("crime | tract[[year]]", "not supported"),
        ("crime | tract[crime]", "leave them out of the gradient"),
        ("crime + date", r"C\(year\(date\)\)"),
        ("crime + year(sqft)", "should hold dates"),
    ],
)
def test_what_is_unsupported_is_named(houses, right, words):
    with pytest.raises(hj.HedojaxError, match=words):
        fit(houses, right)


def test_annualize_in_per_cent(houses):
    with pytest.raises(hj.OptionError, match="annualize=0.05"):
        fit(houses, annualize=5)
    assert fit(houses, annualize=12).annualize == 12  # monthly rents


def test_misnamed_arguments(houses):
    for options, words in [
        ({"clusters": "tract"}, "Did you mean 'cluster'"),
        ({"split": "year"}, "Use market="),
        ({"absorb": "tract"}, "Fixed effects follow"),
    ]:
        with pytest.raises(hj.OptionError, match=words) as caught:
            fit(houses, **options)
        assert isinstance(caught.value, TypeError)
    with pytest.raises(hj.OptionError, match="amenity"):
        hj.fit_prices("price ~ crime", houses)
    with pytest.raises(hj.OptionError, match="by name"):
        hj.fit_prices("price ~ crime", houses, "crime")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_no_argument_of_the_wrong_kind_ends_in_a_bare_error(houses):
    prices = fit(houses, market="year")
    second = {"data": houses, "prices": prices, "formula": "crime ~ sqft"}
    flat = hj.fit_mwtp(**second, method="flat")
    repeats = {"price": "price", "amenity": "crime", "house": "tract", "time": "date"}
    calls = [
        (hj.fit_prices, {"formula": "log(price) ~ crime", "data": houses, "amenity": "crime"}),
        (hj.fit_mwtp, {**second, "method": "rosen"}),
        (hj.bound_slope, second),
        (hj.appraise, {"prices": prices, "scale": 0.9}),
        (hj.known_prices, {"gradient": "wind", "curvature": 0}),
        (hj.fit_repeat_sales, {"data": houses, **repeats}),
        (hj.connect_the_dots, {"data": houses, "prices": prices, "buyer": "zone", "time": "year"}),
        (hj.bootstrap, {"fit": flat, "draws": 2}),
        (flat.welfare, {"change": -1}),
        *((method, {}) for method in (prices.tidy, prices.predict, prices.coefplot, flat.confint)),
    ]
    wrong = [
        "5%",
        2001,
        True,
        ["city", "year"],
        {"by": "year"},
        houses["year"],
        houses[["w", "lat"]],
    ]
    bare = []
    for function, arguments in calls:
        for name in set(inspect.signature(function).parameters) - {"ax"}:
            for value in wrong[2:] if name == "draws" else wrong:
                try:
                    function(**{**arguments, name: value})
                except hj.HedojaxError:
                    continue
                except Exception as error:
                    bare.append(
                        f"{function.__name__}({name}={type(value).__name__}): {error!r:.80}"
                    )
    assert bare == [], "\n".join(sorted(bare))


def test_a_warning_points_at_the_callers_line(houses):
    lacking = houses.assign(sqft=houses["sqft"].mask(np.arange(len(houses)) < 3))
    with pytest.warns(hj.DroppedRowsWarning) as caught:
        hj.fit_prices("log(price) ~ crime + sqft", lacking, amenity="crime")
    assert {warning.filename for warning in caught} == {__file__}
