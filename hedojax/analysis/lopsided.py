"""The interval of a value whose slope's own interval is lopsided or unbounded."""

from dataclasses import replace

import numpy as np

from hedojax.analysis.curves import STEEP, BuyerCurves, as_limit
from hedojax.analysis.settlement import Settlement
from hedojax.inference.regression import Pool


def values_at_ends(
    curves: BuyerCurves,
    sign: int,
    settlement: Settlement,
    share: np.ndarray,
    clip: bool,
    slopes: tuple[float, float],
    pool: Pool = np.asarray,
) -> np.ndarray:
    """Return the mean value, under the weights ``share``, at each end of the slope's interval.

    The curves' first parameter is ``sign`` times the slope. The value rises with the slope.
    """
    flattest = max(sign * curves.theta[0], 0)  # MWTP does not rise
    totals = []
    for end in np.clip(slopes, -STEEP, flattest):
        theta = np.append(sign * end, curves.theta[1:])
        each = settlement.values(replace(curves, theta=theta), clip)
        totals.append(share @ np.where(share > 0, each, 0))
    means = pool(np.array(totals))
    return np.where(np.isnan(means), -np.inf, as_limit(means))


def reach_of_interval(
    moves: np.ndarray, error: float, through_slope: float, direct: float, critical: float
) -> np.ndarray:
    """Return how far a statistic's interval reaches below and above it.

    ``moves`` are what the slope's two ends add to it. Its ``error`` has a part ``through_slope``
    and a ``direct`` one. Each move joins the second as two correlated errors would, so a straight
    statistic and a symmetric slope give the usual interval.
    """
    product = max(2 * abs(through_slope) * direct, np.finfo(float).tiny)
    correlation = np.clip(error**2 - through_slope**2 - direct**2, -product, product) / product
    rest = critical * direct
    reach = np.hypot(np.abs(moves) + correlation * rest, rest * np.sqrt(1 - correlation**2))
    return reach * [-1, 1]
