"""The likelihood with other tastes, or with a σ in each market."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.sums import take
from hedojax.demand.estimators.additive import additive_curve
from hedojax.demand.estimators.interface import Identification, Kind, Names, Solution
from hedojax.demand.estimators.iterative import Iterative, Scales, linear_start
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.estimators.options import LINEAR, SEARCH, Options
from hedojax.demand.estimators.tastes import Tastes, read_tastes
from hedojax.demand.problem import Problem


class Flexible(Iterative):
    """It stores the log of each σ, and the density's parameters as `Tastes` does.

    Attributes:
        sigmas: one, or the number of markets.
        linear: the normal likelihood, whose solution is the starting point.
    """

    kind = Kind(
        Likelihood.kind.title, (*LINEAR, "tastes", "sigma", *SEARCH), Identification.LIKELIHOOD
    )
    tastes: Tastes
    sigmas: int = eqx.field(static=True)
    linear: Likelihood

    @classmethod
    def build(cls, problem: Problem, options: Options) -> "Flexible":
        tastes = read_tastes(options.tastes)
        sigmas = len(problem.market_names) if options.sigma == "market" else 1
        curve = additive_curve(problem, options.form)
        linear = Likelihood(curve, problem.padded_groups, problem.intercepts)
        return cls(curve, linear.groups, linear.intercepts, tastes, sigmas, linear)

    @property
    def starts_near(self) -> bool:
        """The normal likelihood's solution is, for our own families with a curve of the formula."""
        return type(self) is Flexible

    def log_likelihood(self, own: Parameters, buyer: Buyers) -> Array:
        return self.choice_density(own, buyer, lambda nu: self._log_density(own, buyer, nu))

    def objective(self, own: Parameters, buyer: Buyers, details: Scales) -> Array:
        """`log_likelihood` wherever she maximises her utility, and falling away elsewhere."""
        margin = self.curve.margin(own.curve, buyer)
        return self._log_density(own, buyer, self.taste(own, buyer)) + details.log_margin(margin)

    def initial(self, buyers: Buyers, weights: Array) -> Solution[Scales]:
        return self._with_tastes(linear_start(self.linear, buyers, weights))

    def names(self, problem: Problem) -> Names:
        names = super().names(problem)._replace(shape=list(self.tastes.names))
        if self.sigmas == 1:
            return names
        return names._replace(sigma=[f"sigma[{market}]" for market in problem.market_names])

    def report(self, parameters: Parameters) -> Parameters:
        shape = self.tastes.report(parameters.shape)
        return parameters._replace(sigma=jnp.exp(parameters.sigma), shape=shape)

    def facts(self) -> dict[str, str]:
        return {**self.linear.facts(), "Tastes": self.tastes.label}

    def check(self, problem: Problem, solution: Solution[Scales]) -> list[str]:
        return self.tastes.check(np.asarray(solution.parameters.shape))

    def _log_density(self, own: Parameters, buyer: Buyers, nu: Array) -> Array:
        log_sigma = own.sigma[0] if self.sigmas == 1 else take(own.sigma, buyer.market)
        density = self.tastes.density(own.shape)
        return jnp.reshape(density(nu * jnp.exp(-log_sigma)), ()) - log_sigma

    def _with_tastes(self, normal: Solution[Scales]) -> Solution[Scales]:
        """From a point with one σ and normal tastes to one in this estimator's parameters."""
        logs = jnp.full(self.sigmas, jnp.log(normal.parameters.sigma))
        shape = jnp.asarray(self.tastes.start)
        return normal._replace(
            parameters=normal.parameters._replace(sigma=logs, shape=shape),
            free=normal.free._replace(
                sigma=jnp.ones(logs.size, bool), shape=jnp.ones(shape.size, bool)
            ),
        )


class GivenTastes(Flexible):
    """A user's density may have a location or a scale that repeats the intercept or σ."""

    kind = replace(Flexible.kind, redundant=True)
