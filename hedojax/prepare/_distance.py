"""How far each sale is from a place, and rings around it."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.locations import (
    DEGREES,
    FAR,
    Coordinates,
    CoordinatesOption,
    Locations,
    check_together,
    drop_failed_geocodes,
    drop_far_geocodes,
)
from hedojax.data.rings import read_edges, ring_names
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError
from hedojax.prepare._places import Places, PlacesOption, as_table
from hedojax.refusals import Allow, overrulable
from hedojax.runtime.parallel import cores
from hedojax.runtime.progress import shows_progress

if TYPE_CHECKING:
    from hedojax.prepare._outlines import Outlines


class _Nearest(NamedTuple):
    """For each sale: how far, the row of the place, and any stretch of boundary.

    ``inside`` says whether any of them lies in a polygon.
    """

    km: np.ndarray
    place: np.ndarray
    inside: bool = False
    segment: np.ndarray | None = None


@explains_calls
@overrulable
@shows_progress("Measuring")
def distance(
    sales: Table,
    places: PlacesOption,
    coordinates: CoordinatesOption = DEGREES,
    *,
    unit: str | None = None,
    which: bool | str = False,
    signed: bool = False,
    segment: float | None = None,
    allow: Allow = (),
) -> pd.Series | pd.DataFrame:
    """Km from each sale to the nearest point, line or polygon. Inside a polygon it is zero.

    Args:
        sales: a table with the ``coordinates``, or a GeoDataFrame.
        places: the same; a GeoJSON file, GeoPackage or shapefile; shapely shapes, with longitude as
            x; or pairs of numbers in the order of ``coordinates``.
        coordinates: the columns of latitude and longitude, or with a ``unit`` of x and y. A
            GeoDataFrame's geometry and CRS take their place.
        unit: of projected coordinates: ``"m"``, ``"km"``, ``"ft"``, ``"us-ft"`` or ``"mi"``.
        which: also name the nearest place, by its index or by this column of the places.
            Polygons with one name are one zone, with no boundary between them.
        signed: measure to the boundary, with a minus inside a polygon or on the left of a line.
        segment: cut the boundaries into stretches of about this many km, and number the nearest.
        allow: ``"far_geocodes"`` keeps sales that lie far from the rest and from every place.

    Returns:
        A series on the sales' index. With ``which`` or ``segment``, a frame of ``km`` and
        ``nearest`` or ``segment``. A sale with no location is missing, and a warning counts those.
    """
    if segment is not None and not (isinstance(segment, numbers.Real) and 0 < segment < np.inf):
        raise OptionError(f"segment={segment!r} must be a length in km, such as 0.5.")
    sample = Sample(sales, "sales")
    table = as_table(places, Coordinates.of(coordinates, unit).columns)
    system = Coordinates.of(coordinates, unit, sample.frame, table)
    located = system.read(sample)
    is_named = isinstance(which, str)
    names = Sample(table, "places").column(str(which)) if is_named else table.index.to_series()
    zones = _zones(names, is_named) if signed or segment else None
    sites = Places.read(table, system, located.at(sample.keep), zones)
    drop_failed_geocodes(sample, located, sites.corners)
    drop_far_geocodes(sample, located, sites.corners)
    located = located.at(sample.keep)

    if signed or segment:
        sites.require_boundary()
    if sites.outlines is None:
        found = _to_points(located, sites)
    else:
        found = _to_outlines(located, sites.outlines, signed, segment)
    if not found.inside and np.median(np.abs(found.km)) > FAR / 2:
        check_together(located, sites.corners, system.columns)
    sites.warn_of_strays(located, found.place)
    sites.sample.warn_of_dropped()
    sample.warn_of_dropped()

    columns: dict[str, pd.Series] = {"km": pd.Series(found.km)}
    if which:
        nearest = names.iloc[found.place]
        columns["nearest"] = nearest.astype("Int64") if nearest.dtype == np.int64 else nearest
    if found.segment is not None:
        columns["segment"] = pd.Series(found.segment, dtype="Int64")
    rows = np.flatnonzero(sample.keep)
    result = pd.DataFrame({name: column.array for name, column in columns.items()}, rows)
    result = result.reindex(range(len(sample))).set_axis(sample.frame.index)
    return result if len(columns) > 1 else result["km"]


def _zones(names: pd.Series, is_named: bool) -> np.ndarray:
    """Return, for each place, the row of the first one that has its name."""
    rows = pd.Series(np.arange(len(names)))
    first = rows.groupby(names.to_numpy()).transform("min") if is_named else rows
    return first.fillna(rows).to_numpy(int)


def _to_points(sales: Locations, places: Places) -> _Nearest:
    from scipy.spatial import KDTree

    nearest = KDTree(places.corners.positions()).query(sales.positions(), workers=cores())[1]
    return _Nearest(sales.km_to(places.corners.at(nearest)), places.owner[nearest])


def _to_outlines(
    sales: Locations, outlines: "Outlines", signed: bool, segment: float | None
) -> _Nearest:
    foot = outlines.edges.nearest(sales)
    km = sales.km_to(outlines.edges.at(foot))
    holder = outlines.containing(sales)
    inside = holder >= 0
    if not signed:
        km[inside] = 0
    elif (outlines.dimensions == 1).all():
        km[outlines.edges.on_the_left(sales, foot)] *= -1
    else:
        km[inside] *= -1
    place = np.where(inside, holder, outlines.edges.owner[foot.edge])
    found = _Nearest(km, place, bool(inside.any()))
    if segment is None:
        return found
    borders = outlines.borders(segment)
    return found._replace(segment=borders.stretch(borders.nearest(sales), segment))


def rings(distance: ArrayLike, edges: Sequence[float]) -> pd.Series:
    """Each sale's ring, as an ordered category that can be the amenity.

    Args:
        distance: a number for each sale, as from `distance`.
        edges: where one ring ends and the next begins. ``[0.5, 1]`` gives "up to 0.5", "0.5 to 1"
            and "over 1", so no sale is left out. A ring includes its outer edge.
    """
    limits = read_edges(edges)
    if np.ndim(distance) != 1:
        raise DataError("distance must be one column of numbers, such as sales['km'].")
    column = distance if isinstance(distance, pd.Series) else pd.Series(np.asarray(distance))
    values = Sample(column.to_frame("distance"), "sales").values("distance")
    codes = np.where(np.isnan(values), -1, np.searchsorted(limits, values))
    ring = pd.Categorical.from_codes(codes, pd.Index(ring_names(limits)), ordered=True)
    return pd.Series(ring, column.index, name="ring")
