"""Each row's contribution to a set of estimating equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

_DENSE = 0.2  # the share of cells in use above which a dense product is quicker
_ROWS = 4096  # at a time


@dataclass(frozen=True)
class Scores:
    """A rows × parameters matrix: dense where every row counts, sparse for per-market ones."""

    common: np.ndarray
    local: sparse.csr_array

    @classmethod
    def dense(cls, values: np.ndarray) -> "Scores":
        return cls(values, sparse.csr_array((len(values), 0)))

    @classmethod
    def grouped(
        cls, common: np.ndarray, local: np.ndarray, columns: np.ndarray, width: int
    ) -> "Scores":
        """Row i has ``local[i, j]`` in column ``columns[i, j]`` of the sparse part."""
        counts = np.full(len(local), local.shape[1])
        return cls.ragged(common, local.ravel(), columns.ravel(), counts, width=width)

    @classmethod
    def ragged(
        cls,
        common: np.ndarray,
        values: np.ndarray,
        columns: np.ndarray,
        counts: np.ndarray,
        width: int,
    ) -> "Scores":
        """From the sparse part's values, their columns, and how many each row has."""
        starts = np.append(0, np.cumsum(counts))
        return cls(common, sparse.csr_array((values, columns, starts), shape=(len(common), width)))

    @property
    def width(self) -> int:
        """The number of parameters."""
        return self.common.shape[1] + self.local.shape[1]

    def __len__(self) -> int:
        return len(self.common)

    def __getitem__(self, rows: np.ndarray) -> "Scores":
        return Scores(self.common[rows], self.local[rows])

    def scaled(self, factor: np.ndarray) -> "Scores":
        return Scores(self.common * factor[:, None], sparse.diags_array(factor) @ self.local)

    @classmethod
    def concatenate(cls, parts: Sequence["Scores"]) -> "Scores":
        local = sparse.vstack([part.local for part in parts], format="csr")
        return cls(np.concatenate([part.common for part in parts]), local)

    def totals(self, codes: np.ndarray, size: int) -> "Scores":
        """Sums within each of ``size`` groups of rows, leaving out rows whose code is −1."""
        parts = ((codes >= 0).astype(float), np.maximum(codes, 0), np.arange(len(self) + 1))
        member = sparse.csc_array(parts, shape=(size, len(self)))
        return Scores(member @ self.common, sparse.csr_array(member @ self.local))

    def gram(self) -> np.ndarray:
        """Σ over rows of the outer products."""
        corner = self.common.T @ self.common
        if not self.local.shape[1]:
            return corner
        below = self.local.T @ self.common
        if self.local.nnz < _DENSE * math.prod(self.local.shape):
            own = (self.local.T @ self.local).toarray()
        else:  # as for pooled markets, where every sale moves each
            parts = (self.local[i : i + _ROWS].toarray() for i in range(0, len(self), _ROWS))
            own = sum((part.T @ part for part in parts), np.zeros((len(below), len(below))))
        return np.block([[corner, below.T], [below, own]])

    def toarray(self) -> np.ndarray:
        return np.hstack([self.common, self.local.toarray()])
