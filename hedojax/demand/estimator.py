"""What a second stage must supply, and the compiled functions that every one then shares."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hedojax._placement import FIRST, WHOLE
from hedojax.core import Normal, estimating
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled, partial_out
from hedojax.demand.curves import Additive, Curve, Multiplicative
from hedojax.demand.influence import Influence
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, FormulaError, OptionError

# A test's statistic, degrees of freedom and p-value.
Test = tuple[float, float, float]


class Solution(NamedTuple):
    """``free`` is false for a parameter that was held fixed or dropped as collinear."""

    parameters: Parameters
    free: Bool[Array, " p"]
    status: Int[Array, ""]
    details: Any = None  # whatever the estimator's own methods need


class Estimator(eqx.Module):
    """A pure function of buyers and weights, defined by one estimating equation per parameter.

    A buyer's own parameters are the curve's, any others that are common, then her group's.

    Attributes:
        groups: rows of local parameters, padded.
        intercepts: whether each group has an intercept.
    """

    title: ClassVar[str]
    likelihood: ClassVar[bool] = False  # every buyer's P″ bounds the slope
    regression: ClassVar[bool] = False  # use a regression's small-sample corrections
    structural: ClassVar[bool] = True  # the slope is found by how far it lies below P″
    warm_starts: ClassVar[bool] = False  # `solve` uses its ``start``
    shards: ClassVar[bool] = False  # `solve` works on rows that are split, or in single precision
    at: ClassVar[str | None] = None  # overrides the first stage's own

    curve: Curve
    groups: int = eqx.field(static=True)
    intercepts: bool = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> "Estimator":
        """The estimator for these data, or an error that says why there is none."""
        options.only(["form"], "this method")
        return cls(*frame(problem, options))

    def estimate(self, problem: Problem, options: Options) -> Solution:
        placement = options.placement
        if not self.shards:
            return solve(self, problem.buyers, problem.weights, None)
        arguments = (self, placement.narrowed(problem.buyers), problem.weights)
        return placement.run(solve_afresh, arguments, (WHOLE, FIRST, FIRST), WHOLE)

    @abc.abstractmethod
    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        """Estimate. ``start`` is the solution under similar weights, which a solver may use."""

    @abc.abstractmethod
    def moments(self, own: Array, buyer: Buyers, details: Any) -> Float[Array, " c+q"]:
        """One buyer's estimating equations, scaled to be her scores if the model holds."""

    def log_likelihood(self, own: Array, buyer: Buyers) -> Array:
        return jnp.full_like(own[0], jnp.nan)

    def information(self, solution: Solution, buyers: Buyers, weights: Array) -> Array:
        """Minus the Jacobian of the summed equations: minus the Hessian, for a likelihood."""
        return -estimating.jacobian(_moments(self, solution), solution.parameters, buyers, weights)

    def classical_meat(self, information: np.ndarray, c: int) -> np.ndarray:
        """Covariance of the summed equations under ``vcov="iid"``, with ``c`` common parameters."""
        return information

    def names(self, problem: Problem) -> tuple[list[Any], list[str]]:
        """Names of the common parameters (None for one not to show) and of the local ones."""
        curve = problem.slope_names + problem.attribute_names
        return [*curve, "sigma"], problem.group_names * self.intercepts

    def report(self, common: Array) -> Array:
        """The common parameters as they are shown."""
        return common

    def facts(self) -> dict[str, str]:
        """Lines for the summary."""
        if isinstance(self.curve, Multiplicative):
            return {"Form": "log |MWTP| is linear in log amenity and the terms as written"}
        return {}

    def check(self, problem: Problem, solution: Solution) -> list[str]:
        """Raise or warn about a solution, and return notes for the summary."""
        return []

    def tests(self, problem: Problem, solution: Solution, influence: Influence) -> dict[str, Test]:
        return {}

    def taste(self, own: Array, buyer: Buyers) -> Array:
        """Her ν."""
        nu = self.curve.taste(own[: self.curve.size], buyer)
        return nu - own[-nu.size :].reshape(nu.shape) if self.intercepts else nu

    def sigma(self, own: Array) -> Array:
        return own[self.curve.size]

    def normal_scores(self, own: Array, buyer: Buyers) -> Array:
        """The equations of least squares, and of σ as the root mean square of ν."""
        return jax.grad(lambda own: Normal(self.sigma(own))(self.taste(own, buyer)))(own)

    def partial_out(self, buyers: Buyers, weights: Array) -> Partialled:
        assert isinstance(self.curve, Additive)
        terms = jax.vmap(self.curve.terms)(buyers)
        return partial_out(terms, buyers.x, weights, buyers.group, self.groups * self.intercepts)

    def concentrated(
        self, partialled: Partialled, slopes: Array, status: Any, details: Any = None
    ) -> Solution:
        """Complete ``slopes`` with the least-squares coefficients, intercepts and σ."""
        coef, intercept, sigma = partialled.given(slopes)
        parameters = Parameters(
            jnp.concatenate([slopes, coef, sigma[None]]), intercept.reshape(self.groups, -1)
        )
        present = (partialled.mass > 0)[: intercept.size]
        free = [jnp.ones(slopes.size, bool), partialled.kept, jnp.ones(1, bool), present]
        details = partialled if details is None else details
        return Solution(parameters, jnp.concatenate(free), jnp.asarray(status, jnp.int32), details)

    def normal_information(self, solution: Solution) -> Array:
        """Minus the Hessian of Σ weight × log f(ν), from `concentrated`'s cross-products."""
        m = solution.details.squares.size - 1

        def total(flat: Array) -> Array:
            common, local = solution.parameters.like(flat)
            intercept = local[:, 0] if self.intercepts else 0
            return solution.details.normal_log_likelihood(
                common[:m], common[m:-1], intercept, common[-1]
            )

        return -jax.hessian(total)(solution.parameters.flat())


def frame(problem: Problem, options: Options) -> tuple[Additive, int, bool]:
    """The first three fields of an estimator whose curve is linear in its parameters."""
    if len(problem.amenities) > 1:
        raise FormulaError("Only method='ml' fits several amenities at once. Fit one at a time.")
    if callable(options.form):
        raise OptionError("Only method='ml' takes a module as form=.")
    size = len(problem.slope_names + problem.attribute_names)
    if options.form == "linear":
        curve = Additive(basis=problem.basis, size=size)
    else:
        curve = Multiplicative(basis=problem.basis, size=size, sign=_sign_of_gradients(problem))
    return curve, problem.padded_groups, problem.intercepts


def _sign_of_gradients(problem: Problem) -> int:
    name, sample = problem.amenities[0], problem.sample
    if not problem.basis.straight:
        raise FormulaError(
            f"In the multiplicative form, {name} may only be crossed with attributes."
        )
    if (low := problem.trimmed(problem.buyers.z) <= 0).any():
        raise DataError(
            f"The multiplicative form needs a positive amenity, but {name!r} is zero or negative "
            f"for {low.sum():,} buyers ({sample.examples(problem.rows[low], name)}). Use "
            "form='linear', or a positive measure of it."
        )
    signs = np.sign(problem.trimmed(problem.buyers.gradient))
    sign = 1 if signs.sum() > 0 else -1
    if (other := signs != sign).any():
        raise DataError(
            f"The multiplicative form needs gradients of one sign, but they have mixed signs: "
            f"{other.sum():,} of {other.size:,} differ ({sample.examples(problem.rows[other])}). "
            "Use form='linear', or a smoother first stage such as bandwidth='one-sign'."
        )
    return sign


def apart(information: np.ndarray, *alone: int) -> np.ndarray:
    """``information`` with some equations uncorrelated with all the others."""
    meat = information.copy()
    for i in alone:
        meat[i], meat[:, i], meat[i, i] = 0, 0, information[i, i]
    return meat


def _moments(estimator: Estimator, solution: Solution) -> estimating.RowFunction:
    return lambda own, buyer: estimator.moments(own, buyer, solution.details)


@jax.jit
def solve(estimator: Estimator, buyers: Buyers, weights: Array, start: Solution | None) -> Solution:
    return estimator.solve(buyers, weights, start)


def solve_afresh(estimator: Estimator, buyers: Buyers, weights: Array) -> Solution:
    return solve(estimator, buyers, weights, None)


@jax.jit
def information(estimator: Estimator, solution: Solution, buyers: Buyers, weights: Array) -> Array:
    return estimator.information(solution, buyers, weights)


@jax.jit
def scores(estimator: Estimator, solution: Solution, buyers: Buyers) -> Array:
    return estimating.by_row(_moments(estimator, solution), solution.parameters, buyers)


@jax.jit
def linearised_scores(
    estimator: Estimator, solution: Solution, buyers: Buyers, weights: Array
) -> Any:
    return estimating.linearised(
        _moments(estimator, solution), solution.parameters, buyers, weights
    )


@jax.jit
def tastes(estimator: Estimator, solution: Solution, buyers: Buyers) -> Array:
    return estimating.by_row(estimator.taste, solution.parameters, buyers)


@jax.jit
def slopes(curve: Curve, theta: Array, buyers: Buyers) -> Array:
    """The slope of each buyer's MWTP at her own level."""
    return jax.vmap(curve.slope, (None, 0))(theta, buyers)


@jax.jit
def log_likelihood(
    estimator: Estimator, solution: Solution, buyers: Buyers, weights: Array
) -> Array:
    return weights @ estimating.by_row(estimator.log_likelihood, solution.parameters, buyers)


@jax.jit
def reported(estimator: Estimator, common: Array) -> tuple[Array, Array]:
    return estimator.report(common), jax.jacfwd(estimator.report)(common)
