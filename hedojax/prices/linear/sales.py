"""One market's sales as arrays, and their regression on columns that move with the amenity."""

import functools
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from hedojax.core import FixedEffects, LeastSquares, least_squares
from hedojax.core.arrays import Array
from hedojax.core.sums import across, total
from hedojax.data.formula.basis import Basis
from hedojax.prices.linear.function import HedonicFunction
from hedojax.runtime.placement import FIRST, LAST, WHOLE, Placement, on_host


class LinearShape(eqx.Module):
    """The amenity's part of the outcome: its columns times their coefficients."""

    basis: Basis
    coef: Float[Array, " m"]

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        basis = jax.lax.stop_gradient(self.basis)

        def level(z: Array) -> Array:
            return (basis(z, inputs) * self.coef).sum()

        return level(z), jax.jacfwd(level)(z)


class Estimates(NamedTuple):
    """What the errors need of a `LeastSquares`. ``meat`` and ``scores`` start with a constant's."""

    coef: Float[np.ndarray, " k"]
    kept: Bool[np.ndarray, " k"]
    bread: Float[np.ndarray, "k k"]
    projection: Float[np.ndarray, "k levels"]
    converged: Bool[np.ndarray, ""]
    squares: Float[np.ndarray, ""]  # Σ weight × residual²
    meat: Float[np.ndarray, "1+k 1+k"]  # if rows are independent; otherwise empty
    scores: Float[np.ndarray, "n 1+k"]  # if they are not; otherwise without columns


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
        """How many of the columns are controls."""
        return self.columns.shape[0] - len(self.basis.columns) - 1

    @property
    def size(self) -> int:
        """The number of sales, with the padding."""
        return self.z.shape[1]

    def fit(self, weights: Array) -> tuple[HedonicFunction, Array]:
        function, regression = self.regress(weights)
        return function, regression.converged

    def regress(self, weights: Array) -> tuple[HedonicFunction, LeastSquares]:
        """The price function, and the regression behind it."""
        x = self.columns[:-1]
        outcome = self.columns[-1]
        k = self.controls
        regression = least_squares(outcome, x.T, weights, self.effects)
        function = HedonicFunction.summarising(
            LinearShape(self.basis, regression.coef[k:]),
            regression.coef[:k],
            regression.effects,
            outcome=outcome,
            shape_values=regression.coef[k:].astype(x.dtype) @ x[k:],
            inputs=self.inputs,
            weights=weights,
            log=self.log,
        )
        return function, regression

    def layout(self) -> PyTree:
        """How to split these arrays over devices."""
        specs: PyTree = {
            "columns": LAST,
            "z": LAST,
            "inputs": LAST,
            "effects": FIRST,
            "basis": WHOLE,
        }
        return replace(self, **specs)

    def estimate(
        self, placement: Placement, weights: np.ndarray, errors: str
    ) -> tuple[HedonicFunction, Estimates]:
        """``errors`` is "iid", "hetero", "counted" (robust, under frequency weights) or "rows"."""
        sales = replace(self, columns=placement.in_precision(self.columns))
        layout = (self.layout(), FIRST)
        function, parts, scores = placement.run(
            _SOLVERS[errors], (sales, weights), layout, (WHOLE, WHOLE, FIRST)
        )
        # Scores lie on other processes' devices too, so they are fetched only if they exist.
        scores = np.asarray(scores) if scores.size else np.zeros(scores.shape)
        return on_host(function), Estimates._make([*on_host(parts), scores])


def _solve(
    errors: str, sales: LinearSales, weights: Array
) -> tuple[HedonicFunction, tuple[Array, ...], Array]:
    """The function, the first fields of `Estimates`, and the scores."""
    function, fit = sales.regress(weights)
    weighted = weights * fit.residual
    if errors == "rows":
        meat = jnp.zeros((0, 0))
        scores = jnp.column_stack([weighted, fit.within * weighted[:, None]])
    else:
        size = {"iid": weights, "hetero": weighted**2, "counted": weighted * fit.residual}[errors]
        side = fit.within.T @ size
        corner = (fit.within.T * size[None]) @ fit.within
        meat = across(jnp.block([[size.sum(), side], [side[:, None], corner]]))
        scores = jnp.zeros((len(weights), 0))
    squares = total(fit.residual, weighted)
    parts = (fit.coef, fit.kept, fit.bread, fit.projection, fit.converged, squares, meat)
    return function, parts, scores


_SOLVERS = {
    kind: jax.jit(functools.partial(_solve, kind)) for kind in ("iid", "hetero", "counted", "rows")
}


def effects_by_row(effects: FixedEffects | None, values: Array) -> np.ndarray:
    """`FixedEffects.spread` of each row of ``values``, or zeros if there are no effects."""
    return np.zeros((len(values), 1)) if effects is None else np.asarray(_by_row(effects, values))


@jax.jit
def _by_row(effects: FixedEffects, values: Array) -> Array:
    return jax.vmap(effects.spread)(values)
