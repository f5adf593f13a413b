"""What a second stage must supply, and the compiled functions that every one then shares."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hedojax.core import estimating
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled, partial_out
from hedojax.demand.curves import Additive, Curve


class Solution(NamedTuple):
    """``free`` is false for a common parameter that was held fixed or dropped as collinear."""

    parameters: Parameters
    free: Bool[Array, " c"]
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
    regression: ClassVar[bool] = False  # use a regression's small-sample corrections

    curve: Curve
    groups: int = eqx.field(static=True)
    intercepts: bool = eqx.field(static=True)

    @abc.abstractmethod
    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        """Estimate. ``start`` is the solution under similar weights, which a solver may use."""

    @abc.abstractmethod
    def moments(self, own: Array, buyer: Buyers, details: Any) -> Float[Array, " c+q"]:
        """One buyer's estimating equations, scaled to be her scores if the model holds."""

    def information(self, solution: Solution, buyers: Buyers, weights: Array) -> Array:
        """Minus the Jacobian of the summed equations: minus the Hessian, for a likelihood."""
        return -estimating.jacobian(_moments(self, solution), solution.parameters, buyers, weights)

    def names(self, curve: list[str], groups: list[str]) -> tuple[list[str], list[str]]:
        """Names of the common and the local parameters, from the curve's and the groups'."""
        return [*curve, "sigma"], groups * self.intercepts

    def classical_meat(self, information: np.ndarray, c: int) -> np.ndarray:
        """Covariance of the summed equations under ``vcov="iid"``, with ``c`` common parameters."""
        return information

    def taste(self, own: Array, buyer: Buyers) -> Array:
        """Her ν."""
        nu = self.curve.taste(own[: self.curve.size], buyer)
        return nu - own[-1] if self.intercepts else nu

    def sigma(self, own: Array) -> Array:
        return own[self.curve.size]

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
        free = jnp.concatenate([jnp.ones(slopes.size, bool), partialled.kept, jnp.ones(1, bool)])
        details = partialled if details is None else details
        return Solution(parameters, free, jnp.asarray(status, jnp.int32), details)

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


def _moments(estimator: Estimator, solution: Solution) -> estimating.RowFunction:
    return lambda own, buyer: estimator.moments(own, buyer, solution.details)


@jax.jit
def solve(estimator: Estimator, buyers: Buyers, weights: Array) -> Solution:
    return estimator.solve(buyers, weights)


@jax.jit
def information(estimator: Estimator, solution: Solution, buyers: Buyers, weights: Array) -> Array:
    return estimator.information(solution, buyers, weights)


@jax.jit
def scores(estimator: Estimator, solution: Solution, buyers: Buyers) -> Array:
    return estimating.by_row(_moments(estimator, solution), solution.parameters, buyers)


@jax.jit
def score_sensitivity(
    estimator: Estimator, solution: Solution, buyers: Buyers
) -> tuple[Array, Array]:
    return estimating.price_sensitivity(_moments(estimator, solution), solution.parameters, buyers)


@jax.jit
def tastes(estimator: Estimator, solution: Solution, buyers: Buyers) -> Array:
    return estimating.by_row(estimator.taste, solution.parameters, buyers)
