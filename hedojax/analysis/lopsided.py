"""The interval of a value whose slope's own interval is lopsided or unbounded."""

from dataclasses import replace

import numpy as np

from hedojax.analysis.curves import STEEP, BuyerCurves, as_limit
from hedojax.analysis.settlement import Settlement
from hedojax.errors import Caution, IdentificationWarning, routine, warn_and_note
from hedojax.inference.ratio import SlopeInterval, SlopeRatio
from hedojax.inference.regression import Pool
from hedojax.refusals import allowed


def without_rise(curves: BuyerCurves, slope: SlopeInterval | None) -> tuple[BuyerCurves, list[str]]:
    """Return the curves to value, and notes. A slope between markets may have come out positive.

    If the markets leave it unbounded, its sign is chance. The nearest curve that does not rise is
    then flat, and the value's interval still covers every slope below that.
    """
    if not (isinstance(slope, SlopeRatio) and slope.slope > 0):
        return curves, []
    if np.isfinite(slope.interval()[0]) or "rising_curve" in allowed():
        return curves, slope.refuse_if_rising()
    caution = Caution(
        "The markets differ too little to give a slope, and its estimate is positive, so the value "
        "is that of a flat MWTP, which is the most that it can be.",
        f"Only its interval holds. {routine('appraise')} gives a range.",
    )
    flat = replace(curves, theta=np.append(0.0, curves.theta[1:]))
    return flat, warn_and_note(caution, IdentificationWarning)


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
