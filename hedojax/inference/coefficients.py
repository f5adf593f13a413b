"""A second stage's estimates with their errors, whether just fitted, streamed or loaded."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.inference.dependence import standard_errors
from hedojax.inference.ratio import SlopeRatio
from hedojax.report import tables


class Coefficients(NamedTuple):
    """The slope comes first.

    Attributes:
        df: Student's degrees of freedom; None for normal intervals.
        ratio: if the slope, times ``sign``, is one.
    """

    coef: pd.Series
    vcov: pd.DataFrame
    df: int | None
    ratio: SlopeRatio | None = None
    sign: int = 1

    def facts(self) -> dict[str, str]:
        """Any ratio's, for a summary."""
        if self.ratio is None:
            return {}
        statistics = (f"{name} {tables.number(one)}" for name, one in self.ratio.statistics.items())
        interval = f"Anderson and Rubin's, on {self.ratio.df} degrees of freedom"
        return {"Interval": "; ".join([interval, *statistics])}


class HasCoefficients:
    """The tables that every fitted MWTP curve has."""

    _coefficients: Coefficients

    @property
    def statistics(self) -> pd.Series:
        """For `Between`: ``markets``, ``clusters``, ``noise share`` and ``instrument F``."""
        ratio = self._coefficients.ratio
        return pd.Series(dict(ratio.statistics) if ratio else {}, dtype=float)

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
        coef, _, df, ratio, sign = self._coefficients
        table = tables.coefficient_table(coef, self.se(), alpha, df)
        if ratio is not None:
            ends = sorted(sign * end for end in ratio.interval(alpha))
            table.loc[coef.index[0], tables.interval_names(alpha)] = ends
        return table

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """1 − alpha intervals: normal, or Student's t on the number of clusters less one.

        For `Between`, the slope's is Anderson and Rubin's, and may be unbounded.
        """
        return self.tidy(alpha)[tables.interval_names(alpha)]
