"""Densities of the unobserved taste ν. Each maps ν to its log density."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Float

from hedojax.core.arrays import Array

_STEPS = 12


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
        spread = self.df * self.sigma**2
        constant = _log_gamma_ratio(self.df / 2) - jnp.log(math.pi * spread) / 2
        return constant - (self.df + 1) / 2 * jnp.log1p(nu**2 / spread)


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


def _log_gamma_ratio(a: Array) -> Array:
    """log Γ(a + ½) − log Γ(a), to 14 digits. XLA's own has derivatives that compile slowly.

    It steps up with Γ(x + 1) = xΓ(x) to where Stirling's series holds.
    """
    a = jnp.asarray(a)
    steps = jnp.arange(_STEPS, dtype=jnp.result_type(a, 1.0)).reshape(-1, *[1] * a.ndim)
    x = a + _STEPS
    series = jnp.zeros_like(x)
    for coefficient in (-31 / 18432, 17 / 14336, -1 / 640, 1 / 192, -1 / 8):
        series = series / x**2 + coefficient
    return jnp.log(x) / 2 + series / x - jnp.log1p(0.5 / (a[None] + steps)).sum(axis=0)
