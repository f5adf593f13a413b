"""Covariances of sums over buyers, counting each sale's influence through the prices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hedojax._parallel import concurrently
from hedojax.core.estimating import Buyers
from hedojax.data.padding import pad
from hedojax.demand.problem import Problem
from hedojax.demand.sampling import Sampling
from hedojax.inference.scores import Scores
from hedojax.prices.estimated import Piece

# Derivatives of a sum in each buyer's P′ and P″.
Cotangent = tuple[np.ndarray, np.ndarray]


class Equations(NamedTuple):
    """Estimating equations: the first ``common`` sum over everybody, the rest within each group.

    Attributes:
        values: gives them for each buyer (buyers × equations).
        linearised: gives them, and their derivatives in P′ and P″, times weights and transposed.
        codes, groups: each buyer's group, and how many there are.
    """

    values: Callable[[Buyers], Any]
    linearised: Callable[[Buyers, np.ndarray], tuple[Any, Any, Any]]
    common: int
    codes: np.ndarray
    groups: int


class _Market(NamedTuple):
    """One price function's share: which sums it touches, and its rows' influence on each."""

    columns: np.ndarray
    buyers: Any
    sales: np.ndarray


class Influence:
    def __init__(self, problem: Problem, sampling: Sampling) -> None:
        self._problem, self._sampling = problem, sampling

    def of_sums(self, each: Sequence[np.ndarray], cotangents: Sequence[Cotangent]) -> np.ndarray:
        """Covariance of statistics, from each buyer's direct influence and their cotangents."""
        buyers, both = Scores.dense(np.transpose(each)), self._sampling.both
        if both is None:
            return self._sampling.buyers.meat(buyers)

        def sales(item: tuple[Piece, np.ndarray]) -> list[np.ndarray]:
            return item[0].influence(self._shaped((a[item[1]], b[item[1]]) for a, b in cotangents))

        parts = list(concurrently(sales, self._problem.pieces()))
        return both.meat(buyers, Scores.dense(np.concatenate(parts, axis=1).T))

    def of_equations(self, equations: Equations, less_buyers: bool = False) -> np.ndarray:
        """Covariance of the weighted sums. With ``less_buyers``, only what the first stage adds."""
        both, pieces = self._sampling.both, self._problem.pieces()
        if both is None:
            return self._sampling.buyers.meat(self._buyers(equations))
        if both.by_row and (links := self._links(pieces)) is not None:
            return self._market_by_market(
                equations, list(zip(pieces, links, strict=True)), less_buyers
            )
        buyers, c = self._buyers(equations), equations.common
        parts = list(
            concurrently(lambda item: self._market(equations, *item)._replace(buyers=None), pieces)
        )
        sales = Scores.ragged(
            np.concatenate([part.sales[:c] for part in parts], axis=1).T,
            np.concatenate([part.sales[c:].T.ravel() for part in parts]),
            np.concatenate([np.tile(part.columns[c:] - c, part.sales.shape[1]) for part in parts]),
            np.concatenate([np.full(part.sales.shape[1], len(part.columns) - c) for part in parts]),
            width=buyers.local.shape[1],
        )
        return both.meat(buyers, sales) - (both.buyers.meat(buyers) if less_buyers else 0)

    def _market_by_market(
        self, equations: Equations, items: list[Any], less_buyers: bool
    ) -> np.ndarray:
        """Independent rows need no matrix of all their scores at once."""

        def part(item: Any) -> tuple[np.ndarray, np.ndarray]:
            (piece, at), (sold, bought) = item
            columns, buyers, sales = self._market(equations, piece, at)
            cross = sales.take(sold, axis=1) @ buyers.take(bought, axis=1).T
            return columns, sales @ sales.T + cross + cross.T + (
                0 if less_buyers else buyers @ buyers.T
            )

        shapes = jax.eval_shape(equations.values, self._problem.buyers)
        size = equations.common + equations.groups * (shapes.shape[1] - equations.common)
        meat = np.zeros((size, size))
        for columns, block in concurrently(part, items):
            meat[np.ix_(columns, columns)] += block
        return meat

    def _links(self, pieces: list[tuple[Piece, np.ndarray]]) -> list[Any] | None:
        """Each piece's linked sales and their buyers; None if any buyer is in another piece."""
        assert self._sampling.both
        ends = np.cumsum([len(piece.fit.rows) for piece, _ in pieces])[:-1]
        position, links = np.empty(len(self._problem.rows), int), []
        for _, at in pieces:
            position[at] = np.arange(len(at))
        for (_, at), buyer in zip(
            pieces, np.split(self._sampling.both.buyer_of_sale, ends), strict=True
        ):
            sold = np.flatnonzero(buyer >= 0)
            bought = position[buyer[sold]]
            if (at.take(bought, mode="clip") != buyer[sold]).any():
                return None
            links.append((sold, bought))
        return links

    def _buyers(self, equations: Equations) -> Scores:
        problem, c, codes = self._problem, equations.common, equations.codes
        each = (
            problem.trimmed(equations.values(problem.buyers))
            * problem.trimmed(problem.weights)[:, None]
        )
        q = each.shape[1] - c
        columns = codes[:, None] * q + np.arange(q, dtype=codes.dtype)
        return Scores.grouped(each[:, :c], each[:, c:], columns, equations.groups * q)

    def _market(self, equations: Equations, piece: Piece, at: np.ndarray) -> _Market:
        rows, c = pad(at, piece.size), equations.common
        buyers = jax.tree.map(lambda a: np.asarray(a).take(rows, axis=0), self._problem.buyers)
        weights, own = pad(self._problem.weights[at], piece.size, 0), equations.codes[rows]
        parts = list(map(np.asarray, equations.linearised(buyers, weights)))
        present, q = np.flatnonzero(np.bincount(own)), len(parts[0]) - c
        if len(present) > 1:
            parts = [_by_group(part, c, [own == group for group in present]) for part in parts]
        sales = np.array(piece.influence(self._shaped(zip(parts[1], parts[2], strict=True))))
        return _Market(
            np.append(np.arange(c), c + present[:, None] * q + np.arange(q)), parts[0], sales
        )

    def _shaped(self, cotangents: Iterable[Cotangent]) -> Iterable[Cotangent]:
        k = len(self._problem.amenities)
        return ((a.reshape(-1, k), b.reshape(-1, k, k)) for a, b in cotangents)


def _by_group(values: np.ndarray, common: int, members: list[np.ndarray]) -> np.ndarray:
    """Repeat the last equations for each group, counting only that group's buyers."""
    shape = (1, -1, *[1] * (values.ndim - 2))
    return np.concatenate([values[:common], *(values[common:] * m.reshape(shape) for m in members)])
