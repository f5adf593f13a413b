"""Sums over rows, written the way XLA runs them fastest."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from hedojax.core.arrays import Array

Tree = TypeVar("Tree")
Rows = TypeVar("Rows")

CHUNK = 4096  # rows at a time: a chunk's temporaries stay in cache
ROWS = "rows"  # the mesh axis that rows are split over, under `jax.shard_map`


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


def take(table: Array, index: Int[Array, "..."]) -> jax.Array:
    """Rows of ``table``, for indices known to be in range."""
    rows = jnp.asarray(table).at[index]
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(numerator: Array, denominator: Array) -> jax.Array:
    """A ratio that is zero, with a finite derivative, where the denominator is zero."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def even_chunk(n: int, chunk: int) -> int:
    """A size near ``chunk`` that divides n, if there is one: a remainder forces a copy."""
    sizes = (
        *range(chunk, chunk // 2, -1),
        *range(chunk, 4 * chunk),
        *range(chunk // 2, chunk // 8, -1),
    )
    return next((size for size in sizes if n % size == 0), chunk)


def fold(
    function: Callable[[Tree, Rows], Tree], state: Tree, rows: Rows, chunk: int = CHUNK
) -> Tree:
    """Update ``state`` with each chunk of ``rows``, a tree of arrays with rows first."""
    n = jax.tree.leaves(rows)[0].shape[0]
    if n <= chunk:
        return function(state, rows)
    chunk = even_chunk(n, chunk)
    whole = n - n % chunk
    if whole < n:
        state = function(state, jax.tree.map(lambda a: a[whole:], rows))
    chunks = jax.tree.map(lambda a: a[:whole].reshape(n // chunk, chunk, *a.shape[1:]), rows)
    return jax.lax.scan(lambda state, part: (function(state, part), None), state, chunks)[0]


def accumulate(function: Callable[[Rows], Tree], rows: Rows, chunk: int = CHUNK) -> Tree:
    """Add up ``function`` over chunks of ``rows``, and `across` devices."""
    n = jax.tree.leaves(rows)[0].shape[0]
    if n <= chunk:
        return across(function(rows))
    chunk = even_chunk(n, chunk)

    def zero(like: Array) -> Array:
        return on_each_device(jnp.zeros(like.shape, like.dtype), like)

    traced = jax.jit(function)  # once, for its result's types and for the loop
    zeros = jax.tree.map(zero, traced(jax.tree.map(lambda a: a[:chunk], rows)))
    return across(
        fold(lambda sums, part: jax.tree.map(jnp.add, sums, traced(part)), zeros, rows, chunk)
    )
