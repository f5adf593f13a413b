"""Work on every market. Many small ones go a group at a time, in one call of a program."""

import collections
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from hedojax.runtime.compiling import repeated
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import on_host

Item = TypeVar("Item")
Result = TypeVar("Result")

_GROUP = 16
_MOST_ROWS = 2**13  # in a market that gains from being in a group


def for_markets(function: Callable[[Item], Result], markets: Sequence[Item]) -> list[Result]:
    """`concurrently`, with programs that are compiled for all the markets' rows together."""
    with repeated(len(markets)):
        return list(concurrently(function, markets))


def for_groups(
    function: Callable[[list[int]], Sequence[Result]], sizes: Sequence[tuple[int, ...]]
) -> list[Result]:
    """Each market's result, from a ``function`` of the numbers of some that could go `together`.

    ``sizes`` holds the lengths of each market's arrays.
    """
    alike = collections.defaultdict(list)
    for m, own in enumerate(sizes):
        alike[own].append(m)
    groups = []
    for own, markets in alike.items():
        grouped = max(own) <= _MOST_ROWS and len(markets) > _GROUP
        count = math.ceil(len(markets) / _GROUP) if grouped else len(markets)
        groups += [group.tolist() for group in np.array_split(markets, count)]
    groups.sort()  # so that an error is that of an early market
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
    flat = [jax.tree.flatten(arguments) for arguments in each]
    if len({_signature(*one) for one in flat}) > 1 or len(each) == 1:
        return [on_host(function(*arguments, *shared)) for arguments in each]
    places = [leaves for leaves, _ in flat]
    places += places[:1] * (_GROUP - len(places))
    stacked = jax.tree.unflatten(flat[0][1], map(np.stack, zip(*places, strict=True)))
    leaves, structure = jax.tree.flatten(on_host(_mapped(function)(stacked, shared)))
    return [jax.tree.unflatten(structure, [a[m, ...] for a in leaves]) for m in range(len(each))]


def _signature(leaves: list[np.ndarray], structure: Hashable) -> Hashable:
    return structure, tuple(map(np.shape, leaves))


@functools.cache
def _mapped(function: Callable[..., Result]) -> Callable[[PyTree, PyTree], Result]:
    @jax.jit
    def mapped(stacked: PyTree, shared: PyTree) -> Result:
        # On a CPU this loop is faster than `jax.vmap`.
        return jax.lax.map(lambda arguments: function(*arguments, *shared), stacked)

    return mapped
