"""The bootstrap's weights under Conley errors: rows in one square of a grid share a weight.

The grid moves from draw to draw, so two rows share a weight more often the nearer they are. No
weights give Conley's variance for every statistic, as his uniform window can make it negative. The
squares get the size that comes nearest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, combine, factorize
from hedojax.inference.dependence import Dependence
from hedojax.inference.joint import JointDependence
from hedojax.inference.weighting import Multipliers, Weighting

_SIDES = (1.25, 2.0, 3.0, 4.5, 7.0)  # in cutoffs; the first is about Bartlett's window
_SHIFTS = (np.outer(np.arange(8), [1, 3, 5]) % 8 + 0.5) / 8  # of a side, evenly along each axis


@dataclass(frozen=True)
class MovingBlocks:
    """As `Weighting`. ``scores`` are those that it was `tuned` to."""

    dependence: JointDependence
    side: float = _SIDES[0]
    scores: np.ndarray | None = None
    exact = False

    def draw(self, seed: int, number: int) -> Multipliers:
        return self._on_grid(_SHIFTS[number % len(_SHIFTS)]).draw(seed, number)

    def variance(self, scores: np.ndarray) -> np.ndarray:
        return np.mean([self._on_grid(shift).variance(scores) for shift in _SHIFTS], axis=0)

    def tuned(self, scores: np.ndarray) -> "MovingBlocks":
        target = self.dependence.variances(scores)
        usable = target > 0

        def misfit(blocks: MovingBlocks) -> float:
            gaps = np.abs(np.log(blocks.variance(scores)[usable] / target[usable]))
            return float(gaps[:1].sum() + gaps.max(initial=0))

        return min((replace(self, side=side, scores=scores) for side in _SIDES), key=misfit)

    def _on_grid(self, shift: np.ndarray) -> Weighting:
        def clusters_of(among: Dependence) -> Sequence[Labels]:
            if among.places is None or among.vcov.window is None:
                return among.clusters
            in_sides = among.places / (self.side * among.vcov.window.cutoff)
            squares = np.floor(in_sides + shift[: in_sides.shape[1]]).astype(np.int64)
            return [combine([factorize(pd.Series(axis)) for axis in squares.T])]

        weighting = Weighting.of(self.dependence, clusters_of)
        if weighting.crossed and self.scores is not None:  # the other table has two ways
            return weighting.tuned(self.scores)
        return weighting
