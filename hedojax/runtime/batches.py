"""Several like arguments in one call. In a small market, a call costs more than its arithmetic."""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.generics import Result, Tree

_PLACES = 8
_MOST_ROWS = 2**13  # with more, filling the empty places costs more than the calls that it saves


class Batch(NamedTuple, Generic[Tree]):
    """Trees stacked on a new first axis. Only the first ``used`` places hold one.

    That number is no part of the arrays' shapes, so one compiled program serves for any.
    """

    stacked: Tree
    used: Array | int

    def map(self, function: Callable[[Tree], Result]) -> "Batch[Result]":
        """``function`` of each tree, inside a compiled program."""

        def at(i: Array | int) -> Result:
            return traced(jax.tree.map(lambda a: a[i], self.stacked))

        def fill(i: Array, results: Result) -> Result:
            return jax.tree.map(lambda each, one: each.at[i].set(one), results, at(i))

        traced = jax.jit(function)  # once, for its result's types and for the loop
        places = len(jax.tree.leaves(self.stacked)[0])
        if places == 1:
            return Batch(jax.tree.map(lambda a: a[None], at(0)), self.used)
        empty = jax.tree.map(lambda a: jnp.zeros((places, *a.shape), a.dtype), at(0))
        return Batch(jax.lax.fori_loop(0, self.used, fill, empty), self.used)

    def in_use(self) -> Tree:
        """The trees that it holds, stacked, as NumPy arrays."""
        return jax.tree.map(lambda a: np.asarray(a)[: int(self.used)], self.stacked)


def places_for(rows: int) -> int:
    """How many trees should go in a batch, for work on that many rows."""
    return _PLACES if rows <= _MOST_ROWS else 1


def batched(trees: Sequence[Tree], places: int) -> Iterator[Batch[Tree]]:
    """The trees, in batches with that many places."""

    def stack(*each: Array) -> np.ndarray:
        stacked = np.zeros((places, *np.shape(each[0])))
        stacked[: len(each)] = each
        return stacked

    for start in range(0, len(trees), places):
        some = trees[start : start + places]
        yield Batch(jax.tree.map(stack, *some), len(some))
