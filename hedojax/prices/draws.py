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
    PricedMarket,
    PriceFunction,
    by_fit,
    fit_sales,
    house_positions,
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
    """The markets' P′ and P″ under other price functions, in arrays of length ``size``."""

    def __init__(
        self, fits: Sequence[MarketFit], priced_markets: Sequence[PricedMarket], size: int
    ) -> None:
        number = {id(fit): m for m, fit in enumerate(fits)}
        self._markets = [(priced, number[id(priced.fit)]) for priced in priced_markets]
        self._source = house_positions(priced_markets, size)

    def __call__(self, functions: Sequence[PriceFunction]) -> Derivatives | None:
        """From a function for each of the fits. None if prices are known."""
        if not functions:
            return None
        parts = [priced.derivatives(functions[m]) for priced, m in self._markets]
        return _gathered(parts, self._source)


@compiled
def _gathered(parts: list[Derivatives], source: Array) -> Derivatives:
    return jax.tree.map(lambda *each: jnp.concatenate(each)[source], *parts)
