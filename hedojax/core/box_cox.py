"""Box and Cox's transform, (price**λ − 1)/λ, and the λ that maximises their likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from hedojax.core.absorb import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.regression import absorb, least_squares, only_tangents
from hedojax.core.sums import across, total

LOWEST = -2.0  # below this, prices' transforms agree in nearly every digit
HIGHEST = 3.0

_SMALL = 0.02  # below this, series avoid the cancellation in a ratio's derivatives
_ORDERS = np.arange(9, 0, -1)
_TOLERANCE = 1e-10
_STEPS = 80


def box_cox(log_price: Array, power: Array | None, centre: Array | None = None) -> Array:
    """The transform of a price. With no ``power`` it is the log, as it is at zero.

    With the log of a typical price as its ``centre``, that one's transform is subtracted. Without,
    prices in the millions have transforms that agree in most digits if the power is negative.
    """
    if power is None:
        return log_price
    if centre is not None:
        return jnp.exp(power * centre) * box_cox(log_price - centre, power)
    return log_price * _over_argument(jnp.expm1, 1 / special.factorial(_ORDERS), power * log_price)


def log_price_of(outcome: Array, power: Array | None, centre: Array | None = None) -> Array:
    """The inverse of `box_cox`. NaN where no price has that transform."""
    if power is None:
        return outcome
    if centre is not None:
        return centre + log_price_of(jnp.exp(-power * centre) * outcome, power)
    return outcome * _over_argument(jnp.log1p, -((-1.0) ** _ORDERS) / _ORDERS, power * outcome)


def _over_argument(function: Callable[[Array], Array], series: np.ndarray, x: Array) -> Array:
    """Return ``function(x) / x``, and near zero its ``series``, whose highest power comes first."""
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1, x)
    return jnp.where(small, jnp.polyval(jnp.asarray(series, x.dtype), x), function(safe) / safe)


class _Search(NamedTuple):
    power: Array
    low: Array
    high: Array
    step: Array
    steps: Array


def best_power(
    log_price: Float[Array, " n"],
    x: Float[Array, "n k"],
    weights: Float[Array, " n"],
    effects: FixedEffects,
    counted: Bool[Array, " n"],
    start: Float[Array, ""],
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """λ, differentiable in ``weights``, and whether it is a maximum between the limits.

    Prices are divided by their geometric mean, which the effects' constant makes harmless. The
    likelihood's Jacobian is then one, and λ minimises the residuals' sum of squares. That mean is
    over the ``counted`` rows: one that has an effect to itself says nothing about λ.
    """
    mass = jnp.where(counted, weights, 0)
    centred = log_price - total(log_price, mass) / across(mass.sum())
    fixed, w = jax.lax.stop_gradient((centred, weights))
    design = least_squares(fixed, x, w, effects)

    def with_derivative(logs: Array, power: Array) -> Array:
        return jnp.stack(jax.jvp(lambda p: box_cox(logs, p), (power,), (jnp.ones_like(power),)))

    def residuals_and_curvature(power: Array) -> tuple[Array, Array]:
        """Of the transform and of its derivative in λ; and half the sum of squares' curvature."""
        unit = jnp.ones_like(power)
        values, slopes = jax.jvp(lambda p: with_derivative(fixed, p), (power,), (unit,))
        within = absorb(values, w, effects).within
        left = within - across((within * w[None]) @ design.within) @ design.bread @ design.within.T
        return left, total(left[1] ** 2 + left[0] * slopes[1], w)

    def unfinished(search: _Search) -> Array:
        return (jnp.abs(search.step) > _TOLERANCE) & (search.steps < _STEPS)

    def step(search: _Search) -> _Search:
        """Newton's, or half of the bracket if that would leave it."""
        left, curvature = residuals_and_curvature(search.power)
        slope = total(left[0] * left[1], w)
        low = jnp.where(slope < 0, search.power, search.low)
        high = jnp.where(slope < 0, search.high, search.power)
        newton = search.power - slope / curvature
        inside = (curvature > 0) & (low <= newton) & (newton <= high)
        power = jnp.where(inside, newton, (low + high) / 2)
        return _Search(power, low, high, power - search.power, search.steps + 1)

    one = jnp.ones_like(start)
    first = _Search(start, LOWEST * one, HIGHEST * one, one, jnp.zeros((), jnp.int32))
    end = jax.lax.while_loop(unfinished, step, first)

    # Residuals are orthogonal to the regressors, so their coefficients' movement drops out.
    left, curvature = residuals_and_curvature(end.power)
    moving = left + only_tangents(with_derivative(centred, end.power))
    power = end.power - only_tangents(total(moving[0] * moving[1], weights)) / curvature
    inside = (end.power > LOWEST + 1e-6) & (end.power < HIGHEST - 1e-6)
    return power, inside & (curvature > 0) & (jnp.abs(end.step) <= _TOLERANCE)
