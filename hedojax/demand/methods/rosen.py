"""Rosen's regression."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from hedojax.core import Status
from hedojax.core.estimating import Buyers
from hedojax.demand.estimator import Estimator, Solution


class Rosen(Estimator):
    """OLS of P′ on the amenity and the attributes: the likelihood without its Jacobian."""

    title = "Rosen's regression (biased towards P″)"
    regression, structural, shards = True, False, True

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        partialled = self.partial_out(buyers, weights)
        status = jnp.where(partialled.varying().all(), Status.OK.value, Status.FLAT.value)
        solution = self.concentrated(partialled, partialled.rosen_slope(), status)
        return self._floored(solution, partialled.squares[-1])

    def moments(self, own: Array, buyer: Buyers, details: Any) -> Array:
        return self.normal_scores(own, buyer)

    def information(self, solution: Solution, buyers: Buyers, weights: Array) -> Array:
        return self.normal_information(solution)

    def _floored(self, solution: Solution, squares: Array) -> Solution:
        """An exact fit has σ = 0. Hold it at rounding level, so that scores are finite."""
        common, floor = solution.parameters.common, 1e-7 * jnp.sqrt(squares) + 1e-100
        parameters = solution.parameters._replace(common=common.at[-1].max(floor))
        return solution._replace(
            parameters=parameters, free=solution.free.at[common.size - 1].set(common[-1] > floor)
        )
