"""Anderson and Rubin's interval for one instrumented coefficient, however weak its instruments."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from hedojax.inference.wald import wald


class AndersonRubin(NamedTuple):
    """Regressions on the instruments of the residual less δ × ``unit`` × the instrumented column.

    Attributes:
        residual, column: their coefficients are ``residual`` − δ × ``column``.
        covariance: theirs, as a quadratic in δ (3 × instruments × instruments).
    """

    residual: np.ndarray
    column: np.ndarray
    covariance: np.ndarray
    unit: float

    def interval(self, alpha: float, df: int) -> np.ndarray:
        """Return the ends of the δ at which those are not significant, in the coefficient's units.

        They are NaN if there is none, as when the instruments disagree.
        """
        k = len(self.column)
        critical = k * special.fdtri(k, df, 1 - alpha)
        if not wald(self.column, self.covariance[2]) > critical:
            return np.array([-np.inf, np.inf])
        # Wald's statistic equals the critical value where this quadratic in δ is singular.
        cross = np.outer(self.residual, self.column)
        products = [
            np.outer(self.residual, self.residual),
            -cross - cross.T,
            np.outer(self.column, self.column),
        ]
        constant, linear, square = (critical * self.covariance - products) / np.abs(products).max()
        companion = np.block([[np.zeros((k, k)), np.eye(k)], [-constant, -linear]])
        roots = linalg.eigvals(companion, linalg.block_diag(np.eye(k), square))
        real = roots.real[np.isfinite(roots) & (roots.imag == 0)]
        return self.unit * np.array([real.min(), real.max()]) if real.size else np.full(2, np.nan)
