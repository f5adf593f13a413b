"""Covariances of statistics through both stages: each sale moves them through the prices."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hedojax.inference.joint import JointDependence
from hedojax.inference.scores import Scores
from hedojax.prices.market import Derivatives, Piece
from hedojax.runtime.parallel import concurrently


class Influence(NamedTuple):
    """How the data move one statistic, to first order.

    Attributes:
        buyers: each buyer's own share of its error.
        gradient, curvature: its derivatives in the P′ and P″ of each row that was priced.
        auxiliary: its derivatives in any other estimates.
    """

    buyers: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    auxiliary: np.ndarray = np.zeros(0)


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

    def covariance(self, influences: Sequence[Influence]) -> np.ndarray:
        """Of the statistics, before any small-sample correction."""
        buyers = Scores.dense(np.transpose([one.buyers for one in influences]))
        moves = np.array([one.auxiliary for one in influences])
        auxiliary = moves @ self.auxiliary @ moves.T
        if not self.pieces:
            return self.dependence.among_buyers.meat(buyers) + auxiliary

        def of_sales(piece: Piece) -> np.ndarray:
            at = piece.rows
            return piece.influence(Derivatives(i.gradient[at], i.curvature[at]) for i in influences)

        sales = np.concatenate(list(concurrently(of_sales, self.pieces)), axis=1)
        return self.dependence.meat(buyers, Scores.dense(sales.T)) + auxiliary
