"""Small solvers shared by the estimators."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from hedojax.core.arrays import Array
from hedojax.core.sums import divide

_PANEL = 32  # columns at a time, when there are many


def independent_columns(
    gram: Float[Array, "k k"], raw: Float[Array, " k"], rows: type | None = None
) -> Bool[Array, " k"]:
    """Which columns add something to those before them.

    ``gram`` holds cross-products after means or fixed effects are removed, and ``raw`` each
    column's sum of squares beforehand, which tells real variation from rounding error.
    ``rows`` is the dtype that the rows had, if it was narrower.
    """
    if not raw.size:
        return jnp.zeros(0, bool)
    gram, raw = jax.lax.stop_gradient((gram, raw))
    eps = float(jnp.finfo(rows or gram.dtype).eps)
    floor = max(1e-12, 100 * eps) * jnp.diag(gram) + max(1e-20, (20 * eps) ** 2) * raw
    if raw.size == 1:  # as for one slope; a loop is slow to compile
        return jnp.diag(gram) > floor
    # Nearly dependent columns magnify rounding in later pivots. A twin with a slightly larger
    # diagonal shows by how much, so a column is kept only if its pivot is alike in both.
    nudge = max(1e-13, 30 * float(jnp.finfo(gram.dtype).eps))
    twins = jnp.stack([gram, gram + nudge * jnp.diag(jnp.diag(gram))])
    k = raw.size
    if k <= 2 * _PANEL:
        return _eliminated(twins, floor, 0)[0]

    def panel(left: jax.Array, start: jax.Array) -> tuple[jax.Array, Array]:
        """Most of the work is then one matrix product, and not a pass for each column."""
        rows = jax.lax.dynamic_slice_in_dim(left, start, _PANEL, axis=1)
        floors = jax.lax.dynamic_slice_in_dim(padded, start, _PANEL)
        keep, columns, multipliers = _eliminated(rows, floors, start)
        return left - jnp.einsum("jta,jtb->tab", columns, multipliers), keep

    padded = jnp.pad(floor, (0, -k % _PANEL))
    square = jnp.pad(twins, [(0, 0), (0, -k % _PANEL), (0, -k % _PANEL)])
    return jax.lax.scan(panel, square, jnp.arange(0, k, _PANEL))[1].ravel()[:k]


def _eliminated(rows: Array, floor: Array, start: Array | int) -> tuple[Array, Array, Array]:
    """Take Gauss's steps on some rows of both twins, from the diagonal at ``start``.

    It returns which were kept, and each one's row at its turn, before and after its division.
    """
    count = rows.shape[1]

    def step(left: jax.Array, j: jax.Array) -> tuple[jax.Array, tuple[Array, Array, Array]]:
        pivots = left[:, j, start + j]
        keep = (pivots[0] > floor[j]) & (pivots[1] < 2 * pivots[0])
        column = jnp.where(keep, left[:, j], 0)
        multipliers = divide(column, column[:, start + j, None])
        own = jax.lax.dynamic_slice_in_dim(column, start, count, axis=1)
        return left - own[:, :, None] * multipliers[:, None], (keep, column, multipliers)

    return jax.lax.scan(step, jnp.asarray(rows), jnp.arange(count))[1]


def masked_inverse(matrix: Float[Array, "k k"], kept: Bool[Array, " k"]) -> Float[Array, "k k"]:
    """Inverse of the ``kept`` block, zero elsewhere. Scaled first, so that units never matter."""
    both = kept[:, None] & kept[None, :]
    if kept.size == 1:
        return jnp.where(both, 1 / jnp.where(both, matrix, 1), 0)
    size = jax.lax.stop_gradient(jnp.where(kept, jnp.abs(jnp.diag(matrix)), 1))
    scale = jnp.outer(size**-0.5, size**-0.5)
    unit = jnp.where(both, matrix * scale, jnp.eye(kept.size, dtype=matrix.dtype))
    return jnp.where(both, jnp.linalg.inv(unit) * scale, 0)


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    error: Array  # the residual's squared, preconditioned norm
    steps: Array


def conjugate_gradient(
    operator: Callable[[Array], Array],
    right: Array,
    precondition: Callable[[Array], Array],
    size: Array | None,
    max_steps: int,
) -> tuple[Array, Array]:
    """Solve a consistent, positive semi-definite system; also say whether it converged.

    ``size`` is the squared, preconditioned norm of ``right`` before any cancellation, if that
    is known. Stopping relative to it keeps the search out of the null space when ``right`` is only
    rounding error.
    """
    first = precondition(right)
    size = jnp.vdot(right, first) if size is None else size
    goal = float(jnp.finfo(right.dtype).eps) ** 1.5 * size

    def unfinished(state: _Search) -> Array:
        return (state.error > goal) & (state.steps < max_steps)

    def step(state: _Search) -> _Search:
        image = operator(state.direction)
        length = divide(state.error, jnp.vdot(state.direction, image))
        residual = state.residual - length * image
        descent = precondition(residual)
        error = jnp.vdot(residual, descent)
        direction = descent + error / state.error * state.direction
        solution = state.solution + length * state.direction
        return _Search(solution, residual, direction, error, state.steps + 1)

    no_steps = jnp.zeros((), jnp.int32)
    start = _Search(jnp.zeros_like(right), right, first, jnp.vdot(right, first), no_steps)
    end = jax.lax.while_loop(unfinished, step, start)
    return end.solution, end.error <= goal
