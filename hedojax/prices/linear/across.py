"""The column that a boundary design adds to its sales, found again for any other homes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, combine
from hedojax.data.sample import Sample

ACROSS = "across_boundary"  # the distance, positive on the side that has more of the amenity


class Across(NamedTuple):
    """How to tell each home's distance across a boundary.

    Attributes:
        distance, segment, width: as in `fit_boundary`.
        side: the column whose values tell the sides apart; None if the distance's sign does.
        cells: each segment's sides among the sales.
        scale: for each cell, what multiplies the size of the distance.
    """

    distance: str
    segment: str
    side: str | None
    width: float
    cells: pd.Index
    scale: np.ndarray

    def label(self, sample: Sample) -> None:
        """Add the column to the ``sample``, and drop the homes that lie outside the band."""
        if ACROSS in sample:
            return
        km = np.abs(sample.numeric(self.distance))
        sample.drop(km > self.width, f"{self.distance} beyond {self.width:g}")
        sides = sides_of(sample, self.distance, self.side)
        cell = combine([sample.labels(self.segment), sides]).recode(self.cells)
        sample.drop(cell < 0, f"a side of a {self.segment} that the fit does not have")
        across = off_the_line(km, self.width) * np.append(self.scale, np.nan)[cell]
        sample.frame = sample.frame.assign(**{ACROSS: across})


def sides_of(sample: Sample, distance: str, side: str | None) -> Labels:
    """Return each row's side: from a column, or else from the sign of its ``distance``."""
    if side is not None:
        return sample.labels(side)
    return Labels((sample.values(distance) >= 0).astype(np.int32), pd.Index([0, 1]))


def off_the_line(km: np.ndarray, width: float) -> np.ndarray:
    """Return the sizes of distances, above zero so that a sale on the line still has a side."""
    return np.maximum(np.abs(km), 1e-12 * width)
