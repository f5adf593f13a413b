import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.prepare import clean_sales, deflate, interpolate, link_buyers


def places(n, span, seed):
    """Around the date line."""
    lat, lon = np.random.default_rng(seed).uniform(-span, span, (2, n))
    return pd.DataFrame({"lat": lat - 17, "lon": (lon + 360) % 360 - 180})


def by_haversine(houses, sites, power):
    (a, b), (c, d) = (np.radians(t[["lat", "lon"]].to_numpy().T) for t in (houses, sites))
    half = (
        np.sin((a[:, None] - c) / 2) ** 2
        + np.outer(np.cos(a), np.cos(c)) * np.sin((b[:, None] - d) / 2) ** 2
    )
    weights = np.arcsin(np.sqrt(half)) ** -power
    return weights @ sites["ozone"] / weights.sum(axis=1)


@pytest.mark.filterwarnings("ignore:The typical house is")
@pytest.mark.parametrize(("span", "power"), [(1, 2), (2.4, 1), (1, 7.5), (60, 2)])
def test_interpolation_equals_the_haversine_formula(span, power):
    houses, sites = places(200, span, 0), places(12, span, 1).assign(ozone=np.arange(12.0))
    ours = interpolate(houses, sites, value="ozone", power=power)
    assert_allclose(ours, by_haversine(houses, sites, power), rtol=1e-10)
    assert_allclose(
        interpolate(sites, sites, value="ozone", power=power), sites["ozone"], atol=1e-12
    )


def test_trailing_mean_with_gaps_in_the_readings():
    sites = places(5, 1, 1).merge(pd.DataFrame({"year": [2000, 2001, 2002]}), how="cross")
    sites = sites.assign(ozone=np.arange(15.0) ** 2, coverage=1.0)
    sites.loc[1, "ozone"], sites.loc[5, "coverage"] = np.nan, 0.5
    houses = pd.concat([places(3, 1, 0), sites.loc[[0], ["lat", "lon"]]]).assign(
        year=[2001, 2002, 2002, 2002]
    )
    with pytest.warns(hj.DroppedRowsWarning) as caught:
        ours = interpolate(
            houses, sites, value="ozone", period="year", years=3, coverage="coverage"
        )
    assert "1 with no readings for their year" in str(caught[-1].message)
    yearly = [by_haversine(houses[1:3], part, 2) for _, part in sites.drop([1, 5]).groupby("year")]
    assert_allclose(ours[:3], [np.nan, *np.mean(yearly, axis=0)])
    without_hers = by_haversine(houses[3:], sites.query("year == 2001")[1:], 2).item()
    assert ours.iloc[3] == pytest.approx((0 + without_hers + 4) / 3)


@pytest.mark.parametrize("lon", [-122, 12])
def test_swapped_coordinates(lon):
    sites = pd.DataFrame({"lat": [55, 56], "lon": lon, "ozone": 1.0})
    with pytest.raises(hj.DataError, match="swapped"):
        interpolate(sites.rename(columns={"lat": "lon", "lon": "lat"}), sites, value="ozone")


def test_each_cut_is_counted():
    house = np.repeat(np.arange(100), 2)
    sales = pd.DataFrame({"house": house, "year": [2000, 2002] * 100, "built": 1990, "beds": 3})
    sales["price"] = (1000.0 + house) * np.tile([1, 1.2], 100)
    sales.loc[[20, 22], "price"] = [0, np.nan]
    sales.loc[24, "built"], sales.loc[26, "beds"] = 2001, 11
    sales.loc[197, "price"] *= 4
    sales.loc[41, "price"] = 1.2 * 1090.5
    sales = pd.concat(
        [sales, sales.loc[[60]].assign(year=2001), sales.loc[[62]]], ignore_index=True
    )
    sales.loc[201, "house"] = sales.loc[[62, 63], "house"].iloc[0]
    before = sales.copy()
    rules = {"max_sales": 2, "max_appreciation": 0.5, "max_rank_change": 0.4, "tails": 0.01}
    left, removed = clean_sales(
        sales, house="house", time="year", built="built", bounds={"beds": (None, 10)}, **rules
    )
    assert removed["removed"].tolist() == [2, 0, 0, 1, 1, 6, 2, 2, 4]
    assert removed["left"].iloc[-1] == len(left)
    assert not left["house"].isin([20, 30, 31, 98]).any()
    pd.testing.assert_frame_equal(sales, before)
    assert len(clean_sales(sales, house="house", time="year", max_per_year=1).sales) == 202 - 2 - 3


def test_deflate():
    sales = pd.DataFrame({"price": 100.0, "sold": pd.to_datetime(["1999-03-01", "2000-12-31"])})
    assert_allclose(deflate(sales, {1999: 80, 2000: 100}, time="sold", base=2000), [125, 100])
    monthly = pd.Series(np.arange(24.0) + 1, pd.period_range("1999-01", periods=24, freq="M"))
    assert_allclose(deflate(sales, monthly, time="sold", base="2000-12"), [800, 100])
    assert_allclose(deflate(sales, monthly, time="sold", base=1999), [650 / 3, 650 / 24])
    quarterly = pd.Series(np.arange(8.0) + 1, pd.date_range("1999-01-01", periods=8, freq="QE"))
    assert_allclose(deflate(sales, quarterly, time="sold", base=2000), [650, 650 / 8])
    with pytest.raises(hj.DataError, match="does not cover row 0"):
        deflate(sales, {2000: 100}, time="sold", base=2000)


def test_link_buyers():
    sales = pd.DataFrame(
        {
            "name": ["Buyer É. & Co", " BUYER E AND CO", "buyer e and co", None, None],
            "county": ["a", "a", "b", "a", "a"],
            "lender": ["First Bank", "first bank.", "Other", "Other", None],
            "amount": [100, 200, 300, 300, 400],
        },
        [9, 9, 7, 6, 5],
    )
    loans = pd.DataFrame(
        {
            "lender": ["FIRST BANK", "Other", None, "First Bank"],
            "amount": [100.0, 300, 400, 200],
            "income": [1, 2, 3, 4],
        }
    )
    buyers, report = link_buyers(
        sales, name="name", county="county", mortgages=loans, on=["lender", "amount"]
    )
    assert buyers["household"].fillna(-1).tolist() == [0, 0, 1, -1, -1]
    assert buyers["mortgage"].tolist() == ["matched"] * 2 + ["ambiguous"] * 2 + ["unmatched"]
    assert_allclose(buyers["income"], [1, 4, np.nan, np.nan, np.nan])
    assert report["mortgages"].to_dict() == {"matched": 2, "ambiguous": 1, "unmatched": 1}
    assert report["sales", "by a repeat buyer"] == 2
