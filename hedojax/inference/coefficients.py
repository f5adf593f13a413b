"""A second stage's estimates with their errors, whether just fitted, streamed or loaded."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.inference.dependence import standard_errors
from hedojax.inference.ratio import SlopeInterval, SlopeRatio
from hedojax.report import tables


class Coefficients(NamedTuple):
    """The slope comes first.

    Attributes:
        df: Student's degrees of freedom; None for normal intervals.
        interval: of the slope times ``sign``, if it is not symmetric.
    """

    coef: pd.Series
    vcov: pd.DataFrame
    df: int | None
    interval: SlopeInterval | None = None
    sign: int = 1

    def facts(self) -> dict[str, str]:
        """Any such interval's, for a summary."""
        return {"Interval": self.interval.describe()} if self.interval else {}


class HasCoefficients:
    """The tables that every fitted MWTP curve has."""

    _coefficients: Coefficients

    @property
    def statistics(self) -> pd.Series:
        """For `Between`: ``markets``, ``clusters``, ``noise share`` and ``instrument F``."""
        ratio = self._coefficients.interval
        return pd.Series(
            dict(ratio.statistics) if isinstance(ratio, SlopeRatio) else {}, dtype=float
        )

    def coef(self) -> pd.Series:
        """Estimates: the slope under the amenity's name, attributes, intercepts and ``sigma``."""
        return self._coefficients.coef.copy()

    def vcov(self) -> pd.DataFrame:
        """Covariance matrix of `coef`."""
        return self._coefficients.vcov.copy()

    def se(self) -> pd.Series:
        """Standard errors of `coef`."""
        coef, vcov, *_ = self._coefficients
        return pd.Series(standard_errors(np.diag(vcov)), coef.index, name="Std. Error")

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, tests and 1 − alpha intervals, with a row a term."""
        coef, _, df, slope, sign = self._coefficients
        table = tables.coefficient_table(coef, self.se(), alpha, df)
        if slope is not None:
            ends = sorted(sign * end for end in slope.interval(alpha))
            if np.isinf(ends).any():  # every other estimate moves with the slope
                table.loc[self.se() > 0, tables.interval_names(alpha)] = [-np.inf, np.inf]
            table.loc[coef.index[0], tables.interval_names(alpha)] = ends
        return table

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 − alpha intervals: normal, or Student's t on the number of clusters less one.

        A single slope's is lopsided for the default likelihood and for `Between`, and may be
        unbounded. So then are all the others.
        """
        return self.tidy(alpha)[tables.interval_names(alpha)]
