"""Covariances of statistics through both stages: each sale moves them through the prices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from hedojax.inference.joint import JointDependence
from hedojax.inference.scores import Scores
from hedojax.prices.market import Derivatives, Piece, influences
from hedojax.runtime.markets import for_groups


class Influence(NamedTuple):
    """How the data move one statistic, to first order.

    Attributes:
        buyers: each buyer's own share of its error.
        gradient, curvature: its derivatives in the P′ and P″ of each row that was priced.
        auxiliary: its derivatives in any other estimates.
        rest: its derivatives in the rest of each house's log price, if it depends on that.
    """

    buyers: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    auxiliary: np.ndarray = np.zeros(0)
    rest: np.ndarray | None = None

    def cotangent(self, rows: np.ndarray) -> Derivatives:
        """What `Piece.influence` takes, for a piece that has these ``rows``."""
        rest = None if self.rest is None else self.rest[rows]
        return Derivatives(self.gradient[rows], self.curvature[rows], rest)


class MarketErrors(NamedTuple):
    """Covariances (markets × markets): through both stages, and from the sales alone."""

    both: np.ndarray
    first_stage: np.ndarray


@dataclass(frozen=True)
class TwoStageErrors:
    """The sources of error that a fit counts.

    Attributes:
        dependence: its sales are those of the pieces' fits, in order.
        pieces: empty if the price function is taken as exact.
        auxiliary: covariance of other estimates, taken as independent of both stages.
    """

    dependence: JointDependence
    pieces: list[Piece]
    auxiliary: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def describe(self) -> str:
        """One line for a summary."""
        vcov = self.dependence.vcov
        if self.dependence.sales is None:
            return f"{vcov}; the price function is taken as known"
        if not self.pieces:
            return f"{vcov}; second stage only, without the first stage's error"
        return f"{vcov}; both stages. {self.dependence.describe()}"

    def with_prices_exact(self) -> "TwoStageErrors":
        return replace(self, pieces=[])

    def covariance(self, statistics: Sequence[Influence]) -> np.ndarray:
        """Of the statistics, before any small-sample correction."""
        buyers = Scores.dense(np.transpose([one.buyers for one in statistics]))
        moves = np.array([one.auxiliary for one in statistics])
        auxiliary = moves @ self.auxiliary @ moves.T
        return self.meat(buyers, self.of_sales(statistics)) + auxiliary

    def of_sales(self, statistics: Sequence[Influence]) -> Scores:
        """Each sale's share of the statistics' errors."""

        def cotangents(piece: Piece) -> list[Derivatives]:
            return [one.cotangent(piece.rows) for one in statistics]

        none = np.zeros((len(statistics), 0))
        return Scores.dense(np.hstack([none, *_through_sales(self.pieces, cotangents)]).T)

    def by_market(self, influence: Influence, market: np.ndarray, count: int) -> MarketErrors:
        """Of the parts of one statistic that each of ``count`` markets' buyers supply.

        ``market`` is each buyer's, or −1 to leave her out.
        """
        column = np.maximum(market, 0)[:, None]
        own = np.where(market >= 0, influence.buyers, 0)[:, None]
        buyers = Scores.grouped(own[:, :0], own, column, count)
        if not self.pieces:
            return MarketErrors(self.dependence.among_buyers.meat(buyers), np.zeros((count, count)))

        def present(piece: Piece) -> np.ndarray:
            return np.flatnonzero(np.bincount(market[piece.rows] + 1)[1:])

        def cotangents(piece: Piece) -> list[Derivatives]:
            whole = influence.cotangent(piece.rows)
            return [_masked(whole, market[piece.rows] == m) for m in present(piece)]

        # Each sale has a value for each market that its price function's buyers are in.
        columns = [present(piece) for piece in self.pieces]
        sold = [len(piece.fit.rows) for piece in self.pieces]
        wanted = [piece for piece, own in zip(self.pieces, columns, strict=True) if own.size]
        values = [part.T.ravel() for part in _through_sales(wanted, cotangents)]
        sales = Scores.ragged(
            np.zeros((sum(sold), 0)),
            np.concatenate([np.zeros(0), *values]),
            np.concatenate(list(map(np.tile, columns, sold))),
            np.repeat([own.size for own in columns], sold),
            count,
        )
        first_stage = self.dependence.meat_of_sales(sales)
        if not own.any():
            return MarketErrors(first_stage, first_stage)
        return MarketErrors(self.dependence.meat(buyers, sales), first_stage)

    def meat(self, buyers: Scores, sales: Scores) -> np.ndarray:
        """Covariance of the scores' sums. The sales count only if their error does."""
        if not self.pieces:
            return self.dependence.among_buyers.meat(buyers)
        return self.dependence.meat(buyers, sales)


def _through_sales(
    pieces: list[Piece], cotangents: Callable[[Piece], list[Derivatives]]
) -> list[np.ndarray]:
    """`Piece.influence` of each piece's ``cotangents``."""

    def of_group(group: list[int]) -> list[np.ndarray]:
        some = [pieces[m] for m in group]
        return influences(some, list(map(cotangents, some)))

    return for_groups(of_group, [piece.sizes for piece in pieces])


def _masked(cotangent: Derivatives, keep: np.ndarray) -> Derivatives:
    return cotangent if keep.all() else jax.tree.map(lambda a: (a.T * keep).T, cotangent)
