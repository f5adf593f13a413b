"""Work on every market. Those of one shape are stacked, and go through a program in one call."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from hedojax.core.arrays import Array
from hedojax.core.sums import on_cpu
from hedojax.generics import Item, Result
from hedojax.runtime import compiling
from hedojax.runtime.parallel import concurrently, cores
from hedojax.runtime.placement import on_host

_PLACES = 16  # in a small job's stack, so that its program does not depend on the number of markets
_LARGEST = 2**16  # rows in a market; with more, copying it costs more than a call of its own
_ROWS = (2**14, 2**20)  # in a stack: too few to be worth a thread, and the most


class Stack(NamedTuple):
    """Some markets whose arrays have the same shapes.

    Attributes:
        numbers: the markets' positions among all of them.
        places: the length of the axis that stacking adds, which may have room to spare. None for a
            market that goes alone, whose arrays stay as they are.
    """

    numbers: list[int]
    places: int | None = None

    def of(self, trees: Sequence[Item]) -> Item:
        """Return one tree from a tree for each of its markets. Spare places copy the first."""
        if self.places is None:
            return trees[0]
        return stacked([*trees, *[trees[0]] * (self.places - len(trees))])

    def split(self, tree: Item) -> list[Item]:
        """Return a tree of NumPy arrays for each of its markets: the reverse of `of`."""
        if self.places is None:
            return [on_host(tree)]
        leaves, structure = jax.tree.flatten(on_host(tree))
        places = range(len(self.numbers))
        return [jax.tree.unflatten(structure, [a[m, ...] for a in leaves]) for m in places]

    def map(self, function: Callable[..., Result], each: tuple, *shared: PyTree) -> Result:
        """Return a compiled ``function`` of ``each`` market's arguments and the ``shared`` ones.

        Those of each market are stacked, and so is the result. Call it inside `repeated`, for the
        number of markets in the whole job.
        """
        if self.places is None:
            return function(*each, *shared)
        of_one = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in jax.tree.leaves(each)]
        return _over_markets(function, compiling.is_small(of_one))(len(self.numbers), each, shared)


def stacks_of(trees: Sequence[PyTree]) -> list[Stack]:
    """Return the markets in stacks, given a tree of each one's arrays."""
    sets = [(alike, _longest_axis(trees[alike[0]])) for alike in of_one_shape(trees)]
    total = sum(len(alike) * rows for alike, rows in sets)
    most_rows = np.clip(total // cores(), *_ROWS)  # so that each core has one
    stacks = []
    for alike, rows in sets:
        if len(alike) == 1 or rows > _LARGEST:
            stacks += [Stack([m]) for m in alike]
            continue
        pieces = np.array_split(alike, min(math.ceil(len(alike) * rows / most_rows), len(alike)))
        places = max(len(pieces[0]), min(_PLACES, compiling.SMALL // rows))
        stacks += [Stack(piece.tolist(), places) for piece in pieces]
    return sorted(stacks)  # so that an error is that of an early market


def for_markets(function: Callable[[Item], Result], markets: Sequence[Item]) -> list[Result]:
    """Run `concurrently`, with programs that are compiled for all the markets' rows together."""
    with compiling.repeated(len(markets)):
        return list(concurrently(function, markets))


def in_order(stacks: Sequence[Stack], results: Sequence[Sequence[Result]]) -> list[Result]:
    """Return each market's result, from a list of results for each stack."""
    found: dict[int, Result] = {}
    for stack, own in zip(stacks, results, strict=True):
        found |= dict(zip(stack.numbers, own, strict=True))
    return [found[m] for m in range(len(found))]


def of_one_shape(trees: Sequence[PyTree]) -> list[list[int]]:
    """Return the numbers of the trees, in sets that can be `stacked`."""
    alike = collections.defaultdict(list)
    for number, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        alike[structure, tuple(map(np.shape, leaves))].append(number)
    return list(alike.values())


def stacked(trees: Sequence[Item]) -> Item:
    """Return one tree, whose arrays have a new first axis."""
    return jax.tree.map(lambda *each: np.stack(each), *trees)


def _longest_axis(tree: PyTree) -> int:
    return max(max(np.shape(leaf), default=1) for leaf in jax.tree.leaves(tree))


@functools.cache
def _over_markets(function: Callable[..., Result], small: bool) -> Callable[..., Result]:
    def over_markets(count: Array, each: tuple, shared: tuple) -> Result:
        def of_market(m: Array | int) -> Result:
            return function(*jax.tree.map(lambda a: a[m], each), *shared)

        def fill(m: Array, results: Result) -> Result:
            return jax.tree.map(lambda whole, own: whole.at[m].set(own), results, of_market(m))

        places = len(jax.tree.leaves(each)[0])
        if not on_cpu():  # an accelerator launches each step of a loop from the host
            return jax.vmap(of_market)(jnp.arange(places))
        shapes = jax.eval_shape(of_market, 0)
        empty = jax.tree.map(lambda a: jnp.zeros((places, *a.shape), a.dtype), shapes)
        return jax.lax.fori_loop(0, count, fill, empty)

    return compiling.program(over_markets, small)
