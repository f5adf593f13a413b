"""Neighbourhoods of about twenty sales, whose effects take up whatever else goes with location."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hedojax.data.labels import rows_by_code
from hedojax.data.locations import Coordinates, CoordinatesOption, drop_failed_geocodes
from hedojax.data.sample import Sample
from hedojax.errors import DataError, argument

NEIGHBOURHOOD = "nearest neighbourhood"  # the column that we add

_SALES_EACH = 20
_STEPS = 5  # of Lloyd's algorithm


class Place(NamedTuple):
    """Where a table says that its homes are: ``coordinates=`` and ``unit=``."""

    coordinates: CoordinatesOption
    unit: str | None

    def positions(self, sample: Sample) -> np.ndarray:
        """Return each row's position in km (rows × 2 or 3), or NaN. No row is dropped."""
        located = sample.branch()
        locations = Coordinates.of(self.coordinates, self.unit, sample.frame).read(located)
        drop_failed_geocodes(located, locations)
        return np.where(located.keep[:, None], locations.positions(), np.nan)


class Neighbourhoods(NamedTuple):
    """Each regression's centres (neighbourhoods × 2 or 3). A home belongs to the nearest."""

    place: Place
    centres: Sequence[np.ndarray]

    @classmethod
    def of(
        cls, place: Place, sample: Sample, rows: Sequence[np.ndarray], counts: np.ndarray | None
    ) -> "Neighbourhoods":
        """Find them by k-means, among each regression's ``rows`` of the sales."""
        positions = place.positions(sample)
        counts = np.ones(len(sample)) if counts is None else counts
        located = (own[np.isfinite(positions[own, 0])] for own in rows)
        return cls(place, [_centres(positions[own], counts[own]) for own in located])

    def label(self, sample: Sample, markets: np.ndarray) -> None:
        """Add the column to the ``sample``. A market's homes without coordinates share a label."""
        if NEIGHBOURHOOD in sample:
            return
        try:
            positions = self.place.positions(sample)
            if positions.shape[1] != self.centres[0].shape[1]:
                raise DataError("One table is in degrees, and the other is not.")
        except DataError as error:
            raise DataError(
                f"The prices allow for location, so the {sample.role} need coordinates like the "
                f"sales'. Add them, or appraise with {argument('flexible', False)}. {error}"
            ) from None
        labels = -1 - markets.astype(np.int64)
        starts = np.cumsum([0, *map(len, self.centres)])
        for m, rows in enumerate(
            rows_by_code(markets, np.isfinite(positions[:, 0]) & (markets >= 0))
        ):
            labels[rows] = starts[m] + KDTree(self.centres[m]).query(positions[rows])[1]
        sample.frame = sample.frame.assign(**{NEIGHBOURHOOD: labels})


def _centres(positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """They start evenly spaced along a tree of the distinct places, so row order never matters."""
    places, place_of_sale = np.unique(positions, axis=0, return_inverse=True)
    sales = np.bincount(place_of_sale.ravel(), counts)
    if sales.sum() < 2 * _SALES_EACH:
        return np.zeros((1, positions.shape[1]))
    order = KDTree(places).indices
    marks = np.arange(_SALES_EACH / 2, sales.sum(), _SALES_EACH)
    centres = places[np.unique(order[np.searchsorted(np.cumsum(sales[order]), marks)])]
    for _ in range(_STEPS):
        nearest = KDTree(centres).query(places)[1]
        nearest = np.unique(nearest, return_inverse=True)[1]  # without any that is left empty
        totals = np.column_stack([np.bincount(nearest, sales * axis) for axis in places.T])
        centres = totals / np.bincount(nearest, sales)[:, None]
    return centres
