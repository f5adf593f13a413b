"""Signs that markets' tastes are not independent of what shifts their gradients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.data.labels import rows_by_code
from hedojax.demand.markets.between import BetweenMarkets
from hedojax.demand.problem import Problem
from hedojax.errors import Caution, IdentificationWarning, routine, warn
from hedojax.prices.result import PriceFit

_WIDELY = 1.3  # the dearest market's median price over the cheapest's
_TRENDING = 0.8  # correlation of the instrument with the year
_YEARS = (1800, 2200)


def warn_of_price_levels(
    problem: Problem, informative: bool, columns_used: Sequence[str] = ()
) -> list[str]:
    """A note if price levels differ widely. It is a warning too if that could mislead.

    ``columns_used`` are any controls and instruments, with which the user has met that already.
    """
    sales = problem.prices.sales
    columns = problem.prices.market_columns
    if columns_used or sales is None or not columns or not isinstance(problem.prices, PriceFit):
        return []
    price = sales.sample.values(sales.columns.price)
    price = np.exp(price) if sales.columns.logged else price
    codes = sales.sample.branch().groups(columns).recode(problem.markets.levels)
    by_market = rows_by_code(codes, sales.sample.keep & (codes >= 0))
    low, medians, high = np.transpose([_median_and_range(price[rows]) for rows in by_market])
    if not (low.max() > _WIDELY * high.min() and medians.min() > 0):
        return []
    ratio = medians.max() / medians.min()
    remedy = (
        "If that is inflation or income, it moves gradients and tastes together, and a slope from "
        "comparing markets need not hold."
    )
    if not BetweenMarkets(problem).has_controls:
        remedy += (
            f" Deflate any inflation ({routine('prepare.deflate')}), and add to the formula "
            "columns that describe whole markets, such as their mean wealth or size."
        )
    cause = (
        f"Markets' price levels differ widely: the highest median is {ratio:.2f} times the lowest."
    )
    note = Caution(cause, remedy)
    if informative and problem.prices.log_price:  # the level then passes straight into P′
        warn(note, IdentificationWarning)
    return [note]


def _median_and_range(prices: np.ndarray) -> np.ndarray:
    """The median between two errors on either side: small markets' medians differ by chance."""
    margin = min(len(prices) ** -0.5, 0.5)
    return np.quantile(prices, [0.5 - margin, 0.5, 0.5 + margin])


def caution_of_trend(markets: pd.Index, instrument: np.ndarray) -> list[str]:
    """A note if markets are years, and their gradients move steadily with time."""
    if markets.dtype.kind not in "iuf" or not instrument.any():
        return []
    years = markets.to_numpy(float)
    if not (_YEARS[0] < years.min() and years.max() < _YEARS[1]):
        return []
    if abs(np.corrcoef(years, instrument)[0, 1]) < _TRENDING:
        return []
    return ["The gradients trend over the years, so a trend in tastes would pass for the slope."]
