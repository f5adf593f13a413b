"""A slope that is a ratio of two sums, with Anderson and Rubin's interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hedojax.report import tables


@dataclass(frozen=True)
class SlopeRatio:
    """A slope as ``numerator / denominator``, with errors that rows alone do not show.

    Attributes:
        covariance: of those two (2 × 2), such as from the scatter of markets.
        df: Student's degrees of freedom.
        statistics: figures for the summary, by name.
        warnings, notes: for the user. Only the first are raised.
    """

    numerator: float
    denominator: float
    covariance: np.ndarray
    df: int
    statistics: Mapping[str, float] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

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
        if square > 0:
            return low, high
        return (-np.inf, low) if self.slope <= low and high > 0 else (-np.inf, np.inf)
