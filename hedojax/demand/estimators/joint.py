"""The likelihood for several amenities at once (NBER eq. 20)."""

import functools
import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import partial_out
from hedojax.demand.curves import Joint
from hedojax.demand.estimators.additive import least_squares_given
from hedojax.demand.estimators.flexible import Flexible
from hedojax.demand.estimators.interface import Estimator, Names, Solution
from hedojax.demand.estimators.iterative import Iterative, Scales, slope_unit, starting_slopes
from hedojax.demand.estimators.options import SEARCH, Options
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError


class UncrossedPrices(Joint):
    """Leaves the price function's cross-derivatives out of the Jacobian."""

    def hessian(self, buyer: Buyers) -> Array:
        return jnp.diag(jnp.diag(buyer.curvature))


class JointLikelihood(Iterative):
    """It stores log scales d as ``sigma``, and the entries of a unit triangle L as ``shape``.

    L·(ν/d) is standard normal, so any values give a valid Σ.
    """

    kind = replace(Flexible.kind, options=("cross_terms", "rest_of_house", *SEARCH))

    curve: Joint
    crossed: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        k = len(problem.amenities)
        if len(problem.slope_names) > k:
            raise FormulaError(
                f"With several amenities MWTP is linear in them, so {problem.slope_names[-1]} "
                "cannot be a term. Their cross-slopes are estimated without being asked for."
            )
        form = Joint if "prices" in options.crossed else UncrossedPrices
        curve = form(amenities=k, size=k * (k + 1) // 2 + k * len(problem.attribute_names))
        return cls(curve, problem.padded_groups, problem.intercepts, options.crossed)

    def log_likelihood(self, own: Parameters, buyer: Buyers) -> Array:
        counted = buyer._replace(curvature=self.curve.hessian(buyer))
        return self.choice_density(own, counted, functools.partial(self._log_density, own))

    def objective(self, own: Parameters, buyer: Buyers, details: Scales) -> Array:
        """`log_likelihood` wherever she maximises her utility, and falling away elsewhere."""
        margin = self.curve.margin(own.curve, buyer)
        return self._log_density(own, self.taste(own, buyer)) + details.log_margin(margin)

    def initial(self, buyers: Buyers, weights: Array) -> Solution[Scales]:
        """The separate fits, with no cross terms."""
        k = self.curve.amenities
        fits = [self._alone(i, buyers, weights) for i in range(k)]
        alone = jax.tree.map(lambda *each: jnp.stack(each, axis=-1), *fits)  # amenities last
        pairs = len(self.curve.pairs) - k

        def joined(parts: Parameters, cross_slopes: Array, shape: Array) -> Parameters:
            curve = jnp.concatenate([parts.curve[0], cross_slopes, parts.curve[1:].ravel()])
            return Parameters(curve, parts.sigma, shape, parts.intercept.reshape(self.groups, -1))

        parameters = joined(alone.parameters, jnp.zeros(pairs), jnp.zeros(pairs))
        cross_slopes = jnp.full(pairs, "slopes" in self.crossed)
        free = joined(alone.free, cross_slopes, jnp.full(pairs, "tastes" in self.crossed))
        scales = Scales(alone.details, slope_unit(buyers, weights))
        return Solution(parameters, free, jnp.int32(Status.OK.value), scales)

    def names(self, problem: Problem) -> Names:
        amenities = problem.amenities
        pairs = [(amenities[i], amenities[j]) for i, j in self.curve.pairs if i < j]

        def each(terms: list[str]) -> list[str]:
            return [f"{term}[{name}]" for term in terms for name in amenities]

        return Names(
            slopes=[*amenities, *(f"{a}:{b}" for a, b in pairs)],
            attributes=[*each(problem.attribute_names)],
            sigma=each(["sigma"]),
            shape=[f"corr[{a},{b}]" for a, b in pairs],
            intercept=each(problem.group_names) if self.intercepts else [],
        )

    def report(self, parameters: Parameters) -> Parameters:
        """Standard deviations and correlations."""
        root = jnp.linalg.inv(self._triangle(parameters))
        sd = jnp.linalg.norm(root, axis=1)
        correlation = (root @ root.T / jnp.outer(sd, sd))[np.triu_indices(sd.size, 1)]
        return parameters._replace(sigma=jnp.exp(parameters.sigma) * sd, shape=correlation)

    def facts(self) -> dict[str, str]:
        return {"Cross terms": ", ".join(self.crossed) or "none"}

    def _triangle(self, own: Parameters) -> Array:
        k = self.curve.amenities
        columns, rows = np.triu_indices(k, 1)
        return jnp.eye(k, dtype=own.shape.dtype).at[rows, columns].set(own.shape)

    def _log_density(self, own: Parameters, nu: Array) -> Array:
        normal = self._triangle(own) @ (nu * jnp.exp(-own.sigma))
        return -(normal**2 / 2 + own.sigma + math.log(2 * math.pi) / 2).sum()

    def _alone(self, i: int, buyers: Buyers, weights: Array) -> Solution[Array]:
        """Amenity i's own fit and mean margin, with its slope lowered until H − A is definite."""
        terms = [buyers.z[:, i], buyers.gradient[:, i]]
        partialled = partial_out(terms, buyers.x, weights, buyers.group, self.intercept_count)
        own = buyers.curvature[:, i, i]
        derivatives = jnp.stack([jnp.ones_like(own), own])
        slope, margin, status = starting_slopes(partialled, derivatives, weights)
        if "prices" in self.crossed:  # make the diagonal dominate, in standard deviations of z
            sd = jnp.sqrt(jnp.diag(jnp.cov(buyers.z.T, aweights=weights)))
            others = jnp.abs(buyers.curvature[:, i]) @ sd / sd[i] - jnp.abs(own)
            slope = jnp.minimum(slope, (own - 1.1 * others).min())
        parameters, free = least_squares_given(partialled, slope, self.groups)
        return Solution(parameters._replace(sigma=jnp.log(parameters.sigma)), free, status, margin)
