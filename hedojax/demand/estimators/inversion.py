"""Curves whose shape is assumed, so that each buyer's is read straight off the price gradient."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled
from hedojax.core.sums import divide, group_totals
from hedojax.demand.curves import ByMarket, UnitElastic
from hedojax.demand.estimators.additive import additive_curve
from hedojax.demand.estimators.interface import Estimator, Kind, Names, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.estimators.rosen import Rosen
from hedojax.demand.problem import Problem
from hedojax.errors import Caution, DataError, IdentificationWarning, OptionError
from hedojax.refusals import refuse


class Flat(Rosen):
    """Each buyer's MWTP is her own P′ at every level (Bajari and Benkard, with linear utility)."""

    kind = replace(Rosen.kind, title="flat curve (each buyer's own gradient)", options=("form",))

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Partialled] | None = None
    ) -> Solution[Partialled]:
        partialled = self.partial_out(buyers, weights)
        return self._holding(partialled, slopes=jnp.zeros_like(partialled.squares[:-1]))


class UnitElasticity(Flat):
    """Each buyer's MWTP is the hyperbola through her own choice."""

    kind = replace(Flat.kind, title="unit-elastic curve (Bajari-Benkard)", options=("pole",))

    curve: UnitElastic

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        z = problem.trimmed(problem.buyers.z)
        falling = min(z.min(), 0) if problem.mean(problem.buyers.gradient) > 0 else z.max()
        pole = falling if options.pole is None else float(options.pole)
        if not (pole <= z.min() or pole >= z.max()):
            raise DataError(
                f"pole={pole:g} lies among the buyers' levels, {z.min():g} to {z.max():g}. Put it "
                "above them for a disamenity, or below them for an amenity."
            )
        side = -1.0 if pole >= z.max() else 1.0
        line = additive_curve(problem)
        curve = UnitElastic(
            basis=line.basis, size=line.size, pole=np.asarray(pole), side=np.asarray(side)
        )
        return cls(curve, problem.padded_groups, problem.intercepts)

    def names(self, problem: Problem) -> Names:
        return super().names(problem)._replace(slopes=[None] * self.curve.slopes)

    def facts(self) -> dict[str, str]:
        form = f"MWTP = gamma/(z - {self.curve.pole:g}); the estimates describe each buyer's gamma"
        return {"Form": form}

    def check(self, problem: Problem, solution: Solution[Partialled]) -> list[str]:
        if self.curve.side * problem.mean(problem.buyers.gradient) >= 0:
            return []
        return refuse(
            Caution(
                f"With the pole at {self.curve.pole:g}, MWTP slopes upwards.",
                "Put the pole below every level (pole=0, say) for an amenity, and above every "
                "level for a disamenity.",
                "rising_curve",
            ),
            IdentificationWarning,
            OptionError,
        )


class Simple(Estimator[Array]):
    """The market's mean gradient; with a log price, the one at its mean sale price.

    A solution's details are the variance of the gradients around those means.
    """

    kind = Kind("simple (one value for each market)", regression=True, at="mean")

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        curve = ByMarket(size=1 + len(problem.market_names))
        return cls(curve, problem.padded_groups, intercepts=False)

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Array] | None = None
    ) -> Solution[Array]:
        sums = jnp.stack([weights * buyers.gradient, weights], axis=1)
        total, mass = group_totals(sums, buyers.market, self.curve.size - 1).T
        theta = jnp.append(0, divide(total, mass))
        nu = jax.vmap(self.curve.taste, (None, 0))(theta, buyers)
        variance = weights @ (nu**2 + 1e-20 * buyers.gradient**2) / mass.sum() + 1e-200
        none = theta[:0]
        parameters = Parameters(theta, none, none, jnp.zeros((self.groups, 0), theta.dtype))
        free = parameters.like(jnp.append(False, mass > 0))
        return Solution(parameters, free, jnp.int32(Status.OK.value), variance)

    def moments(self, own: Parameters, buyer: Buyers, details: Array) -> Parameters:
        return jax.grad(lambda own: -(self.taste(own, buyer) ** 2) / details / 2)(own)

    def names(self, problem: Problem) -> Names:
        levels = [f"MWTP[{market}]" for market in problem.market_names]
        return Names([problem.amenities[0], *levels], [], [], [], [])
