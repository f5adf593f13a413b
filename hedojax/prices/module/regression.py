"""One market's trained module, with the errors of its parameters and its gradient."""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from hedojax.core.arrays import Array
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.prices.linear.function import Houses, Typical
from hedojax.prices.linear.regression import LinearRegression, Regression
from hedojax.prices.market import PricedMarket, fit_sales
from hedojax.prices.module.function import ModuleFunction
from hedojax.prices.module.sales import ModuleSales
from hedojax.runtime.placement import on_host


@dataclass(frozen=True)
class ModuleRegression(Regression):
    """``coef`` holds the module's parameters. ``kept`` is that of a regression on its columns."""

    sales: ModuleSales
    function: ModuleFunction

    @classmethod
    def of(cls, sales: ModuleSales, pilot: LinearRegression) -> "ModuleRegression | None":
        """From arrays that training has made ready; None if they have no optimum."""
        function, converged = on_host(fit_sales(sales, pilot.weights))
        if not converged:
            return None
        assert isinstance(function, ModuleFunction)
        residuals = np.asarray(_residuals(sales, function.shape, pilot.weights))
        counts = pilot.counts
        if sales.effects is None:  # any constant is among the module's own parameters
            counts = replace(counts, levels=0, unnested=0)
        return cls(
            sales=sales,
            weights=pilot.weights,
            rows=pilot.rows,
            dependence=pilot.dependence,
            function=function,
            counts=counts,
            coef=np.asarray(function.shape.theta),
            kept=pilot.kept,
            omitted=pilot.omitted,
            squares=float(pilot.weights @ residuals**2),
            within_squares=pilot.within_squares,
        )

    @property
    def rank(self) -> int:
        """The number of directions in which the parameters were fitted."""
        return int(self.sales.free.sum())

    @property
    def identified(self) -> bool:
        """Whether the sales determine every parameter, and not just the prices."""
        return not self.sales.network and bool(self.sales.free.all())

    def covariance(self) -> np.ndarray:
        directions = np.asarray(self.sales.directions)
        return directions.T @ self.covariance_of_sums(self._move_scores) @ directions

    def scores(self) -> np.ndarray:
        return self._move_scores @ np.asarray(self.sales.directions)

    def outcome(self) -> np.ndarray:
        return np.asarray(self.sales.outcome)[: len(self.rows)]

    def residuals(self) -> np.ndarray:
        residuals = _residuals(self.sales, self.function.shape, self.weights)
        return np.asarray(residuals)[: len(self.rows)]

    def gradient_errors(
        self, priced: PricedMarket[Houses], gradient: np.ndarray, pairs: RowPairs
    ) -> GradientErrors:
        """The delta method in the move along each direction, and in the typical house."""
        n = len(gradient)
        houses = priced.houses
        anchors, scores = self._anchors
        loadings = np.asarray(_loadings(self.sales, self.weights, anchors, houses))[:n]
        own = self.effect_variance(houses, gradient)
        return GradientErrors(loadings, self.covariance_of_sums(scores), own=own)

    @property
    def _move_scores(self) -> np.ndarray:
        return self._anchors[1][:, : len(self.sales.free)]

    @functools.cached_property
    def _anchors(self) -> tuple[tuple[np.ndarray, Typical], np.ndarray]:
        """The move and the typical house, and each sale's share of the error in their numbers."""
        anchors, scores = on_host(_anchors(self.sales, self.weights))
        return anchors, (scores * self.weights).T[: len(self.rows)]


_residuals = jax.jit(ModuleSales.residuals)


@jax.jit
def _anchors(sales: ModuleSales, weights: Array) -> tuple[tuple[Array, Typical], Array]:
    def estimates(weights: Array) -> tuple[Array, tuple[Array, Typical]]:
        move, _ = sales.best_move(weights)
        anchors = (move, sales.function(move, weights)[0].typical)
        return ravel_pytree(anchors)[0], anchors

    flat, pullback, anchors = jax.vjp(estimates, weights, has_aux=True)
    return anchors, jax.lax.map(pullback, jnp.eye(flat.size))[0]


@jax.jit
def _loadings(
    sales: ModuleSales, weights: Array, anchors: tuple[Array, Typical], houses: Houses
) -> Array:
    """The gradients' derivatives in the anchors: houses × amenities × anchors."""
    flat, rebuild = ravel_pytree(anchors)

    def gradients(flat: jax.Array) -> Array:
        move, typical = rebuild(flat)
        function, _ = sales.function(move, weights)
        return replace(function, typical=typical).derivatives(houses).gradient

    _, along = jax.linearize(gradients, flat)
    return jnp.moveaxis(jax.lax.map(along, jnp.eye(flat.size)), 0, -1)
