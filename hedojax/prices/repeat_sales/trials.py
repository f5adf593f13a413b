"""The local regressions at some points, for a search that tries many bandwidths."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.core.kernel import TERMS, Grid, Interpolant
from hedojax.core.repeat_sales import (
    Pairs,
    Periods,
    RepeatSales,
    along_lines,
    local_fit,
    midpoint_bandwidth,
)
from hedojax.core.sums import each_row, take
from hedojax.data.padding import pad, padded_size
from hedojax.prices.kernel.bandwidth import cells_for
from hedojax.prices.kernel.support import covering_grid
from hedojax.prices.repeat_sales.pairs import Pairing, periods_of
from hedojax.prices.repeat_sales.surface import PairedSales, grid_cells
from hedojax.runtime.placement import on_host
from hedojax.runtime.progress import step

# In the time that one pair takes at one point: a cell of the grid, and compiling for its size.
_CELL = 6_000
_COMPILING = 20_000_000
_LINES = 5_000_000  # and compiling for lines


class Local(NamedTuple):
    """By point: the slopes in amenity and time, their bread, and P″, in standard deviations."""

    slopes: np.ndarray
    bread: np.ndarray
    curvature: np.ndarray
    determined: np.ndarray


def local_fits(
    pairing: Pairing, bandwidth: tuple[float, float], degree: int, points: np.ndarray
) -> Local:
    """By whichever is quicker. A narrow bandwidth needs a large grid, however few the pairs."""
    step(f"bandwidths {bandwidth[0]:.3g} and {bandwidth[1]:.3g}")
    padded = pad(points, padded_size(len(points), 256))
    cells = math.prod(grid_cells(pairing, bandwidth, degree))
    work = len(padded) * len(pairing.weights)
    if work > _LINES and (lines := periods_of(padded[:, 1])):
        both = np.array(bandwidth, float)
        low, high = pairing.ends[:, :1]
        h = np.asarray(midpoint_bandwidth(both))[:1]
        grid = covering_grid(low, high, h, cells_for(pairing.extents[:1], h))
        sales = (pairing.pairs, pairing.weights, pairing.periods)
        found = _on_lines(*sales, both, grid, *lines, padded[:, :1], degree)
    elif work < _COMPILING + _CELL * cells:
        found = _directly(pairing.pairs, pairing.weights, np.array(bandwidth), padded, degree)
    else:
        _, solution = PairedSales.of(pairing, bandwidth, degree).solve(pairing.weights)
        found = _from_the_grid(solution, padded)
    return Local._make(values[: len(points)] for values in on_host(found))


@jax.jit(static_argnames="degree")
def _directly(
    pairs: Pairs, weights: Array, bandwidth: Array, points: Array, degree: int
) -> tuple[Array, ...]:
    def fit(point: Array) -> tuple[Array, tuple[Array, Array]]:
        slopes, bread, determined = local_fit(pairs, weights, bandwidth, point, degree)
        return slopes, (bread, determined)

    def at(point: Array) -> tuple[Array, ...]:
        slopes, change, (bread, determined) = jax.jvp(fit, (point,), (jnp.eye(2)[0],), has_aux=True)
        return slopes[:2], bread[:2, :2], change[0], determined

    return jax.lax.map(at, points, batch_size=8)


@jax.jit(static_argnames="degree")
def _on_lines(
    pairs: Pairs,
    weights: Array,
    periods: Periods | None,
    bandwidth: Array,
    grid: Grid,
    times: Array,
    line: Array,
    levels: Array,
    degree: int,
) -> tuple[Array, ...]:
    """For points that have few ``times``, as years do. ``line`` is each one's among those."""
    lines = along_lines(pairs, weights, bandwidth, grid, times, periods, degree)

    def at(point: tuple[Array, Array]) -> tuple[Array, ...]:
        own, level = point
        cell = grid.locate(level)[0]

        def read(function: Interpolant, level: Array) -> Array:
            powers = jnp.vander(grid.locate(level)[1], TERMS, increasing=True)[0]
            return jnp.tensordot(powers, function.coef[own, cell], 1)

        slope = functools.partial(read, lines.slopes)
        slopes, change = jax.jvp(slope, (level,), (jnp.ones_like(level),))
        return slopes[:2], read(lines.bread, level)[:, :2], change[0], lines.determined[own, cell]

    return each_row(at, (line, levels))


@jax.jit
def _from_the_grid(solution: RepeatSales, points: Array) -> tuple[Array, ...]:
    grid = solution.slopes.grid

    def at(point: Array) -> tuple[Array, ...]:
        slopes, change = jax.jvp(solution.slopes, (point,), (jnp.eye(2)[0],))
        determined = take(solution.determined, grid.locate(point)[0])
        return slopes[:2], solution.bread(point)[:, :2], change[0], determined

    return jax.lax.map(at, points, batch_size=grid.chunk)
