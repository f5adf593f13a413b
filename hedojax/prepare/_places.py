"""The places that distances are measured to, in whichever way the user holds them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd

from hedojax.data.files.table import Table, as_frame
from hedojax.data.locations import (
    FAR,
    Coordinates,
    Locations,
    drop_failed_geocodes,
    geometry_of,
)
from hedojax.data.sample import Sample
from hedojax.errors import DataError, DataWarning, warn

if TYPE_CHECKING:
    from hedojax.prepare._outlines import Outlines


class Shape(Protocol):
    """A shapely geometry."""

    geom_type: str


# A table or its path, a GeoSeries, a shape or a pair of coordinates, or a list of either.
PlacesOption: TypeAlias = Table | pd.Series | Shape | Sequence[object] | np.ndarray


@dataclass(frozen=True)
class Places:
    """Points, and the ends of every edge of a line or polygon.

    Attributes:
        owner: the row of the ``sample`` that each of the ``corners`` belongs to.
        outlines: None if all the places are points.
    """

    sample: Sample
    corners: Locations
    owner: np.ndarray
    outlines: "Outlines | None" = None

    @classmethod
    def read(
        cls,
        table: pd.DataFrame,
        coordinates: Coordinates,
        sales: Locations,
        zones: np.ndarray | None,
    ) -> "Places":
        """Of a table from `as_table`. Rows with no location are dropped.

        ``zones`` are as in `Outlines.read`.
        """
        sample = Sample(table, "places")
        geometry = geometry_of(table)
        if geometry is not None:
            shapes = geometry.to_numpy()
        elif "geometry" in table and table["geometry"].map(_is_shape).any():
            shapes = table["geometry"].where(table["geometry"].map(_is_shape), None).to_numpy()
        else:
            points = coordinates.read(sample)
            drop_failed_geocodes(sample, points, sales)
            rows = np.flatnonzero(sample.keep)
            return cls(sample, points.at(rows), rows)

        from hedojax.prepare._outlines import Outlines  # it imports shapely

        crs = None if geometry is None else geometry.crs
        outlines = Outlines.read(shapes, crs, coordinates, sample, zones)
        edges = outlines.edges
        if not outlines.dimensions.any():
            drop_failed_geocodes(sample, edges.first_of_each(len(sample)), sales)
            kept = sample.keep[edges.owner]
            return cls(sample, edges.start.at(kept), edges.owner[kept])
        return cls(sample, edges.corners(), np.tile(edges.owner, 2), outlines)

    def require_boundary(self) -> None:
        """Raise unless the places are all lines, or all polygons."""
        if self.outlines is None or np.ptp(self.outlines.dimensions):
            raise DataError(
                "signed= and segment= need a boundary: places that are all lines, or all polygons. "
                "Points have no sides; shapely.LineString joins them into a line."
            )

    def warn_of_strays(self, sales: Locations, nearest: np.ndarray) -> None:
        """Of a few places far from every sale. If most are, it is a list for a wider region."""
        from scipy.spatial import KDTree

        positions = sales.some().positions()
        limit = max(FAR, float(np.linalg.norm(np.ptp(positions, axis=0))))
        near = KDTree(positions).query(self.corners.positions())[0] <= limit
        stray = self.sample.keep.copy()
        stray &= np.isin(np.arange(len(stray)), self.owner)  # the rest are merged into these
        stray[self.owner[near]] = False
        stray[nearest] = False
        if 0 < 2 * stray.sum() <= self.sample.keep.sum():
            warn(
                f"{stray.sum():,} of the places lie far from every sale, at over {limit:,.0f} km "
                f"({self.sample.examples(stray)}). Check their coordinates.",
                DataWarning,
            )


def as_table(places: PlacesOption, columns: Sequence[str]) -> pd.DataFrame:
    """With a row for each place. Pairs of numbers go into the two ``columns``."""
    if isinstance(places, pd.Series):
        is_row = not places.map(_is_shape).any()
        return places.to_frame().T.infer_objects() if is_row else places.to_frame("geometry")
    if isinstance(places, str | os.PathLike) or hasattr(places, "columns"):
        return as_frame(places, "places")
    several = isinstance(places, list | tuple | np.ndarray)
    listed = list(cast(Sequence[object], places)) if several else [places]
    if any(map(_is_shape, listed)):
        return pd.DataFrame({"geometry": pd.Series(listed, dtype=object)})
    try:
        return pd.DataFrame(np.atleast_2d(np.array(listed, float)), columns=list(columns))
    except (TypeError, ValueError):
        raise DataError(
            "places must be a table, a file, shapely shapes, or pairs of coordinates such as "
            "(52.23, 21.01)."
        ) from None


def _is_shape(value: object) -> bool:
    return hasattr(value, "geom_type")
