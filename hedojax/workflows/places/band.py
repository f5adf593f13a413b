"""The sales near a boundary, and which side of it each is on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, combine, variance_within
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.prices.linear.across import Across, off_the_line, sides_of
from hedojax.workflows.places.high_side import high_side

_BOTH_SIDES = 0.05  # of the distances have the rarer sign, if it surely marks the side
_MOST_LEVELS = 2  # of the amenity along a typical segment, if it is to mark the side
_SHARP = 0.01  # of the amenity's variance along a segment, at most, lies within its sides


class Columns(NamedTuple):
    """As in `fit_boundary`."""

    amenity: str
    distance: str
    segment: str
    side: str | None


class Band(NamedTuple):
    """Arrays have an entry for each sale that the ``sample`` keeps.

    Attributes:
        across: the distance, positive on the side that has more of the amenity.
        gap: between the sides' amenities at her segment, over the mean of that.
        sharp: whether the amenity is constant on each side of a segment.
        side: as in `Across`.
        cells: each sale's segment and side.
        segments: how many there are.
    """

    sample: Sample
    across: np.ndarray
    gap: np.ndarray
    sharp: bool
    side: str | None
    cells: Labels
    segments: int

    @classmethod
    def of(cls, sales: Sample, columns: Columns, width: float) -> "Band":
        """Return the band of the ``sales`` within ``width``, on segments that have two sides."""
        sample = sales.branch()
        km = sample.numeric(columns.distance)
        sample.drop(np.abs(km) > width, f"{columns.distance} beyond {width:g}")
        sample.code_yes_no([columns.amenity])
        sample.code_in_order([columns.amenity])
        z = sample.numeric(columns.amenity)
        segments = sample.labels(columns.segment)
        side = columns.side or _side_column(sample, columns, segments)
        sides = sides_of(sample, columns.distance, side)
        cells = combine([segments, sides])

        on_side = pd.Series(z).where(sample.keep).groupby(cells.codes).transform("mean")
        by_segment = on_side.groupby(segments.codes)
        low, high = (by_segment.transform(end).to_numpy() for end in ("min", "max"))
        differs = high - low > 1e-9 * np.maximum(np.abs(low), np.abs(high))
        sample.drop(~differs, f"the same {columns.amenity} all over their segment")

        keep = sample.keep
        along = variance_within(z[keep], segments.codes[keep])
        # With one sale on each side, only levels that recur elsewhere show that it is constant.
        within_sides = variance_within(z[keep], cells.codes[keep])
        sharp = within_sides <= _SHARP * along or (np.isinf(within_sides) and _recur(z[keep]))
        if sharp:
            sign = np.where(on_side > (low + high) / 2, 1, -1)[keep]
        else:
            sign = high_side(z[keep], km[keep], segments.codes[keep], sides.codes[keep])
        gap = (high - low)[keep]
        cells = cells.used(keep)
        return cls(
            sample,
            sign * off_the_line(km[keep], width),
            gap / gap.mean(),
            bool(sharp),
            side,
            Labels(cells.codes[keep], cells.levels),
            len(segments.used(keep).levels),
        )

    def for_other_homes(self, columns: Columns, width: float, scale: np.ndarray | float) -> Across:
        """Return how to find ``across`` times ``scale`` for them."""
        by_cell = pd.Series(np.sign(self.across) * scale).groupby(self.cells.codes)
        most = np.copysign(by_cell.first(), by_cell.sum()).astype(float)
        names = (columns.distance, columns.segment, self.side)
        return Across(*names, width, self.cells.levels, np.asarray(most))


def _side_column(sample: Sample, columns: Columns, segments: Labels) -> str | None:
    """Return None if the distance's sign tells the sides apart, or the amenity if that does."""
    negative = (sample.values(columns.distance) < 0)[sample.keep].mean()
    if _BOTH_SIDES < negative < 1 - _BOTH_SIDES:
        return None
    levels = sample.values(columns.amenity)[sample.keep]
    counts = pd.Series(levels).groupby(segments.codes[sample.keep]).nunique()
    if counts.median() <= _MOST_LEVELS and _recur(levels):
        return columns.amenity
    if 0 < negative < 1:
        return None
    raise DataError(
        f"Nothing says which side of the boundary a sale is on: {columns.distance} has one "
        f"sign, and {columns.amenity} has many values along a segment. Measure with "
        "prepare.distance(signed=True), or name each sale's zone with side=."
    )


def _recur(levels: np.ndarray) -> bool:
    """Whether they are zones' levels, which sales share, and not each home's own."""
    return 2 * len(np.unique(levels)) <= len(levels)
