"""A first stage under the bootstrap's weights."""

from collections.abc import Sequence

import jax
import numpy as np

from hedojax.data.padding import pad
from hedojax.prices.market import (
    Derivatives,
    MarketFit,
    PriceFunction,
    by_fit,
    fit_sales,
    house_positions,
)
from hedojax.prices.priced_markets import PricedMarkets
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

    def __init__(self, fits: Sequence[MarketFit], priced_markets: PricedMarkets, size: int) -> None:
        number = {id(fit): m for m, fit in enumerate(fits)}
        self._markets = priced_markets
        self._fits = [number[id(priced.fit)] for priced in priced_markets]
        self._source = house_positions(priced_markets, size)

    def __call__(self, functions: Sequence[PriceFunction]) -> Derivatives | None:
        """From a function for each of the fits. None if prices are known."""
        if not functions:
            return None
        parts = self._markets.derivatives([functions[m] for m in self._fits])
        return jax.tree.map(lambda *each: np.concatenate(each)[self._source], *parts)
