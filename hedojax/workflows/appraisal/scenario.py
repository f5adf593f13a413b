"""Mean values of a change that need no estimate of the slope, with errors through both stages."""

from typing import NamedTuple

import numpy as np

from hedojax.analysis.change import Change
from hedojax.analysis.curves import as_limit
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, held_warnings
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.report import tables
from hedojax.workflows.appraisal.assumed import GivenElasticity, GivenSlope

ALPHA = 0.05


class MeanValue(NamedTuple):
    """Each buyer's value, in money per year, and their mean with its 95% interval."""

    each: np.ndarray
    mean: float
    low: float
    high: float


class Scenario:
    """A change, as it falls on a problem's buyers. Arrays have a row for each of those.

    Attributes:
        share: each one's share of the weight; zero if her change is missing.
        old, new, gradient: (buyers × amenities).
    """

    def __init__(self, problem: Problem, errors: TwoStageErrors, change: Change) -> None:
        self.problem = problem
        self.errors = errors
        self.change = change
        self.old = change.old[problem.rows]
        self.new = change.new[problem.rows]
        self.gradient = problem.implicit.gradient[problem.rows]
        valued = problem.trimmed(problem.weights) * change.sample.keep[problem.rows]
        self.share = valued / valued.sum()

    def given(self, slope: float | np.ndarray = 0.0) -> GivenSlope:
        """Every buyer's straight curve with this slope, or one for each amenity."""
        return GivenSlope(self.problem, self.errors, slope)

    def mean_at(self, slope: float | np.ndarray) -> float:
        """The mean of `at_slope`, with no interval."""
        return float(self.share @ self.given(slope).curves().values(self.new, True))

    def at_slope(self, slope: float, clip: bool = True, new: np.ndarray | None = None) -> MeanValue:
        """With a slope that is taken as exact. At −∞ a gain is worth zero, and a loss has no bound.

        ``new`` replaces the change's own levels.
        """
        new = self.new if new is None else new
        given = self.given(slope)
        if np.isinf(slope):
            each = np.minimum(as_limit(given.curves().values(new, clip)), 0)
            mean = -np.inf if np.isinf(each).any() else 0.0
            return MeanValue(each, mean, mean, mean)
        return self._with_interval(given, given.curves().mean_value(new, self.share, clip))

    def at_elasticity(self, elasticity: float) -> MeanValue:
        """The interval counts the error of the two means that set each slope."""
        given = GivenElasticity(self.problem, self.errors, elasticity)
        return self._with_interval(given, given.curves().mean_value(self.new, self.share, True))

    def marginal_influence(self) -> Influence:
        """How the data move the mean of each buyer's gradient times her change."""
        flat = self.given(0.0)
        return flat.influence(flat.curves().mean_value(self.new, self.share, True).statistic)

    def unpriced(self) -> np.ndarray:
        """Mask of the buyers whose houses have no price at their new levels."""
        problem = self.problem
        sample = self.change.sample
        for name, levels in zip(problem.amenities, self.change.new.T, strict=True):
            sample = sample.moved(name, levels)
        try:
            with held_warnings():  # about the columns, which were read before
                problem.prices.price(sample, problem.amenities)
        except DataError:  # none has
            return self.share > 0
        return (self.share > 0) & ~sample.keep[problem.rows]

    def along_prices(self, unpriced: np.ndarray) -> MeanValue | None:
        """The move along each buyer's price function; for the ``unpriced``, along its tangent.

        None if the first stage knows only the gradients.
        """
        problem = self.problem
        end = self.change.new.copy()
        end[problem.rows[unpriced]] = self.old[unpriced]
        share = np.zeros(len(end))
        share[problem.rows] = self.share
        found = problem.prices.price_change(problem.implicit, end, share)
        if found is None:
            return None
        rest = self.new - end[problem.rows]
        each = found.each[problem.rows] + (self.gradient * rest).sum(axis=1)
        in_gradient = self.share[:, None] * rest
        of_values = Statistic(np.zeros(0), None, in_gradient, found.in_functions)
        return self._with_interval(self.given(), Mean.of(each, self.share, of_values))

    def _with_interval(self, given: GivenSlope, mean: Mean) -> MeanValue:
        critical = float(tables.critical_value(ALPHA, given.errors_are.df))
        margin = critical * given.standard_error(mean.statistic)
        each = self.problem.trimmed(mean.each)
        return MeanValue(each, mean.value, mean.value - margin, mean.value + margin)
