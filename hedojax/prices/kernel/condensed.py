"""Each sale's influence on a kernel's gradients, with the linear part solved without the sales.

The fit sees the sales only through some sums: each cell's moments of the weights, of the outcome
and of every control and dummy, and the cross-products of those. So a gradient's derivative in a
sale's weight is its derivative in the sums, times what that sale adds to them.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.kernel import TERMS, Grid, Interpolant
from hedojax.core.robinson import Preconditioner
from hedojax.core.smoother import Kernel, MomentSmoother
from hedojax.core.sums import each_row
from hedojax.data.padding import pad
from hedojax.runtime.compiling import compiled, compiled_for

_MOST_NUMBERS = 2**25  # in the sums
_NUMBERS_PER_SALE = 2000  # with more, a pass over the sales is quicker than one over the sums
_MOST_CELLS = 2**13  # each of the points at a time takes memory for all of them
_POINTS = 16  # at a time
_ROWS = 1024

Moments = Float[Array, "cells TERMS 1"]


class Rows(NamedTuple):
    """A market's sales, perhaps padded, and their fit.

    Attributes:
        rest: the outcome less the linear part. Its weighted mean is zero.
        whole: the outcome for a whole house.
    """

    z: Float[Array, "n 1"]
    controls: Float[Array, "n k"]
    effects: FixedEffects
    weights: Float[Array, " n"]
    rest: Float[Array, " n"]
    whole: Float[Array, " n"]


class Sums(eqx.Module):
    """Weighted sums over `Rows`. The columns are the controls and then the dummies."""

    kernel: Kernel
    weights: Moments
    rest: Moments
    whole: Float[Array, ""]
    columns: Float[Array, "cells TERMS columns"]
    gram: Float[Array, "columns columns"]
    preconditioner: Preconditioner


class Pulls(NamedTuple):
    """Some gradients' derivatives in the `Sums`, when the linear part follows those.

    Attributes:
        multipliers: combine the normal equations into one whose change is the gradient's.
    """

    weights: Float[Array, "cells TERMS m"]
    rest: Float[Array, "cells TERMS m"]
    whole: Float[Array, " m"]
    multipliers: Float[Array, "columns m"]
    converged: Bool[Array, " m"]


class _Set(NamedTuple):
    """One set of effects. A row's ``dummy`` is one, or else the variable that has a slope."""

    codes: Array
    size: int
    dummy: Array


class Condensed:
    """For derivatives in each of the ``rows``' weights, times its ``scale``."""

    def __init__(self, rows: Rows, kernel: Kernel, scale: np.ndarray) -> None:
        self._rows = rows
        self._sums = _sums_of(rows, kernel)
        self._errors = _errors(rows, self._sums)
        self._scale = scale

    def influence(
        self, points: Float[np.ndarray, "m 1"], factor: float, log: bool
    ) -> np.ndarray | None:
        """On ``factor`` times the slopes at the ``points`` (rows × points).

        If the outcome is a ``log``, they are the slopes of the typical house's price. The sums
        keep fewer digits than the sales: if too few for the solver, the result is None.
        """
        scale = jax.device_put(factor * self._scale)
        found = np.empty((len(scale), len(points)))
        for start in range(0, len(points), _POINTS):
            some = points[start : start + _POINTS]
            pulls = _pulls_at(self._sums, pad(some, _POINTS), log)
            if not np.all(pulls.converged):
                return None
            part = _in_weights(self._rows, self._errors, self._sums.kernel.grid, pulls, scale)
            found[:, start : start + _POINTS] = np.asarray(part)[:, : len(some)]
        return found


def condenses(kernel: Kernel, controls: int, effects: FixedEffects) -> bool:
    """Whether the `Sums` are few enough to be worth having."""
    columns = controls + sum(effects.sizes)
    (cells,) = kernel.grid.cells
    most = min(_MOST_NUMBERS, _NUMBERS_PER_SALE * len(effects.codes[0]))
    return cells <= _MOST_CELLS and columns * (columns + TERMS * cells) <= most


@compiled
def _sums_of(rows: Rows, kernel: Kernel) -> Sums:
    """In one pass for the controls, and one for each set of effects."""
    z, x, effects, w, rest, whole = rows
    grid = kernel.grid
    values = jnp.column_stack([jnp.ones_like(w), rest, x]) * w[:, None]
    moments = grid.moments(z, values)
    columns = [moments[..., 2:]]
    dummies = [jnp.ones_like(w)] * effects.intercepts + list(effects.slopes)
    sets = list(map(_Set, effects.codes, effects.sizes, dummies))
    for codes, size, dummy in sets:
        by_level = grid.moments(z, (w * dummy)[:, None], codes.astype(jnp.int32), size)
        columns.append(by_level.reshape(size, -1, TERMS).transpose(1, 2, 0))

    def table(first: _Set, second: _Set) -> Array:
        empty = jnp.zeros((first.size, second.size))
        return empty.at[first.codes, second.codes].add(w * first.dummy * second.dummy)

    weighted = values[:, 2:]
    mixed = jax.vmap(effects.totals, in_axes=1)(weighted)
    tables = jnp.block([[table(first, second) for second in sets] for first in sets])
    gram = jnp.block([[weighted.T @ x, mixed], [mixed.T, tables]])
    return Sums(
        kernel,
        moments[..., :1],
        moments[..., 1:2],
        w @ whole,
        jnp.concatenate(columns, axis=2),
        gram,
        Preconditioner.of(x, w, effects),
    )


@compiled_for("log")
def _pulls_at(sums: Sums, points: Float[Array, "m 1"], log: bool) -> Pulls:
    kernel = sums.kernel
    grid = kernel.grid

    def slopes_at_points(weights: Moments, rest: Moments, whole: Array) -> Array:
        levels, slopes = MomentSmoother(kernel, weights).at_nodes(rest)
        values = grid.interpolate(slopes).at(points)[:, 0, 0]
        if not log:
            return values
        typical = (whole - jnp.vdot(grid.to_nodes(weights), levels)) / weights[:, 0].sum()
        return values * jnp.exp(grid.interpolate(levels).at(points)[:, 0] + typical)

    direct = jax.vjp(slopes_at_points, sums.weights, sums.rest, sums.whole)[1]
    with_rest = jax.grad(functools.partial(_smoothed_product, kernel), (0, 1))
    with_columns = jax.linearize(lambda moments: _product_rows(sums, moments), sums.rest)[1]

    def combined(values: Array) -> Moments:
        return (sums.columns @ values)[..., None]

    def by_column(moments: Moments) -> Array:
        return jnp.tensordot(moments[..., 0], sums.columns, 2)

    def normal_equations(values: Array) -> Array:
        return sums.gram @ values + by_column(with_columns(combined(values)))

    def of_one(unit: Array) -> Pulls:
        weights, rest, whole = direct(unit)
        multipliers: Array = jnp.zeros(1)
        converged: Array = jnp.array(True)
        if len(sums.gram) > 1:  # more than a constant, which moves no slope
            multipliers, converged = sums.preconditioner.solve(normal_equations, -by_column(rest))
            more = with_rest(sums.weights, sums.rest, combined(multipliers))
            weights, rest = weights + more[0], rest + more[1]
        return Pulls(weights[..., 0], rest[..., 0], whole, multipliers, converged)

    return jax.vmap(of_one, out_axes=-1)(jnp.eye(len(points)))


@compiled
def _errors(rows: Rows, sums: Sums) -> Float[Array, " n"]:
    """The normal equations say that each column's weighted product with these is zero."""
    smoothed = Interpolant(sums.kernel.grid, _product_rows(sums, sums.rest))
    return rows.rest + smoothed.at(rows.z)[:, 0]


@compiled
def _in_weights(rows: Rows, errors: Array, grid: Grid, pulls: Pulls, scale: Array) -> Array:
    of_controls, of_dummies = jnp.split(pulls.multipliers, [rows.controls.shape[1]])

    def of_row(row: tuple[Rows, Array, Array]) -> Array:
        (z, x, effects, _, rest, whole), error, scale = row
        direct = Interpolant(grid, pulls.weights)(z) + Interpolant(grid, pulls.rest)(z) * rest
        dummies = jax.tree.map(lambda a: a[None], effects).spread(of_dummies)[0]
        return scale * (direct + pulls.whole * whole + (x @ of_controls + dummies) * error)

    return each_row(of_row, (rows, errors, scale), _ROWS)


def _product_rows(sums: Sums, left: Moments) -> Moments:
    """`_smoothed_product` with any other column is that column's moments times these."""
    return jax.grad(_smoothed_product, 3)(sums.kernel, sums.weights, left, sums.rest)


def _smoothed_product(kernel: Kernel, weights: Moments, left: Moments, right: Moments) -> Array:
    """What `robinson`'s normal equations add to the weighted product of two columns.

    They take the product of the columns' residuals from the smoother, plus that of their means.
    """
    smoother = MomentSmoother(kernel, weights)
    left_level = smoother.at_nodes(left)[0]
    right_level = smoother.at_nodes(right)[0]
    means = left[:, 0].sum() * right[:, 0].sum() / weights[:, 0].sum()
    weights, left, right = map(kernel.grid.to_nodes, (weights, left, right))
    smooth = weights * left_level * right_level - left * right_level - right * left_level
    return smooth.sum() + means
