"""The buyers' straight curves under a slope that is assumed, or follows from an elasticity."""

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.analysis.curves import STEEP, BuyerCurves, Demand
from hedojax.analysis.interface import Households, SampleCurves
from hedojax.analysis.statistic import Statistic
from hedojax.core import linear_welfare
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.demand.estimators.assumed import slope_at
from hedojax.demand.problem import Problem
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.runtime.compiling import compiled


class Straight(Demand):
    """A line through her own choice, for each amenity. ``theta`` is their slopes."""

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient + theta.reshape(z.shape) * (z - buyer.z)

    def value(self, theta: Array, buyer: Buyers, new: Array, clip: bool) -> Array:
        slopes = theta.reshape(new.shape)
        return jnp.sum(linear_welfare(buyer.gradient, slopes, new - buyer.z, clip))


class GivenSlope(SampleCurves):
    """The slope is taken as exact, so only the gradients and the buyers' weights have errors.

    Attributes:
        slopes: one for each amenity, in money per year and unit of it, squared.
    """

    def __init__(self, problem: Problem, errors: TwoStageErrors, slope: float | np.ndarray) -> None:
        self.problem = problem
        self.errors = errors
        self.prices = problem.prices
        self.amenities = problem.amenities
        self.slopes = np.maximum(slope, -STEEP) * np.ones(len(problem.amenities))

    @property
    def factor(self) -> float:  # type: ignore[override]
        df = self.errors_are.df
        return 1.0 if df is None else (df + 1) / df

    def curves(self) -> BuyerCurves:
        problem = self.problem
        return BuyerCurves(
            Straight(), self.slopes, problem.buyers, problem.trimmed(problem.weights)
        )

    def households(self) -> Households:
        return self.problem.households()

    def influence(self, statistic: Statistic) -> Influence:
        return statistic.added_to(Influence(*_no_influence(self.problem.buyers)))


class GivenElasticity(GivenSlope):
    """Each slope follows from the means of P′ and of the level, and so has an error."""

    def __init__(self, problem: Problem, errors: TwoStageErrors, elasticity: float) -> None:
        super().__init__(problem, errors, slopes_at(problem, elasticity))
        self._elasticity = elasticity

    def influence(self, statistic: Statistic) -> Influence:
        problem = self.problem
        arguments = (self._elasticity, problem.buyers, problem.resident_weights)
        return statistic.added_to(Influence(*_through_slopes(*arguments, statistic.in_parameters)))


def slopes_at(problem: Problem, elasticity: float) -> np.ndarray:
    """Each amenity's slope at which demand has this elasticity at the means."""
    gradient = problem.weights @ np.asarray(problem.buyers.gradient).reshape(problem.size, -1)
    level = problem.weights @ np.asarray(problem.buyers.z).reshape(problem.size, -1)
    with np.errstate(divide="ignore", invalid="ignore"):  # a mean level may be zero
        return np.asarray(slope_at(elasticity, gradient, level))


@compiled
def _no_influence(buyers: Buyers) -> tuple[Array, Array, Array]:
    zeros = jnp.zeros(len(buyers.z))
    return zeros, jnp.zeros_like(buyers.gradient), jnp.zeros_like(buyers.curvature)


@compiled
def _through_slopes(
    elasticity: float, buyers: Buyers, weights: Array, in_slopes: Array
) -> tuple[Array, Array, Array]:
    def statistic(multipliers: Array, gradient: Array) -> Array:
        drawn = weights * multipliers
        return in_slopes @ jnp.ravel(slope_at(elasticity, drawn @ gradient, drawn @ buyers.z))

    by_buyer, in_gradient = jax.grad(statistic, (0, 1))(jnp.ones_like(weights), buyers.gradient)
    return by_buyer, in_gradient, jnp.zeros_like(buyers.curvature)
