"""A straight MWTP curve whose slope comes from elsewhere."""

import numbers
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled
from hedojax.demand.estimators.additive import additive_curve
from hedojax.demand.estimators.interface import Estimator, Kind, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.estimators.rosen import Rosen
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, FormulaError, OptionError, argument
from hedojax.report.tables import number, percent

_CENTRED = 0.1  # a mean within this many standard deviations of zero


class Assumed(Rosen):
    """Least squares gives everything but the slope, which is ``given``."""

    kind = Kind("an assumed slope", options=("elasticity", "slope"), regression=True)

    given: Float[Array, ""]

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        if (options.elasticity is None) == (options.slope is None):
            raise OptionError(
                f"{argument('method', 'assumed')} needs one of {argument('elasticity')} and "
                f"{argument('slope')}."
            )
        if len(problem.slope_names) > 1:
            raise FormulaError(
                f"{argument('method', 'assumed')} gives everybody one slope, so "
                f"{problem.slope_names[-1]} cannot be a term. Leave it out."
            )
        shape = (additive_curve(problem), problem.padded_groups, problem.intercepts)
        if options.elasticity is None:
            return Assumed(*shape, np.asarray(_check_slope(options.slope)))
        size = check_elasticity(options.elasticity)
        if centred := centred_amenities(problem):
            raise DataError(f"{why_no_elasticity(centred[0])} Give {argument('slope')} instead.")
        gradient = np.asarray(problem.buyers.gradient)
        level = np.asarray(problem.buyers.z) * (gradient != 0)
        sign = np.copysign(1, problem.mean(gradient) * problem.mean(level))
        return AssumedElasticity(*shape, np.asarray(size), np.asarray(sign))

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Partialled] | None = None
    ) -> Solution[Partialled]:
        return self._holding(self.partial_out(buyers, weights), self.given[None])

    def facts(self) -> dict[str, str]:
        return {"Assumed": f"a slope of {number(float(self.given))}; the errors take it as exact"}

    def check(self, problem: Problem, solution: Solution[Partialled]) -> list[str]:
        share = problem.mean(np.asarray(problem.buyers.curvature) < solution.parameters.curve[0])
        if not share:
            return []
        return [
            f"For {percent(share)} of buyers P'' is below this slope, so they would have done "
            "better at another level. Their choices imply a steeper curve."
        ]


class AssumedElasticity(Assumed):
    """The elasticity is ``given``. The slope follows from two means, and so has an error.

    Attributes:
        sign: of mean P′ over the mean level.
    """

    kind = replace(Assumed.kind, title="an assumed elasticity")

    sign: Float[Array, ""]

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Partialled] | None = None
    ) -> Solution[Partialled]:
        slope = slope_at(self.given, weights, buyers.gradient, buyers.z)
        return self._regression(self.partial_out(buyers, weights), slope[None], Status.OK.value)

    def moments(self, own: Parameters, buyer: Buyers, details: Partialled) -> Parameters:
        scores = self.normal_scores(own, buyer)
        level = jnp.where(buyer.gradient != 0, buyer.z, 0)
        at_means = self.sign * buyer.gradient + self.given * own.curve[0] * level
        return scores._replace(curve=jnp.asarray(scores.curve).at[0].set(at_means))

    def information(self, solution: Solution[Partialled], buyers: Buyers, weights: Array) -> Array:
        regression = self.normal_information(solution.parameters, solution.details)
        level = weights @ jnp.where(buyers.gradient != 0, buyers.z, 0)
        return regression.at[0].set(0).at[0, 0].set(-self.given * level)

    def classical_meat(self, information: np.ndarray) -> None:
        return None

    def facts(self) -> dict[str, str]:
        size = number(float(self.given))
        return {
            "Assumed": f"a demand elasticity of {size} at the means; the errors take it as exact"
        }


def slope_at(elasticity: Array | float, weights: Array, gradient: Array, z: Array) -> Array:
    """Return the slope of MWTP at which demand has this elasticity at the means of P′ and level.

    A buyer whose P′ is zero by construction faces no price, and is left out of both means.
    """
    level = weights @ (z * (gradient != 0))
    return -abs(weights @ gradient / (level + (level == 0))) / elasticity


def centred_amenities(problem: Problem) -> list[str]:
    """Those whose mean is so near zero that no elasticity means anything."""
    levels = problem.implicit.z[problem.rows].T
    return [
        name
        for name, z in zip(problem.amenities, levels, strict=True)
        if not z.any() or (z.min() < 0 and abs(problem.mean(z)) < _CENTRED * z.std())
    ]


def why_no_elasticity(amenity: str) -> str:
    return f"The mean of {amenity} is near zero, so an elasticity at the mean says nothing."


def check_elasticity(elasticity: object) -> float:
    """The size of a user's elasticity, whose sign is ignored."""
    if not (isinstance(elasticity, numbers.Real) and 0 < abs(float(elasticity)) < np.inf):
        raise OptionError(
            f"{argument('elasticity', elasticity)} must be a finite number other than zero. At "
            "0.5, buyers take 5% less where the amenity is 10% dearer."
        )
    return abs(float(elasticity))


def _check_slope(slope: object) -> float:
    if not (isinstance(slope, numbers.Real) and -np.inf < float(slope) <= 0):
        raise OptionError(
            f"{argument('slope', slope)} must be a finite number, zero or less. MWTP slopes down "
            "for a disamenity too: it is negative, and grows more so."
        )
    return float(slope)
