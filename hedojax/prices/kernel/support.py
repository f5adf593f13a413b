"""Where the sales support a kernel gradient."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array

from hedojax.core.kernel import Interpolant
from hedojax.core.sums import take
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.prices.base import THIN, ImplicitPrices

FAR = "an amenity level far outside the range of sales"
UNDETERMINED = "no other sales near enough to give a gradient"


@dataclass(frozen=True)
class Support:
    """``mass`` is Σ weight · kernel; below ``enough`` the gradient is mostly noise."""

    mass: Interpolant
    determined: np.ndarray
    high: np.ndarray  # where the grid's own cells end and its padding starts
    enough: float

    def check(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Masks of the points (n × d) that are far outside, undetermined, and thinly supported."""
        padded = pad(points, padded_size(len(points)))
        mass, known = (
            np.asarray(a)[: len(points)] for a in _read(self.mass, self.determined, padded)
        )
        far = ((points < self.mass.grid.origin) | (points > self.high)).any(axis=1)
        return far, ~known, mass < self.enough

    def require(self, points: np.ndarray, name: str, where: str, advice: str) -> None:
        """Refuse a fit that has no gradient for most of its own sales."""
        lost = self.check(points[:: max(len(points) // 1024, 1)][:1024])[1].mean()
        if lost > 0.5:
            raise DataError(
                f"The gradient in {name!r} is not identified{where}: near {lost:.0%} of the sales, "
                f"it hardly varies within a bandwidth. {advice}"
            )


def flag(
    sample: Sample, implicit: ImplicitPrices, found: list[tuple[Support, np.ndarray, np.ndarray]]
) -> None:
    """Drop or flag rows, given each support with its rows and their points."""
    masks = np.zeros((3, len(sample)), bool)
    for support, rows, points in found:
        for mask, bad in zip(masks, support.check(points), strict=True):
            mask[rows[bad]] = True
    sample.drop(masks[0], FAR)
    sample.drop(masks[1], UNDETERMINED)
    implicit.flags[THIN] = masks[2]


@jax.jit
def _read(mass: Interpolant, determined: Array, points: Array) -> tuple[Array, Array]:
    return mass.at(points), take(determined, jax.vmap(mass.grid.locate)(points)[0])


def evaluate(function: Interpolant, points: np.ndarray) -> np.ndarray:
    """An interpolant at any number of points (n × d), without a compilation for each number."""
    return np.asarray(_at(function, pad(points, padded_size(len(points)))))[: len(points)]


_at = jax.jit(Interpolant.at)
