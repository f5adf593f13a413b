"""A few thousand rows that stand in for any number of sales, in a kernel fit with no controls.

Within a cell of the grid, whatever the fit adds up over sales is a polynomial in the amenity, and
at most a square in the residual. So it is known from its values at the cell's nodes and at three
residuals. Those points, suitably weighted, give the same fit and the same errors as the sales.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.core.kernel import TERMS, Interpolant
from hedojax.data.padding import pad, padded_size
from hedojax.runtime.compiling import compiled

_RESIDUALS = np.array([-1.0, 0.0, 1.0])  # in units of their root mean square
ROWS_PER_CELL = TERMS * len(_RESIDUALS)


class StandIns(NamedTuple):
    """Padded rows. Either kind of weight may be negative.

    Attributes:
        weights: for the sums that the sales' weights give.
        squares: for the sums that their squared weights give.
    """

    z: np.ndarray
    outcome: np.ndarray
    weights: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(
        cls, level: Interpolant, z: Array, residual: Array, weights: Array, squares: Array
    ) -> "StandIns":
        """For sales with these ``residual``s from the fitted ``level``."""
        table = cls._make(map(np.asarray, _at_nodes(level, z, residual, weights, squares)))
        with_sales = table.weights.any(axis=(1, 2))
        z, outcome, weights, squares = (values[with_sales].ravel() for values in table)
        size = padded_size(len(z))
        return cls(pad(z, size), pad(outcome, size), pad(weights, size, 0), pad(squares, size, 0))

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Of statistics, from their derivatives (rows × statistics) in each row's weight."""
        products = (influence.T * self.squares) @ influence
        # With an exact fit only rounding error is left, and it can have either sign.
        values, vectors = np.linalg.eigh(products)
        return products - (vectors * np.minimum(values, 0)) @ vectors.T


@compiled
def _at_nodes(
    level: Interpolant, z: Array, residual: Array, weights: Array, squares: Array
) -> tuple[Array, ...]:
    """The fields of `StandIns`, for every cell (cells × nodes × residuals)."""
    grid = level.grid
    size = jnp.sqrt(weights @ residual**2 / weights.sum())
    t = residual / jnp.where(size > 0, size, 1)
    lagrange = jnp.stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2], axis=1)
    shares = jnp.hstack([lagrange * weights[:, None], lagrange * squares[:, None]])
    of_weights, of_squares = jnp.split(grid.to_nodes(grid.moments(z[:, None], shares)), 2, axis=2)
    nodes = grid.nodes()[..., None]
    outcome = level.at(nodes.reshape(-1, 1)).reshape(nodes.shape) + size * _RESIDUALS[None, None]
    return jnp.broadcast_to(nodes, outcome.shape), outcome, of_weights, of_squares
