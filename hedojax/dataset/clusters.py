"""Scores added up by cluster, a market at a time, for clusters that span markets and processes."""

import io
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from hedojax.data.labels import Labels, combine, show
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.inference.dependence import Dependence, Vcov
from hedojax.inference.scores import Scores


class PooledCells(NamedTuple):
    """Every process's cells: their ``labels``, how they depend on each other, and their scores."""

    labels: pd.DataFrame
    dependence: Dependence
    scores: Scores


class ClusterTotals:
    """A cell is the rows that share every cluster. Its total has the same meat as they do."""

    def __init__(self, vcov: Vcov, width: int = 0) -> None:
        self._vcov = vcov
        self._width = width
        self._labels: list[pd.DataFrame] = []
        self._totals = [sparse.csr_array((0, width))]

    def add(
        self,
        table: pd.DataFrame,
        scores: np.ndarray | None = None,
        columns: np.ndarray | None = None,
        codes: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """Count the rows of ``table``, with any ``scores`` (rows × these ``columns`` of all).

        Cells are split by any further ``codes``, which then appear among their labels.
        """
        if not len(table):
            return
        sample = Sample(table, "rows")
        parts = {name: sample.labels(name) for name in self._vcov.columns}
        labels = {name: np.array(list(map(show, one.levels))) for name, one in parts.items()}
        for name, own in (codes or {}).items():
            labels[name] = np.arange(own.max() + 1)
            parts[name] = Labels(own, pd.Index(labels[name]))
        cells = combine(list(parts.values()))
        found, example = np.unique(cells.codes, return_index=True)
        self._labels.append(
            pd.DataFrame({name: labels[name][one.codes[example]] for name, one in parts.items()})
        )
        scores = np.zeros((len(table), 0)) if scores is None else scores
        totals = Scores.dense(scores).totals(cells.codes, len(cells.levels)).common[found]
        columns = np.arange(scores.shape[1]) if columns is None else columns
        at = np.tile(columns, (len(totals), 1))
        self._totals.append(Scores.grouped(totals[:, :0], totals, at, self._width).local)

    def pooled(self) -> PooledCells:
        """Every process must call this together."""
        own = pd.concat(self._labels, ignore_index=True) if self._labels else pd.DataFrame()
        labels = processes.pooled(own)
        totals = _pooled(sparse.vstack(self._totals, format="csr"))
        scores = Scores(np.zeros((len(labels), 0)), totals)
        return PooledCells(labels, self._vcov.read(Sample(labels, "clusters")), scores)


def _pooled(totals: sparse.csr_array) -> sparse.csr_array:
    if jax.process_count() == 1:
        return totals
    stream = io.BytesIO()
    sparse.save_npz(stream, totals)
    parts = processes.gathered_bytes(stream.getvalue())
    return sparse.vstack([sparse.load_npz(io.BytesIO(part)) for part in parts], format="csr")
