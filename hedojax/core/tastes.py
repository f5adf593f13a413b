"""Densities of the unobserved taste ν. Each maps ν to its log density."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Normal(eqx.Module):
    """Mean-zero normal tastes with standard deviation ``sigma``, in the units of ν."""

    sigma: Float[Array, ""]

    def __call__(self, nu: Float[Array, ""]) -> Float[Array, ""]:
        return -0.5 * (nu / self.sigma) ** 2 - jnp.log(self.sigma) - 0.5 * math.log(2 * math.pi)
