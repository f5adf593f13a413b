"""Shapes and coordinates with the faults that real files have, against their clean forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.prepare import distance, interpolate
from tests.optional import optional

gpd = optional("geopandas")
shapely = optional("shapely")

KM = {"coordinates": ("x", "y"), "unit": "km"}
SQUARE = shapely.box(0, 0, 10, 10)


@pytest.fixture(scope="module")
def sales():
    return pd.DataFrame(np.random.default_rng(0).uniform(-1, 11, (3000, 2)), columns=["x", "y"])


def signed_distance(sales, shape):
    points = shapely.points(sales[["x", "y"]])
    return shapely.distance(points, shape.boundary) * np.where(shape.contains(points), -1, 1)


@pytest.mark.parametrize("degrees", [False, True])
@pytest.mark.parametrize(
    "corners",
    [
        [(0, 0), (5, 0), (5, 5), (10, 5), (10, 10), (5, 10), (5, 5), (0, 5)],
        [(0, 0), (10, 10), (10, 0), (0, 10)],
    ],
    ids=["touching", "crossing"],
)
def test_a_ring_that_meets_itself(sales, corners, degrees):
    zone = shapely.Polygon(corners)
    expected = signed_distance(sales, shapely.make_valid(zone))
    if degrees:  # at the equator
        per_km = np.array([1 / 111.3195, 1 / 110.5743])
        located = (sales * per_km).set_axis(["lon", "lat"], axis=1)
        found = distance(located, shapely.transform(zone, lambda xy: xy * per_km), signed=True)
    else:
        found = distance(sales, zone, **KM, signed=True)
    assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize(
    "zone",
    [
        shapely.MultiPolygon([shapely.box(0, 0, 6, 10), shapely.box(4, 0, 10, 10)]),
        shapely.MultiPolygon([shapely.box(0, 0, 5, 10), shapely.box(5, 0, 10, 10)]),
        shapely.MultiPolygon([shapely.box(0, 0, 5, 10), shapely.box(5.0002, 0, 10, 10)]),
        SQUARE.difference(shapely.box(5, 1, 5.0002, 9)),
        shapely.Polygon([(0, 0), (10, 0), (10, 5), (14, 5), (10, 5), (10, 10), (0, 10)]),
    ],
    ids=["overlap", "seam", "gap", "sliver", "spike"],
)
def test_one_zone_has_one_edge(sales, zone):
    found = distance(sales, zone, **KM, signed=True)
    assert_allclose(found, signed_distance(sales, SQUARE), atol=1e-3)


def test_rows_with_one_name_are_one_zone(sales):
    tiles = [shapely.box(0, 0, 5, 10), shapely.box(5, 0, 10, 10)]
    zones = gpd.GeoDataFrame({"risk": ["high", "high"]}, geometry=tiles)
    found = distance(sales, zones, **KM, signed=True, which="risk")
    assert_allclose(found["km"], signed_distance(sales, SQUARE), atol=1e-9)


def test_a_line_of_no_length_is_its_point_and_no_boundary():
    sale = pd.DataFrame({"lat": [52.2], "lon": [21.0]})
    stub = shapely.LineString([(21.02, 52.22)] * 2)
    road = shapely.LineString([(21.1, 52), (21.1, 53)])
    assert_allclose(distance(sale, [stub, road]), distance(sale, (52.22, 21.02)))
    assert_allclose(distance(sale, [stub, road], signed=True), -distance(sale, road))


@pytest.mark.parametrize("gap", [0, 0.0003, 0.012, -0.005])
def test_both_sides_of_a_border_that_was_traced_twice_share_its_segments(sales, gap):
    def zone(side, corners, shift):
        y = np.linspace(-2, 12, corners)
        return shapely.Polygon(
            [(side, -2), *zip(5 + shift + 0.2 * np.sin(y), y, strict=True), (side, 12)]
        )

    band = sales.query("4 < x < 6 and 1 < y < 9")
    zones = [zone(-5, 144, 0), zone(15, 201, gap)]
    found = distance(band, zones, **KM, signed=True, segment=1, which=True)
    assert 8 <= found["segment"].nunique() <= 10
    assert (found.groupby("segment")["nearest"].nunique() == 2).mean() > 0.75
    assert band["y"].groupby(found["segment"]).agg(np.ptp).max() < 1.4


def test_segments_end_where_three_zones_meet(sales):
    zones = [
        shapely.box(-9, -9, 5, 19),
        shapely.box(5.001, -9, 19, 4.3),
        shapely.box(5, 4.3, 19, 19),
    ]
    band = sales.query("4.8 < x < 5.2 and (y < 4 or y > 4.6)")
    found = distance(band, zones, **KM, signed=True, segment=3, which=True)
    assert found.groupby("segment")["nearest"].nunique().max() == 2


@pytest.mark.parametrize(
    "second",
    [
        [(5, 12), (5, 5.002)],
        [(5, 12), (5, 5.1)],
        [(12, 5.002), (5, 5.002)],
        [(5.001, 5), (5.001, -2)],
        [(5, 12), (5, 6)],
        [(5, 12), (5, 4.8)],
        [(5, 3), (5, 1)],
    ],
    ids=[
        "metres apart",
        "further",
        "at a corner",
        "traced back",
        "a wide gap",
        "overlap",
        "in part",
    ],
)
def test_lines_in_opposite_directions_have_no_left_side(sales, second):
    first = shapely.LineString([(5, -2), (5, 5)])
    with pytest.raises(hj.DataError, match="opposite directions"):
        distance(sales, [first, shapely.LineString(second)], **KM, signed=True)
    found = distance(sales, [first, shapely.LineString(second[::-1])], **KM, signed=True)
    assert (found[(sales["x"] < 4.9) & (sales["y"] < 4)] < 0).all()


def city(n=2000):
    random = np.random.default_rng(0)
    return pd.DataFrame({"lat": random.normal(45, 0.06, n), "lon": random.normal(8, 0.08, n)})


@pytest.mark.parametrize("elsewhere", [(42.0, 10.9), (45.0, 9.2)])
def test_sales_in_another_city_are_left_out_unless_it_has_places(elsewhere):
    sales = city()
    sales.loc[:44] = elsewhere
    monitors = pd.DataFrame({"lat": [45, 45.1], "lon": [8, 8.1], "smog": [1.0, 2.0]})
    for measure in (
        lambda **more: distance(sales, (45, 8), **more),
        lambda **more: interpolate(sales, monitors, value="smog", **more),
    ):
        with pytest.warns(hj.DroppedRowsWarning, match="45 with coordinates over"):
            assert measure().isna().tolist() == [True] * 45 + [False] * 1955
        assert measure(allow="far_geocodes").notna().all()
    assert distance(sales, [(45, 8), elsewhere]).notna().all()


def test_a_region_that_thins_out_keeps_its_far_sales():
    random = np.random.default_rng(0)
    reach = random.lognormal(np.log(8), 1.2, 5000)
    angle = random.uniform(0, 2 * np.pi, 5000)
    sales = pd.DataFrame({"x": reach * np.cos(angle), "y": reach * np.sin(angle)})
    assert_allclose(distance(sales, (0.001, 0), **KM), reach, atol=0.002)


def test_conley_errors_leave_out_failed_geocodes():
    sales = city()
    random = np.random.default_rng(1)
    sales["smog"] = 50 + 80 * (sales["lat"] - 45) + random.normal(size=2000)
    sales["price"] = np.exp(13 - 0.01 * sales["smog"] + random.normal(0, 0.05, 2000))
    window = {"conley": {"lat": "lat", "lon": "lon", "cutoff": 2}}
    right = hj.fit_prices("log(price) ~ smog", sales[600:], amenity="smog", vcov=window)
    sales.loc[:599, ["lat", "lon"]] = 0.0
    with pytest.warns(hj.DroppedRowsWarning, match="600 with coordinates of"):
        prices = hj.fit_prices("log(price) ~ smog", sales, amenity="smog", vcov=window)
    assert_allclose(prices.tidy(), right.tidy())
    with pytest.warns(hj.DroppedRowsWarning, match="600 with coordinates of"):
        fit = hj.fit_mwtp("smog ~ 1", sales, prices, method="flat")
    assert_allclose(fit.se(), hj.fit_mwtp("smog ~ 1", sales[600:], right, method="flat").se())


@pytest.mark.parametrize("layout", ["a village", "two cities", "many strays"])
def test_strays_are_found_in_other_layouts(layout):
    sales, places = city(), [(45, 8)]
    strays = 260 if layout == "many strays" else 45
    if layout == "a village":
        sales.loc[1900:] = city(100).to_numpy() * 0.1 + (40.85, 7.2)
    elif layout == "two cities":
        sales.loc[1000:, "lon"] += 2
        places.append((45, 10))
    sales.loc[: strays - 1] = (42.0, 10.9)
    with pytest.warns(hj.DroppedRowsWarning, match=f"{strays} with coordinates over"):
        assert distance(sales, places).isna().tolist() == [i < strays for i in range(2000)]


def test_a_border_that_was_traced_three_times(sales):
    y = [np.linspace(-2, 12, corners) for corners in (144, 201, 170)]
    lines = [shapely.linestrings(5 + 0.2 * np.sin(one), one) for one in y]
    band = sales.query("4 < x < 6 and 1 < y < 9")
    assert 8 <= distance(band, lines, **KM, signed=True, segment=1)["segment"].nunique() <= 10


def test_a_shape_with_an_unknown_corner_is_left_out(sales):
    with np.errstate(invalid="ignore"):
        broken = shapely.LineString([(0, 0), (np.nan, 1), (2, 2)])
    with pytest.warns(hj.DroppedRowsWarning, match="no geometry"):
        found = distance(sales, [broken, SQUARE], **KM)
    assert_allclose(found, distance(sales, SQUARE, **KM))


def test_a_town_among_the_others_needs_no_place():
    towns = np.array([(x, y) for x in range(0, 400, 100) for y in range(0, 300, 100)], float)
    located = np.repeat(towns, 200, axis=0) + np.random.default_rng(0).normal(0, 4, (2400, 2))
    places = pd.DataFrame(np.delete(towns, 4, axis=0), columns=["x", "y"])
    assert distance(pd.DataFrame(located, columns=["x", "y"]), places, **KM).notna().all()
