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
from hedojax.errors import DataError, _check_option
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
        if (undefined := change.sample.keep & ~np.isfinite(by_row)).any():
            raise DataError(
                f"There is no value of {change.description} for {undefined.sum():,} buyers "
                f"({change.sample.examples(undefined)}): {self.estimator.curve.undefined}."
            )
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
        each, in_theta, in_gradient = _mean_value_derivatives(*arrays, padded, clip)
        direct = share * (problem.trimmed(each) - share @ problem.trimmed(each))
        functional = (np.asarray(in_theta), direct, problem.trimmed(in_gradient))
        return float(standard_errors(self.uncertainty.of_functionals([functional])).item())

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
        name = problem.amenities[0] if amenity is None else amenity
        _check_option("amenity", name, problem.amenities)
        i = problem.amenities.index(name)
        z, gradient = problem.implicit.z[problem.rows], problem.implicit.gradient[problem.rows, i]
        ranks = pd.DataFrame({"z": z[:, i], "gradient": gradient}).rank(pct=True).to_numpy()
        distance = np.abs(ranks - 0.5).sum(axis=1)
        if change is not None:
            distance[~change.sample.keep[problem.rows]] = np.inf
        j = int(np.argmin(distance))
        buyer = jax.tree.map(lambda a: np.asarray(a)[j], problem.buyers)
        new = z[j, i] if change is None else change.new[problem.rows[j], i]

        def along(low: float, high: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            levels = np.repeat(z[j : j + 1], 101, axis=0)
            levels[:, i] = np.linspace(low, high, 101)
            y, moves = _curve(curve, self.theta, buyer, levels.reshape(101, *buyer.z.shape))
            moves = np.asarray(moves).reshape(101, z.shape[1], -1)[:, i]
            return levels[:, i], np.asarray(y).reshape(101, -1)[:, i], moves

        low, high = np.quantile(z[:, i], [0.01, 0.99])
        x, y, moves = along(min(low, new), max(high, new))
        covariance = self.uncertainty.covariance[: curve.size, : curve.size]
        margin = tables.critical_value(alpha) * standard_errors(
            ((moves @ covariance) * moves).sum(axis=1)
        )
        lines = pd.DataFrame({"x": x, "y": y, "low": y - margin, "high": y + margin})
        if len(problem.amenities) == 1 or problem.prices.amenities:
            house = problem.sample.frame.iloc[[problem.rows[j]]]
            lines["gradient"] = problem.prices._gradient_along(house, name, x)
        area = None
        if change is not None:
            x, y, _ = along(z[j, i], new)
            before_zero = np.minimum.accumulate(np.sign(y) == np.sign(y[0]))
            area = pd.DataFrame({"x": x, "y": np.where(before_zero | (not clip), y, 0)})
        ax = figures.panels(ax)[0]
        figures.demand_curve(ax, lines, (z[j, i], gradient[j]), area)
        unit = figures.money(problem.prices.annualize)
        return figures.finish(ax, name, f"MWTP ({unit} per unit of {name})", "A typical buyer")


@jax.jit(static_argnames="clip")
def values(curve: Curve, theta: Array, buyers: Buyers, new: Array, clip: bool) -> Array:
    """Each buyer's value of moving to ``new``."""
    one = jax.checkpoint(lambda row: curve.value(theta, row[0], row[1], clip))
    return jax.lax.map(one, (buyers, new), batch_size=CHUNK)


@jax.jit(static_argnames="clip")
def _mean_value_derivatives(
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
