"""Bad input gets the right answer, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import MWTP, PRICES, fit_prices


def changed(frame, rows, **columns):
    frame = frame.copy()
    for name, value in columns.items():
        frame[name] = frame[name].astype(object if isinstance(value, str) else float)
        frame.loc[rows, name] = value
    return frame


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: s.rename(columns={"sqft": "sq_ft"}), "no column 'sqft'. Did you mean 'sq_ft'"),
        (lambda s: changed(s, [5, 9], sqft="n/a"), "'sqft'.*rows 5: 'n/a', 9.*to_numeric"),
        (lambda s: changed(s, [5], price="$1,000"), "'price'.*row 5"),
        (lambda s: changed(s, s["year"] == 1995, crime=7.0), "'crime' is constant in year 1995"),
        (lambda s: s.assign(crime=s["tract"] % 7 + 0.1), "absorbed.*year 1994.*within tract"),
        (lambda s: s.groupby("year").head(3), "too few sales in year 1994: 3"),
        (lambda s: s.iloc[:0], "empty"),
        (lambda s: s.assign(price=np.nan), "No sales are left.*missing price"),
        (lambda s: pd.concat([s, s["sqft"]], axis=1), "two columns named 'sqft'"),
        (lambda s: s.set_index("year"), "reset_index"),
    ],
)
def test_bad_sales(city, edit, message):
    with pytest.raises(hj.DataError, match=message):
        fit_prices(edit(city.sales))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ crime + crime**2", r"I\(crime\*\*2\)"),
        ("price ~ crime + crime^2", r"I\(crime\*\*2\)"),
        ("price ~ crime + (crime)**2", r"I\(crime\*\*2\)"),
        ("price ~ crime*crime", r"I\(crime\*\*2\)"),
        ("price ~ I(crime^2)", "not a power"),
        ("price ~ crime/sqft", "not division"),
        ("price ~ sqft", "not on the right"),
        ("sqrt(price) ~ crime", "natural log"),
        ("price ~ crime + lgo(sqft)", "Did you mean 'log'"),
        ("price ~ crime + I(crime > 600)", "step function"),
        ("price ~ I(crime - crime.mean())", "other rows"),
        ("price ~ crime + crime2", "function of the amenity"),
        ("price ~ crime + C(sale_id)", r"\| sale_id"),
        ("price ~ crime +", "Cannot read"),
        ("crime + sqft", "needs one '~'"),
    ],
)
def test_bad_price_formula(city, formula, message):
    with pytest.raises(hj.FormulaError, match=message):
        fit_prices(city.sales.eval("crime2 = crime**2"), formula)


def test_unusable_rows_are_counted_by_reason(city):
    sales = changed(changed(city.sales, [1, 2], sqft=np.nan), [3], crime=np.inf)
    sales = changed(changed(sales, [4, 5, 6], price=0.0), [7], tract=np.nan)
    with pytest.warns(hj.DroppedRowsWarning, match="7 of 3,000 sales"):
        prices = fit_prices(sales)
    reasons = {"missing sqft": 2, "infinite crime": 1, "undefined log(price)": 3}
    assert prices.dropped == {**reasons, "missing tract": 1}
    assert "3 with undefined log(price)" in " ".join(prices.summary().split())
    assert_allclose(prices.coef(), fit_prices(city.sales.drop(range(1, 8))).coef())

    buyers = changed(changed(city.buyers, [1], income=np.nan), [2], tract=5)
    with pytest.warns(hj.DroppedRowsWarning):
        fit = hj.fit_mwtp(MWTP, buyers, prices)
    assert fit.dropped == {"missing income": 1, "a tract that has no sale in the market": 1}
    clean = hj.fit_mwtp(MWTP, city.buyers.drop([1, 2]), prices)
    assert_allclose(fit.tidy(), clean.tidy(), rtol=1e-7)
    assert fit.welfare(scale=0.7).by_household.isna().to_numpy().nonzero()[0].tolist() == [1, 2]


def test_collinear_controls_are_dropped_with_a_warning(city):
    table = city.buyers.eval("rooms = 2 * baths + 1").eval("wage = income / 12")
    with pytest.warns(hj.CollinearityWarning, match="rooms"):
        prices = fit_prices(table, PRICES.replace("baths", "baths + rooms"))
    assert prices.coef()["rooms"].isna().all()
    with pytest.warns(hj.CollinearityWarning, match="wage"):
        fit = hj.fit_mwtp(MWTP.replace("income", "income + wage"), table, prices)
    clean = hj.fit_mwtp(MWTP, table, fit_prices(table))
    assert_allclose(fit.tidy().drop("wage"), clean.tidy(), rtol=1e-7)


@pytest.mark.parametrize("spell", [float, str, lambda year: f"{year}.0"])
def test_markets_and_tracts_match_however_they_are_stored(city, spell):
    prices = fit_prices(city.sales)
    buyers = city.buyers.assign(**{c: city.buyers[c].map(spell) for c in ("year", "tract")})
    assert_allclose(prices.gradient(buyers), prices.gradient(city.buyers))


def test_buyers_in_a_market_without_prices(city):
    prices = fit_prices(city.sales.query("year != 1995"))
    with pytest.raises(hj.DataError, match="no price function for year 1995.*rows"):
        hj.fit_mwtp(MWTP, city.buyers, prices)


def test_narrow_types_are_squared_in_double_precision(city):
    narrow = city.sales.assign(
        crime=(city.sales["crime"] / 10).astype("int8"), sqft=city.sales["sqft"].astype("float32")
    )
    formula = "price ~ crime + I(crime**2) + I(sqft**2) + crime:sqft"
    wide = fit_prices(narrow.astype({"crime": float, "sqft": float}), formula)
    pd.testing.assert_frame_equal(fit_prices(narrow, formula).coef(), wide.coef(), check_exact=True)


def test_eleven_digit_tracts_stay_apart(city):
    codes = pd.factorize(city.sales["tract"])[0].astype(np.int64)
    same_in_32_bits = city.sales.assign(tract=10_000_000_000 + codes * 2**32)
    assert_allclose(fit_prices(same_in_32_bits).coef(), fit_prices(city.sales).coef())


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("income ~ crime", {}, hj.FormulaError, "amenity itself"),
        ("crime ~ incme", {}, hj.DataError, "Did you mean 'income'"),
        (MWTP, {"method": "rosn"}, hj.OptionError, "Did you mean 'rosen'.*'ml'"),
        (MWTP, {"vcov": "CRV1"}, hj.OptionError, "name the column"),
        (MWTP, {"weights": -np.ones(3000)}, hj.DataError, "negative"),
    ],
)
def test_bad_second_stage(city, formula, options, error, message):
    with pytest.raises(error, match=message):
        hj.fit_mwtp(formula, city.buyers, fit_prices(city.sales), **options)


def test_buyers_without_their_houses(city):
    with pytest.raises(hj.DataError, match="'sqft'.*at='typical'"):
        hj.fit_mwtp(MWTP, city.buyers.drop(columns="sqft"), fit_prices(city.sales))
