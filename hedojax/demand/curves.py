"""MWTP curves through a buyer's own choice. Pure JAX; every method takes one buyer."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hedojax.core import linear_welfare
from hedojax.core.estimating import Buyers
from hedojax.data.basis import Basis


class Curve(eqx.Module):
    """How parameters ``theta`` shape MWTP. Intercepts and σ belong to the estimator."""

    size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def taste(self, theta: Array, buyer: Buyers) -> Array:
        """Her ν plus her intercept."""

    @abc.abstractmethod
    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        """Her MWTP at ``z``, with her taste unchanged."""

    @abc.abstractmethod
    def value(self, theta: Array, buyer: Buyers, new: Array, clip: bool) -> Float[Array, ""]:
        """Area under her MWTP curve from her own level to ``new``."""


class Additive(Curve):
    """MWTP = basis(z)′slopes + x′coef + ν. ``theta`` is the slopes, then the coefficients."""

    basis: Basis
    size: int = eqx.field(static=True)

    @property
    def slopes(self) -> int:
        return len(self.basis.columns)

    def terms(self, buyer: Buyers) -> Float[Array, " m+1"]:
        """The slope terms, then what they are fitted to."""
        return jnp.append(self.basis(buyer.z, buyer.inputs), buyer.gradient)

    def derivatives(self, buyer: Buyers) -> Float[Array, " m+1"]:
        """Total derivatives of `terms` in z."""

        def terms(z: Array, gradient: Array) -> Array:
            return self.terms(buyer._replace(z=z, gradient=gradient))

        moves = (jnp.ones_like(buyer.z), buyer.curvature)
        return jax.jvp(terms, (buyer.z, buyer.gradient), moves)[1]

    def taste(self, theta: Array, buyer: Buyers) -> Array:
        terms = self.terms(buyer)
        return terms[-1] - (jnp.concatenate([terms[:-1], buyer.x]) * theta).sum()

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        shift = self.basis(z, buyer.inputs) - self.basis(buyer.z, buyer.inputs)
        return buyer.gradient + (shift * theta[: self.slopes]).sum()

    def value(self, theta: Array, buyer: Buyers, new: Array, clip: bool) -> Array:
        slope = jax.jacfwd(lambda z: self.mwtp(theta, buyer, z))(buyer.z)
        return linear_welfare(buyer.gradient, slope, new - buyer.z, clip)
