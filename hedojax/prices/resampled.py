"""A first stage under the bootstrap's weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.inference.dependence import Vcov
from hedojax.inference.resampling import Units
from hedojax.prices.base import FirstStage
from hedojax.prices.estimated import EstimatedPrices, MarketFit, Piece, Sales


class ResampledPrices:
    """``rows`` are the sales' positions in their table, fit by fit; none for known prices."""

    def __init__(self, prices: FirstStage) -> None:
        self._prices = prices
        self.fits: list[MarketFit] = prices._fits if isinstance(prices, EstimatedPrices) else []
        self.rows = np.concatenate([np.zeros(0, int), *(fit.rows for fit in self.fits)])
        self._ends = np.cumsum([len(fit.rows) for fit in self.fits])[:-1]

    def refit(self, multipliers: np.ndarray) -> list[Any] | None:
        """Each market's price function, or None if one could not be fitted."""
        parts = zip(self.fits, np.split(multipliers, self._ends), strict=False)
        results = [_refit(f.sales, f.weights, pad(m, len(f.weights), 0)) for f, m in parts]
        functions = [jax.tree.map(np.asarray, function) for function, _ in results]
        return functions if all(converged for _, converged in results) else None

    def units(
        self, buyers: Sample, rows: np.ndarray, own_sale: np.ndarray, vcov: Vcov, counts: Any
    ) -> list[Units]:
        """Who shares a weight. ``own_sale`` is each of ``rows``' position in the sales, or −1."""
        clusters = vcov.read(buyers)[rows]
        clusters.count(" among the buyers")
        if not isinstance(self._prices, EstimatedPrices):
            ways = [Units(way.codes, self.rows, len(way.levels)) for way in clusters.clusters]
            return ways or [Units(np.arange(len(rows)), self.rows, len(rows), counts)]
        sample, sales = self._prices._sample, self._prices._dependence[self.rows]
        if vcov.ways and all(name in sample for name in vcov.columns):
            joint = clusters.stack(vcov.read(sample)[self.rows]).clusters
            return [Units(w.codes[: len(rows)], w.codes[len(rows) :], len(w.levels)) for w in joint]
        position = np.full(len(sample) + 1, -1)
        position[self.rows] = np.arange(len(self.rows))
        sale = position[own_sale]
        linked = sale >= 0
        if clusters.clusters:  # a sale joins her buyer's cluster, or else stands alone
            ways = []
            for way in clusters.clusters:
                sold = len(way.levels) + np.arange(len(self.rows))
                sold[sale[linked]] = way.codes[linked]
                ways.append(Units(way.codes, sold, len(way.levels) + len(self.rows)))
            return ways
        ways = []
        for sold in [way.codes for way in sales.clusters] or [np.arange(len(self.rows))]:
            bought = np.where(linked, sold[sale], sold.max() + np.cumsum(~linked))
            ways.append(Units(bought, sold, max(sold.max(), bought.max()) + 1))
        if sales.clusters or (counts is None and sales.counts is None):
            return ways
        each = np.ones(ways[0].size)
        each[ways[0].buyers] = 1 if counts is None else counts
        each[ways[0].sales] = 1 if sales.counts is None else sales.counts
        return [replace(ways[0], counts=each)]


class Repricer:
    """Gives some pieces' rows their P′ and P″ under other price functions."""

    def __init__(
        self, fits: list[MarketFit], pieces: Sequence[tuple[Piece, np.ndarray]], size: int
    ) -> None:
        number = {id(fit): m for m, fit in enumerate(fits)}
        self._pieces = [(piece, number[id(piece.fit)]) for piece, _ in pieces]
        self._source, start = np.full(size, -1, np.int32), 0
        for piece, at in pieces:
            self._source[at] = start + np.arange(len(at))
            start += piece.size
        self._source[self._source < 0] = self._source[0] if self._source[0] >= 0 else 0

    def __call__(self, functions: list[Any]) -> tuple[Array, Array]:
        return _gathered(
            [piece.derivatives(functions[m]) for piece, m in self._pieces], self._source
        )


@jax.jit
def _refit(sales: Sales, weights: Array, multipliers: Array) -> tuple[Any, Array]:
    function, details = sales.fit(weights * multipliers)
    return function, getattr(details, "converged", True)


@jax.jit
def _gathered(parts: list[tuple[Array, Array]], source: Array) -> tuple[Array, Array]:
    first, second = (jnp.concatenate(each)[source] for each in zip(*parts, strict=True))
    return first, second
