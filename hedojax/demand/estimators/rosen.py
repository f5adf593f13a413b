"""Rosen's regression."""

import jax.numpy as jnp

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled
from hedojax.demand.estimators.additive import AdditiveEstimator
from hedojax.demand.estimators.interface import Kind, Solution
from hedojax.demand.estimators.options import LINEAR


class Rosen(AdditiveEstimator[Partialled]):
    """OLS of P′ on the amenity and the attributes: the likelihood without its Jacobian."""

    kind = Kind("Rosen's regression (biased towards P'')", LINEAR, regression=True, shards=True)

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Partialled] | None = None
    ) -> Solution[Partialled]:
        partialled = self.partial_out(buyers, weights)
        status = jnp.where(partialled.varying().all(), Status.OK.value, Status.FLAT.value)
        return self._regression(partialled, partialled.rosen_slope(), status)

    def moments(self, own: Parameters, buyer: Buyers, details: Partialled) -> Parameters:
        return self.normal_scores(own, buyer)

    def information(self, solution: Solution[Partialled], buyers: Buyers, weights: Array) -> Array:
        return self.normal_information(solution.parameters, solution.details)

    def _holding(self, partialled: Partialled, slopes: Array) -> Solution[Partialled]:
        """Return the regression in which these ``slopes`` are given, and so have no error."""
        solution = self._regression(partialled, slopes, Status.OK.value)
        attributes_only = jnp.concatenate([jnp.zeros(slopes.size, bool), partialled.kept])
        return solution._replace(free=solution.free._replace(curve=attributes_only))

    def _regression(
        self, partialled: Partialled, slopes: Array, status: Array | int
    ) -> Solution[Partialled]:
        """An exact fit has σ = 0. Hold it at rounding level, so that scores are finite."""
        solution = self.concentrated(partialled, slopes, status, partialled)
        sigma = solution.parameters.sigma
        floor = 1e-7 * jnp.sqrt(partialled.squares[-1]) + 1e-100
        return solution._replace(
            parameters=solution.parameters._replace(sigma=jnp.maximum(sigma, floor)),
            free=solution.free._replace(sigma=sigma > floor),
        )
