"""A first stage under the bootstrap's weights."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.data.padding import pad
from hedojax.prices.market import (
    Derivatives,
    MarketFit,
    Piece,
    PriceFunction,
    by_fit,
    fit_sales,
)
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host


def refit(fits: Sequence[MarketFit], multipliers: np.ndarray) -> list[PriceFunction] | None:
    """Each market's price function, or None if one could not be fitted.

    ``multipliers`` scale the sales' weights, and are in the order of `sales_rows`.
    """
    results = []
    for fit, own in zip(fits, by_fit(multipliers, fits), strict=True):
        weights = pad(own, len(fit.weights), 0)
        weights *= fit.weights
        results.append(fit_sales(fit.sales, weights))
    if not all(converged for _, converged in results):
        return None
    return [on_host(function) for function, _ in results]


class Repricer:
    """The pieces' P′ and P″ under other price functions, in arrays of length ``size``."""

    def __init__(self, fits: Sequence[MarketFit], pieces: Sequence[Piece], size: int) -> None:
        number = {id(fit): m for m, fit in enumerate(fits)}
        self._pieces = pieces
        self._markets = [number[id(piece.fit)] for piece in pieces]
        # Where each row lies when the pieces' padded results are joined.
        self._source = np.full(size, -1, np.int32)
        start = 0
        for piece in pieces:
            self._source[piece.rows] = start + np.arange(len(piece.rows))
            start += piece.size
        self._source[self._source < 0] = max(self._source[0], 0)  # padding copies the first row

    def __call__(self, functions: Sequence[PriceFunction]) -> Derivatives | None:
        """From a function for each of the fits. None if prices are known."""
        if not functions:
            return None
        each = zip(self._pieces, self._markets, strict=True)
        return _gathered([piece.derivatives(functions[m]) for piece, m in each], self._source)


@compiled
def _gathered(parts: list[Derivatives], source: Array) -> Derivatives:
    return jax.tree.map(lambda *each: jnp.concatenate(each)[source], *parts)
