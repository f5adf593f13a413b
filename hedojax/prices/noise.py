"""Draws of a first stage's error: its derivative in the sales' weights, along random signs."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from hedojax.core.arrays import Array
from hedojax.data.labels import show
from hedojax.data.padding import pad
from hedojax.inference.dependence import Dependence
from hedojax.prices.interface import FirstStage
from hedojax.prices.market import (
    DRAWS,
    Derivatives,
    PricedMarket,
    PriceFunction,
    Sales,
    function_moves,
    house_positions,
    price_moves,
)
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.runtime.compiling import compiled

_MOST_COPIES = 32  # of a sale that get their own signs; with more, each sign stands for several


def random_signs(dependence: Dependence, values: Sequence[np.ndarray], seed: int) -> np.ndarray:
    """Return relative changes in the sales' weights (draws × sales) that mimic sampling error.

    A cluster's sign follows from its label, so it is the same in every market. A single sale's
    follows from its rank by price, the first of its columns' ``values``; the others break ties. So
    neither the rows' order nor their units matter, and a frequency weight equals repeated rows.
    """
    if dependence.vcov.window and dependence.places is not None:
        squares = pd.DataFrame(dependence.places // (2 * dependence.vcov.window.cutoff))
        return _signs(pd.util.hash_pandas_object(squares, index=False).to_numpy())
    if dependence.clusters:
        finest = max(dependence.clusters, key=lambda way: len(way.levels))
        return _signs(
            pd.util.hash_array(np.array(list(map(show, finest.levels)), object))[finest.codes]
        )

    distances = (np.abs(2 * (one - one.min()) / (np.ptp(one) or 1) - 1) for one in values)
    key = sum((one / np.sqrt(j + 2) for j, one in enumerate(distances)), np.zeros(()))
    order = np.lexsort([key.round(11), values[0]])
    counts = np.ones(len(order)) if dependence.counts is None else dependence.counts[order]
    copies = np.minimum(counts, _MOST_COPIES).astype(int)
    of_copies = _signs(pd.util.hash_array(np.arange(copies.sum()) + (seed << 32)))
    changes = np.add.reduceat(of_copies, np.cumsum(copies) - copies, axis=1) / np.sqrt(
        copies * counts
    )
    return changes[:, np.argsort(order)]


def _signs(hashes: np.ndarray) -> np.ndarray:
    return np.where(hashes >> np.arange(DRAWS, dtype=np.uint64)[:, None] & 1, 1, -1).astype(np.int8)


def price_errors(prices: FirstStage, priced_markets: PricedMarkets, size: int) -> Derivatives:
    """Return draws of the error in the prices of ``size`` padded buyers (buyers × draws × …)."""
    assert prices.sales is not None
    values = list(map(prices.sales.sample.values, prices.sales.columns.numbers))
    number = {id(fit): m for m, fit in enumerate(prices.market_fits)}

    def own(priced: PricedMarket) -> tuple[Sales, np.ndarray, np.ndarray]:
        fit = priced.fit
        signs = random_signs(fit.dependence, [one[fit.rows] for one in values], number[id(fit)])
        changes = pad(signs.T * np.sqrt(fit.small_sample), len(fit.weights), 0)
        return fit.sales, fit.weights, changes.T

    positions = house_positions(priced_markets, size)
    by_market = priced_markets.each(_price_errors, own)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[positions], *by_market)


@compiled
def _price_errors(
    function: PriceFunction, houses: PyTree, sales: Sales, weights: Array, changes: Array
) -> Derivatives:
    return price_moves(function, houses, function_moves(sales, weights, changes))
