"""Standard errors of one market's regression, under pyfixest's conventions."""

from dataclasses import dataclass

import numpy as np

from hedojax.core import FixedEffects
from hedojax.inference.dependence import Dependence, small_sample_factor
from hedojax.inference.scores import Scores


@dataclass(frozen=True)
class MarketErrors:
    """Turns row scores into a covariance matrix.

    Singletons stay in the arrays, where they fit exactly and give their buyers a fitted price, but
    they count neither as observations nor as levels or clusters.

    Attributes:
        counted: mask of the rows that are not singletons.
        nobs: observations.
        levels: parameters that the fixed effects use up.
        unnested: the same, without the sets that lie within clusters.
    """

    dependence: Dependence
    counted: np.ndarray
    nobs: int
    levels: int
    unnested: int
    clusters: int | None

    @classmethod
    def count(
        cls,
        dependence: Dependence,
        effects: FixedEffects | None,
        n: int,
        keep_singletons: bool = False,
    ) -> "MarketErrors":
        counts = dependence.counts
        sets = [np.asarray(codes)[:n] for codes in effects.codes] if effects else []
        members = [np.bincount(codes) for codes in sets]
        counted = np.ones(n, bool)
        if not keep_singletons and any((count == 1).any() for count in members):
            counted = _not_singletons(sets, n, counts)
        if not counted.all():
            sets = [codes[counted] for codes in sets]
            members = [np.bincount(codes) for codes in sets]
        sizes = [np.count_nonzero(count) for count in members]
        among = dependence if dependence.independent else dependence[counted]
        nested = [among.nests(codes) for codes in sets]
        # Each set after the first repeats the constant.
        levels = sum(sizes) - max(len(sizes) - 1, 0)
        unnested = levels - sum(
            size - 1 for size, inside in zip(sizes, nested, strict=True) if inside
        )
        nobs = np.count_nonzero(counted) if counts is None else counts[counted].sum()
        clusters = min((len(way.levels) for way in among.clusters), default=None)
        return cls(dependence, counted, int(nobs), int(levels), int(unnested), clusters)

    def degrees_of_freedom(self, k: int) -> int:
        return self.residual_degrees(k) if self.clusters is None else self.clusters - 1

    def residual_degrees(self, k: int) -> int:
        return self.nobs - k - self.levels

    def factor(self, k: int) -> float:
        return small_sample_factor(self.nobs, k + self.unnested, self.clusters)

    def residual_variance(self, residual: np.ndarray, weights: np.ndarray, k: int) -> float:
        return float(np.einsum("i,i,i", weights, residual, residual)) / (
            self.nobs - k - self.levels
        )

    def covariance(self, scores: np.ndarray, k: int) -> np.ndarray:
        """Covariance of the column sums of ``scores``, for a regression on ``k`` columns."""
        return self.factor(k) * self.dependence.meat(Scores.dense(scores))

    def sandwich(
        self, rows: np.ndarray, residual: np.ndarray, weights: np.ndarray, k: int
    ) -> np.ndarray:
        """Covariance of Σ weight·row·error, under the chosen ``vcov``."""
        if self.dependence.vcov.kind == "iid":
            return self.residual_variance(residual, weights, k) * (rows.T * weights) @ rows
        return self.covariance(rows * (weights * residual)[:, None], k)


def _not_singletons(sets: list[np.ndarray], n: int, counts: np.ndarray | None) -> np.ndarray:
    """Dropping one set's singletons can leave another's alone, so repeat."""
    counted = np.ones(n, bool)
    while True:
        before = np.count_nonzero(counted)
        for codes in sets:
            members = np.bincount(codes, counted if counts is None else counted * counts)
            if (members == 1).any():
                counted &= members[codes] > 1
        if len(sets) < 2 or np.count_nonzero(counted) == before:
            return counted
