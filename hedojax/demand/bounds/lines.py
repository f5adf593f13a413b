"""Two lines through the markets' means, between whose slopes that of MWTP lies.

Shocks to taste push the least-squares slope up. Shocks that pass into prices, and noise in the
instrument, push the instrumented one down.
"""

from dataclasses import dataclass

import numpy as np

from hedojax.report import tables

_ROUNDING = 1e-9  # differences this small, beside the values, are none


@dataclass(frozen=True)
class Lines:
    """Markets' means as residuals from the terms that only markets tell apart.

    Attributes:
        z, gradient: the mean amenity and the mean P′.
        instrument: P′ at one common level, for the typical house.
        df: degrees of freedom, after those terms and the slope.
    """

    z: np.ndarray
    gradient: np.ndarray
    instrument: np.ndarray
    df: int

    @classmethod
    def of(
        cls, z: np.ndarray, gradient: np.ndarray, instrument: np.ndarray, terms: np.ndarray
    ) -> "Lines":
        """``terms`` (markets × terms) are orthonormal."""

        def residual(values: np.ndarray) -> np.ndarray:
            left = values - terms @ (terms.T @ values)
            return left if np.abs(left).max() > _ROUNDING * np.abs(values).max() else 0 * left

        return cls(
            residual(z), residual(gradient), residual(instrument), len(z) - terms.shape[1] - 1
        )

    @property
    def ols(self) -> float:
        """The slope of mean P′ on mean z; NaN with too few markets, or if z never differs."""
        if self.df < 1 or not self.z.any():
            return np.nan
        return float(self.z @ self.gradient / (self.z @ self.z))

    @property
    def iv(self) -> float:
        """The same by the instrument; NaN unless buyers take less where it is higher."""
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
        critical = float(tables.critical_value(alpha, self.df))
        residual = self.gradient - self.ols * self.z
        error = np.sqrt(residual @ residual / self.df / (self.z @ self.z))
        lower, upper = self.bounds()
        low = min(self._anderson_rubin(critical), lower)
        high = max(min(self.ols + critical * error, 0.0), upper)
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
