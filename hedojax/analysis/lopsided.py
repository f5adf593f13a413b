"""The interval of a value whose slope's own interval is lopsided or unbounded."""

from dataclasses import replace

import numpy as np

from hedojax.analysis.curves import STEEP, as_limit
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.settlement import Settlement
from hedojax.analysis.statistic import Statistic
from hedojax.report.tables import critical_value


def values_at_ends(
    state: EstimatedCurves, settlement: Settlement, weights: np.ndarray, clip: bool, alpha: float
) -> np.ndarray:
    """Return the mean value at each end of the slope's interval. It rises with the slope."""
    assert state.slope_interval is not None
    curves = state.curves()
    flattest = max(state.sign * curves.theta[0], 0)  # MWTP does not rise
    means = []
    for end in np.clip(state.slope_interval.interval(alpha), -STEEP, flattest):
        theta = np.append(state.sign * end, curves.theta[1:])
        each = settlement.values(replace(curves, theta=theta), clip)
        means.append(np.average(np.where(weights > 0, each, 0), weights=weights))
    return np.where(np.isnan(means), -np.inf, as_limit(np.array(means)))


def reach_of_interval(
    state: EstimatedCurves, statistic: Statistic, error: float, moves: np.ndarray, alpha: float
) -> np.ndarray:
    """Return how far a statistic's interval reaches below and above it.

    ``moves`` are what the slope's two ends add to it. Each joins the rest of its ``error`` as two
    correlated errors would, so a straight statistic and a symmetric slope give the usual interval.
    """
    assert state.theta_covariance is not None
    through_slope = abs(statistic.in_parameters[0]) * np.sqrt(state.theta_covariance[0, 0])
    direct = state.standard_error(statistic._replace(in_parameters=0 * statistic.in_parameters))
    product = max(2 * through_slope * direct, np.finfo(float).tiny)
    correlation = np.clip(error**2 - through_slope**2 - direct**2, -product, product) / product
    rest = critical_value(alpha, state.errors_are.df) * direct
    reach = np.hypot(np.abs(moves) + correlation * rest, rest * np.sqrt(1 - correlation**2))
    return reach * [-1, 1]
