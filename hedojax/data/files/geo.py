"""Tables with a geometry, as GeoDataFrames. They need the ``geo`` extra."""

import glob
import importlib
import json
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hedojax.data.files.arrow import from_arrow
from hedojax.errors import DataError, DataWarning, OptionError, argument, warn

# How each format starts.
FORMATS = {
    "GeoPackage": rb"SQLite format 3.{53}GP",
    "a shapefile": rb"\x00\x00\x27\x0a",
    "GeoJSON": rb'(?:\xef\xbb\xbf)?\s*\{.*"(?:FeatureCollection|Feature|features|coordinates)"',
}
_OF_QGIS = ("layer_styles", "qgis_projects")  # its own tables in a GeoPackage
_INSTALL = "Install that, or hedojax's extra 'geo'."


def read_geo(file: Path, kind: str, layer: str | int | None, encoding: str | None) -> pd.DataFrame:
    """Read one layer. ``kind`` is one of `FORMATS`."""
    if not _has_geopandas():
        raise DataError(f"It is {kind}, which needs geopandas. {_INSTALL}")
    import geopandas
    import pyogrio

    from hedojax.data.files.encodings import encoding_of

    layers = geopandas.list_layers(file)["name"].tolist()
    names = [name for name in layers if name not in _OF_QGIS] or layers
    if layer is None and len(names) > 1:
        raise DataError(
            f"It has the layers {names}. Choose one with read_table's {argument('sheet')}."
        )
    if layer not in (None, *layers, *range(len(names))):
        raise OptionError(f"It has no layer {layer!r}. Choose from {names}.")
    name = layer if isinstance(layer, str) else names[layer or 0]
    options: dict[str, str] = {}
    if kind == "a shapefile":
        options["ADJUST_TYPE"] = "YES"  # or long whole numbers in a wide field become floats
        if encoding is None and not list(
            file.parent.glob(f"{glob.escape(file.stem)}.[cC][pP][gG]")
        ):
            # Every byte is a character in Latin-1.
            fields = pyogrio.read_dataframe(file, read_geometry=False, encoding="ISO-8859-1")
            texts = [*fields.columns, *fields.select_dtypes(exclude="number").stack().unique()]
            encoding = encoding_of(str(text).encode("latin-1") for text in texts)
    # Through Arrow, whole numbers keep their digits beside missing ones.
    about, table = pyogrio.read_arrow(file, name, encoding=encoding, **options)
    column = about["geometry_name"] or "wkb_geometry"
    if column not in table.column_names:
        return from_arrow(table)
    shapes = geopandas.GeoSeries.from_wkb(table[column].to_numpy(), crs=about["crs"])
    return geopandas.GeoDataFrame(from_arrow(table.drop_columns(column)), geometry=shapes)


def with_stated_geometry(frame: pd.DataFrame, table: pa.Table) -> pd.DataFrame:
    """Return the frame of an Arrow ``table``, with the geometry that GeoParquet states."""
    stated = json.loads((table.schema.metadata or {}).get(b"geo", "null"))
    if not stated or stated["primary_column"] not in frame or not can_hold_geometry():
        return frame
    import geopandas

    for name, about in stated["columns"].items():
        if name not in frame:
            continue
        if about["encoding"].upper() == "WKB":
            shapes = geopandas.GeoSeries.from_wkb(frame[name])
        else:
            field = table.schema.field(name)
            field = field.with_metadata({"ARROW:extension:name": f"geoarrow.{about['encoding']}"})
            native = pa.table([table[name]], schema=pa.schema([field]))
            shapes = geopandas.GeoDataFrame.from_arrow(native).geometry
        crs = about.get("crs", "OGC:CRS84")
        frame[name] = shapes.set_crs(crs, allow_override=True) if crs else shapes
    return geopandas.GeoDataFrame(frame, geometry=stated["primary_column"])


def can_hold_geometry() -> bool:
    """Whether geopandas is there. If not, it warns: the table's other columns are still of use."""
    if not (found := _has_geopandas()):
        warn(f"The table's geometry needs geopandas, and was not read. {_INSTALL}", DataWarning)
    return found


def _has_geopandas() -> bool:
    try:
        importlib.import_module("geopandas")
    except ImportError:
        return False
    return True
