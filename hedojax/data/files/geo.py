"""GeoJSON, GeoPackage and shapefiles, as GeoDataFrames. They need the ``geo`` extra."""

from pathlib import Path

import pandas as pd

from hedojax.errors import DataError, OptionError, argument

# How each format starts.
FORMATS = {
    "GeoPackage": rb"SQLite format 3.{53}GP",
    "a shapefile": rb"\x00\x00\x27\x0a",
    "GeoJSON": rb'(?:\xef\xbb\xbf)?\s*\{.*"(?:FeatureCollection|Feature|features|coordinates)"',
}


def read_geo(file: Path, kind: str, layer: str | int | None, encoding: str | None) -> pd.DataFrame:
    """``kind`` is one of `FORMATS`."""
    try:
        import geopandas
    except ImportError:
        raise DataError(
            f"It is {kind}, which needs geopandas. Install that, or hedojax's extra 'geo'."
        ) from None

    names = geopandas.list_layers(file)["name"].tolist()
    if layer is None and len(names) > 1:
        raise DataError(
            f"It has the layers {names}. Choose one with read_table's {argument('sheet')}."
        )
    if layer not in (None, *names, *range(len(names))):
        raise OptionError(f"It has no layer {layer!r}. Choose from {names}.")
    return geopandas.read_file(file, layer=layer, encoding=encoding)
