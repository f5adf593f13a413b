"""Mean values of a change that need no estimate of the slope, with errors through both stages."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hedojax.analysis.change import Change
from hedojax.analysis.curves import STEEP, BuyerCurves, Demand, as_limit
from hedojax.core import linear_welfare
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.demand.estimators.assumed import slope_at
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, held_warnings
from hedojax.inference.dependence import standard_errors
from hedojax.inference.scores import Scores
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.report import tables

ALPHA = 0.05


class Value(NamedTuple):
    """Each buyer's value, in money per year, and their mean with its 95% interval."""

    each: np.ndarray
    mean: float
    low: float
    high: float


class Straight(Demand):
    """A line through her own choice, for each amenity. ``theta`` is their slopes."""

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient + theta.reshape(z.shape) * (z - buyer.z)

    def value(self, theta: Array, buyer: Buyers, new: Array, clip: bool) -> Array:
        slopes = theta.reshape(new.shape)
        return jnp.sum(linear_welfare(buyer.gradient, slopes, new - buyer.z, clip))


class Valuer:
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
        self._weights = problem.trimmed(problem.weights)
        valued = self._weights * change.sample.keep[problem.rows]
        self.share = valued / valued.sum()

    def curves(self, slope: float | np.ndarray = 0.0) -> BuyerCurves:
        """Every buyer's straight curve with this slope, or one for each amenity."""
        theta = np.maximum(slope, -STEEP) * np.ones(self.old.shape[1])
        return BuyerCurves(Straight(), theta, self.problem.buyers, self._weights)

    def mean_at(self, slope: float | np.ndarray) -> float:
        """The mean of `at_slope`, with no interval."""
        return float(self.share @ self.curves(slope).values(self.new, True))

    def at_slope(self, slope: float, clip: bool = True, new: np.ndarray | None = None) -> Value:
        """With a slope that is taken as exact. At −∞ a gain is worth zero, and a loss has no bound.

        ``new`` replaces the change's own levels.
        """
        new = self.new if new is None else new
        if np.isinf(slope):
            each = np.minimum(as_limit(self.curves(slope).values(new, clip)), 0)
            mean = -np.inf if np.isinf(each).any() else 0.0
            return Value(each, mean, mean, mean)
        value = self.curves(slope).mean_value(new, self.share, clip)
        return self._with_interval(value.each, self._influence(value.each, value.in_gradient))

    def slopes_at(self, elasticity: float) -> np.ndarray:
        """Each amenity's, at which demand has this elasticity at the means."""
        gradient = self._weights @ self.gradient
        with np.errstate(divide="ignore", invalid="ignore"):  # a mean level may be zero
            return np.asarray(slope_at(elasticity, gradient, self._weights @ self.old))

    def at_elasticity(self, elasticity: float) -> Value:
        """The interval counts the error of the two means that set each slope."""
        slopes = self.slopes_at(elasticity)
        value = self.curves(slopes).mean_value(self.new, self.share, True)
        in_log_slopes = value.in_theta * slopes
        of_gradient = self._weights[:, None] / (self._weights @ self.gradient)
        of_level = self._weights[:, None] / (self._weights @ self.old)
        through_means = (of_gradient * self.gradient - of_level * self.old) @ in_log_slopes
        in_gradient = value.in_gradient.reshape(self.old.shape) + of_gradient * in_log_slopes
        influence = self._influence(value.each, in_gradient)
        return self._with_interval(
            value.each, influence._replace(buyers=influence.buyers + through_means)
        )

    def marginal_influence(self) -> Influence:
        """How the data move the mean of each buyer's gradient times her change."""
        step = self.new - self.old
        return self._influence((self.gradient * step).sum(axis=1), self.share[:, None] * step)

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

    def along_prices(self, unpriced: np.ndarray) -> Value | None:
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
        return self._with_interval(
            each, self._influence(each, self.share[:, None] * rest), found.sales
        )

    def _influence(self, each: np.ndarray, in_gradient: np.ndarray) -> Influence:
        curvature = np.zeros((*self.old.shape, self.old.shape[1]))
        return Influence(self.share * (each - self.share @ each), in_gradient, curvature)

    def _with_interval(
        self, each: np.ndarray, influence: Influence, of_sales: np.ndarray | None = None
    ) -> Value:
        """``of_sales`` is any influence of the sales that does not pass through the gradients."""
        sales = self.errors.of_sales([influence])
        if of_sales is not None:
            sales += Scores.dense(of_sales[:, None])
        variance = self.errors.meat(Scores.dense(influence.buyers[:, None]), sales)
        df = self.errors.dependence.among_buyers.degrees_of_freedom()
        if df is not None:
            variance *= (df + 1) / df
        margin = float(tables.critical_value(ALPHA, df) * standard_errors(variance).item())
        mean = float(self.share @ each)
        return Value(each, mean, mean - margin, mean + margin)
