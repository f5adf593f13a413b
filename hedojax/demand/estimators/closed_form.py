"""Estimators for linear gradients, under which a buyer's choice of z has a closed form."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, RowFunction, by_row
from hedojax.core.sums import group_totals, take
from hedojax.demand.estimators.additive import AdditiveEstimator, MarketMoments, additive_curve
from hedojax.demand.estimators.cells import Cells
from hedojax.demand.estimators.instruments import Bartik
from hedojax.demand.estimators.interface import Estimator, Identification, Kind, Solution
from hedojax.demand.estimators.iterative import Iterative, Scales, linear_start
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, FormulaError, argument
from hedojax.runtime.placement import on_host


def _linear_gradients(problem: Problem, method: str) -> np.ndarray:
    """Each market's P″, which must be the same for all its buyers."""
    curvature = problem.trimmed(problem.buyers.curvature)
    market = problem.trimmed(problem.buyers.market)
    by_market = np.bincount(market, curvature) / np.bincount(market)
    if (curved := np.abs(curvature - by_market[market]) > 1e-6 * np.abs(by_market).max()).any():
        raise DataError(
            f"{argument('method', method)} needs linear gradients, but P'' varies within market "
            f"{problem.market_names[market[curved][0]]}. Fit a quadratic price in levels (with "
            f"known_prices, pass {argument('market')}), or use {argument('method', 'ml')} or "
            "'gmm'."
        )
    return by_market


class ReducedForm(NamedTuple):
    """The regressions of z on x in two markets."""

    cells: Cells
    coef: Array
    contrast: Array  # each market's weight in the equation for the slope
    variance: Array  # of ν, which both markets imply


class IndirectLeastSquares(MarketMoments[ReducedForm]):
    """Regress z on x in each of two markets; the slope makes the implied σ the same in both."""

    kind = Kind("indirect least squares", identification=Identification.MOMENTS)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        curve = additive_curve(problem)
        if (markets := len(problem.market_names)) != 2:
            raise DataError(
                f"{argument('method', 'ils')} needs exactly two markets, and the buyers are in "
                f"{markets}. Use {argument('method', 'ml')} or 'gmm' (with known_prices, pass "
                f"{argument('market')})."
            )
        if curve.slopes > 1:
            raise FormulaError(
                f"{argument('method', 'ils')} has one slope. Use {argument('method', 'ml')} for "
                "more."
            )
        first, second = _linear_gradients(problem, "ils")
        parallel = abs(first - second) <= 1e-9 * abs(first)
        if parallel and len(problem.group_names) == 1 and not problem.attribute_names:
            return MeansOnly.build(problem, options)
        return cls(curve, problem.padded_groups, problem.intercepts, markets)

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[ReducedForm] | None = None
    ) -> Solution[ReducedForm]:
        cells = Cells.of(self.curve, buyers, weights, self.markets)
        coef, _ = cells.regressions()
        residual = buyers.z - jax.vmap(cells.fitted, (None, 0))(coef, buyers)[:, 0]
        totals = jnp.stack([residual**2, buyers.curvature]) * (weights / weights.sum())[None]
        variance, curvature = (
            group_totals(totals.T, buyers.market, self.markets).T / cells.mass[None]
        )

        # Solve (P″₁ − slope)·sd₁ = (P″₂ − slope)·sd₂.
        sd = jnp.sqrt(variance)
        difference = jnp.array([1.0, -1.0])
        slope = difference @ (curvature * sd) / (difference @ sd)
        margin = curvature - slope
        flat = jnp.abs(difference @ curvature) <= 1e-9 * jnp.abs(curvature).max()
        status = jnp.select(
            [flat, ~(margin.min() > 0)],
            [Status.FLAT.value, Status.NO_MAXIMUM.value],
            Status.OK.value,
        )

        # Scaled so that the equation's variance under normal tastes equals its derivative.
        implied = margin[0] ** 2 * variance[0]
        scale = (difference @ (1 / margin)) / (implied * (1 / cells.mass).sum())
        details = ReducedForm(cells, coef, difference / cells.mass * scale, implied)
        return self.concentrated(self.partial_out(buyers, weights), slope[None], status, details)

    def moments(self, own: Parameters, buyer: Buyers, details: ReducedForm) -> Parameters:
        residual = buyer.z - details.cells.fitted(details.coef, buyer)[0]
        excess = ((buyer.curvature - own.curve[0]) * residual) ** 2 - details.variance
        equal_variances = take(details.contrast, buyer.market) * excess
        scores = self.normal_scores(own, buyer)
        return scores._replace(curve=jnp.append(equal_variances, scores.curve[1:]))

    def classical_meat(self, information: np.ndarray) -> np.ndarray:
        return self.with_sigma_apart(information, 0)

    def check(self, problem: Problem, solution: Solution[ReducedForm]) -> list[str]:
        reduced = int(solution.details.cells.regressions()[1].sum())
        structural = int(solution.free.curve[1:].sum() + solution.free.intercept.sum())
        if reduced <= structural:
            return []
        return [
            "The formula ties the markets together, which ILS does not use. It equals maximum "
            "likelihood only when the intercept and every coefficient differ by market."
        ]


class MeansOnly(Bartik):
    """With parallel gradients and one intercept, the two markets' means give the slope."""

    kind = replace(Bartik.kind, title=IndirectLeastSquares.kind.title)


class KahnLang(Iterative, AdditiveEstimator[Scales]):
    """Least squares on z itself, whose prediction error is ν/(P″ − slope).

    Here the ``margin`` among a solution's details is those errors' root mean square.
    """

    kind = Kind("nonlinear least squares (Kahn-Lang)", identification=Identification.MOMENTS)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        if not problem.basis.straight:
            raise FormulaError(
                f"{argument('method', 'nls')} needs MWTP to be a straight line. Use "
                f"{argument('method', 'ml')}."
            )
        _linear_gradients(problem, "nls")
        return cls(additive_curve(problem), problem.padded_groups, problem.intercepts)

    def objective(self, own: Parameters, buyer: Buyers, details: Scales) -> Array:
        return -((self._error(own, buyer) / details.margin) ** 2) / 2

    def initial(self, buyers: Buyers, weights: Array) -> Solution[Scales]:
        return self._rescaled(linear_start(self, buyers, weights), buyers, weights)

    def estimate(self, problem: Problem, options: Options) -> Solution[Scales]:
        """Newton's steps need no search before them."""
        return on_host(self.solved(problem.buyers, problem.weights))

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Scales] | None = None
    ) -> Solution[Scales]:
        start = self.initial(buyers, weights) if start is None else start
        sigma_held = start._replace(free=start.free._replace(sigma=jnp.array(False)))
        solution = self.polish(sigma_held, buyers, weights)._replace(free=start.free)
        return self._rescaled(solution, buyers, weights)

    def moments(self, own: Parameters, buyer: Buyers, details: Scales) -> Parameters:
        scores = super().moments(own, buyer, details)
        return scores._replace(sigma=self.normal_scores(own, buyer).sigma)

    def classical_meat(self, information: np.ndarray) -> np.ndarray:
        return self.with_sigma_apart(information)

    def _error(self, own: Parameters, buyer: Buyers) -> Array:
        return self.taste(own, buyer) / self.curve.margin(own.curve, buyer)

    def _rescaled(
        self, solution: Solution[Scales], buyers: Buyers, weights: Array
    ) -> Solution[Scales]:
        """With σ, and the size of the errors, that suit the curve."""

        def root_mean_square(function: RowFunction) -> Array:
            squares = by_row(function, solution.parameters, buyers) ** 2
            return jnp.sqrt(weights @ squares / weights.sum())

        return solution._replace(
            parameters=solution.parameters._replace(sigma=root_mean_square(self.taste)),
            details=solution.details._replace(margin=root_mean_square(self._error)),
        )
