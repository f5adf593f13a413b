"""Densities of the unobserved taste ν. Each maps ν to its log density."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Float

from hedojax.core.arrays import Array


class Normal(eqx.Module):
    """Mean-zero normal tastes with standard deviation ``sigma``, in the units of ν."""

    sigma: Float[Array, ""]

    def __call__(self, nu: Float[Array, ""]) -> Float[Array, ""]:
        return -0.5 * (nu / self.sigma) ** 2 - jnp.log(self.sigma) - 0.5 * math.log(2 * math.pi)


class StudentT(eqx.Module):
    """Student's t with ``df`` degrees of freedom, times the scale ``sigma``."""

    sigma: Float[Array, ""]
    df: Float[Array, ""]

    def __call__(self, nu: Float[Array, ""]) -> Float[Array, ""]:
        return stats.t.logpdf(nu, self.df, scale=self.sigma)


class SinhArcsinh(eqx.Module):
    """Jones and Pewsey's skewed family, moved to median zero and scaled by ``sigma``.

    It is normal at ``skew=0, tail=1``. Positive ``skew`` leans right; ``tail`` below one is heavy.
    """

    sigma: Float[Array, ""]
    skew: Float[Array, ""]
    tail: Float[Array, ""]

    def __call__(self, nu: Float[Array, ""]) -> Float[Array, ""]:
        u = nu / self.sigma + jnp.sinh(self.skew / self.tail)
        normal = jnp.sinh(self.tail * jnp.arcsinh(u) - self.skew)
        stretch = jnp.log(self.tail / self.sigma) + (jnp.log1p(normal**2) - jnp.log1p(u**2)) / 2
        return stats.norm.logpdf(normal) + stretch
