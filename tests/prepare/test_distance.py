"""Distances against GeographicLib's geodesics, and against shapely on a plane."""

import sys
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.prepare import distance, interpolate, rings
from tests.optional import optional

gpd = optional("geopandas")
shapely = optional("shapely")
Geodesic = optional("geographiclib.geodesic", "Geodesic")

XY = {"coordinates": ("x", "y"), "unit": "m"}
CENTRES = [(0.3, 30), (52.2, 21), (-17, 180), (78, -179.9)]
ANYWHERE = pytest.mark.filterwarnings("ignore:The typical house is", "ignore:.*far from every")


def around(lat, lon, span, n, seed=0):
    north, east = np.random.default_rng(seed).uniform(-span, span, (2, n))
    table = {"lat": np.clip(lat + north, -90, 90), "lon": (lon + east + 180) % 360 - 180}
    return pd.DataFrame(table, np.arange(n)[::-1] * 3)


def geodesics(sales, lat, lon):
    """Sales × points, in km."""
    return np.array(
        [
            [Geodesic.WGS84.Inverse(*sale, *to)["s12"] / 1000 for to in zip(lat, lon, strict=True)]
            for sale in sales[["lat", "lon"]].to_numpy()
        ]
    )


def as_geo(table):
    points = gpd.points_from_xy(table["lon"], table["lat"])
    return gpd.GeoDataFrame(table.drop(columns=["lat", "lon"]), geometry=points, crs=4326)


@pytest.fixture(scope="module")
def plane():
    x, y = np.random.default_rng(1).uniform(0, 10_000, (2, 500))
    return pd.DataFrame({"x": x + 500_000, "y": y + 5_780_000})


def moved(shape):
    return shapely.transform(shape, lambda xy: 1000 * xy + [500_000, 5_780_000])


@ANYWHERE
@pytest.mark.parametrize("span", [0.01, 2, 80])
@pytest.mark.parametrize("centre", CENTRES)
def test_points_equal_geodesics(centre, span):
    sales, sites = around(*centre, span, 40), around(*centre, span, 6, seed=1)
    found = distance(sales, sites, which=True)
    right = geodesics(sales, sites["lat"], sites["lon"])
    assert found.index.equals(sales.index)
    assert_allclose(found["km"], right.min(axis=1), 1e-6 if span < 80 else 2e-3, atol=1e-9)
    if span < 80:
        assert found["nearest"].tolist() == sites.index[right.argmin(axis=1)].tolist()


@ANYWHERE
def test_points_on_opposite_sides_of_the_earth():
    sales = around(0, 180, 8, 40)
    assert_allclose(distance(sales, (1, 1)), geodesics(sales, [1], [1])[:, 0], rtol=3e-3)


@ANYWHERE
@pytest.mark.parametrize("span", [0.2, 10])
@pytest.mark.parametrize("centre", CENTRES)
def test_lines_and_polygons_equal_geodesics(centre, span):
    sales = pd.concat([around(*centre, span, 9), around(*centre, span / 8, 3)])
    corners = np.array([(-0.5, -0.4), (0.6, -0.2), (0.1, 0.7), (-0.5, -0.4)]) * span + centre[::-1]
    ring = shapely.LineString(corners)

    def exact(sale):
        low, high = 0, 1
        for count in (121, 21, 21):
            along = np.linspace(low, high, count)
            lon, lat = shapely.get_coordinates(ring.interpolate(along % 1, normalized=True)).T
            km = geodesics(sale, lat, lon)[0]
            low, high = along[km.argmin()] + np.array([-1, 1]) * (along[1] - along[0])
        return km.min()

    right = np.array([exact(sales.iloc[[i]]) for i in range(len(sales))])
    unwrapped = (sales["lon"] - centre[1] + 180) % 360 - 180 + centre[1]
    inside = shapely.contains_xy(shapely.Polygon(corners), unwrapped, sales["lat"])
    assert 0 < inside.sum() < len(sales)
    as_stored = np.column_stack([(corners[:, 0] + 180) % 360 - 180, corners[:, 1]])
    for drawn in (corners, as_stored):
        assert_allclose(distance(sales, shapely.LineString(drawn)), right, rtol=1e-3)
        assert_allclose(distance(sales, shapely.Polygon(drawn)), right * ~inside, rtol=1e-3)
        for shape in (shapely.Polygon(drawn), shapely.LineString(drawn)):  # anticlockwise
            signed = distance(sales, shape, signed=True)
            assert_allclose(signed, np.where(inside, -right, right), rtol=1e-3)


def test_mixed_shapes_on_a_plane_equal_shapely(plane):
    with_hole = shapely.box(1, 1, 5, 5).difference(shapely.box(2, 2, 4, 4))
    several = shapely.GeometryCollection([shapely.MultiPoint([(9, 1), (9, 9)]), with_hole])
    shapes = [moved(one) for one in (several, shapely.LineString([(0, 9), (4, 7), (7, 9)]))]
    right = shapely.distance(shapely.points(plane.to_numpy())[:, None], shapes) / 1000
    found = distance(plane, shapes, **XY, which=True)
    assert_allclose(found["km"], right.min(axis=1), atol=1e-9)
    assert found["nearest"].tolist() == right.argmin(axis=1).tolist()
    with pytest.raises(hj.DataError, match="all lines, or all polygons"):
        distance(plane, shapes, **XY, signed=True)


def test_the_side_is_right_beyond_a_sharp_corner(plane):
    corners = [(-5, 4), (5, 5), (-5, 6)]
    inside = shapely.contains_xy(moved(shapely.Polygon(corners)), plane["x"], plane["y"])
    first, second = (moved(shapely.LineString(one)) for one in (corners[:2], corners[1:]))
    for line in (moved(shapely.LineString(corners)), [second, first]):
        assert ((distance(plane, line, **XY, signed=True) < 0) == inside).all()
    with pytest.raises(hj.DataError, match="opposite directions"):
        distance(plane, [first, second.reverse()], **XY, signed=True)


def test_both_sides_of_a_shared_border_get_the_same_segments(plane):
    zones = [moved(shapely.box(-20, 0, 5, 10)), moved(shapely.box(5, 0, 30, 10))]
    band = plane[plane["x"].between(504_000, 506_000) & plane["y"].between(5_781_000, 5_789_000)]
    found = distance(band, zones, **XY, which=True, signed=True, segment=2)
    assert_allclose(found["km"], -abs(band["x"] - 505_000) / 1000)
    assert (found["nearest"] == (band["x"] > 505_000)).all()
    cells = pd.crosstab(found["segment"], band["y"] // 2000)
    assert cells.shape == (5, 5)
    assert np.count_nonzero(cells) == 5


@pytest.mark.parametrize(("of_sales", "of_sites"), [(4326, 3857), (3857, 2180), (2180, None)])
def test_each_crs_is_respected(of_sales, of_sites):
    sales, sites = around(52.2, 21, 0.2, 50), around(52.2, 21, 0.2, 4, 1).assign(days=[1, 2, 3, 9])
    houses = as_geo(sales).to_crs(of_sales)
    places = as_geo(sites).to_crs(of_sites) if of_sites else sites
    assert_allclose(distance(houses, places), distance(sales, sites), rtol=1e-6)
    assert_allclose(*(interpolate(*t, value="days") for t in [(houses, places), (sales, sites)]))


def test_projected_columns_and_bare_shapes_take_the_other_tables_crs(plane):
    line = moved(shapely.LineString([(0, 2), (9, 7)]))
    flat = distance(plane, line, **XY)
    houses = gpd.GeoDataFrame(geometry=gpd.points_from_xy(plane["x"], plane["y"]), crs=32634)
    in_feet = distance(plane / 0.3048, gpd.GeoSeries([line], crs=32634), ("x", "y"), unit="ft")
    for found in (distance(houses, line), in_feet):
        assert_allclose(found, flat / 0.9996, rtol=1e-5, atol=1e-5)  # UTM's scale on its meridian
    with pytest.raises(hj.DataError, match="to_crs"):
        distance(plane, houses.to_crs(4326), **XY)


def test_interpolation_on_a_plane(plane):
    sites = plane[:5].assign(days=np.arange(5.0))
    weights = 1 / ((plane.to_numpy()[5:, None] - plane.to_numpy()[:5]) ** 2).sum(axis=2)
    right = weights @ sites["days"] / weights.sum(axis=1)
    assert_allclose(interpolate(plane[5:], sites, value="days", **XY), right, rtol=1e-9)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "zip"])
def test_files_of_places(tmp_path, suffix, monkeypatch):
    sales = around(52.2, 21, 0.2, 30)
    parks = as_geo(around(52.2, 21, 0.2, 3, 1).assign(name=["Łazienki", "Saski", "Pole"]))
    parks = parks.to_crs(2180).assign(geometry=lambda table: table.buffer(900))
    path = tmp_path / f"parks.{suffix}"
    if suffix == "zip":
        parks.to_file(tmp_path / "own.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in tmp_path.glob("own.*"):
                archive.write(part, f"folder/{part.name}")
    else:
        parks.to_file(path)
    pd.testing.assert_frame_equal(*(distance(sales, one, which="name") for one in (path, parks)))
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(hj.DataError, match="extra 'geo'"):
        distance(sales, path)


def test_a_geopackage_with_layers_asks_which(tmp_path):
    for count, layer in enumerate(["parks", "plants"], 1):
        as_geo(around(52, 21, 0.2, count)).to_file(tmp_path / "city.gpkg", layer=layer)
    with pytest.raises(hj.DataError, match="sheet="):
        hj.read_table(tmp_path / "city.gpkg")
    assert len(hj.read_table(tmp_path / "city.gpkg", sheet="plants")) == 2


def test_rows_without_a_location_are_counted():
    sales, sites = around(41, -83, 0.2, 20), around(41, -83, 0.2, 3, 1).assign(days=1.0)
    right = distance(sales, sites[1:])
    sales.iloc[0], sales.iloc[1], sites.iloc[0] = 0, np.nan, 0
    before = sales.copy()
    for measure in (lambda *t: interpolate(*t, value="days"), distance):
        for tables in [(as_geo(sales), as_geo(sites)), (sales, sites)]:
            with pytest.warns(hj.DroppedRowsWarning) as caught:
                found = measure(*tables)
            assert sum("1 with coordinates of (0, 0)" in str(one.message) for one in caught) == 2
            assert found.isna().tolist() == [True] * 2 + [False] * 18
    assert_allclose(found[2:], right[2:])
    pd.testing.assert_frame_equal(sales, before)


def test_slips_in_coordinates_get_a_message(plane):
    sales = around(52.2, 21, 0.2, 200)
    for site, cause in [((21, 52.2), "swapped"), ((52.2, -21), "wrong sign")]:
        with pytest.raises(hj.DataError, match=cause):
            distance(sales, site)
    with pytest.raises(hj.DataError, match="swapped"):
        distance(sales, shapely.Point(52.2, 21).buffer(0.1))
    with pytest.raises(hj.OptionError, match="latitude comes first"):
        distance(sales, (21, 52.2), ("lon", "lat"))
    with pytest.raises(hj.DataError, match="projected"):
        distance(plane, plane, ("y", "x"))
    for arguments, options, words in [
        ((sales, (0, 0)), {}, r"only \(0, 0\)"),
        ((sales, (48, 2)), {}, "km from its nearest site"),
        ((sales, [(52.2, 21), (48, 2)]), {}, "1 of the places lie far from every sale"),
        ((sales, sales), {"unit": "km"}, "look like degrees"),
        ((plane, plane, ("x", "y")), {"unit": "km"}, "If they are metres"),
    ]:
        with pytest.warns(hj.DataWarning, match=words):
            distance(*arguments, **options)


def test_memory_is_not_sales_times_sites():
    sales, sites = around(52, 21, 1, 50_000), around(52, 21, 1, 10_000, 1)
    tracemalloc.start()
    distance(sales, sites)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # every pair would take 4 GB


@pytest.mark.parametrize("edges", [[0.5, 2], [0, 0.5, 2, np.inf]])
def test_rings_leave_no_sale_out(edges):
    km = pd.Series([0, 0.5, 0.51, 2, 70, np.nan], list("abcdea"))
    found = rings(km, edges)
    assert found.cat.ordered
    assert found.index.equals(km.index)
    assert found.cat.categories.tolist() == ["up to 0.5", "0.5 to 2", "over 2"]
    assert found.cat.codes.tolist() == [0, 0, 1, 1, 2, -1]
    with pytest.raises(hj.OptionError, match="rise"):
        rings(km, edges[::-1])
