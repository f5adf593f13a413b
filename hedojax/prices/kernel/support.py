"""Where the sales support a kernel gradient."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from hedojax.core.arrays import Array
from hedojax.core.kernel import Grid, Interpolant
from hedojax.core.sums import take
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.prices.interface import FAR, THIN, UNDETERMINED, ImplicitPrices
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host


class Coverage(NamedTuple):
    """Masks of the points that are far outside the sales, have no gradient, or have a noisy one."""

    far: np.ndarray
    undetermined: np.ndarray
    thin: np.ndarray


def drop_unsupported(
    sample: Sample, implicit: ImplicitPrices, checked: Iterable[tuple[np.ndarray, Coverage]]
) -> None:
    """Drop the rows that have no usable gradient, and flag those that have a noisy one.

    Each of ``checked`` holds some rows' positions in the ``sample``, and their coverage.
    """
    far, undetermined, thin = masks = np.zeros((3, len(sample)), bool)
    for rows, coverage in checked:
        masks[:, rows] = coverage
    sample.drop(far, FAR)
    sample.drop(undetermined, UNDETERMINED)
    implicit.flags[THIN] = thin


@dataclass(frozen=True)
class Support:
    """How many sales lie near each point.

    Attributes:
        mass: Σ weight · kernel. Below ``enough`` the gradient is mostly noise.
        determined: mask of the grid's cells that have a gradient.
        high: where the grid's own cells end and its padding starts.
    """

    mass: Interpolant
    determined: Array
    high: np.ndarray
    enough: float

    @property
    def low(self) -> np.ndarray:
        """Where the grid starts."""
        return np.asarray(self.mass.grid.origin)

    def check(self, points: np.ndarray) -> Coverage:
        """``points`` has a column for each variable."""
        n = len(points)
        padded = pad(points, padded_size(n))
        mass, known = map(np.asarray, _read(self.mass, self.determined, padded))
        far = np.any((points < self.low) | (points > self.high), axis=1)
        return Coverage(far, ~known[:n], mass[:n] < self.enough)

    def require(self, points: np.ndarray, name: str, where: str, advice: str) -> None:
        """Refuse a fit that has no gradient for most of its own sales."""
        some = points[:: max(len(points) // 1024, 1)][:1024]
        lost = self.check(some).undetermined.mean()
        if lost > 0.5:
            raise DataError(
                f"The gradient in {name!r} is not identified{where}: near {lost:.0%} of the sales, "
                f"it hardly varies within a bandwidth. {advice}"
            )


def covering_grid(
    low: np.ndarray, high: np.ndarray, bandwidth: np.ndarray, cells: tuple[int, ...]
) -> Grid:
    """`Grid.covering`, as NumPy arrays."""
    return on_host(_covering(low, high, bandwidth, cells))


def interpolated(function: Interpolant, points: np.ndarray) -> np.ndarray:
    """An interpolant at any number of points (n × d), without a compilation for each number."""
    return np.asarray(_at(function, pad(points, padded_size(len(points)))))[: len(points)]


_at = compiled(Interpolant.at)
_covering = compiled(Grid.covering, static=("cells",))


@compiled
def _read(mass: Interpolant, determined: Array, points: Array) -> tuple[Array, Array]:
    cells, _ = jax.vmap(mass.grid.locate)(points)
    return mass.at(points), take(determined, cells)
