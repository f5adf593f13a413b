"""The partially linear first stage in one market."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from hedojax.core import FixedEffects
from hedojax.core.kernel import Grid, Interpolant
from hedojax.core.robinson import PartiallyLinear, coefficient_rows, robinson
from hedojax.core.smoother import Kernel
from hedojax.prices.covariance import MarketErrors
from hedojax.prices.estimated import MarketFit, Piece
from hedojax.prices.function import PriceFunction, log_price, typical_houses, typical_price
from hedojax.prices.kernel.pointwise import covariance_between, lattice
from hedojax.prices.kernel.support import Support
from hedojax.prices.regression import effect_variance


class KernelShape(eqx.Module):
    """The slope is the local polynomial's coefficient, not the derivative of its level."""

    level: Interpolant
    slope: Interpolant

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        return self.level(z)[0], self.slope(z)[0]


class SmoothSales(eqx.Module):
    controls: Float[Array, "k n"]
    outcome: Float[Array, " n"]
    z: Float[Array, "1 n"]
    effects: FixedEffects
    kernel: Kernel
    log: bool = eqx.field(static=True)

    def fit(self, weights: Array) -> tuple[PriceFunction, PartiallyLinear]:
        fit = robinson(self.outcome, self.controls.T, self.z.T, weights, self.effects, self.kernel)
        function = PriceFunction.summarising(
            KernelShape(fit.level, fit.slope),
            fit.coef,
            fit.effects,
            outcome=self.outcome,
            shape_values=fit.smooth,
            inputs=self.z[:0],
            weights=weights,
            log=self.log,
        )
        return function, fit


@jax.jit(static_argnums=3)
def covering(low: Array, high: Array, bandwidth: Array, cells: tuple[int, ...]) -> Grid:
    return Grid.covering(low, high, bandwidth, cells)


@dataclass(frozen=True)
class SmoothRegression:
    """One market's result. It stands in for a `Regression` whose last column is the amenity."""

    fit: MarketFit
    errors: MarketErrors
    kept: np.ndarray
    residual: np.ndarray
    support: Support

    @property
    def coef(self) -> np.ndarray:
        return np.append(self.fit.function.coef, np.nan)

    @property
    def variance(self) -> float:
        return self.errors.residual_variance(self.residual, self._weights, int(self.kept.sum()))

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """On first use, as it costs a solve for each control."""
        rows = np.zeros((len(self.residual), len(self.kept)))
        if len(self.kept) > 1:
            rows[:, :-1] = np.asarray(_coefficient_rows(self.fit.sales, self.fit.weights))[
                : len(rows)
            ]
        return self.errors.sandwich(rows, self.residual, self._weights, int(self.kept.sum()))

    @property
    def _weights(self) -> np.ndarray:
        return self.fit.weights[: len(self.residual)]

    def gradient_covariance(
        self, piece: Piece, gradient: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """The typical house's covariance through the whole fit, scaled to each house's price."""
        houses: Any = piece.houses
        sales: Any = self.fit.sales
        n, scale = len(piece.rows), np.ones(piece.size)
        at = "typical" if houses.at in ("fitted", "typical") else None
        if houses.at:
            typical = np.asarray(typical_price(self.fit.function, houses.z)) if at else 0
            scale = np.exp(np.asarray(log_price(houses, self.fit.function)) - typical)

        def influence(nodes: np.ndarray) -> np.ndarray:
            along = typical_houses(nodes.T, self.fit.function, houses.annualize, at)
            probe = Piece(self.fit, along, np.arange(len(nodes)), along.z.shape[1])
            units = ((unit[:, None], 0 * unit[:, None, None]) for unit in np.eye(len(nodes)))
            return np.transpose(probe.influence(units))

        covariance = covariance_between(
            houses.z.T[:n],
            (a, b),
            [
                lattice(
                    sales.kernel.grid.origin[0], self.support.high[0], sales.kernel.bandwidth.min()
                )
            ],
            influence,
            functools.partial(self.errors.covariance, k=int(self.kept.sum())),
            len(self.residual),
        )
        effects = effect_variance(piece, self.variance)[a] * (a == b)
        return (covariance * scale[a] * scale[b] + effects * gradient[a, 0] ** 2)[:, None]


def without_controls(sales: SmoothSales, outcome: np.ndarray) -> SmoothSales:
    constant = FixedEffects((np.zeros(len(outcome), np.int32),), (1,))
    return replace(sales, controls=sales.controls[:0], outcome=outcome, effects=constant)


@jax.jit
def _coefficient_rows(sales: SmoothSales, weights: Array) -> Array:
    return coefficient_rows(sales.controls.T, sales.z.T, weights, sales.effects, sales.kernel)
