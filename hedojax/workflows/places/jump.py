"""Jumps at a boundary, in the price and in the controls."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hedojax.data.padding import pad
from hedojax.errors import OptionError
from hedojax.inference.dependence import standard_errors
from hedojax.prices.linear.across import ACROSS
from hedojax.prices.linear.auxiliary import Auxiliary, regress_on
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.result import PriceFit
from hedojax.report import figures, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HIGH_SIDE = f"I({ACROSS} > 0)"
TRENDS = f"{ACROSS}:{HIGH_SIDE} + {ACROSS}:I({ACROSS} < 0)"

_BINS = (2, 10)  # on each side: the fewest and the most
_SALES_IN_A_BIN = 40


class Sides:
    """Regressions on the side and any trends, with a fit's sales, effects, weights and errors."""

    def __init__(self, prices: PriceFit, across: np.ndarray, trend: bool) -> None:
        fit, *others = prices.market_fits
        if others or prices.kernel or not isinstance(fit, LinearRegression):
            raise OptionError("A boundary design does not support smooth(). Use poly() or bs().")
        self._fit = fit
        self._across = across[fit.rows]
        self._trend = trend
        columns = fit.sales.trimmed(fit.sales.columns)
        self._controls = {
            column.name: values[: len(fit.rows)]
            for column, values in zip(prices.reader.moving.others, columns, strict=False)
            if ACROSS not in column.name
        }

    def balance(self, alpha: float) -> pd.DataFrame:
        """As in `BoundaryFit.balance`."""
        each = [self._regress(one, self._lines(self._across)) for one in self._controls.values()]
        index = pd.Index(list(self._controls), name="term")
        jumps = pd.Series([found.coef[0] for found in each], index, float)
        errors = pd.Series([_errors(found)[0] for found in each], index, float)
        spread = pd.Series([one.std() or np.nan for one in self._controls.values()], index, float)
        errors = errors.where(errors > 1e-9 * spread)  # the effects absorb it
        table = tables.coefficient_table(jumps, errors, alpha, each[0].df if each else None)
        return table.assign(**{"in sd": jumps / spread})

    def draw(self, ax: "Axes", alpha: float) -> None:
        """Means in bins, against the last bin on the lower side; and the fitted lines."""
        across = self._across
        outcome = self._fit.outcome()
        controls = list(self._controls.values())
        bins = self._bins()
        counts = np.bincount(bins)
        base = bins[across < 0].max()
        others = [number for number in range(len(counts)) if number != base]
        found = self._regress(outcome, [bins == number for number in others] + controls)
        means = np.insert(found.coef[: len(others)], base, 0)
        errors = np.insert(_errors(found)[: len(others)], base, 0)
        margins = tables.critical_value(alpha, found.df) * errors
        middles = np.bincount(bins, across) / counts
        ax.errorbar(middles, means, margins, fmt="o", color=figures.BLUE, ms=4, lw=1)

        lines = self._lines(across)
        coef = self._regress(outcome, lines + controls).coef[: len(lines)]
        level = np.mean(means[bins] - coef @ lines)
        for end in (across.min(), across.max()):
            x = np.array([1e-9 * end, end])
            ax.plot(x, level + coef @ self._lines(x), color=figures.ORANGE)
        ax.axvline(0, color="0.5", lw=0.6)

    def _bins(self) -> np.ndarray:
        """With about equal numbers of sales, and none on both sides."""
        across = self._across
        count = np.clip(len(across) // (2 * _SALES_IN_A_BIN), *_BINS)
        shares = np.arange(1, count) / count
        low, high = (np.quantile(side, shares) for side in (across[across < 0], across[across > 0]))
        return np.unique(np.searchsorted([*low, 0, *high], across), return_inverse=True)[1]

    def _lines(self, across: np.ndarray) -> list[np.ndarray]:
        side = [(across > 0).astype(float)]
        return side + [np.maximum(across, 0), np.minimum(across, 0)] * self._trend

    def _regress(self, outcome: np.ndarray, columns: list[np.ndarray]) -> Auxiliary:
        size = self._fit.sales.size
        padded = np.array([pad(column, size) for column in columns], float)
        return regress_on(self._fit, pad(outcome.astype(float), size), padded)


def _errors(found: Auxiliary) -> np.ndarray:
    return np.where(found.kept, standard_errors(np.diag(found.covariance)), np.nan)
