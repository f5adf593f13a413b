"""Bishop and Timmins' maximum likelihood."""

from typing import Any

import jax
from jaxtyping import Array

from hedojax.core import Normal, log_likelihood
from hedojax.core.concave import maximise_concave
from hedojax.core.estimating import Buyers, by_row
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution


class Likelihood(Estimator):
    """Normal tastes and a curve that is linear in its parameters: a concave problem."""

    title = "maximum likelihood (Bishop–Timmins)"

    def log_likelihood(self, own: Array, buyer: Buyers) -> Array:
        def form(gradient: Array, z: Array, x: Array) -> Array:
            return self.taste(own, buyer._replace(gradient=gradient, z=z, x=x))

        density = Normal(self.sigma(own))
        return log_likelihood(form, density, buyer.z, buyer.gradient, buyer.curvature, buyer.x)

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        assert isinstance(self.curve, Additive)
        partialled = self.partial_out(buyers, weights)
        derivatives = jax.vmap(self.curve.derivatives, out_axes=1)(buyers)
        return self.concentrated(partialled, *maximise_concave(partialled, derivatives, weights))

    def moments(self, own: Array, buyer: Buyers, details: Any) -> Array:
        return jax.grad(self.log_likelihood)(own, buyer)


@jax.jit
def total_log_likelihood(
    estimator: Likelihood, solution: Solution, buyers: Buyers, weights: Array
) -> Array:
    return weights @ by_row(estimator.log_likelihood, solution.parameters, buyers)
