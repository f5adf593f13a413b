"""Households and their homes in rank order, within groups of comparable homes.

`Ranking.moves` equals `core.re_sort`. It sorts on the host, a group at a time, as XLA's sort takes
many times as long on a CPU.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hedojax.core.sorting import Moves
from hedojax.data.labels import rows_by_code
from hedojax.runtime.parallel import concurrently, cores

MOST_GROUPS = 20  # in a market
FEWEST_HOMES = 250  # in a group
_ALIKE = 1e-9  # a gap in the index that is rounding error, relative to its size
_TRACE = 1e-12  # of a group's weight: a move that only rounding in the sums made


class Steps(NamedTuple):
    """A walk up two rankings. Each step moves on in one of them, and covers a ``share`` of both."""

    earlier: np.ndarray
    later: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, earlier: np.ndarray, later: np.ndarray) -> "Steps":
        """From the weights on each side, in order. It holds positions in those."""
        ends = np.concatenate([np.cumsum(one)[:-1] / one.sum() for one in (earlier, later)])
        order = np.argsort(ends, kind="stable")
        first = np.append(0, np.cumsum(order < len(earlier) - 1))
        share = np.diff(ends[order], prepend=0, append=1)
        return cls(first, np.arange(len(first)) - first, np.where(share > _TRACE, share, 0))


@dataclass(frozen=True)
class Ranking:
    """For each group, its rows in the order of their ``households``, and of their new ``homes``."""

    households: list[np.ndarray]
    homes: list[np.ndarray]

    @classmethod
    def of(
        cls,
        levels: np.ndarray,
        new: np.ndarray,
        gradient: np.ndarray,
        weights: np.ndarray,
        markets: np.ndarray,
        index: np.ndarray | None,
    ) -> "Ranking":
        """Of the rows that have weight. Homes are comparable if they are near in the ``index``."""

        def rank_market(rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            groups = [rows] if index is None else _comparable(rows, index, levels, weights)
            ranked = [_by_taste(group, levels, gradient) for group in groups]
            return [(order, order[np.argsort(new[order], kind="stable")]) for order in ranked]

        by_market = [rows for rows in rows_by_code(markets, weights > 0) if rows.size]
        pairs = [pair for market in concurrently(rank_market, by_market) for pair in market]
        return cls([households for households, _ in pairs], [homes for _, homes in pairs])

    def moves(self, weights: np.ndarray) -> tuple[Moves, np.ndarray]:
        """The moves under these ``weights``, and how many of them each group has."""
        households = np.concatenate(self.households)
        own = weights[households]
        if own.min() == own.max():
            sizes = np.array([len(order) for order in self.households])
            return Moves(households, np.concatenate(self.homes), own), sizes

        def match(groups: np.ndarray) -> list[Moves]:
            return [_matched(self.households[g], self.homes[g], weights) for g in groups]

        batches = np.array_split(np.arange(len(self.households)), cores())
        each = [moves for batch in concurrently(match, batches) for moves in batch]
        sizes = np.array([len(moves.weight) for moves in each])
        return Moves(*map(np.concatenate, zip(*each, strict=True))), sizes


def _comparable(
    rows: np.ndarray, index: np.ndarray, levels: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """One market's rows in groups of equal weight.

    Homes that are alike count once and are never parted, so weights act as repeated rows do.
    """
    count = min(_distinct(rows, index, levels) // FEWEST_HOMES, MOST_GROUPS)
    if count < 2:
        return [rows]
    rows = rows[np.argsort(index[rows])]
    ordered = index[rows]
    ends = np.flatnonzero(np.diff(ordered, append=np.inf) > _ALIKE * np.abs(ordered).max())
    through = np.cumsum(weights[rows])[ends]
    middle = through - np.diff(through, prepend=0) / 2
    cuts = np.searchsorted(middle / through[-1], np.arange(1, count) / count + _TRACE)
    groups = np.split(rows, np.append(0, ends + 1)[cuts])
    return [group for group in groups if group.size]


def _distinct(rows: np.ndarray, index: np.ndarray, levels: np.ndarray) -> int:
    """How many homes differ in one or the other, or at least enough for the most groups."""
    enough = MOST_GROUPS * FEWEST_HOMES
    for some in (rows[: 2 * enough], rows):
        first, second = (
            values[some] / (np.abs(values[some]).max() or 1) for values in (index, levels)
        )
        count = 1 + int(np.count_nonzero(np.diff(np.sort(first + np.pi * second)) > _TRACE))
        if count >= enough:
            break
    return count


def _by_taste(rows: np.ndarray, levels: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    own = levels[rows]
    order = np.argsort(own)
    if not np.diff(own[order]).all():  # a second key takes several times as long
        order = np.lexsort((gradient[rows], own))
    return rows[order]


def _matched(households: np.ndarray, homes: np.ndarray, weights: np.ndarray) -> Moves:
    own = weights[households]
    steps = Steps.of(own, weights[homes])
    household, home, share = (values[steps.share > 0] for values in steps)
    return Moves(households[household], homes[home], share * own.sum())
