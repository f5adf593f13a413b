"""Estimators for linear gradients, under which a buyer's choice of z has a closed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core import Status
from hedojax.core.estimating import Buyers, by_row
from hedojax.core.sums import group_totals, take
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution, apart, frame, solve
from hedojax.demand.methods.cells import Cells
from hedojax.demand.methods.instruments import Bartik
from hedojax.demand.methods.iterative import Iterative, Scales, linear_start
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, FormulaError


def _linear_gradients(problem: Problem, method: str) -> np.ndarray:
    """Each market's P″, which must be the same for all its buyers."""
    curvature, market = map(problem.trimmed, (problem.buyers.curvature, problem.buyers.market))
    by_market = np.bincount(market, curvature) / np.bincount(market)
    if (curved := np.abs(curvature - by_market[market]) > 1e-6 * np.abs(by_market).max()).any():
        raise DataError(
            f"method={method!r} needs linear gradients, but P″ varies within market "
            f"{problem.market_names[market[curved][0]]}. Fit a quadratic price in levels (with "
            "known_prices, pass market=), or use method='ml' or 'gmm'."
        )
    return by_market


class ReducedForm(NamedTuple):
    cells: Cells
    coef: Array
    contrast: Array
    variance: Array


class IndirectLeastSquares(Estimator):
    """Regress z on x in each of two markets; the slope makes the implied σ the same in both."""

    title = "indirect least squares"

    curve: Additive

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only([], "method='ils'")
        curve, groups, intercepts = frame(problem, options)
        if (markets := problem.split_markets()) != 2:
            raise DataError(
                f"method='ils' needs exactly two markets, and the buyers are in {markets}. Use "
                "method='ml' or 'gmm' (with known_prices, pass market=)."
            )
        if curve.slopes > 1:
            raise FormulaError("method='ils' has one slope. Use method='ml' for more.")
        first, second = _linear_gradients(problem, "ils")
        parallel = abs(first - second) <= 1e-9 * abs(first)
        if parallel and len(problem.group_names) == 1 and not problem.attribute_names:
            return MeansOnly(curve=curve, groups=groups, intercepts=intercepts, cells=2)
        return cls(curve=curve, groups=groups, intercepts=intercepts)

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        cells = Cells.of(self.curve, buyers, weights, 2)
        coef, share = cells.regressions(self.curve)[0], weights / weights.sum()
        residual = buyers.z - jax.vmap(lambda b: cells.fitted(self.curve, coef, b)[0])(buyers)
        totals = jnp.stack([residual**2, buyers.curvature]) * share[None]
        variance, curvature = group_totals(totals.T, buyers.market, 2).T / cells.mass[None]
        sd, sign = jnp.sqrt(variance), jnp.array([1.0, -1.0])
        slope = sign @ (curvature * sd) / (sign @ sd)
        margin = curvature - slope
        flat = jnp.abs(sign @ curvature) <= 1e-9 * jnp.abs(curvature).max()
        status = jnp.select(
            [flat, ~(margin.min() > 0)],
            [Status.FLAT.value, Status.NO_MAXIMUM.value],
            Status.OK.value,
        )
        # Scaled so that the equation's variance under normal tastes equals its derivative.
        common = margin[0] ** 2 * variance[0]
        contrast = sign / cells.mass * (sign @ (1 / margin)) / (common * (1 / cells.mass).sum())
        details = ReducedForm(cells, coef, contrast, common)
        return self.concentrated(self.partial_out(buyers, weights), slope[None], status, details)

    def moments(self, own: Array, buyer: Buyers, details: ReducedForm) -> Array:
        residual = buyer.z - details.cells.fitted(self.curve, details.coef, buyer)[0]
        excess = ((buyer.curvature - own[0]) * residual) ** 2 - details.variance
        return (
            self.normal_scores(own, buyer).at[0].set(take(details.contrast, buyer.market) * excess)
        )

    def classical_meat(self, information: np.ndarray, c: int) -> np.ndarray:
        return apart(information, 0, c - 1)

    def check(self, problem: Problem, solution: Solution) -> list[str]:
        reduced = int(np.asarray(solution.details.cells.regressions(self.curve)[1]).sum())
        note = (
            "The formula ties the markets together, which ILS does not use. It equals maximum "
            "likelihood only when the intercept and every coefficient differ by market."
        )
        return [note] * bool(reduced > solution.free.sum() - 2)


class MeansOnly(Bartik):
    """With parallel gradients and one intercept, the two markets' means give the slope."""

    title = IndirectLeastSquares.title


class KahnLang(Iterative):
    """Least squares on z itself, whose prediction error is ν/(P″ − slope)."""

    title = "nonlinear least squares (Kahn–Lang)"

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only([], "method='nls'")
        estimator = cls(*frame(problem, options))
        if not problem.basis.straight:
            raise FormulaError("method='nls' needs MWTP to be a straight line. Use method='ml'.")
        _linear_gradients(problem, "nls")
        return estimator

    def _error(self, own: Array, buyer: Buyers) -> Array:
        return self.taste(own, buyer) / self.curve.margin(own[: self.curve.size], buyer)

    def objective(self, own: Array, buyer: Buyers, details: Scales) -> Array:
        """Here ``details.margin`` is the errors' root mean square."""
        return -((self._error(own, buyer) / details.margin) ** 2) / 2

    def initial(self, buyers: Buyers, weights: Array) -> Solution:
        return self._rescaled(linear_start(self, buyers, weights), buyers, weights)

    def estimate(self, problem: Problem, options: Options) -> Solution:
        return solve(self, problem.buyers, problem.weights, None)

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        start = self.initial(buyers, weights) if start is None else start
        held = start._replace(free=start.free.at[self.curve.size].set(False))
        solution = super().solve(buyers, weights, held)._replace(free=start.free)
        return self._rescaled(solution, buyers, weights)

    def _rescaled(self, solution: Solution, buyers: Buyers, weights: Array) -> Solution:
        def spread(function: Any) -> Array:
            return jnp.sqrt(
                weights @ by_row(function, solution.parameters, buyers) ** 2 / weights.sum()
            )

        common = solution.parameters.common.at[-1].set(spread(self.taste))
        details = solution.details._replace(margin=spread(self._error))
        return solution._replace(
            parameters=solution.parameters._replace(common=common), details=details
        )

    def moments(self, own: Array, buyer: Buyers, details: Any) -> Array:
        k = self.curve.size
        return super().moments(own, buyer, details).at[k].set(self.normal_scores(own, buyer)[k])

    def classical_meat(self, information: np.ndarray, c: int) -> np.ndarray:
        return apart(information, c - 1)
