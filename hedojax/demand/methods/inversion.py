"""Curves whose shape is assumed, so that each buyer's is read straight off the price gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core import Status
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.sums import divide, group_totals
from hedojax.demand.curves import ByMarket, UnitElastic
from hedojax.demand.estimator import Estimator, Solution, frame
from hedojax.demand.methods.rosen import Rosen
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, IdentificationWarning, _warn


class Flat(Rosen):
    """Each buyer's MWTP is her own P′ at every level (Bajari and Benkard, with linear utility)."""

    title = "flat curve (each buyer's own gradient)"

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        partialled = self.partial_out(buyers, weights)
        slopes = jnp.zeros_like(partialled.squares[:-1])
        solution = self.concentrated(partialled, slopes, Status.OK.value)
        solution = solution._replace(free=solution.free.at[: slopes.size].set(False))
        return self._floored(solution, partialled.squares[-1])


class UnitElasticity(Flat):
    title = "unit-elastic curve (Bajari–Benkard)"

    curve: UnitElastic

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only(["pole"], "method='unit_elastic'")
        line, groups, intercepts = frame(problem, options)
        z = problem.trimmed(problem.buyers.z)
        pole = z.max() if options.pole is None else np.float64(options.pole)
        if not (pole <= z.min() or pole >= z.max()):
            raise DataError(
                f"pole={pole:g} lies among the buyers' levels, {z.min():g} to {z.max():g}. Put it "
                "above them for a disamenity, or below them for an amenity."
            )
        side = np.float64(-1 if pole >= z.max() else 1)
        curve = UnitElastic(basis=line.basis, size=line.size, pole=pole, side=side)
        return cls(curve=curve, groups=groups, intercepts=intercepts)

    def names(self, problem: Problem) -> tuple[list[Any], list[str]]:
        common, local = super().names(problem)
        return [None] * self.curve.slopes + common[self.curve.slopes :], local

    def facts(self) -> dict[str, str]:
        return {
            "Form": f"MWTP = γ/(z − {self.curve.pole:g}); the estimates describe each buyer's γ"
        }

    def check(self, problem: Problem, solution: Solution) -> list[str]:
        if self.curve.side * problem.mean(problem.buyers.gradient) >= 0:
            return []
        message = (
            f"With the pole at {self.curve.pole:g}, MWTP slopes upwards. Put the pole below every "
            "level (pole=0, say) for an amenity, and above every level for a disamenity."
        )
        _warn(message, IdentificationWarning)
        return [message]


class Simple(Estimator):
    """The market's mean gradient; with a log price, the one at its mean sale price."""

    title = "simple (one value for each market)"
    regression, structural, at = True, False, "mean"

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only([], "method='simple'")
        frame(problem, options)
        return cls(ByMarket(size=1 + len(problem.market_names)), problem.padded_groups, False)

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        sums = jnp.stack([weights * buyers.gradient, weights], axis=1)
        total, mass = group_totals(sums, buyers.market, self.curve.size - 1).T
        theta = jnp.append(0, divide(total, mass))
        nu = jax.vmap(self.curve.taste, (None, 0))(theta, buyers)
        variance = weights @ (nu**2 + 1e-20 * buyers.gradient**2) / mass.sum() + 1e-200
        parameters = Parameters(theta, jnp.zeros((self.groups, 0), theta.dtype))
        return Solution(
            parameters, jnp.append(False, mass > 0), jnp.int32(Status.OK.value), variance
        )

    def moments(self, own: Array, buyer: Buyers, details: Any) -> Array:
        return jax.grad(lambda own: -(self.taste(own, buyer) ** 2) / details / 2)(own)

    def names(self, problem: Problem) -> tuple[list[Any], list[str]]:
        return [problem.amenities[0], *(f"MWTP[{market}]" for market in problem.market_names)], []
