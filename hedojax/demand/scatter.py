"""Markets as the clusters. If they share an intercept but not their tastes, they are the sample."""

from dataclasses import dataclass

import numpy as np

from hedojax.core import Status
from hedojax.demand.covariance import Sandwich
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.markets.bounding import Lines
from hedojax.demand.problem import Problem
from hedojax.inference.ratio import SlopeLimits, SlopeRatio
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import on_host

FEWEST_DIFFERENCES = 3  # as among four markets with one intercept
_MOST_LEFT_OUT = 20  # with more markets, one step from the estimates is as good as a refit


@dataclass(frozen=True)
class MarketScatter:
    """How the estimates depend on which markets there are.

    Attributes:
        lines: through the markets' means.
        refits: the solution without each market; empty if there are many.
    """

    problem: Problem
    lines: Lines
    refits: list[Solution]

    @classmethod
    def of(
        cls,
        problem: Problem,
        estimator: Estimator,
        solution: Solution,
        options: Options,
        lines: Lines,
    ) -> "MarketScatter":
        """Leave out one market at a time. Its first stage goes with it, as no other uses that."""

        def without(m: int) -> Solution:
            weights = problem.weights.copy()
            weights[np.flatnonzero(problem.markets.codes == m)] = 0
            if estimator.kind.shards:
                return estimator.estimate(problem.reweighted(weights), options)
            return on_host(estimator.solved(problem.buyers, weights, solution))

        left_out = range(len(lines.z) if len(lines.z) <= _MOST_LEFT_OUT else 0)
        # Devices that share the rows must all make the same refit at the same time.
        threads = 1 if options.placement.devices else 4
        return cls(problem, lines, list(concurrently(without, left_out, most=threads)))

    @property
    def df(self) -> int:
        """Student's degrees of freedom: the markets, less their intercepts and controls."""
        return self.lines.df + 1

    @property
    def unbounded(self) -> bool:
        """Whether the slope would have no lower limit but for one market."""
        return any(refit.status == Status.NO_MAXIMUM for refit in self.refits)

    def deviations(self, sandwich: Sandwich) -> np.ndarray:
        """Return a square root (parameters × markets) of the estimates' covariance."""
        size = len(sandwich.bread)
        count = len(self.lines.z)
        share = 1 - 1 / count
        if self.refits and all(refit.status == Status.OK for refit in self.refits):
            estimates = np.array([refit.parameters.flat()[:size] for refit in self.refits])
            # A term that only one market determines has no scatter to show.
            shared = np.all([refit.free.flat()[:size] for refit in self.refits], axis=0)
            return np.sqrt(share) * ((estimates - estimates.mean(axis=0)) * shared).T
        scores = sandwich.equations.scores().totals(self.problem.markets.codes, count).toarray()
        return sandwich.bread @ self.problem.pool(scores).T / np.sqrt(share)


def slope_limits(
    slope: float, error: float, df: int | None, margin: float, scatter: MarketScatter | None
) -> SlopeLimits:
    """Return the interval of a slope that lies this ``margin`` below mean P″."""
    if scatter is None:
        return SlopeLimits(slope, error, df, margin)
    return SlopeLimits(slope, error, df, margin, scatter.lines.across, not scatter.unbounded)


def unseen_errors(
    sandwich: Sandwich,
    covariance: np.ndarray,
    ratio: SlopeRatio | None,
    scatter: MarketScatter | None,
) -> np.ndarray:
    """Return a square root of what the parameters' ``covariance`` by rows falls short by.

    A few markets can agree by chance, so their scatter never narrows an error.
    """
    if ratio:  # the other parameters follow the slope
        return sandwich.bread[:, :1] * np.sqrt(max(ratio.variance - covariance[0, 0], 0))
    if scatter is None:
        return np.zeros((len(covariance), 0))
    deviations = scatter.deviations(sandwich)
    squares = np.maximum((deviations**2).sum(axis=1), np.finfo(float).tiny)
    return deviations * np.sqrt(np.fmax(squares - np.diag(covariance), 0) / squares)[:, None]
