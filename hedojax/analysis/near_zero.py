"""The error of a clipped value, for households whose P′ could be of either sign.

With a little MWTP, a household's curve stops at zero almost at once. With a little of the other
sign, it runs on away from zero. So her value jumps as P′ passes zero, which no derivative shows.
This follows her value over the normal error in her P′ instead. The best line through it replaces
the derivative, and what the line leaves adds to the variance, with a market's errors moving as one.
"""

from dataclasses import replace

import numpy as np

from hedojax.analysis.curves import STEEP, BuyerCurves
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.settlement import Moving, Settlement
from hedojax.analysis.statistic import Mean
from hedojax.data.padding import pad
from hedojax.prices.market import NEAR_ZERO

_STEPS = np.linspace(-NEAR_ZERO, NEAR_ZERO, 40)  # in standard errors
_MASS = np.exp(-(_STEPS**2) / 2) / np.exp(-(_STEPS**2) / 2).sum()
_SPREAD = _MASS @ _STEPS**2


def clipped_mean(
    homes: EstimatedCurves, settlement: Settlement, curves: BuyerCurves, share: np.ndarray
) -> Mean:
    """`Settlement.mean_value` with ``clip``, for ``curves`` through these ``homes``' gradients."""
    mean = settlement.mean_value(curves, share, True)
    prices_cancel = not isinstance(settlement, Moving) or settlement.is_whole(share)
    if not (curves.theta.any() and prices_cancel) or (errors := homes.errors_near_zero) is None:
        return mean
    households = homes.households()
    assert households.implicit is not None
    market = households.by_buyer(households.implicit.markets.codes)
    n = len(share)
    in_gradient = np.array(mean.statistic.in_gradient)[:n].reshape(n, -1)
    beyond = 0.0
    for i, error in enumerate(errors.T):
        near = np.flatnonzero(error * share)
        if not near.size:
            continue
        shift = np.outer(error, np.arange(errors.shape[1]) == i)
        values = [settlement.worth(_shifted(curves, step * shift), True)[near] for step in _STEPS]
        parts = np.array(values) * share[near]
        if not (np.abs(parts) < STEEP**0.7).all():  # the curve has no value there, or no bound
            continue
        slopes = (_MASS * _STEPS) @ parts / _SPREAD
        left = parts - _MASS @ parts - np.outer(_STEPS, slopes)
        beyond += _MASS @ [(np.bincount(market[near], one) ** 2).sum() for one in left]
        in_gradient[near, i] = slopes / error[near]
    statistic = mean.statistic._replace(in_gradient=in_gradient, beyond=float(beyond))
    return mean._replace(statistic=statistic)


def _shifted(curves: BuyerCurves, shift: np.ndarray) -> BuyerCurves:
    buyers = curves.buyers
    gradient = pad(curves.gradients + shift, len(buyers.z)).reshape(buyers.gradient.shape)
    return replace(curves, buyers=buyers._replace(gradient=gradient))
