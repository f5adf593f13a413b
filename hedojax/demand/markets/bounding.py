"""Two lines through the markets' means, between whose slopes that of MWTP lies.

Shocks to taste push the least-squares slope up. Shocks that pass into prices, and noise in the
instrument, push the instrumented one down.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hedojax.demand.markets.line import MarketLine, residuals, with_controls
from hedojax.demand.markets.points import MarketPoints
from hedojax.errors import NotIdentifiedError
from hedojax.inference.joint import JointDependence
from hedojax.inference.ratio import SlopeRatio
from hedojax.report import tables


@dataclass(frozen=True)
class Lines:
    """Markets' means as residuals from the terms that only markets tell apart.

    Attributes:
        z, gradient: the mean amenity and the mean P′.
        instrument: P′ at one common level, for the typical house.
        df: degrees of freedom, after those terms and the slope.
        ratios: the two lines, if they are not the plain ones; the second may not exist.
    """

    z: np.ndarray
    gradient: np.ndarray
    instrument: np.ndarray
    df: int
    ratios: tuple[SlopeRatio, SlopeRatio | None] | None = None

    @classmethod
    def of(
        cls, z: np.ndarray, gradient: np.ndarray, instrument: np.ndarray, terms: np.ndarray
    ) -> "Lines":
        """``terms`` (markets × terms) are orthonormal."""
        z, gradient, instrument = (residuals(one, terms) for one in (z, gradient, instrument))
        return cls(z, gradient, instrument, len(z) - terms.shape[1] - 1)

    def with_line(
        self, line: MarketLine | None, terms: np.ndarray, clusters: np.ndarray
    ) -> "Lines":
        """With that instrumented ``line``, and errors for both from the ``clusters``' scatter."""
        if np.isnan(self.ols):
            return self
        least_squares = MarketLine.of(self.z, self.z[:, None], terms, clusters)
        iv = line.ratio(self.z, self.gradient) if line and line.instrument @ self.z else None
        return replace(self, ratios=(least_squares.ratio(self.z, self.gradient), iv))

    @property
    def ols(self) -> float:
        """The slope of mean P′ on mean z; NaN with too few markets, or if z never differs."""
        if self.df < 1 or not self.z.any():
            return np.nan
        return float(self.z @ self.gradient / (self.z @ self.z))

    @property
    def ols_error(self) -> float:
        """Its classical standard error, from the scatter of the markets."""
        residual = self.gradient - self.ols * self.z
        return float(np.sqrt(residual @ residual / self.df / (self.z @ self.z)))

    @property
    def across(self) -> tuple[float, float, int]:
        """That slope, its error and its degrees of freedom; a slope of zero if there is none."""
        return (0.0, 0.0, 1) if np.isnan(self.ols) else (self.ols, self.ols_error, self.df)

    @property
    def iv(self) -> float:
        """The same by the instrument; NaN unless buyers take less where it is higher."""
        if self.ratios:
            return self.ratios[1].slope if self.ratios[1] else np.nan
        if self.df < 1 or not self.instrument @ self.z < 0:
            return np.nan
        return float(self.instrument @ self.gradient / (self.instrument @ self.z))

    def bounds(self) -> tuple[float, float]:
        """Lower and upper. Where both lines estimate the slope itself, chance can swap them."""
        upper = self.ols if self.ols < 0 else 0.0
        lower = self.iv if self.iv < 0 else -np.inf
        return min(lower, upper), max(lower, upper)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Anderson and Rubin's limit below, and Student's above."""
        tables.check_alpha(alpha)
        if np.isnan(self.ols):
            return -np.inf, 0.0
        lower, upper = self.bounds()
        if self.ratios:
            ols, iv = self.ratios
            low = iv.interval(alpha)[0] if iv else -np.inf
            return min(low, lower), max(min(ols.interval(alpha)[1], 0.0), upper)
        critical = float(tables.critical_value(alpha, self.df))
        low = min(self._anderson_rubin(critical), lower)
        high = max(min(self.ols + critical * self.ols_error, 0.0), upper)
        return float(low), float(high)

    def _anderson_rubin(self, critical: float) -> float:
        """The lowest slope whose residuals the instrument does not significantly predict."""
        if np.isnan(self.iv):
            return -np.inf
        # Around the estimate, so that an exact fit loses no digits.
        both = np.column_stack([self.gradient - self.iv * self.z, self.z])
        explained = self.instrument @ both / np.linalg.norm(self.instrument)
        unexplained = both.T @ both - np.outer(explained, explained)
        form = np.outer(explained, explained) - critical**2 / self.df * unexplained
        (constant, cross), (_, square) = form
        if not square > 0:  # the markets differ too little
            return -np.inf
        return self.iv + (cross - np.sqrt(max(cross**2 - square * constant, 0))) / square


class Comparing(NamedTuple):
    """How markets are compared: the options of `bound_slope`."""

    controls: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    corrected: bool = False
    cluster_markets: bool = False

    def line(self, points: MarketPoints, dependence: JointDependence) -> MarketLine | None:
        """The instrumented line, as `Between` has it; None if the markets give none."""
        z = points.between.means(points.z)
        shared = None
        instruments = points.column_means(self.instruments)
        if not self.instruments:
            instruments = points.instrument[:, None]
            shared = points.noise(dependence).shared if self.corrected else None
        try:
            clusters = self._clusters(points, dependence)
            return MarketLine.of(z, instruments, self._terms(points), clusters, shared)
        except NotIdentifiedError:
            return None

    def lines(self, points: MarketPoints, dependence: JointDependence) -> Lines:
        terms = self._terms(points)
        lines = Lines.of(*points.means, points.instrument, terms)
        if not (self.instruments or self.corrected or self.cluster_markets):
            return lines
        clusters = self._clusters(points, dependence)
        return lines.with_line(self.line(points, dependence), terms, clusters)

    def _terms(self, points: MarketPoints) -> np.ndarray:
        return with_controls(points.terms, points.column_means(self.controls))

    def _clusters(self, points: MarketPoints, dependence: JointDependence) -> np.ndarray:
        each = np.arange(points.between.count)
        return points.clusters(dependence) if self.cluster_markets else each
