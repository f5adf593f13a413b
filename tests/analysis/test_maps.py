"""Maps show each home's own value where it lies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.optional import optional

gpd = optional("geopandas")

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")


def town(n, lon=21.0):
    rng = np.random.default_rng(0)
    east, north = rng.uniform(-5, 5, (2, n))
    sales = pd.DataFrame({"east": east, "north": north, "noise": rng.uniform(4, 9, n)})
    sales["price"] = 3e5 - 8000 * sales["noise"] + 2000 * rng.normal(size=n)
    sales["lat"] = 60 + north / 111.2
    sales["lon"] = (lon + east / 55.6 + 180) % 360 - 180
    return sales.assign(cut=np.where(east > 0, -1.0, 0), w=rng.uniform(1, 2, n))


def fit(sales):
    prices = hj.fit_prices("price ~ noise", sales, amenity="noise", annualize=0.05)
    return prices, hj.fit_mwtp("noise ~ 1", sales, prices, method="flat")


@pytest.mark.parametrize("lon", [21, 180])
def test_dots_are_to_scale_and_on_the_right_homes(lon):
    sales = town(400, lon)
    points = gpd.points_from_xy(sales["lon"], sales["lat"], crs=4326)
    shapes = gpd.GeoDataFrame(sales.drop(columns=["lat", "lon"]), geometry=points)
    projected = {"coordinates": ("east", "north"), "unit": "km"}
    for table, options in [(sales, {}), (sales, projected), (shapes, {})]:
        value = fit(table)[1].welfare(change="cut")
        (dots,) = value.map(**options).collections
        x, y = dots.get_offsets().T
        drawn, right = np.argsort(x), np.argsort(sales["east"].to_numpy())
        assert_allclose(dots.get_array()[drawn], value.by_household.iloc[right])
        assert_allclose([np.ptp(x), np.ptp(y)], np.ptp(sales[["east", "north"]], axis=0), rtol=0.01)


def test_many_homes_get_squares_and_strays_do_not_shrink_them():
    homes = town(60_000)
    homes.loc[0, ["lat", "lon"]] = 0
    homes.loc[1, "lat"] = np.nan
    homes.loc[2, "lon"] = 25
    policy = {"population": homes, "households": "w", "change": "cut", "moving": False}
    appraisal = hj.appraise(fit(town(400))[0], flexible=False, **policy)
    with pytest.warns(hj.DroppedRowsWarning, match="2 of 60,000 homes"):
        ax = appraisal.map()
    squares = ax.images[0].get_array()
    assert 60 <= min(squares.shape) <= max(squares.shape) <= 241
    assert not squares[:, :30].any()
    assert_allclose(squares[:, -30:].compressed(), appraisal.per_reached()["central"])
    assert "1 far from the rest" in ax.get_xlabel()


def test_missing_coordinates_name_the_fix():
    appraisal = hj.appraise(fit(town(400).drop(columns="lat"))[0], change=-1)
    with pytest.raises(hj.DataError, match="coordinates="):
        appraisal.map()
    with pytest.raises(hj.DataError, match="coordinates="):
        hj.benefit_cost({"a": appraisal}, years=5, discount=0.03, coordinates=("lat", "lon"))
    assert "A map of" not in hj.benefit_cost({"a": appraisal}, years=5, discount=0.03).to_html()
