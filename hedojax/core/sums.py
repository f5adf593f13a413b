"""Sums over rows, written the way XLA runs them fastest."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.generics import Rows, Tree

CHUNK = 4096  # rows at a time: a chunk's temporaries stay in cache
_FEW_CHUNKS = 8
_WIDER = 256  # times as much at once on an accelerator
ROWS = "rows"  # the mesh axis that rows are split over, under `jax.shard_map`


def on_cpu() -> bool:
    """Whether programs are for a CPU, and not an accelerator."""
    return jax.default_backend() == "cpu"


def at_once(count: int) -> int:
    """Return how many items a loop should take at a time, given the ``count`` that suits a CPU.

    An accelerator has no cache to stay within, and launches each step of a loop from the host.
    """
    return count if on_cpu() else count * _WIDER


def across(value: Tree, combine: Callable[[Array, str], Array] = jax.lax.psum) -> Tree:
    """Finish a reduction over rows: combine the devices' parts, if rows are split over any."""
    return jax.tree.map(lambda a: combine(a, ROWS) if _split(a) else a, value)


def on_each_device(value: Tree, like: Array) -> Tree:
    """A shared value as each device's own copy, if ``like`` is split."""
    if not _split(like):
        return value
    return jax.tree.map(lambda a: a if _split(a) else jax.lax.pcast(a, ROWS, to="varying"), value)


def _split(array: Array) -> bool:
    """Whether ``array`` differs between devices. Only here is this unstable JAX API read."""
    return ROWS in jax.typeof(array).manual_axis_type.varying


def total(values: Float[Array, "... n"], weights: Float[Array, " n"]) -> Array:
    """Σ weight × value over the last axis, in the weights' precision."""
    return across(values.astype(weights.dtype) @ weights)


def group_totals(
    values: Float[Array, "n *shape"], group: Int[Array, " n"], size: int
) -> Float[Array, "size *shape"]:
    """Sum rows within each of ``size`` groups."""
    if size == 1:
        return values.sum(axis=0, keepdims=True)
    return jax.ops.segment_sum(values, group, size, mode="promise_in_bounds")


def add_by_group(
    totals: Float[Array, "size *shape"], values: Float[Array, "n *shape"], group: Int[Array, " n"]
) -> Float[Array, "size *shape"]:
    """``totals`` plus the `group_totals`, in time that does not grow with the groups."""
    if len(totals) == 1:
        return totals + values.sum(axis=0, keepdims=True)
    rows = jnp.asarray(totals).at[group]
    return rows.add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def take(table: Array, index: Int[Array, "..."]) -> jax.Array:
    """Rows of ``table``, for indices known to be in range."""
    rows = jnp.asarray(table).at[index]
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(numerator: Array, denominator: Array) -> jax.Array:
    """A ratio that is zero, with a finite derivative, where the denominator is zero."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def fold(
    function: Callable[[Tree, Rows], Tree],
    state: Tree,
    rows: Rows,
    chunk: int = CHUNK,
    axis: int = 0,
) -> Tree:
    """Update ``state`` with each chunk of ``rows``, a tree of arrays with rows on that ``axis``."""
    n = jax.tree.leaves(rows)[0].shape[axis]
    chunk = _chunk_for(rows, n, chunk)
    if chunk == n:
        return function(state, rows)
    whole = n - n % chunk
    if whole < n:
        state = function(state, _part(rows, whole, n - whole, axis))
    if axis:
        return jax.lax.fori_loop(
            0,
            n // chunk,
            lambda i, sums: function(sums, _part(rows, i * chunk, chunk, axis)),
            state,
        )
    chunks = jax.tree.map(lambda a: a[:whole].reshape(n // chunk, chunk, *a.shape[1:]), rows)
    return jax.lax.scan(lambda state, part: (function(state, part), None), state, chunks)[0]


def accumulate(
    function: Callable[[Rows], Tree], rows: Rows, chunk: int = CHUNK, axis: int = 0
) -> Tree:
    """Add up ``function`` over chunks of ``rows``, and `across` devices."""
    n = jax.tree.leaves(rows)[0].shape[axis]
    size = _chunk_for(rows, n, chunk)
    if size == n:
        return across(function(rows))

    def zero(like: Array) -> Array:
        return on_each_device(jnp.zeros(like.shape, like.dtype), like)

    def add(sums: Tree, part: Rows) -> Tree:
        return jax.tree.map(jnp.add, sums, traced(part))

    traced = jax.jit(function)  # once, for its result's types and for the loop
    zeros = jax.tree.map(zero, traced(_part(rows, 0, size, axis)))
    return across(fold(add, zeros, rows, chunk, axis))


def each_row(function: Callable[[Rows], Tree], rows: Rows, chunk: int = CHUNK) -> Tree:
    """`jax.vmap` over the first axis, a chunk at a time."""
    n = jax.tree.leaves(rows)[0].shape[0]
    chunk = _chunk_for(rows, n, chunk)
    if chunk == n:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=chunk)


def _chunk_for(rows: Rows, n: int, chunk: int) -> int:
    """Return how many of the n ``rows`` to take at a time, given the ``chunk`` that suits a CPU."""
    chunk = at_once(chunk)
    # A few chunks go as one, as a loop is slow to compile; but single precision needs short sums.
    single = any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(rows))
    if n <= (chunk if single else _FEW_CHUNKS * chunk):
        return n
    # A size nearby that divides n is better, as a remainder forces a copy.
    sizes = itertools.chain(
        range(chunk, chunk // 2, -1), range(chunk, 4 * chunk), range(chunk // 2, chunk // 8, -1)
    )
    return next((size for size in sizes if n % size == 0), chunk)


def _part(rows: Rows, start: Array | int, count: int, axis: int) -> Rows:
    def part(array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start, count, axis % array.ndim)

    return jax.tree.map(part, rows)
