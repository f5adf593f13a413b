"""The value of a change in the amenity: the area under a buyer's MWTP curve."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core.arrays import Array


def linear_welfare(
    gradient: Float[Array, "*n"],
    slope: Float[Array, "*n"] | float,
    change: Float[Array, "*n"] | float,
    clip: bool = True,
    direction: Float[Array, "*n"] | float | None = None,
) -> Float[Array, "*n"]:
    """Area under the line through a buyer's own (z, P′), in money per year. Gains are positive.

    Args:
        gradient: her P′, which is her MWTP at her current level.
        slope: change in MWTP per unit of the amenity.
        change: new level minus current level.
        clip: hold MWTP at its `limit_of_mwtp` once it reaches that.
        direction: 1 if the amenity is a good, and −1 if it is a bad. By default each buyer's own
            P′ decides, so that her value jumps as P′ passes zero.
    """
    end = gradient + slope * change
    whole = (gradient + end) / 2 * change
    if not clip:
        return whole
    direction = jnp.sign(gradient) if direction is None else direction
    limit = limit_of_mwtp(gradient, direction)
    crosses = (direction * (end - limit) < 0) | (gradient == 0)
    fall = jnp.where(crosses & (gradient != end), gradient - end, 1)
    triangle = (gradient - limit) ** 2 / fall / 2
    return jnp.where(crosses, (limit + triangle) * change, whole)


def limit_of_mwtp(gradient: Array, direction: Array | float) -> Array:
    """Return where MWTP stops: at zero, or at P′ itself if that has the wrong sign.

    A value is then continuous in P′. A P′ of exactly zero is one that the price formula builds in,
    and that household values no change at all.
    """
    return jnp.where(direction * gradient < 0, gradient, 0)


def curve_welfare(
    mwtp: Callable[[Array], Array],
    z: Float[Array, ""],
    new: Float[Array, ""],
    clip: bool = True,
    direction: Float[Array, ""] | float | None = None,
) -> Float[Array, ""]:
    """Area under any smooth MWTP curve from ``z`` to ``new``, for one buyer, by quadrature.

    With ``clip`` MWTP stops where it first reaches zero. ``direction`` is as in `linear_welfare`.
    """

    def along(share: Array) -> Array:
        return mwtp(z + share * (new - z))

    nodes, weights = (jnp.asarray(a, z.dtype) for a in np.polynomial.legendre.leggauss(24))
    shares = (nodes + 1) / 2
    if not clip:
        return (new - z) * (weights * jax.vmap(along)(shares)).sum() / 2
    gradient = mwtp(z)
    direction = jnp.sign(gradient) if direction is None else direction
    limit = limit_of_mwtp(gradient, direction)
    # MWTP is zero at the stopping point, so where that lies has no first-order effect.
    end = jnp.where(limit == 0, jax.lax.stop_gradient(_first_zero(along, z.dtype)), 1)
    heights = jax.vmap(along)(end * shares)
    heights = jnp.where(direction * (heights - limit) < 0, limit, heights)
    return (new - z) * end * (weights * heights).sum() / 2


def _first_zero(function: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """Where on [0, 1] ``function`` first changes sign, or one."""
    grid = jnp.linspace(0, 1, 17, dtype=dtype)
    values = jax.vmap(function)(grid)
    crossed = values * jnp.sign(values[0]) <= 0

    def halve(_: int, ends: jax.Array) -> jax.Array:
        beyond = function(ends.mean()) * jnp.sign(values[0]) <= 0
        return ends.at[beyond.astype(jnp.int32)].set(ends.mean())

    first = jnp.argmax(crossed)
    ends = jnp.stack([grid[jnp.maximum(first - 1, 0)], grid[first]])
    return jnp.where(crossed.any(), jax.lax.fori_loop(0, 16, halve, ends).mean(), 1)


class _Newton(NamedTuple):
    price: Array
    step: Array
    steps: Array


def implied_mwtp(
    taste: Callable[[Array, Array], Array], gradient: Array, z: Array, level: Array
) -> Float[Array, ""]:
    """MWTP at ``level`` of a buyer who chose ``z`` at P′ = ``gradient``; NaN if there is none.

    It is the price at which ``taste(price, level)`` equals her own taste.
    """
    own = taste(gradient, z)

    def correction(price: Array) -> Array:
        value, derivative = jax.value_and_grad(taste)(price, level)
        return (own - value) / jax.lax.stop_gradient(derivative)

    def settled(state: _Newton) -> Array:
        size = jnp.abs(state.price) + jnp.abs(gradient)
        return jnp.abs(state.step) <= jnp.finfo(z.dtype).eps ** 0.6 * size

    def unfinished(state: _Newton) -> Array:
        return ~settled(state) & (state.steps < 60)

    def improve(state: _Newton) -> _Newton:
        following = correction(state.price + state.step)
        defined = jnp.isfinite(following)  # if not, the step left the form's domain
        price = state.price + jnp.where(defined, state.step, 0)
        return _Newton(price, jnp.where(defined, following, state.step / 2), state.steps + 1)

    start = _Newton(gradient, correction(gradient), jnp.zeros((), jnp.int32))
    end = jax.lax.stop_gradient(jax.lax.while_loop(unfinished, improve, start))
    # A last Newton step, from the root, carries the derivatives.
    return jnp.where(settled(end), end.price + correction(end.price), jnp.nan)
