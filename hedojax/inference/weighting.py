"""Random weights for the bootstrap, as nearly as they can follow how the rows depend on each other.

Arrays here have a row for each buyer and then for each sale. All weights are gamma variates with a
mean of one. No row ever drops out, so every draw has the same terms and fixed effects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, combine
from hedojax.inference.dependence import Dependence
from hedojax.inference.joint import JointDependence
from hedojax.inference.scores import Scores

_MOST_VARIANCE = 1.25  # of a cluster's weight; more would make the draws too skewed


class Multipliers(NamedTuple):
    """What one draw multiplies each row's weight by."""

    buyers: np.ndarray
    sales: np.ndarray


class _Units(NamedTuple):
    """Which of ``size`` weights each row takes, if any. Each stands for ``counts`` observations."""

    codes: np.ndarray
    size: int
    counts: np.ndarray | float = 1.0

    def draw(self, random: np.random.Generator) -> np.ndarray:
        if np.all(self.counts == 1):
            weights = random.standard_exponential(self.size)
        else:
            weights = random.standard_gamma(self.counts, self.size) / self.counts
        return np.append(weights, 1).take(self.codes)

    def variance(self, scores: np.ndarray) -> np.ndarray:
        """Of the weighted sum of each column."""
        totals = Scores.dense(scores).totals(self.codes, self.size).common
        return (totals.T**2 / self.counts).sum(axis=1)


class _TwoWays(NamedTuple):
    """A row's weight is the product of its two clusters', which have these ``variances``.

    With V₁, V₂ and V₁₂ for clustering in each way and on their cells, two-way errors are
    V₁ + V₂ − V₁₂. No random weights give that for every statistic: variances a and b give
    aV₁ + bV₂ + abV₁₂.
    """

    first: _Units
    second: _Units
    variances: tuple[float, float] = (1.0, 1.0)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        a, b = self.variances
        first = self.first._replace(counts=1 / a).draw(random)
        return first * self.second._replace(counts=1 / b).draw(random)

    def variance(self, scores: np.ndarray) -> np.ndarray:
        a, b = self.variances
        return np.array([a, b, a * b]) @ self._parts(scores)

    def tuned(self, scores: np.ndarray) -> "_TwoWays":
        """Right for the first statistic that has a variance, and nearest to right for the rest."""
        parts = self._parts(scores)
        target = parts[0] + parts[1] - parts[2]
        parts, target = parts[:, target > 0], target[target > 0]
        if not target.size:
            return self
        share = np.linspace(0.02, 0.98, 49)
        linear = share * parts[0, 0] + (1 - share) * parts[1, 0]
        square = share * (1 - share) * parts[2, 0]
        total = 2 * target[0] / (linear + np.sqrt(linear**2 + 4 * square * target[0]))
        a, b = total * share, total * (1 - share)
        misfit = np.abs(np.log(np.column_stack([a, b, a * b]) @ parts / target)).max(axis=1)
        misfit += 1e-6 * np.abs(share - 0.5)  # to break ties
        best = np.argmin(np.where(np.maximum(a, b) > _MOST_VARIANCE, np.inf, misfit))
        return self._replace(variances=(float(a[best]), float(b[best])))

    def _parts(self, scores: np.ndarray) -> np.ndarray:
        ways = [Labels(way.codes, pd.RangeIndex(way.size)) for way in (self.first, self.second)]
        cells = combine(ways)
        each = (self.first, self.second, _Units(cells.codes, len(cells.levels)))
        return np.array([units.variance(scores) for units in each])


class _Spare(NamedTuple):
    """Rows with more copies than their partner has. These ``copies`` of ``counts`` stand alone."""

    rows: np.ndarray
    copies: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class Weighting:
    """Who shares a weight.

    Attributes:
        buyers: their number.
        exact: whether the draws have every statistic's analytic variance, to first order.
    """

    buyers: int
    exact: bool
    single: _Units
    crossed: tuple[_TwoWays, ...]
    spare: _Spare

    @classmethod
    def of(
        cls,
        dependence: JointDependence,
        clusters_of: Callable[[Dependence], Sequence[Labels]] = lambda among: among.clusters,
    ) -> "Weighting":
        """For frequency weights, and for each table's clusters or whatever stands in for them."""
        rows = _Rows(dependence)
        if dependence.among_both is not None:
            rows.cluster(clusters_of(dependence.among_both), slice(None))
            return rows.weighting(exact=True)
        buyers = clusters_of(dependence.among_buyers)
        sales = clusters_of(dependence.among_sales)
        linked = dependence.buyer_of_sale >= 0
        own_buyer = dependence.buyer_of_sale[linked]
        own_sale = rows.buyers + np.flatnonzero(linked)
        rows.cluster(buyers, slice(rows.buyers))
        rows.cluster(sales, slice(rows.buyers, None))
        if not sales:
            rows.stand_alone(np.arange(rows.buyers, len(rows.counts)))
        if buyers and not sales:
            rows.follow(own_sale, own_buyer)
        if not buyers and len(sales) < 2:
            rows.follow(own_buyer, own_sale)
        rows.stand_alone(rows.unplaced())
        return rows.weighting(exact=not (sales and linked.any()))

    def draw(self, seed: int, number: int) -> Multipliers:
        """The same for the same ``seed`` and ``number``."""
        random = np.random.default_rng([seed, number])
        weights = self.single.draw(random)
        for ways in self.crossed:
            weights *= ways.draw(random)
        rows, copies, counts = self.spare
        weights[rows] = (weights[rows] * (counts - copies) + random.standard_gamma(copies)) / counts
        return Multipliers(weights[: self.buyers], weights[self.buyers :])

    def tuned(self, scores: np.ndarray) -> "Weighting":
        """For statistics with these ``scores`` (rows × statistics), the most important first."""
        shared = self._shared(scores)
        return replace(self, crossed=tuple(ways.tuned(shared) for ways in self.crossed))

    def variance(self, scores: np.ndarray) -> np.ndarray:
        """Of those statistics over the draws, to first order."""
        shared = self._shared(scores)
        rows, copies, counts = self.spare
        alone = (copies / counts**2) @ scores[rows] ** 2
        crossed = sum(ways.variance(shared) for ways in self.crossed)
        return alone + self.single.variance(shared) + crossed

    def _shared(self, scores: np.ndarray) -> np.ndarray:
        rows, copies, counts = self.spare
        shared = scores.copy()
        shared[rows] *= (1 - copies / counts)[:, None]
        return shared


class _Rows:
    """Puts each row in a unit of its own, in a cluster, or with its partner.

    Attributes:
        buyers: their number. The sales come after them.
    """

    def __init__(self, dependence: JointDependence) -> None:
        self.buyers = len(dependence.buyer_rows)
        self.counts = np.concatenate(dependence.counts_by_table)
        self._dependence = dependence
        self._codes = np.full(len(self.counts), -1, np.int32)
        self._unit_counts = np.zeros(0)
        self._crossed: list[_TwoWays] = []
        self._spare = np.zeros(len(self.counts))

    def cluster(self, ways: Sequence[Labels], rows: slice) -> None:
        if len(ways) == 1:
            self._codes[rows] = len(self._unit_counts) + ways[0].codes
            self._unit_counts = np.append(self._unit_counts, np.ones(len(ways[0].levels)))
        elif ways:
            first, second = (_Units(np.full_like(self._codes, -1), len(w.levels)) for w in ways)
            first.codes[rows], second.codes[rows] = (way.codes for way in ways)
            self._crossed.append(_TwoWays(first, second))

    def stand_alone(self, rows: np.ndarray) -> None:
        self._codes[rows] = len(self._unit_counts) + np.arange(len(rows))
        self._unit_counts = np.append(self._unit_counts, self.counts[rows])

    def follow(self, rows: np.ndarray, partners: np.ndarray) -> None:
        """Copies pair off one to one, so any that are left over stand alone."""
        pairs = np.minimum(self.counts[rows], self.counts[partners])
        self._spare[rows] = self.counts[rows] - pairs
        self._codes[rows] = self._codes[partners]
        for ways in self._crossed:
            for way in (ways.first, ways.second):
                way.codes[rows] = way.codes[partners]
        if self._dependence.among_buyers.independent and self._dependence.among_sales.independent:
            self._spare[partners] = self.counts[partners] - pairs
            self._unit_counts[self._codes[partners]] = pairs

    def unplaced(self) -> np.ndarray:
        codes = [self._codes, *(ways.first.codes for ways in self._crossed)]
        return np.flatnonzero(np.max(codes, axis=0) < 0)

    def weighting(self, exact: bool) -> Weighting:
        counts = 1.0 if (self._unit_counts == 1).all() else self._unit_counts
        single = _Units(self._codes, len(self._unit_counts), counts)
        rows = np.flatnonzero(self._spare)
        spare = _Spare(rows, self._spare[rows], self.counts[rows])
        exact &= not self._crossed
        return Weighting(self.buyers, exact, single, tuple(self._crossed), spare)
