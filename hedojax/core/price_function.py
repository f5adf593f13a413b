"""Implicit prices from a price function, by automatic differentiation."""

from collections.abc import Callable

import jax
from jaxtyping import Float

from hedojax.core.arrays import Array


def price_derivatives(
    price: Callable[[Array], Array], z: Float[Array, "*K"]
) -> tuple[Float[Array, "*K"], Float[Array, "..."]]:
    """P′ and P″ of ``price`` at one amenity level: scalars, or a K-vector and a K × K Hessian."""
    gradient = jax.jacfwd(price)
    return gradient(z), jax.jacfwd(gradient)(z)
