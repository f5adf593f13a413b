"""The geometry of R's sf tables, which is nested lists of coordinates."""

from typing import Any

import pandas as pd

from hedojax.data.files.r_compact import expanded
from hedojax.data.files.r_objects import RObject

_TYPES = ("Point", "MultiPoint", "LineString", "MultiLineString", "Polygon", "MultiPolygon")


def geometry_of(column: RObject) -> pd.Series:
    """Return an ``sfc`` column as a GeoSeries. Curves, which shapely lacks, are missing."""
    import geopandas

    return geopandas.GeoSeries(list(map(_shape, column.items)), crs=_crs(column))


def with_geometry(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the table as a GeoDataFrame, whose geometry is that column."""
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=name)


def _shape(found: RObject) -> Any:
    import shapely

    if found.has_class("GEOMETRYCOLLECTION"):
        return shapely.geometrycollections([_shape(one) for one in found.items] or [None])
    kind = next((name for name in _TYPES if found.has_class(name.upper())), None)
    if kind is None or pd.isna(found.numbers[:2]).any():  # an empty point is a pair of NA
        return None
    return shapely.geometry.shape({"type": kind, "coordinates": _coordinates(found)})


def _coordinates(found: RObject) -> list[Any]:
    """Return x and y as GeoJSON nests them. R stores a matrix by column."""
    found = expanded(found, 1)
    if "dim" in found.attributes:
        rows, columns = found.attributes["dim"].numbers
        return found.numbers.reshape(columns, rows)[:2].T.tolist()
    return list(map(_coordinates, found.items)) or found.numbers[:2].tolist()


def _crs(column: RObject) -> str | None:
    """Return it from its WKT, or in files from before sf 0.9 its EPSG code or PROJ string."""
    stated = column.attributes.get("crs")
    if stated is None:
        return None
    names = [name for _, name in stated.attributes["names"].words]
    parts = dict(zip(names, stated.items, strict=True))
    if b"epsg" in parts and (code := parts[b"epsg"].as_numbers().sum()):
        return f"EPSG:{code:.0f}"
    words = (parts[key].words for key in (b"wkt", b"proj4string", b"input") if key in parts)
    return next((one[0][1].decode("utf-8", "replace") for one in words if one and one[0][1]), None)
