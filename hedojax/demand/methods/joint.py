"""The likelihood for several amenities at once (NBER eq. 20)."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core import Status
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import partial_out
from hedojax.demand.curves import Joint
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.methods.iterative import Iterative, Scales, slope_unit, starting_slopes
from hedojax.demand.options import SEARCH, Options
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError


class UncrossedPrices(Joint):
    """Leaves the price function's cross-derivatives out of the Jacobian."""

    def margin(self, theta: Array, buyer: Buyers) -> Array:
        return super().margin(theta, buyer._replace(curvature=jnp.diag(jnp.diag(buyer.curvature))))


class JointLikelihood(Iterative):
    """The curve's parameters are followed by log scales d, then the entries of a unit triangle L.

    L·(ν/d) is standard normal, so any values give a valid Σ.
    """

    title = "maximum likelihood (Bishop–Timmins)"
    likelihood = True

    curve: Joint
    crossed: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only(["cross_terms", *SEARCH], "several amenities")
        k = len(problem.amenities)
        if len(problem.slope_names) > k:
            raise FormulaError(
                f"With several amenities MWTP is linear in them, so {problem.slope_names[-1]} "
                "cannot be a term. Their cross-slopes are estimated without being asked for."
            )
        kind = Joint if "prices" in options.crossed else UncrossedPrices
        curve = kind(amenities=k, size=k * (k + 1) // 2 + k * len(problem.attribute_names))
        return cls(
            curve=curve,
            groups=problem.padded_groups,
            intercepts=problem.intercepts,
            crossed=options.crossed,
        )

    def _factors(self, own: Array) -> tuple[Array, Array]:
        k, rest = self.curve.amenities, own[self.curve.size :]
        above, triangle = np.triu_indices(k, 1), jnp.eye(k, dtype=own.dtype)
        return rest[:k], triangle.at[above[::-1]].set(rest[k : len(self.curve.pairs)])

    def _log_density(self, own: Array, buyer: Buyers) -> Array:
        logs, triangle = self._factors(own)
        normal = triangle @ (self.taste(own, buyer) * jnp.exp(-logs))
        return -(normal**2 / 2 + logs + math.log(2 * math.pi) / 2).sum()

    def log_likelihood(self, own: Array, buyer: Buyers) -> Array:
        margin = self.curve.margin(own[: self.curve.size], buyer)
        return self._log_density(own, buyer) + jnp.log(margin).sum()

    def objective(self, own: Array, buyer: Buyers, details: Scales) -> Array:
        margin = self.curve.margin(own[: self.curve.size], buyer)
        return self._log_density(own, buyer) + details.log_margin(margin)

    def initial(self, buyers: Buyers, weights: Array) -> Solution:
        """The separate fits, with slopes lowered if need be until H − A is definite."""
        k, groups, fits = self.curve.amenities, self.groups * self.intercepts, []
        spread = jnp.sqrt(jnp.diag(jnp.cov(buyers.z.T, aweights=weights)))
        for i in range(k):
            terms = jnp.stack([buyers.z[:, i], buyers.gradient[:, i]], axis=1)
            partialled = partial_out(terms, buyers.x, weights, buyers.group, groups)
            own = buyers.curvature[:, i, i]
            slope, margin, _ = starting_slopes(partialled, jnp.stack([own**0, own]), weights)
            if "prices" in self.crossed:
                others = jnp.abs(buyers.curvature[:, i]) @ spread / spread[i] - jnp.abs(own)
                slope = jnp.minimum(slope, (own - 1.1 * others).min())
            fits.append((slope[0], *partialled.given(slope), margin))
        slopes, coef, intercepts, sigmas, margins = (
            jnp.stack(a, -1) for a in zip(*fits, strict=True)
        )
        across = jnp.zeros(len(self.curve.pairs) - k)
        common = jnp.concatenate([slopes, across, coef.ravel(), jnp.log(sigmas), across])
        parameters = Parameters(common, intercepts.reshape(self.groups, -1))
        free = [
            *(jnp.ones(k, bool), jnp.full(across.size, "slopes" in self.crossed)),
            jnp.repeat(partialled.kept, k),
            *(jnp.ones(k, bool), jnp.full(across.size, "tastes" in self.crossed)),
            jnp.repeat(partialled.mass > 0, k)[: intercepts.size],
        ]
        scales = Scales(margins, slope_unit(buyers, weights))
        return Solution(parameters, jnp.concatenate(free), jnp.int32(Status.OK.value), scales)

    def names(self, problem: Problem) -> tuple[list[Any], list[str]]:
        names = problem.amenities
        pairs = [(names[i], names[j]) for i, j in self.curve.pairs if i < j]

        def each(terms: list[str]) -> list[str]:
            return [f"{term}[{name}]" for term in terms for name in names]

        curve = [*names, *map(":".join, pairs), *each(problem.attribute_names)]
        tastes = [*each(["sigma"]), *(f"corr[{a},{b}]" for a, b in pairs)]
        return curve + tastes, each(problem.group_names) * self.intercepts

    def report(self, common: Array) -> Array:
        logs, triangle = self._factors(common)
        root = jnp.linalg.inv(triangle)
        spread = jnp.linalg.norm(root, axis=1)
        correlation = (root @ root.T / jnp.outer(spread, spread))[np.triu_indices(logs.size, 1)]
        return jnp.concatenate([common[: self.curve.size], jnp.exp(logs) * spread, correlation])

    def facts(self) -> dict[str, str]:
        return {"Cross terms": ", ".join(self.crossed) or "none"}
