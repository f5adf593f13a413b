"""Work on every market. Many small ones go a group at a time, in one call of a program."""

import collections
import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from hedojax.generics import Item, Result
from hedojax.runtime.compiling import repeated
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import on_host

_GROUP = 16
_MOST_ROWS = 2**13  # in a market that gains from being in a group


def for_markets(function: Callable[[Item], Result], markets: Sequence[Item]) -> list[Result]:
    """`concurrently`, with programs that are compiled for all the markets' rows together."""
    with repeated(len(markets)):
        return list(concurrently(function, markets))


def groups_of(sizes: Sequence[tuple[int, ...]]) -> list[list[int]]:
    """The numbers of markets that could go `together`. ``sizes`` holds their arrays' lengths."""
    alike = collections.defaultdict(list)
    for m, own in enumerate(sizes):
        alike[own].append(m)
    groups = []
    for own, markets in alike.items():
        grouped = max(own) <= _MOST_ROWS and len(markets) > _GROUP
        count = math.ceil(len(markets) / _GROUP) if grouped else len(markets)
        groups += [group.tolist() for group in np.array_split(markets, count)]
    return sorted(groups)  # so that an error is that of an early market


def for_groups(
    function: Callable[[list[int]], Sequence[Result]], sizes: Sequence[tuple[int, ...]]
) -> list[Result]:
    """Each market's result, from a ``function`` of each of the `groups_of` these sizes."""
    groups = groups_of(sizes)
    found: dict[int, Result] = {}
    with repeated(len(sizes)):
        for group, results in zip(groups, concurrently(function, groups), strict=True):
            found |= dict(zip(group, results, strict=True))
    return [found[m] for m in range(len(sizes))]


def together(
    function: Callable[..., Result], each: Sequence[tuple[PyTree, ...]], *shared: PyTree
) -> list[Result]:
    """A compiled ``function`` of ``each`` market's arguments and then the ``shared`` ones.

    The markets are a group from `for_groups`. The results hold NumPy arrays.
    """
    if len(each) == 1 or len(of_one_shape(each)) > 1:
        return [on_host(function(*arguments, *shared)) for arguments in each]
    leaves, structure = jax.tree.flatten(on_host(mapped(function)(as_group(each), shared)))
    return [jax.tree.unflatten(structure, [a[m, ...] for a in leaves]) for m in range(len(each))]


def of_one_shape(trees: Sequence[PyTree]) -> list[list[int]]:
    """The numbers of the trees, in sets that can be `stacked`."""
    alike = collections.defaultdict(list)
    for number, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        alike[structure, tuple(map(np.shape, leaves))].append(number)
    return list(alike.values())


def stacked(trees: Sequence[Item]) -> Item:
    """One tree, whose arrays have a new first axis."""
    return jax.tree.map(lambda *each: np.stack(each), *trees)


def as_group(trees: Sequence[Item]) -> Item:
    """The trees `stacked`, with copies of the first to fill the places of a whole group."""
    return stacked([*trees, *[trees[0]] * (_GROUP - len(trees))])


@functools.cache
def mapped(function: Callable[..., Result]) -> Callable[[PyTree, PyTree], Result]:
    """``function`` compiled for a group's stacked arguments, and then the shared ones."""

    @jax.jit
    def mapped(group: PyTree, shared: PyTree) -> Result:
        # On a CPU this loop is faster than `jax.vmap`.
        return jax.lax.map(lambda arguments: function(*arguments, *shared), group)

    return mapped
