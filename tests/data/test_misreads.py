"""Files whose values could be misread in silence. `from_r/make.R` wrote those from R."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hedojax as hj
from tests.data.test_files import read
from tests.optional import optional

gpd = optional("geopandas")
shapely = optional("shapely")

FROM_R = Path(__file__).parent / "from_r"


def test_every_kind_of_sf_geometry():
    pytest.importorskip("geopandas")
    table = hj.read_table(FROM_R / "sf.rds")
    assert (table.geometry.name, table.crs.to_epsg()) == ("outline", 32632)
    expected = shapely.from_wkt(table["wkt"].to_numpy(object))
    filled = ~shapely.is_empty(expected)
    assert shapely.equals_exact(table.geometry.to_numpy(), expected).tolist() == filled.tolist()
    assert table.geometry.isna().tolist() == (~filled).tolist()


def test_r_dates_are_the_ones_that_were_typed():
    with pytest.warns(hj.DataWarning, match="names no time zone") as caught:
        table = hj.read_table(FROM_R / "dates.rds")
    assert len(caught) == 4
    for name, column in table.items():
        assert column[:2].tolist() == list(pd.to_datetime(["2019-01-01", "2019-07-01"])), name
        assert pd.isna(column[2])


def test_r_texts_are_as_r_writes_them():
    with pytest.warns(hj.DataWarning, match=r"-1 \('k. A.'\), 99 \('Refused'\)"):
        table = hj.read_table(FROM_R / "texts.rds", sheet="2020")
    expected = pd.read_csv(FROM_R / "texts.csv", dtype=str).rename(
        columns={"Unnamed: 0": "rownames"}
    )
    pd.testing.assert_frame_equal(table[expected.columns], expected, check_dtype=False)
    assert table["score"].dropna().tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("labels", "missing"),
    [
        ({99: "not measured"}, [99]),
        ({99: "keine Angabe", -1: "trifft nicht zu"}, [-1, 99]),
        ({8: "Don't know"}, [8]),
        ({1: "not at all", 8: "8 or more"}, []),
        ({-1: "Basement", 8: "Refuse tip"}, []),
    ],
)
def test_a_label_can_say_that_a_value_is_missing(tmp_path, labels, missing):
    scores = sorted({*range(1, 9), *labels})
    path = tmp_path / "a.dta"
    pd.DataFrame({"score": scores}).to_stata(
        path, write_index=False, value_labels={"score": labels}
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = hj.read_table(path)["score"]
    assert found.dropna().tolist() == [one for one in scores if one not in missing]
    assert len(said) == bool(missing)
    assert hj.read_table(path, numeric="score")["score"].tolist() == scores


@pytest.fixture
def parcels():
    ids = pd.array([363010000000000001 + step for step in range(5)] + [None], dtype="Int64")
    points = gpd.points_from_xy(500_000 + 1000 * np.arange(6), np.full(6, 5.7e6))
    return gpd.GeoDataFrame(
        {"parcel": ids, "town": ["Łódź", "Kraków"] * 3}, geometry=points, crs=32632
    )


WRITERS = {
    "gpkg": lambda table, path: table.to_file(path),
    "geojson": lambda table, path: table.to_file(path),
    "shp": lambda table, path: table.to_file(path),
    "parquet": lambda table, path: table.to_parquet(path),
    "native.parquet": lambda table, path: table.to_parquet(path, geometry_encoding="geoarrow"),
    "feather": lambda table, path: table.to_feather(path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_geographic_files_keep_identifiers_and_geometry(tmp_path, parcels, kind):
    WRITERS[kind](parcels, tmp_path / f"a.{kind}")
    table = hj.read_table(tmp_path / f"a.{kind}")
    assert table["parcel"][:5].tolist() == parcels["parcel"][:5].tolist()
    assert table["town"].tolist() == parcels["town"].tolist()
    assert table.crs.to_epsg() == 32632
    assert table.geometry.geom_equals(parcels.geometry).all()


def test_a_shapefile_that_states_no_code_page(tmp_path, parcels):
    parcels.to_file(tmp_path / "a.shp", encoding="cp1250")
    (tmp_path / "a.cpg").unlink()
    with pytest.warns(hj.DataWarning, match="read as cp1250"):
        assert hj.read_table(tmp_path / "a.shp")["town"].tolist() == parcels["town"].tolist()


def test_the_styles_that_qgis_saves_are_no_layer(tmp_path, parcels):
    path = tmp_path / "a.gpkg"
    gpd.GeoDataFrame({"styleName": ["default"]}, geometry=[None], crs=4326).to_file(
        path, layer="layer_styles"
    )
    parcels.to_file(path, layer="sales")
    assert len(hj.read_table(path)) == len(hj.read_table(path, sheet=0)) == 6


def test_short_lines(tmp_path):
    lines = [f"{250_000 + i},{i},{1500 + i}" for i in range(200)]
    with pytest.warns(hj.DataWarning, match="Line 3 has 2 fields.*left out"):
        table = read(tmp_path, "\n".join(["price,crime,sqft", lines[0], "310000,1800", *lines[1:]]))
    assert table["crime"].tolist() == list(range(200))
    with pytest.raises(hj.DataError, match="Line 3 has 2 fields"):
        read(tmp_path, "price,crime,sqft\n1,2,3\n4,1800\n5,6,7\n")
    with pytest.raises(hj.DataError, match="Line 3 has 2 fields"):
        read(tmp_path, "price,crime,sqft,remark\n1,2,3,corner\n4,1800\n5,6,7,\n")
    # Only the remark can be what these lack.
    table = read(tmp_path, "price,crime,remark\n1,2,corner\n3,4\n5,6\n")
    assert table["crime"].tolist() == [2, 4, 6]


@pytest.mark.parametrize("sep", [",", ";", "\t", "xlsx"])
def test_a_file_with_no_header(tmp_path, sep):
    table = pd.DataFrame(
        {"price": [250_000, 310_000], "town": ["Ayton", "Beeton"], "z": [1.5, 2.25]}
    )
    path = tmp_path / "sales.xlsx"
    if sep == "xlsx":
        table.to_excel(path, index=False, header=False)
    else:
        table.to_csv(path, sep=sep, index=False, header=False)
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(hj.read_table(path, names=list(table)), table)
    with pytest.raises(hj.DataError, match="not column names.*names="):
        hj.read_table(path)
    with pytest.raises(hj.DataError, match="names= has 2 names"):
        hj.read_table(path, names=["price", "town"])
    assert hj.read_table(path, names=list(table), header=1)["town"].tolist() == ["Beeton"]


@pytest.mark.parametrize("name", ["pm µg/m³", "size m²", "heat °C"])
def test_a_measure_in_a_windows_header(tmp_path, name):
    with pytest.warns(hj.DataWarning, match="cp1252"):
        table = read(tmp_path, f"price,{name}\n250000,12\n".encode("cp1252"))
    assert table.columns.tolist() == read(tmp_path, f"price,{name}\n1,2\n").columns.tolist()


def test_not_available_beside_available_is_an_answer(tmp_path):
    labels = {"parking": {0: "Not available"}}
    table = pd.DataFrame({"parking": [0, 1, 1, 0]})
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert hj.read_table(tmp_path / "a.dta")["parking"].tolist() == [0, 1, 1, 0]
