"""A second stage under the bootstrap's weights and prices."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from hedojax.core import Status
from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import Partialled
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.demand import estimator as shared
from hedojax.demand.curves import Additive
from hedojax.demand.valuation import Valuation, values
from hedojax.demand.welfare import Change
from hedojax.inference.dependence import Vcov
from hedojax.prices.estimated import Piece

_STEEP = 1e120  # stands in for an infinite slope, so that signs and limits come out right
STATUS = {Status.OK: "ok", Status.NO_MAXIMUM: "no finite maximum"}

# Each row's P′ and P″ in one draw; None if the prices are known.
Prices = tuple[Any, Any] | None


class Redraw(abc.ABC):
    """What `bootstrap` needs from a fit.

    Attributes:
        sample, rows: the buyers' table, and the rows that take random weights.
        own_sale: each such row's position in the sales table, or −1.
        vcov: whose clusters share a weight unless the user names others.
        pieces, size: how the rows to be repriced lie in arrays of that length.
    """

    estimate: pd.Series
    sample: Sample
    rows: np.ndarray
    own_sale: np.ndarray
    counts: np.ndarray | None = None
    vcov: Vcov
    pieces: list[tuple[Piece, np.ndarray]]
    size: int

    @abc.abstractmethod
    def solve(self, prices: Prices, multipliers: np.ndarray) -> tuple[np.ndarray, str, Any]:
        """The estimates, a status, and whatever `valuer` needs to keep."""

    @abc.abstractmethod
    def valuer(
        self, change: Change, clip: bool
    ) -> Callable[[Prices, np.ndarray, Any], dict[str, float]]:
        """A function from one draw to its summaries of welfare."""

    @abc.abstractmethod
    def curve(
        self, amenity: str | None
    ) -> tuple[str, np.ndarray, Callable[[Prices, np.ndarray, Any], Any]]:
        """An amenity, levels of it, and a function from one draw to a typical MWTP there."""


class RedrawMWTP(Redraw):
    def __init__(self, fit: Any) -> None:
        self._fit, self._valuation = fit, fit._valuation()
        problem = self._problem = fit._problem
        self.estimate, self.vcov = fit.coef(), fit._sampling.vcov
        self.sample, self.rows, self.size = problem.sample, problem.rows, problem.size
        self.own_sale, self.pieces = fit._sampling.own_sale(), problem.pieces()
        self.counts = None if problem.counts is None else problem.counts[problem.rows]

    def _buyers(self, prices: Prices) -> Buyers:
        buyers = self._problem.buyers
        if prices is None:
            return buyers
        gradient, curvature = map(np.asarray, prices)
        shaped = (
            gradient.reshape(buyers.gradient.shape),
            curvature.reshape(buyers.curvature.shape),
        )
        return buyers._replace(gradient=shaped[0], curvature=shaped[1])

    def solve(self, prices: Prices, multipliers: np.ndarray) -> tuple[np.ndarray, str, Any]:
        fit, weights = self._fit, pad(multipliers, self.size, 0)
        weights *= self._problem.weights
        estimator = fit._estimator
        start = fit._solution if estimator.warm_starts else None
        solution = jax.tree.map(
            np.asarray, shared.solve(estimator, self._buyers(prices), weights, start)
        )
        status = STATUS.get(Status(int(solution.status)), "failed")
        (common, local), k = solution.parameters, estimator.curve.size
        estimates = np.append(shared.reported(estimator, common)[0], local)
        if status != "ok":
            common, estimates = np.full_like(common, np.nan), np.full_like(estimates, np.nan)
        curve = estimator.curve
        if status == "no finite maximum" and isinstance(curve, Additive):
            slopes = np.eye(curve.slopes)[0] * -curve.sign * _STEEP
            common = np.append(slopes, np.zeros(len(common) - curve.slopes))
            estimates[0] = slopes[0]
            if isinstance(solution.details, Partialled) and curve.slopes == 1:
                coef, intercept, sigma = solution.details.given(slopes)
                estimates = np.concatenate([slopes, coef, [sigma], intercept])
        elif status != "ok":
            status = "failed"
        estimates = np.where(self.estimate.isna(), np.nan, _limit(estimates[fit._order]))
        return estimates, status, common[:k]

    def valuer(self, change: Change, clip: bool) -> Callable[..., dict[str, float]]:
        problem, curve = self._problem, self._fit._estimator.curve
        new = problem.shaped(change.new)
        weights = problem.trimmed(problem.weights) * change.sample.keep[self.rows]

        def mean(prices: Prices, multipliers: np.ndarray, theta: np.ndarray) -> dict[str, float]:
            each = problem.trimmed(values(curve, theta, self._buyers(prices), new, clip))
            return {"mean": float(_limit(np.average(each, weights=weights * multipliers)))}

        return mean

    def curve(self, amenity: str | None) -> tuple[str, np.ndarray, Callable[..., Any]]:
        valuation: Valuation = self._valuation
        i, j = valuation.typical_buyer(amenity)
        low, high = np.quantile(self._problem.implicit.z[self.rows, i], [0.01, 0.99])
        levels = np.linspace(low, high, 101)

        def along(prices: Prices, _: np.ndarray, theta: np.ndarray | None) -> np.ndarray:
            theta = valuation.theta if theta is None else theta
            return _limit(valuation.along(theta, self._buyers(prices), i, j, levels)[0])

        return self._problem.amenities[i], levels, along


def _limit(values: Any) -> np.ndarray:
    return np.where(np.abs(values) > _STEEP**0.7, np.copysign(np.inf, values), values)
