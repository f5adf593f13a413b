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
        least_squares, instrumented: the two lines, if they exist. The first needs enough markets
            whose levels differ. The plain second needs buyers to take less where the instrument is
            higher.
    """

    z: np.ndarray
    gradient: np.ndarray
    instrument: np.ndarray
    df: int
    least_squares: SlopeRatio | None = None
    instrumented: SlopeRatio | None = None

    @classmethod
    def of(
        cls, z: np.ndarray, gradient: np.ndarray, instrument: np.ndarray, terms: np.ndarray
    ) -> "Lines":
        """``terms`` (markets × terms) are orthonormal. The lines have classical errors."""
        z, gradient, instrument = (residuals(one, terms) for one in (z, gradient, instrument))
        lines = cls(z, gradient, instrument, len(z) - terms.shape[1] - 1)
        if lines.df < 1 or not z.any():
            return lines
        instrumented = lines.classical(instrument) if instrument @ z < 0 else None
        return replace(lines, least_squares=lines.classical(z), instrumented=instrumented)

    def classical(self, instrument: np.ndarray) -> SlopeRatio:
        """Return the line by this ``instrument``, with errors that are alike in all markets."""
        both = np.column_stack([self.gradient, self.z])
        totals = instrument @ both
        left = both - np.outer(instrument, totals) / (instrument @ instrument)
        covariance = instrument @ instrument * left.T @ left / self.df
        return SlopeRatio(float(totals[0]), float(totals[1]), covariance, self.df)

    @classmethod
    def through(cls, points: MarketPoints) -> "Lines":
        """Return the least-squares line alone. It is zero unless everybody has one slope."""
        none = np.zeros(points.between.count)
        z, gradient = points.means if len(points.problem.slope_names) == 1 else (none, none)
        return cls.of(z, gradient, none, points.terms)

    def with_line(
        self, line: MarketLine | None, terms: np.ndarray, clusters: np.ndarray
    ) -> "Lines":
        """With that instrumented ``line``, and errors for both from the ``clusters``' scatter."""
        if self.least_squares is None:
            return self
        least_squares = MarketLine.of(self.z, self.z[:, None], terms, clusters)
        iv = line.ratio(self.z, self.gradient) if line and line.instrument @ self.z else None
        return replace(
            self, least_squares=least_squares.ratio(self.z, self.gradient), instrumented=iv
        )

    @property
    def ols(self) -> float:
        """The slope of mean P′ on mean z; NaN if there is none."""
        return self.least_squares.slope if self.least_squares else np.nan

    @property
    def iv(self) -> float:
        """The same by the instrument."""
        return self.instrumented.slope if self.instrumented else np.nan

    @property
    def across(self) -> tuple[float, float, int]:
        """The first slope, its error and its degrees of freedom; zero if there is none."""
        line = self.least_squares
        return (line.slope, line.variance**0.5, line.df) if line else (0.0, 0.0, 1)

    def bounds(self) -> tuple[float, float]:
        """Lower and upper. Where both lines estimate the slope itself, chance can swap them."""
        upper = self.ols if self.ols < 0 else 0.0
        lower = self.iv if self.iv < 0 else -np.inf
        return min(lower, upper), max(lower, upper)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Anderson and Rubin's limit below, and Student's above."""
        tables.check_alpha(alpha)
        lower, upper = self.bounds()
        low = self.instrumented.interval(alpha)[0] if self.instrumented else -np.inf
        high = self.least_squares.interval(alpha)[1] if self.least_squares else 0.0
        return min(low, lower), max(min(high, 0.0), upper)


class Comparing(NamedTuple):
    """How markets are compared: the options of `bound_slope`."""

    controls: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    corrected: bool = False
    cluster_markets: bool = False

    def fitted_line(self, points: MarketPoints, dependence: JointDependence) -> MarketLine:
        """Return the instrumented line, as `Between` has it."""
        z = points.between.means(points.z)
        shared = None
        instruments = points.column_means(self.instruments)
        if not self.instruments:
            instruments = points.instrument[:, None]
            shared = points.noise(dependence).shared if self.corrected else None
        return MarketLine.of(
            z, instruments, self._terms(points), self._clusters(points, dependence), shared
        )

    def line(self, points: MarketPoints, dependence: JointDependence) -> MarketLine | None:
        """The same; None if the markets give none."""
        try:
            return self.fitted_line(points, dependence)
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
