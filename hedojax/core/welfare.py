"""The value of a change in the amenity: the area under a buyer's MWTP curve."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def linear_welfare(
    gradient: Float[Array, "*n"],
    slope: Float[Array, "*n"] | float,
    change: Float[Array, "*n"] | float,
    clip: bool = True,
) -> Float[Array, "*n"]:
    """Area under the line through a buyer's own (z, P′), in money per year. Gains are positive.

    Args:
        gradient: her P′, which is her MWTP at her current level.
        slope: change in MWTP per unit of the amenity.
        change: new level minus current level.
        clip: hold MWTP at zero once it reaches zero.
    """
    end = gradient + slope * change
    whole = (gradient + end) / 2 * change
    if not clip:
        return whole
    crosses = jnp.sign(end) != jnp.sign(gradient)
    triangle = gradient**2 / jnp.where(crosses, gradient - end, 1) * change / 2
    return jnp.where(crosses, triangle, whole)
