"""First stages estimated here: each is a pure function of the sales' weights.

Its derivative in those weights gives errors through both stages, and its value under random
weights gives the bootstrap. A new first stage gets both by supplying `Sales` and `Houses`.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from hedojax.data.labels import rows_by_code
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.inference.dependence import Dependence
from hedojax.prices.base import FirstStage, ImplicitPrices
from hedojax.report.tables import Printable


class Sales(Protocol):
    """One market's padded arrays, as a JAX tree."""

    def fit(self, weights: Float[Array, " n"]) -> tuple[Any, Any]:
        """The price function, as a tree of floats, and details, with any ``converged`` flag."""


class Houses(Protocol):
    """Padded arrays for the rows to be priced, as a JAX tree with rows on the last axis."""

    def derivatives(self, function: Any) -> tuple[Float[Array, "n K"], Float[Array, "n K K"]]:
        """P′ and P″."""


@dataclass(frozen=True)
class MarketFit:
    """One separately estimated price function, and the rows of the sales table behind it."""

    sales: Sales
    weights: np.ndarray
    rows: np.ndarray
    function: Any

    def pullback(self) -> Any:
        return _fit_pullback(self.sales, self.weights)

    def influence(self, pullback: Any, cotangent: Any) -> np.ndarray:
        """Each sale's weight times the derivative, in it, of a linear functional of the fit."""
        n = len(self.rows)
        return np.asarray(_apply(pullback, cotangent))[:n] * self.weights[:n]


@dataclass(frozen=True)
class Piece:
    """The rows of a buyers' table that one `MarketFit` prices."""

    fit: MarketFit
    houses: Houses
    rows: np.ndarray
    size: int

    def derivatives(self, function: Any = None) -> tuple[Array, Array]:
        return _derivatives(self.houses, self.fit.function if function is None else function)

    def influence(self, cotangents: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
        """Each sale's influence on Σ over buyers of a·P′ + b·P″, for each pair (a, b)."""
        to_weights = self.fit.pullback()
        return [self.fit.influence(to_weights, each) for each in self.in_function(cotangents)]

    def in_function(self, cotangents: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[Any]:
        """The derivatives of those sums in the price function."""
        pullback = _derivatives_pullback(self.houses, self.fit.function)
        padded = (
            tuple(a if len(a) == self.size else pad(a, self.size, 0) for a in pair)
            for pair in cotangents
        )
        return [_apply(pullback, pair) for pair in padded]


class EstimatedPrices(FirstStage, Printable):
    """A first stage with sales behind it."""

    _sample: Sample
    _dependence: Dependence
    _fits: list[MarketFit]

    @abstractmethod
    def _identifying_columns(self) -> tuple[list[str], list[str], str]:
        """The numeric and the label columns that describe a sale, and its price column."""

    @abstractmethod
    def _piece_covariance(
        self, piece: Piece, gradient: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """`_covariance` within one piece; ``gradient``, ``a`` and ``b`` refer to its own rows."""

    def _covariance(self, implicit: ImplicitPrices, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        owner, position = np.zeros((2, len(implicit.gradient)), int)
        for i, piece in enumerate(implicit.pieces):
            owner[piece.rows], position[piece.rows] = i, np.arange(len(piece.rows))
        covariance = super()._covariance(implicit, a, b)  # separate fits are independent
        together = rows_by_code(owner[a], owner[a] == owner[b])
        for piece, at in zip(implicit.pieces, together, strict=False):
            if at.size:
                gradient = implicit.gradient[piece.rows]
                covariance[at] = self._piece_covariance(
                    piece, gradient, position[a[at]], position[b[at]]
                )
        return covariance


def narrowed(pieces: list[Piece], keep: np.ndarray) -> list[Piece]:
    """The pieces without rows that were dropped after pricing, whose values may be NaN."""
    out = []
    for piece in pieces:
        at = np.flatnonzero(keep[piece.rows])
        if at.size == piece.rows.size:
            out.append(piece)
        elif at.size:
            padded = pad(at, piece.size)
            houses = jax.tree.map(lambda a, i=padded: a[..., i] if a.ndim else a, piece.houses)
            out.append(Piece(piece.fit, houses, piece.rows[at], piece.size))
    return out


def evaluate(
    pieces: list[Piece], sample: Sample, z: np.ndarray, market: np.ndarray, markets: pd.Index
) -> ImplicitPrices:
    """Put the pieces' derivatives in the sample's order, dropping rows that have none."""
    gradient = np.full(z.shape, np.nan)
    curvature = np.full((*z.shape, z.shape[1]), np.nan)
    for piece, (first, second) in zip(pieces, [p.derivatives() for p in pieces], strict=True):
        gradient[piece.rows] = np.asarray(first)[: len(piece.rows)]
        curvature[piece.rows] = np.asarray(second)[: len(piece.rows)]
    total = gradient.sum(axis=1) + curvature.sum(axis=(1, 2))
    sample.drop(~np.isfinite(total), "an undefined price gradient")
    return ImplicitPrices(z, gradient, curvature, market, markets, pieces=pieces)


@jax.jit
def fit_market(sales: Sales, weights: Array) -> tuple[Any, Any]:
    return sales.fit(weights)


@jax.jit
def _derivatives(houses: Houses, function: Any) -> tuple[Array, Array]:
    return houses.derivatives(function)


@jax.jit
def _fit_pullback(sales: Sales, weights: Array) -> Any:
    return jax.vjp(sales.fit, weights, has_aux=True)[1]


@jax.jit
def _derivatives_pullback(houses: Houses, function: Any) -> Any:
    return jax.vjp(houses.derivatives, function)[1]


@jax.jit
def _apply(pullback: Any, cotangent: Any) -> Any:
    return pullback(cotangent)[0]
