"""Slopes whose intervals are lopsided, and may be unbounded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from hedojax.errors import Caution, IdentificationWarning, NotIdentifiedError, routine
from hedojax.refusals import refuse
from hedojax.report import tables


def _with_flat_end(
    low: float, high: float, across: Sequence[float], alpha: float
) -> tuple[float, float]:
    """Extend an interval to the end of the least-squares line ``across`` the markets' means.

    Tastes that pass into prices steepen an estimate, but flatten that line.
    """
    if not across:
        return low, high
    slope, error, df = across
    return low, max(high, min(slope + float(tables.critical_value(alpha, int(df))) * error, 0.0))


@dataclass(frozen=True)
class SlopeRatio:
    """A slope as ``numerator / denominator``, with errors that rows alone do not show.

    Attributes:
        covariance: of those two (2 × 2), such as from the scatter of markets.
        df: Student's degrees of freedom.
        statistics: figures for the summary, by name.
        warnings, notes: for the user. Only the first are raised.
        across: a slope, its error and its degrees of freedom, whose flat end the interval reaches.
    """

    numerator: float
    denominator: float
    covariance: np.ndarray
    df: int
    statistics: Mapping[str, float] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    across: Sequence[float] = ()

    @property
    def slope(self) -> float:
        """The ratio itself."""
        return self.numerator / self.denominator

    @property
    def variance(self) -> float:
        """The slope's, to first order."""
        contrast = np.array([1, -self.slope]) / self.denominator
        return max(float(contrast @ self.covariance @ contrast), 0.0)

    @property
    def strength(self) -> float:
        """The F statistic of the denominator."""
        variance = self.covariance[1, 1]
        return float(self.denominator**2 / variance) if variance > 0 else np.inf

    def refuse_if_rising(self) -> list[str]:
        """Refuse to take it as a slope of MWTP if it is positive. Returns notes for a summary."""
        if not self.slope > 0:
            return []
        finding = Caution(
            "Buyers take more where the amenity is dearer, so this is no slope of MWTP.",
            f"Markets differ in something that the controls leave out. Use {routine('appraise')}.",
            "rising_curve",
            slope=self.slope,
        )
        return refuse(finding, IdentificationWarning, NotIdentifiedError)

    def describe(self) -> str:
        """Return what its interval is, for a summary."""
        statistics = (f"{name} {tables.number(one)}" for name, one in self.statistics.items())
        return "; ".join([f"Anderson and Rubin's, on {self.df} degrees of freedom", *statistics])

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The slopes at which numerator − slope × denominator is not significant at ``alpha``.

        They are unbounded if the denominator itself is not. If they are then two rays, one of which
        has only rising slopes and not the estimate, that one is left out.
        """
        critical = float(tables.critical_value(alpha, self.df)) ** 2
        # In the distance from the estimate, so that an exact fit loses no digits.
        square = self.denominator**2 - critical * self.covariance[1, 1]
        cross = critical * (self.covariance[0, 1] - self.slope * self.covariance[1, 1])
        constant = -critical * self.variance * self.denominator**2
        discriminant = cross**2 - square * constant
        if square == 0 or discriminant < 0:
            return -np.inf, np.inf
        roots = self.slope - (cross + np.array([1, -1]) * np.sqrt(discriminant)) / square
        low, high = float(roots.min()), float(roots.max())
        if square < 0:
            low, high = -np.inf, (low if self.slope <= low and high > 0 else np.inf)
        return _with_flat_end(low, high, self.across, alpha)


class SlopeLimits(NamedTuple):
    """A slope that is found by how far it lies below P″. The data measure one over that distance.

    Attributes:
        error, df: its standard error, and Student's degrees of freedom.
        margin: mean P″ less the slope, which cannot lie above that.
        across: as in `SlopeRatio`, if the markets are the clusters.
        bounded: false if the slope would have no lower limit but for one market.
    """

    slope: float
    error: float
    df: int | None
    margin: float
    across: Sequence[float] = ()
    bounded: bool = True

    def describe(self) -> str:
        """Return what its interval is, for a summary."""
        flat = ", and is at least as flat as the markets' own line allows" if self.across else ""
        return f"the slope's is longer on the steep side{flat}"

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the 1 − alpha interval, whose lower end may be −∞."""
        half = float(tables.critical_value(alpha, self.df)) * self.error
        steep = half / (1 - half / self.margin) if self.bounded and half < self.margin else np.inf
        return _with_flat_end(
            self.slope - steep, self.slope + min(half, self.margin), self.across, alpha
        )


SlopeInterval: TypeAlias = SlopeRatio | SlopeLimits
