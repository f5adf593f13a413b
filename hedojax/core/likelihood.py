"""The Bishop–Timmins likelihood of one buyer's choice of the amenity.

This is its one definition. Whatever restates it for speed says so, and is tested against it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from hedojax.core.arrays import Array
from hedojax.core.rounding import full_products

Form = Callable[[Array, Array, Array], Array]
Density = Callable[[Array], Array]


@full_products
def log_likelihood(
    form: Form,
    tastes: Density,
    z: Float[Array, "*K"],
    gradient: Float[Array, "*K"],
    curvature: Float[Array, "..."],
    x: Float[Array, " k"],
) -> Float[Array, ""]:
    """Log density of one buyer's amenity level: log f(ν) + log ``|dν/dz|``.

    Use `jax.vmap` over rows, and again over markets with one form a market.

    Args:
        form: maps ``(gradient, z, x)`` to the taste ν, such as `LinearMWTP`.
        tastes: maps ν to its log density, such as `Normal`.
        z: her amenity level: a scalar, or a vector for K amenities.
        gradient: P′ at ``z``, in money per year and unit of the amenity; shaped like ``z``.
        curvature: P″ at ``z``: a scalar, or the K × K Hessian.
        x: her attributes.

    The absolute value gives this function further modes at which buyers would be minimising
    utility. Maximise it only where P″ exceeds the slope of MWTP for every buyer.
    """

    def taste(move: Array) -> Array:
        # P′ moves with z along P″, so the Jacobian is the total derivative.
        along = curvature @ move if move.ndim else curvature * move
        return form(gradient + along, z + move, x)

    jacobian = jax.jacfwd(taste)(jnp.zeros_like(z))
    volume = jnp.linalg.det(jacobian) if jacobian.ndim else jacobian
    return tastes(form(gradient, z, x)) + jnp.log(jnp.abs(volume))
