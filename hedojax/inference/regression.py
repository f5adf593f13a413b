"""A regression's observations, parameters and clusters, counted as pyfixest counts them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hedojax.core import FixedEffects
from hedojax.inference.dependence import Dependence

# Adds an array up over the processes that share a regression's rows.
Pool = Callable[[np.ndarray], np.ndarray]


class _Effects(NamedTuple):
    """One set of fixed effects: each row's level, and a bound on the levels."""

    codes: np.ndarray
    size: int

    def members(self, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.codes, weights, self.size).astype(float)


@dataclass(frozen=True)
class Counts:
    """What small-sample corrections need. Methods take ``k``, the number of regressors kept.

    Singletons stay in the arrays, where they fit exactly and give their buyers a fitted price, but
    they count neither as observations nor as levels or clusters.

    Attributes:
        counted: mask of the rows that are not singletons.
        nobs: observations.
        levels: parameters that the fixed effects use up.
        unnested: the same, without the sets that lie within clusters.
        clusters: in the way of clustering that has fewest; None if errors are not clustered.
    """

    counted: np.ndarray
    nobs: int
    levels: int
    unnested: int
    clusters: int | None

    @classmethod
    def of(
        cls,
        dependence: Dependence,
        effects: FixedEffects | None,
        rows: range,
        keep_singletons: bool = False,
        pool: Pool = np.asarray,
        redundant: int = 0,
    ) -> "Counts":
        """Count the ``rows`` of ``effects``, which are those that ``dependence`` describes.

        ``redundant`` is the number of varying slopes that the other effects determine.
        """
        pairs = zip(effects.codes, effects.sizes, strict=True) if effects else ()
        sets = [_Effects(np.asarray(codes)[rows.start : rows.stop], size) for codes, size in pairs]
        slopes = 0
        for variable in reversed(effects.slopes if effects else ()):
            squares = np.asarray(variable)[rows.start : rows.stop] ** 2
            slopes += int(np.count_nonzero(sets.pop().members(squares)))
        members = [pool(one.members()) for one in sets]
        counted = np.ones(len(rows), bool)
        if not keep_singletons and any((each == 1).any() for each in members):
            counted = _not_singletons(sets, dependence.counts, pool)
            sets = [one._replace(codes=one.codes[counted]) for one in sets]
            members = [pool(one.members()) for one in sets]
            dependence = dependence[counted]

        sizes = [np.count_nonzero(each) for each in members]
        constants = max(len(sizes) - 1, 0)  # each set after the first repeats the constant
        levels = sum(sizes) - constants + max(slopes - redundant, 0)
        nobs = np.count_nonzero(counted) if dependence.counts is None else dependence.counts.sum()
        by_row = cls(counted, int(pool(np.asarray(nobs))), int(levels), int(levels), None)
        return by_row.clustered(dependence, [one.codes for one in sets])

    def clustered(self, dependence: Dependence, sets: list[np.ndarray]) -> "Counts":
        """Under the clusters of counted rows, or of cells of them, with these codes of effects."""
        nested = [np.count_nonzero(np.bincount(one)) - 1 for one in sets if dependence.nests(one)]
        unnested = int(self.levels - sum(nested))
        return replace(self, unnested=unnested, clusters=dependence.cluster_count())

    def residual_degrees(self, k: int) -> int:
        return self.nobs - k - self.levels

    def degrees_of_freedom(self, k: int) -> int:
        """Of Student's t, for tests and intervals."""
        return self.residual_degrees(k) if self.clusters is None else self.clusters - 1

    def factor(self, k: int) -> float:
        """What a robust or clustered covariance is multiplied by."""
        return small_sample_factor(self.nobs, k + self.unnested, self.clusters)


def small_sample_factor(n: float, k: int, clusters: int | None) -> float:
    """fixest's default corrections for a regression with ``n`` rows and ``k`` parameters."""
    if clusters is None:
        return n / (n - k)
    return (n - 1) / (n - k) * clusters / (clusters - 1)


def _not_singletons(sets: list[_Effects], counts: np.ndarray | None, pool: Pool) -> np.ndarray:
    """Dropping one set's singletons can leave another's alone, so repeat."""
    counted = np.ones(len(sets[0].codes), bool)
    while True:
        found = False
        for one in sets:
            members = pool(one.members(counted if counts is None else counted * counts))
            if (members == 1).any():
                counted &= members[one.codes] > 1
                found = True
        if len(sets) == 1 or not found:
            return counted
