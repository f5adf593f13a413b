"""The error of a clipped value, for households whose P′ could be of either sign.

With a little MWTP, a household's curve stops at zero almost at once. With a little of the other
sign, it runs on away from zero. So her value jumps as P′ passes zero, which no derivative shows.
This follows her value over the normal error in her P′ instead. The best line through it replaces
the derivative, and what the line leaves adds to the variance, with a market's errors moving as one.
"""

from dataclasses import replace

import jax
import numpy as np

from hedojax.analysis.curves import STEEP, BuyerCurves
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.settlement import Moving, Settlement, Staying
from hedojax.analysis.statistic import Mean
from hedojax.data.padding import pad, padded_size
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
    applies = prices_cancel and curves.theta.any() and not curves.individual
    if not applies or (errors := homes.errors_near_zero) is None:
        return mean
    households = homes.households()
    assert households.implicit is not None
    market = households.by_buyer(households.implicit.markets.codes)
    n = len(share)
    in_gradient = np.array(mean.statistic.in_gradient)[:n].reshape(n, -1)
    in_theta = mean.statistic.in_parameters
    beyond = 0.0
    for i, error in enumerate(errors.T):
        near = np.flatnonzero(error * share)
        if not near.size:
            continue
        shift = np.outer(error * (share > 0), np.arange(errors.shape[1]) == i)
        values, added = _over_errors(settlement, curves, share, shift)
        parts = values * share[near]
        if not (np.abs(parts) < STEEP**0.7).all():  # the curve has no value there, or no bound
            continue
        slopes = (_MASS * _STEPS) @ parts / _SPREAD
        left = parts - _MASS @ parts - np.outer(_STEPS, slopes)
        beyond += _MASS @ [(np.bincount(market[near], one) ** 2).sum() for one in left]
        in_gradient[near, i] = slopes / error[near]
        in_theta = in_theta + added
    statistic = mean.statistic._replace(
        in_parameters=in_theta, in_gradient=in_gradient, beyond=float(beyond)
    )
    return mean._replace(statistic=statistic)


def _over_errors(
    settlement: Settlement, curves: BuyerCurves, share: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With P′ moved by each step times ``shift``: the values of the households that it moves.

    Those are (steps × households). It also gives what the moves add, on average, to the mean's
    derivative in the curves' parameters.
    """
    near = np.flatnonzero(shift.any(axis=1))
    if not isinstance(settlement, Moving):  # then the others need not be valued
        size = padded_size(len(near))
        buyers = jax.tree.map(lambda values: pad(np.asarray(values)[near], size), curves.buyers)
        curves = replace(curves, buyers=buyers, weights=curves.weights[near])
        settlement = Staying(settlement.new[near])
        share, shift, near = share[near], shift[near], np.arange(len(near))

    def in_theta(curves: BuyerCurves) -> np.ndarray:
        return settlement.mean_value(curves, share, True).statistic.in_parameters

    values = []
    added = -in_theta(curves)
    for step, mass in zip(_STEPS, _MASS, strict=True):
        moved = _shifted(curves, step * shift)
        values.append(settlement.worth(moved, True)[near])
        added = added + mass * in_theta(moved)
    return np.array(values), added


def _shifted(curves: BuyerCurves, shift: np.ndarray) -> BuyerCurves:
    buyers = curves.buyers
    gradient = pad(curves.gradients + shift, len(buyers.z)).reshape(buyers.gradient.shape)
    return replace(curves, buyers=buyers._replace(gradient=gradient))
