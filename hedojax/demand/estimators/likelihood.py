"""Bishop and Timmins' maximum likelihood."""

import jax
import jax.numpy as jnp

from hedojax.core import Normal
from hedojax.core.arrays import Array
from hedojax.core.concave import maximise_concave
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled
from hedojax.core.sums import accumulate
from hedojax.demand.curves import as_columns
from hedojax.demand.estimators.additive import AdditiveEstimator
from hedojax.demand.estimators.interface import Identification, Kind, Solution
from hedojax.demand.estimators.options import LINEAR


class Likelihood(AdditiveEstimator[Partialled]):
    """Normal tastes and a curve that is linear in its parameters: a concave problem.

    The scores are derivatives of `core.log_likelihood`. The estimate and the information restate
    that function in cross-products, for speed.
    """

    kind = Kind(
        "maximum likelihood (Bishop-Timmins)", LINEAR, Identification.LIKELIHOOD, shards=True
    )

    def log_likelihood(self, own: Parameters, buyer: Buyers) -> Array:
        return self.choice_density(own, buyer, Normal(own.sigma))

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Partialled] | None = None
    ) -> Solution[Partialled]:
        partialled = self.partial_out(buyers, weights)
        buyers, weights = self.curve.corrected(buyers, weights)
        derivatives = as_columns(self.curve.moves, buyers)
        slopes, status = maximise_concave(partialled, derivatives, weights)
        return self.concentrated(partialled, slopes, status, partialled)

    def moments(self, own: Parameters, buyer: Buyers, details: Partialled) -> Parameters:
        return jax.grad(self.log_likelihood)(own, buyer)

    def information(self, solution: Solution[Partialled], buyers: Buyers, weights: Array) -> Array:
        """Minus the Hessian of the summed `log_likelihood`. Only its Jacobian needs the rows."""
        m = self.curve.slopes
        slopes = solution.parameters.curve[:m]

        def of_jacobians(chunk: tuple[Buyers, Array]) -> Array:
            rows, w = chunk
            derivatives = jax.vmap(self.curve.derivatives, out_axes=1)(rows)
            margin = derivatives[-1] - slopes @ derivatives[:-1]
            ratios = derivatives[:-1] / jnp.where(w != 0, margin, 1)[None]
            return (ratios * w[None]) @ ratios.T

        of_tastes = self.normal_information(solution.parameters, solution.details)
        return of_tastes.at[:m, :m].add(
            accumulate(of_jacobians, self.curve.corrected(buyers, weights))
        )
