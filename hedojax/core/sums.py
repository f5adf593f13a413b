"""Sums over rows, written the way XLA runs them fastest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

CHUNK = 4096  # rows at a time: a chunk's temporaries stay in cache


def group_totals(
    values: Float[Array, "n *shape"], group: Int[Array, " n"], size: int
) -> Float[Array, "size *shape"]:
    """Sum rows within each of ``size`` groups."""
    if size == 1:
        return values.sum(axis=0, keepdims=True)
    return jax.ops.segment_sum(values, group, size, mode="promise_in_bounds")


def take(table: Array, index: Int[Array, "..."]) -> Array:
    """Rows of ``table``, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def divide(numerator: Array, denominator: Array) -> Array:
    """A ratio that is zero, with a finite derivative, where the denominator is zero."""
    empty = denominator == 0
    return jnp.where(empty, 0, numerator / jnp.where(empty, 1, denominator))


def fold(function: Callable[[Any, Any], Any], total: Any, rows: Any, chunk: int = CHUNK) -> Any:
    """Update ``total`` with each chunk of ``rows``, a tree of arrays with rows first."""
    n = jax.tree.leaves(rows)[0].shape[0]
    if n <= chunk:
        return function(total, rows)
    whole = n - n % chunk
    if whole < n:
        total = function(total, jax.tree.map(lambda a: a[whole:], rows))
    chunks = jax.tree.map(lambda a: a[:whole].reshape(n // chunk, chunk, *a.shape[1:]), rows)
    return jax.lax.scan(lambda total, part: (function(total, part), None), total, chunks)[0]


def accumulate(function: Callable[[Any], Any], rows: Any, chunk: int = CHUNK) -> Any:
    """Add up ``function`` over chunks of ``rows``."""
    if jax.tree.leaves(rows)[0].shape[0] <= chunk:
        return function(rows)
    shapes = jax.eval_shape(lambda rows: function(jax.tree.map(lambda a: a[:chunk], rows)), rows)
    zero = jax.tree.map(jnp.zeros_like, shapes)
    return fold(lambda total, part: jax.tree.map(jnp.add, total, function(part)), zero, rows, chunk)
