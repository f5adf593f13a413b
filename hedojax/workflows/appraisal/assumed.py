"""The buyers' straight curves under a slope that is assumed, or follows from an elasticity."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hedojax.analysis.curves import BuyerCurves, Demand, Direction
from hedojax.analysis.interface import ErrorKind, Households, SampleCurves
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.demand.curves import Curve, constant_elasticity_value, line_value
from hedojax.demand.estimators.assumed import centred_amenities, slope_at
from hedojax.demand.influence import influence_on
from hedojax.demand.problem import Problem
from hedojax.prices.influence import Influence, TwoStageErrors


class Line(NamedTuple):
    """An MWTP curve: by a ``slope`` that is taken as exact, or by an ``elasticity`` of demand.

    It is straight, or with ``logs`` straight in logs, where its slope is also zero or less.
    """

    slope: float | None = None
    elasticity: float | None = None
    logs: bool = False


FLAT = Line(0.0)
STEEPEST = Line(-np.inf)


def basis(line: Line | None) -> str:
    """What a central line rests on, named as a row of an appraisal is."""
    if line is None:
        return ""
    return "between" if line.elasticity is None else f"elasticity {line.elasticity:g}"


class Straight(Curve):
    """A line through her own choice, for each amenity. ``theta`` is their slopes."""

    size: int = eqx.field(static=True)

    def taste(self, theta: Array, buyer: Buyers) -> Array:
        return self.mwtp(theta, buyer, jnp.zeros_like(buyer.z))

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient + theta.reshape(z.shape) * (z - buyer.z)

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        slopes = theta.reshape(new.shape)
        return jnp.sum(line_value(buyer, slopes, new - buyer.z, direction))


class ConstantElasticity(Demand):
    """Through her own choice of one amenity. ``theta`` is its slope in logs, for either sign."""

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient * (z / buyer.z) ** self._elasticity(theta, buyer)

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        elasticity = self._elasticity(theta, buyer)
        if direction is not None:  # a P′ of the wrong sign stays as it is
            elasticity = jnp.where(direction * buyer.gradient > 0, elasticity, 0)
        return constant_elasticity_value(buyer, elasticity, new)

    def _elasticity(self, theta: Array, buyer: Buyers) -> Array:
        return jnp.sign(buyer.gradient) * theta[0]


class UnitElasticity(SampleCurves):
    """The curves at an elasticity of one, of which every other `Line` is a multiple.

    Each slope follows from the means of P′ and of the level, and so has an error.

    Attributes:
        centred: the amenities that have no elasticity. If there are any, all slopes are zero.
        slopes: one for each amenity, in money per year and unit of it, squared.
    """

    def __init__(self, problem: Problem, errors: TwoStageErrors, df: int | None = None) -> None:
        """``df`` is the sales' own, if the buyers lie in too few of their clusters to set it."""
        self.problem = problem
        self.errors = errors
        self.prices = problem.prices
        self.priced_markets = problem.priced_markets
        self.amenities = problem.amenities
        self.centred = centred_amenities(problem)
        self.curve = Straight(size=len(self.amenities))
        self.slopes = np.zeros(len(self.amenities)) if self.centred else _unit_slopes(problem)
        self._df = df or errors.dependence.among_buyers.degrees_of_freedom()
        self.factor = 1.0 if self._df is None else (self._df + 1) / self._df

    @property
    def errors_are(self) -> ErrorKind:
        return super().errors_are._replace(df=self._df)

    def curves(self) -> BuyerCurves:
        problem = self.problem
        return BuyerCurves(
            self.curve, self.slopes, problem.buyers, problem.trimmed(problem.weights)
        )

    def households(self) -> Households:
        return self.problem.households()

    def mean_gradient(self, amenity: int) -> Mean:
        """Return the buyers' mean P′ in one amenity, and how the data move it."""
        flat = replace(self.curves(), theta=0 * self.slopes)
        more = flat.levels + np.eye(len(self.amenities))[amenity]
        mean = flat.mean_value(more, flat.weights / flat.weights.sum(), True)
        return mean._replace(statistic=mean.statistic._replace(in_parameters=flat.theta))

    def influence(self, statistic: Statistic) -> Influence:
        if self.centred:
            statistic = statistic._replace(in_parameters=0 * self.slopes)
        return statistic.influence(self._through_slopes)

    def _through_slopes(self, in_slopes: np.ndarray) -> Influence:
        if not in_slopes.any():
            return Influence(np.zeros(self.problem.size), np.zeros(self.problem.buyers.z.shape))
        return influence_on(self.problem, _mixed_slopes, (in_slopes,))._replace(curvature=None)


def _unit_slopes(problem: Problem) -> np.ndarray:
    gradient = np.asarray(problem.buyers.gradient).reshape(problem.size, -1)
    levels = np.asarray(problem.buyers.z).reshape(problem.size, -1)
    return np.asarray(slope_at(1.0, problem.weights, gradient, levels))


def _mixed_slopes(mix: Array, buyers: Buyers, weights: Array) -> Array:
    return mix @ jnp.ravel(slope_at(1.0, weights, buyers.gradient, buyers.z))
