"""The sales near a boundary, and which side of it each is on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, combine, factorize
from hedojax.data.sample import Sample
from hedojax.errors import DataError

_BOTH_SIDES = 0.05  # of the distances, at least, have the rarer sign if it marks the side
_MOST_LEVELS = 4  # of the amenity along a typical segment, if it is to mark the side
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
        segments: how many there are.
    """

    sample: Sample
    across: np.ndarray
    gap: np.ndarray
    sharp: bool
    segments: int

    @classmethod
    def of(cls, sales: Sample, columns: Columns, width: float) -> "Band":
        sample = sales.branch()
        km = sample.numeric(columns.distance)
        sample.drop(np.abs(km) > width, f"{columns.distance} beyond {width:g}")
        sample.code_yes_no([columns.amenity])
        sample.code_in_order([columns.amenity])
        z = sample.numeric(columns.amenity)
        segments = sample.labels(columns.segment)
        sides = _sides(sample, columns, segments)

        kept = np.flatnonzero(sample.keep)
        on_side = (
            pd.Series(z[kept]).groupby(combine([segments, sides]).codes[kept]).transform("mean")
        )
        by_segment = on_side.groupby(segments.codes[kept])
        low, high = (by_segment.transform(end).to_numpy() for end in ("min", "max"))
        differs = high - low > 1e-9 * np.maximum(np.abs(low), np.abs(high))
        one_sided = np.zeros(len(sample), bool)
        one_sided[kept[~differs]] = True
        sample.drop(one_sided, f"the same {columns.amenity} all over their segment")

        sign = np.where(on_side > (low + high) / 2, 1, -1)
        # A sale on the line itself still has a side.
        across = sign * np.maximum(np.abs(km[kept]), 1e-12 * width)
        gap = (high - low)[differs]
        within_sides = np.var((z[kept] - on_side)[differs])
        sharp = within_sides <= _SHARP * np.var((z[kept] - by_segment.transform("mean"))[differs])
        count = len(segments.used(sample.keep).levels)
        return cls(sample, across[differs], gap / gap.mean(), bool(sharp), count)


def _sides(sample: Sample, columns: Columns, segments: Labels) -> Labels:
    """From a column that names them, the distance's sign, or else the amenity itself."""
    if columns.side is not None:
        return sample.labels(columns.side)
    negative = sample.values(columns.distance) < 0
    if _BOTH_SIDES < negative[sample.keep].mean() < 1 - _BOTH_SIDES:
        return Labels(negative.astype(np.int32), pd.Index([False, True]))
    levels = pd.Series(sample.values(columns.amenity))
    counts = levels[sample.keep].groupby(segments.codes[sample.keep]).nunique()
    if counts.median() > _MOST_LEVELS:
        raise DataError(
            f"Nothing says which side of the boundary a sale is on: {columns.distance} has one "
            f"sign, and {columns.amenity} has many values along a segment. Measure with "
            "prepare.distance(signed=True), or name each sale's zone with side=."
        )
    return factorize(levels)
