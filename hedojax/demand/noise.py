"""Nakamura's corrected score, for P′ and P″ that are estimates.

Buyers do not respond to the first stage's error, so it makes demand look steep. Adding as much
error again adds as much bias again. So twice a buyer's log-likelihood, less its mean with her error
added and taken away, has none. `Curve.unbiased` is that combination.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import partial_out
from hedojax.core.sums import take
from hedojax.demand.control import Centring, repriced
from hedojax.demand.curves import Curve
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.identification.existence import RosenLine
from hedojax.demand.problem import Problem
from hedojax.prices.market import Derivatives
from hedojax.runtime.compiling import compiled

# The error in a buyer's P″, as a share of P″ − slope. Coverage holds up to here, and falls to two
# thirds at twice this.
_MOST_NOISE = 0.1


class TooNoisyError(Exception):
    """No correction of the likelihood would work. It is not public."""


def solve_corrected(
    problem: Problem,
    estimator: Estimator,
    options: Options,
    errors: Derivatives,
) -> tuple[Problem, Solution]:
    """Return the problem with its buyers' noise, from draws of their ``errors``; and solve it."""
    centring = problem.control.centring(problem.size) if problem.control else None
    in_gradient, in_curvature = problem.by_row(
        _noise, estimator, (problem.buyers, centring, errors)
    )
    corrected = problem.with_noise((in_gradient, in_curvature))

    # The corrected Jacobian has a pole where noise reaches the slope, so first leave that part out.
    for each in (problem.with_noise((in_gradient, 0 * in_curvature)), corrected):
        solution = estimator.estimate(each, options)
        if solution.status != Status.OK:
            if _noise_could_explain(corrected, options, Status(int(solution.status))):
                raise TooNoisyError
            break
        shares = _noise_shares(estimator.curve, solution.parameters.curve, corrected.buyers)
        if problem.pool(problem.weights @ ~(np.asarray(shares) <= _MOST_NOISE)):
            raise TooNoisyError
    return corrected, solution


def _noise_could_explain(problem: Problem, options: Options, status: Status) -> bool:
    """Whether a fit's failure may be the noise's doing, and so no finding about the buyers."""
    if len(problem.amenities) > 1:
        return False
    line = RosenLine.of(problem)
    if not line.varies or line.partialled.exact():
        return False
    if status is Status.FLAT:  # the correction took away all that the gradients vary
        return True
    assert problem.buyers.noise is not None
    # With no slope to compare with, take the size that the spreads of P′ and of levels suggest.
    margin = abs(float(line.mean_curvature)) + float(line.partialled.slope_unit())
    noisy = np.asarray(problem.buyers.noise[1])[:, 0] > _MOST_NOISE * margin
    return options.form == "linear" and bool(problem.pool(problem.weights @ noisy))


@jax.jit
def _noise(
    estimator: Estimator,
    rows: tuple[Buyers, Centring | None, Derivatives],
    weights: Array,
) -> tuple[Array, Array]:
    """Return `Buyers.noise`. What the attributes and intercepts absorb does no harm."""
    buyers, centring, errors = rows
    groups = estimator.groups if estimator.intercepts else 0

    def measured(prices: Derivatives) -> tuple[Array, Array]:
        priced = repriced(buyers, prices, centring, weights)
        gradient, curvature = estimator.curve.measured(priced)
        columns = gradient.reshape(len(gradient), -1)
        fit = partial_out(list(columns.T), priced.x, weights, priced.group, groups)
        fitted = priced.x @ fit.coef + (take(fit.intercept, priced.group) if groups else 0)
        return gradient - fitted.reshape(gradient.shape), curvature

    prices = Derivatives(buyers.gradient, buyers.curvature, centring.rest if centring else None)
    along = jax.linearize(measured, prices)[1]

    def of_draw(draw: Array) -> tuple[Array, Array]:
        drawn = errors if centring else errors._replace(rest=None)
        return along(
            jax.tree.map(lambda e, p: e[:, draw].reshape(p.shape).astype(p.dtype), drawn, prices)
        )

    def by_buyer(draws: Array) -> Array:
        if buyers.z.ndim > 1:  # the amenities' errors go together, which only the draws show
            return draws.swapaxes(0, 1)
        return jnp.sqrt((draws**2).mean(axis=0))[:, None]

    return jax.tree.map(by_buyer, jax.lax.map(of_draw, jnp.arange(errors.gradient.shape[1])))


@compiled
def _noise_shares(curve: Curve, theta: Array, buyers: Buyers) -> Array:
    """Return the size of each buyer's error in P″ − slope, as a share of that."""

    def of_buyer(buyer: Buyers) -> Array:
        margin = functools.partial(curve.margin, theta)
        more, less = (
            jax.vmap(margin)(one) / margin(buyer)[None] for one in curve.remeasured(buyer)
        )
        return jnp.sqrt(((more - 1) ** 2 + (less - 1) ** 2).mean(axis=0) / 2).max()

    return jax.vmap(of_buyer)(buyers)
