"""Bishop and Timmins' maximum likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hedojax.core import Normal, log_likelihood
from hedojax.core.concave import maximise_concave
from hedojax.core.estimating import Buyers
from hedojax.core.sums import accumulate
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.methods.flexible import Flexible
from hedojax.demand.methods.joint import JointLikelihood
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem


class Likelihood(Estimator):
    """Normal tastes and a curve that is linear in its parameters: a concave problem."""

    title = "maximum likelihood (Bishop–Timmins)"
    likelihood = shards = True

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        if len(problem.amenities) > 1:
            return JointLikelihood.build(problem, options)
        if callable(options.form) or set(options.given()) - {"form"}:
            return Flexible.build(problem, options)
        return super().build(problem, options)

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

    def information(self, solution: Solution, buyers: Buyers, weights: Array) -> Array:
        """Only the Jacobian term needs the rows, and it involves only the slopes."""
        assert isinstance(self.curve, Additive)
        m, derivatives = self.curve.slopes, jax.vmap(self.curve.derivatives)

        def hessian(chunk: tuple[Buyers, Array]) -> Array:
            rows, w = derivatives(chunk[0]), chunk[1]

            def log_jacobians(slopes: Array) -> Array:
                margin = rows[:, -1] - (rows[:, :-1] * slopes[None]).sum(axis=1)
                return w @ jnp.log(jnp.where(w > 0, margin, 1))

            return jax.hessian(log_jacobians)(solution.parameters.common[:m])

        return (
            self.normal_information(solution)
            .at[:m, :m]
            .add(-accumulate(hessian, (buyers, weights)))
        )
