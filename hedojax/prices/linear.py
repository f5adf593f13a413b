"""The parametric first stage in one market: a regression on columns that move with the amenity."""

import functools
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hedojax._placement import FIRST, LAST, WHOLE, Placement
from hedojax.core import FixedEffects, LeastSquares, least_squares
from hedojax.core.sums import across, total
from hedojax.data.basis import Basis
from hedojax.prices.function import PriceFunction


class LinearShape(eqx.Module):
    basis: Basis
    coef: Float[Array, " m"]

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        basis = jax.lax.stop_gradient(self.basis)

        def level(z: Array) -> Array:
            return (basis(z, inputs) * self.coef).sum()

        return level(z), jax.jacfwd(level)(z)


class Solved(NamedTuple):
    """What the errors need of a fit. ``meat`` and ``scores`` start with a constant's entry."""

    coef: Array
    kept: Array
    bread: Array
    projection: Array
    converged: Array
    squares: Array  # Σ weight × residual²
    meat: Array | None
    scores: Array | None  # by row, for errors that are correlated between rows


class LinearSales(eqx.Module):
    """``columns`` holds the controls, then the moving columns, then the outcome.

    With the amenity last, a control that duplicates it is reported as a failure to identify the
    gradient instead of being dropped as if it did not matter.
    """

    columns: Float[Array, "k+m+1 n"]
    z: Float[Array, "K n"]
    inputs: Float[Array, "a n"]
    effects: FixedEffects | None
    basis: Basis
    log: bool = eqx.field(static=True)

    @property
    def controls(self) -> int:
        return self.columns.shape[0] - len(self.basis.columns) - 1

    def layout(self) -> "LinearSales":
        """How to split these arrays over devices."""
        return replace(self, columns=LAST, z=LAST, inputs=LAST, effects=FIRST, basis=WHOLE)

    def fit_on(
        self, placement: Placement, weights: np.ndarray, errors: str
    ) -> tuple[PriceFunction, Solved]:
        """``errors`` is "iid", "hetero", "counted" (robust, under frequency weights) or "rows"."""
        sales = replace(self, columns=placement.narrowed(self.columns)) if placement.mixed else self
        if not placement.devices:
            return _SOLVERS[errors](sales, weights)
        details = Solved(*[WHOLE] * 8)._replace(scores=FIRST)
        return placement.run(
            _SOLVERS[errors], (sales, weights), (self.layout(), FIRST), (WHOLE, details)
        )

    def fit(self, weights: Array) -> tuple[PriceFunction, LeastSquares]:
        x, outcome, k = self.columns[:-1], self.columns[-1], self.controls
        fit = least_squares(outcome, x.T, weights, self.effects)
        function = PriceFunction.summarising(
            LinearShape(self.basis, fit.coef[k:]),
            fit.coef[:k],
            fit.effects,
            outcome=outcome,
            shape_values=fit.coef[k:].astype(x.dtype) @ x[k:],
            inputs=self.inputs,
            weights=weights,
            log=self.log,
        )
        return function, fit


def _solve(errors: str, sales: LinearSales, weights: Array) -> tuple[PriceFunction, Solved]:
    function, fit = sales.fit(weights)
    weighted, meat, scores = weights * fit.residual, None, None
    if errors == "rows":
        scores = jnp.column_stack([weighted, fit.within * weighted[:, None]])
    else:
        size = {"iid": weights, "hetero": weighted**2, "counted": weighted * fit.residual}[errors]
        scaled = fit.within.T * size[None]
        side = fit.within.T @ size
        meat = across(jnp.block([[size.sum(), side], [side[:, None], scaled @ fit.within]]))
    parts = (fit.coef, fit.kept, fit.bread, fit.projection, fit.converged)
    return function, Solved(*parts, total(fit.residual, weighted), meat, scores)


_SOLVERS = {
    kind: jax.jit(functools.partial(_solve, kind)) for kind in ("iid", "hetero", "counted", "rows")
}


def spread(effects: FixedEffects | None, values: np.ndarray) -> np.ndarray:
    """`FixedEffects.spread` of several vectors of effects, or zeros without any."""
    return np.zeros((len(values), 1)) if effects is None else np.asarray(_spread(effects, values))


@jax.jit
def _spread(effects: FixedEffects, values: Array) -> Array:
    return jax.vmap(effects.spread)(values)
