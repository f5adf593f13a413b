"""Covariances of sums over buyers, counting each sale's influence through the prices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hedojax.demand.problem import Problem
from hedojax.demand.sampling import Sampling
from hedojax.inference.scores import Scores

# Derivatives of a sum in each buyer's P′ and P″.
Cotangent = tuple[np.ndarray, np.ndarray]


class Influence:
    def __init__(self, problem: Problem, sampling: Sampling) -> None:
        self._problem, self._sampling = problem, sampling

    def of_sums(self, each: Sequence[np.ndarray], cotangents: Sequence[Cotangent]) -> np.ndarray:
        """Covariance of statistics, from each buyer's direct influence and their cotangents."""
        sales = None
        if self._sampling.both is not None:
            parts = [
                np.array(piece.influence(self._shaped((a[at], b[at]) for a, b in cotangents)))
                for piece, at in self._problem.pieces()
            ]
            sales = Scores.dense(np.concatenate(parts, axis=1).T)
        return self._meat(Scores.dense(np.transpose(each)), sales)

    def of_equations(
        self,
        each: Any,
        sensitivity: Callable[[], tuple[Any, Any]],
        common: int,
        codes: np.ndarray,
        groups: int,
        less_buyers: bool = False,
    ) -> np.ndarray:
        """Covariance of weighted sums of ``each`` buyer's equations.

        The first ``common`` are summed over everybody, the rest within each of ``groups``.
        ``sensitivity`` gives their derivatives in her P′ and P″. With ``less_buyers``, the result
        is only what the first stage adds.
        """
        problem = self._problem
        each = problem.trimmed(each) * problem.trimmed(problem.weights)[:, None]
        q = each.shape[1] - common
        columns = codes[:, None] * q + np.arange(q, dtype=codes.dtype)
        buyers = Scores.grouped(each[:, :common], each[:, common:], columns, groups * q)
        sales = None
        if self._sampling.both is not None:
            sales = self._sales(tuple(map(np.asarray, sensitivity())), common, q, codes, groups)
        meat = self._meat(buyers, sales)
        return meat - self._sampling.buyers.meat(buyers) if less_buyers else meat

    def _sales(self, sensitivity: Any, c: int, q: int, codes: np.ndarray, groups: int) -> Scores:
        common, local, columns, counts = [], [], [], []
        for piece, at in self._problem.pieces():
            w, own = self._problem.weights[at], codes[at]
            present = np.flatnonzero(np.bincount(own))
            first, second = (np.take(part, at, axis=0).swapaxes(0, 1) for part in sensitivity)
            sums = [(j, w) for j in range(c)]
            sums += [(j, w * (own == g)) for g in present for j in range(c, c + q)]
            cotangents = (((first[j].T * v).T, (second[j].T * v).T) for j, v in sums)
            influence = np.array(piece.influence(self._shaped(cotangents)))
            common.append(influence[:c])
            local.append(influence[c:].T.ravel())
            columns.append(
                np.tile((present[:, None] * q + np.arange(q)).ravel(), influence.shape[1])
            )
            counts.append(np.full(influence.shape[1], len(influence) - c))
        parts = map(np.concatenate, (local, columns, counts))
        return Scores.ragged(np.concatenate(common, axis=1).T, *parts, width=groups * q)

    def _shaped(self, cotangents: Iterable[Cotangent]) -> Iterable[Cotangent]:
        k = len(self._problem.amenities)
        return ((a.reshape(-1, k), b.reshape(-1, k, k)) for a, b in cotangents)

    def _meat(self, buyers: Scores, sales: Scores | None) -> np.ndarray:
        both = self._sampling.both
        if both is None or sales is None:
            return self._sampling.buyers.meat(buyers)
        return both.meat(buyers, sales)
