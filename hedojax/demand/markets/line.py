"""The instrumented line through markets' means, corrected for noise in their gradients."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hedojax.errors import NotIdentifiedError, routine
from hedojax.inference.ratio import SlopeRatio

_ROUNDING = 1e-9  # differences this small, beside the values, are none


def residuals(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Of each column on the orthonormal ``terms``; zero if only rounding error is left."""
    left = values - terms @ (terms.T @ values)
    return left * (np.abs(left).max(axis=0) > _ROUNDING * np.abs(values).max(axis=0))


def with_controls(terms: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The orthonormal ``terms`` (markets × terms), extended to span the ``controls``."""
    return np.hstack([terms, _basis(residuals(controls, terms))])


def _basis(columns: np.ndarray) -> np.ndarray:
    columns = columns[:, columns.any(axis=0)]
    if not columns.size:
        return columns
    return linalg.orth(columns / np.linalg.norm(columns, axis=0), _ROUNDING)


def noise_left(covariance: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each market's part of the expected product of two errors' residuals on the ``terms``.

    If markets' errors are independent, it is (1 − leverage) times their ``covariance``.
    """
    return np.diag(covariance) - (terms * (covariance.T @ terms)).sum(axis=1)


@dataclass(frozen=True)
class MarketLine:
    """slope = Σ (instrument × mean P′ − noise) / Σ instrument × mean z. A row is a market.

    Attributes:
        instrument: a residual on the ``terms``.
        noise: the part of its product with mean P′ that their shared error explains.
        terms: orthonormal: the intercepts and the controls.
        clusters: each market's, from zero.
    """

    instrument: np.ndarray
    noise: np.ndarray
    terms: np.ndarray
    clusters: np.ndarray

    @classmethod
    def of(
        cls,
        z: np.ndarray,
        instruments: np.ndarray,
        terms: np.ndarray,
        clusters: np.ndarray,
        covariance: np.ndarray | None = None,
    ) -> "MarketLine":
        """``covariance`` is that of one of the ``instruments`` (markets × k) with mean P′.

        Several are made one by predicting each market's ``z`` from the others' (Angrist, Imbens and
        Krueger's jackknife), so that its own taste is no part of its instrument.
        """
        left = residuals(instruments, terms)
        basis = _basis(left)
        if len(z) - terms.shape[1] - basis.shape[1] < 1 or len(np.unique(clusters)) < 2:
            raise NotIdentifiedError(
                f"{len(z):,} market(s) are too few to compare, after {terms.shape[1]} "
                "intercept(s) and control(s). Use more markets or fewer of those, or "
                f"{routine('appraise')}.",
                "too few instruments",
            )
        if not basis.size:
            raise NotIdentifiedError(
                "The instrument is the same in every market, after the intercepts and controls. "
                f"Use markets whose gradients differ, or {routine('appraise')}.",
                "too few instruments",
            )
        instrument = left[:, np.flatnonzero(left.any(axis=0))[0]]
        if basis.shape[1] > 1:
            own = residuals(z, terms)
            leverage = (basis**2).sum(axis=1)
            predicted = basis @ (basis.T @ own) - leverage * own
            instrument = residuals(predicted / np.maximum(1 - leverage, _ROUNDING), terms)
        noise = np.zeros(len(z)) if covariance is None else noise_left(covariance, terms)
        return cls(instrument, noise, terms, np.unique(clusters, return_inverse=True)[1])

    def ratio(self, z: np.ndarray, gradient: np.ndarray) -> SlopeRatio:
        """With a covariance from the scatter of the clusters, which allows for their leverage."""
        products = self.instrument[:, None] * residuals(np.column_stack([gradient, z]), self.terms)
        products[:, 0] -= self.noise
        totals = products.sum(axis=0)
        if not totals[1]:
            raise NotIdentifiedError(
                "Markets' mean levels do not go with the instrument, so they show no slope. Use "
                f"markets that differ more, or {routine('appraise')}.",
                "too few instruments",
            )
        share = np.bincount(self.clusters, self.instrument**2) / (self.instrument @ self.instrument)
        by_cluster = np.column_stack([np.bincount(self.clusters, one) for one in products.T])
        scatter = by_cluster - np.outer(share, totals)
        left = np.maximum(1 - share - self._leverage(), _ROUNDING)
        spare = len(z) - self.terms.shape[1] - 1
        # A few markets far from the rest leave fewer degrees of freedom than their number suggests.
        df = int(min(spare, len(share) - 1, 2 / (share @ share)))
        return SlopeRatio(float(totals[0]), float(totals[1]), (scatter.T / left) @ scatter, df)

    def _leverage(self) -> np.ndarray:
        """Each cluster's, on the terms. Effects that are nested in the clusters cost nothing."""
        count = self.clusters.max() + 1
        if count == len(self.clusters):
            return np.bincount(self.clusters, (self.terms**2).sum(axis=1))
        sums = np.zeros((count, self.terms.shape[1]))
        np.add.at(sums, self.clusters, self.terms)
        nested = ((sums**2).sum(axis=1) / np.bincount(self.clusters)).sum()
        return np.full(count, (self.terms.shape[1] - nested + 1) / len(self.clusters))
