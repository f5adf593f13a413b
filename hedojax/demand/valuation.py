"""Welfare and figures from an estimated curve."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from hedojax._precision import float64
from hedojax.core.estimating import Buyers
from hedojax.core.sums import CHUNK
from hedojax.demand.curves import Curve
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.problem import Problem
from hedojax.demand.uncertainty import Uncertainty
from hedojax.demand.welfare import Change, Welfare
from hedojax.errors import _check_option
from hedojax.inference.dependence import standard_errors
from hedojax.report import figures, tables


@dataclass(frozen=True)
class Valuation:
    problem: Problem
    estimator: Estimator
    solution: Solution
    uncertainty: Uncertainty

    @property
    def theta(self) -> Any:
        return self.solution.parameters.common[: self.estimator.curve.size]

    def welfare(self, change: Change, clip: bool) -> Welfare:
        problem = self.problem
        each = values(
            self.estimator.curve, self.theta, problem.buyers, problem.shaped(change.new), clip
        )
        by_row, weights = np.full(len(problem.sample), np.nan), np.zeros(len(problem.sample))
        by_row[problem.rows], weights[problem.rows] = map(problem.trimmed, (each, problem.weights))
        change.require_values(by_row, self.estimator.curve.undefined)
        return Welfare(
            change,
            by_row,
            weights,
            clip,
            figures.money(problem.prices.annualize),
            functools.partial(self.standard_error, change, clip),
            functools.partial(self.draw, change=change, clip=clip),
        )

    @float64
    def standard_error(self, change: Change, clip: bool, share: np.ndarray) -> float:
        """Of the average value under weights ``share``, which sum to one over the user's table."""
        problem = self.problem
        padded = np.zeros(problem.size)
        padded[: len(problem.rows)] = share = share[problem.rows]
        arrays = (self.estimator.curve, self.theta, problem.buyers, problem.shaped(change.new))
        each, in_theta, in_gradient = mean_value_derivatives(*arrays, padded, clip)
        direct = share * (problem.trimmed(each) - share @ problem.trimmed(each))
        functional = (np.asarray(in_theta), direct, problem.trimmed(in_gradient))
        return float(standard_errors(self.uncertainty.of_functionals([functional])).item())

    def typical_buyer(self, amenity: str | None, change: Change | None = None) -> tuple[int, int]:
        """The amenity's position, and that of the buyer nearest its median level and gradient."""
        problem = self.problem
        _check_option("amenity", amenity or problem.amenities[0], problem.amenities)
        i = problem.amenities.index(amenity) if amenity else 0
        both = np.column_stack(
            [a[problem.rows, i] for a in (problem.implicit.z, problem.implicit.gradient)]
        )
        distance = np.abs(pd.DataFrame(both).rank(pct=True).to_numpy() - 0.5).sum(axis=1)
        if change is not None:
            distance[~change.sample.keep[problem.rows]] = np.inf
        return i, int(np.argmin(distance))

    def along(self, theta: Any, buyers: Buyers, i: int, j: int, x: np.ndarray) -> tuple[Any, Any]:
        """Buyer j's MWTP as amenity i runs along ``x``, and its derivatives in ``theta``."""
        buyer, k = jax.tree.map(lambda a: np.asarray(a)[j], buyers), len(self.problem.amenities)
        levels = np.tile(buyer.z, (len(x), 1))
        levels[:, i] = x
        y, moves = _curve(
            self.estimator.curve, theta, buyer, levels.reshape(len(x), *buyer.z.shape)
        )
        return np.asarray(y).reshape(-1, k)[:, i], np.asarray(moves).reshape(len(x), k, -1)[:, i]

    @float64
    def draw(
        self,
        ax: Any,
        amenity: str | None,
        alpha: float,
        change: Change | None = None,
        clip: bool = True,
    ) -> Any:
        """A typical buyer's curve and gradient, and the area that values ``change``."""
        problem, curve = self.problem, self.estimator.curve
        i, j = self.typical_buyer(amenity, change)
        name = problem.amenities[i]
        z, gradient = problem.implicit.z[problem.rows], problem.implicit.gradient[problem.rows, i]
        new = z[j, i] if change is None else change.new[problem.rows[j], i]
        low, high = np.quantile(z[:, i], [0.01, 0.99])
        x = np.linspace(min(low, new), max(high, new), 101)
        y, moves = self.along(self.theta, problem.buyers, i, j, x)
        covariance = self.uncertainty.covariance[: curve.size, : curve.size]
        margin = tables.critical_value(alpha) * standard_errors(
            ((moves @ covariance) * moves).sum(axis=1)
        )
        lines = pd.DataFrame({"x": x, "y": y, "low": y - margin, "high": y + margin})
        if len(problem.amenities) == 1 or problem.prices.amenities:
            house = problem.sample.frame.iloc[[problem.rows[j]]]
            lines["gradient"] = problem.prices._gradient_along(house, name, x)
        ax = figures.panels(ax)[0]
        figures.demand_curve(ax, lines, (z[j, i], gradient[j]))
        if change is not None:
            x = np.linspace(z[j, i], new, 101)
            figures.shade(ax, x, self.along(self.theta, problem.buyers, i, j, x)[0], clip)
        unit = figures.money(problem.prices.annualize)
        return figures.finish(ax, name, f"MWTP ({unit} per unit of {name})", "A typical buyer")


@jax.jit(static_argnames="clip")
def values(curve: Curve, theta: Array, buyers: Buyers, new: Array, clip: bool) -> Array:
    """Each buyer's value of moving to ``new``."""
    one = jax.checkpoint(lambda row: curve.value(theta, row[0], row[1], clip))
    return jax.lax.map(one, (buyers, new), batch_size=CHUNK)


@jax.jit(static_argnames="clip")
def mean_value_derivatives(
    curve: Curve, theta: Array, buyers: Buyers, new: Array, share: Array, clip: bool
) -> tuple[Array, ...]:
    def each(theta: Array, gradient: Array) -> Array:
        return values(curve, theta, buyers._replace(gradient=gradient), new, clip)

    result, pullback = jax.vjp(each, theta, buyers.gradient)
    return result, *pullback(share)


@jax.jit
def _curve(curve: Curve, theta: Array, buyer: Buyers, levels: Array) -> tuple[Array, Array]:
    along = jax.vmap(curve.mwtp, in_axes=(None, None, 0))
    return along(theta, buyer, levels), jax.jacfwd(along)(theta, buyer, levels)
