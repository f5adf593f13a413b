"""MWTP curves through a buyer's own choice. Pure JAX; every method takes one buyer."""

import abc
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.analysis.curves import Demand, Direction
from hedojax.core import curve_welfare, linear_welfare
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.likelihood import Form
from hedojax.core.sums import take
from hedojax.core.welfare import implied_mwtp
from hedojax.data.formula.basis import Basis
from hedojax.runtime.modules import Flattened

_Sides = tuple[Float[Array, " m"], Float[Array, ""]]


def as_columns(function: Callable[[Buyers], _Sides], buyers: Buyers) -> list[Array]:
    """Every buyer's `Additive.sides` or `Additive.moves`. Kept apart, most are never copied."""
    left, right = jax.vmap(function)(buyers)
    return [*left.T, right]


def line_value(buyer: Buyers, slope: Array, change: Array | float, direction: Direction) -> Array:
    """Return the area under a straight MWTP through her own choice, for each amenity."""
    return linear_welfare(buyer.gradient, slope, change, direction is not None, direction)


class Curve(Demand):
    """How the ``size`` parameters ``theta`` shape MWTP. Intercepts and σ are the estimator's.

    Attributes:
        reads: which of a buyer's "attributes" and "market" her values depend on, given her P′.
    """

    size: eqx.AbstractVar[int]
    reads: ClassVar[tuple[str, ...]] = ()

    @property
    def sign_in_logs(self) -> int | None:
        """The gradients' sign, if the curve is a line in their logs."""
        return self.sign if isinstance(self, Multiplicative) else None

    def for_values(self) -> "Curve":
        """The curve with only the parameters that values depend on, which come first."""
        return self

    @abc.abstractmethod
    def taste(self, theta: Array, buyer: Buyers) -> Array:
        """What the curve leaves of her P′: her taste ν plus her intercept, shaped like her z."""

    def value(
        self, theta: Array, buyer: Buyers, new: Array, direction: Direction
    ) -> Float[Array, ""]:
        mwtp = functools.partial(self.mwtp, theta, buyer)
        return curve_welfare(mwtp, buyer.z, new, direction is not None, direction)

    def taste_at(self, theta: Array, buyer: Buyers, gradient: Array, z: Array) -> Array:
        """Her `taste`, had she chosen ``z`` at that ``gradient``."""
        return self.taste(theta, buyer._replace(gradient=gradient, z=z))

    def partials(self, theta: Array, buyer: Buyers) -> tuple[Array, Array]:
        """Derivatives of her taste in P′ and in z."""
        return jax.jacfwd(self.taste_at, (2, 3))(theta, buyer, buyer.gradient, buyer.z)

    def slope(self, theta: Array, buyer: Buyers) -> Array:
        """The slope of her MWTP at her own level."""
        in_gradient, in_z = self.partials(theta, buyer)
        return -in_z / in_gradient

    def margin(self, theta: Array, buyer: Buyers) -> Array:
        """The likelihood's Jacobian, signed to be positive where she maximises utility."""
        in_gradient, in_z = self.partials(theta, buyer)
        return jnp.sign(in_gradient) * (in_gradient * buyer.curvature + in_z)

    def measured(self, buyer: Buyers) -> tuple[Array, Array]:
        """Return her P′ and P″ as they enter her taste and her `margin`."""
        return buyer.gradient, buyer.curvature

    def as_measured(self, buyer: Buyers, gradient: Array, curvature: Array) -> Buyers:
        """The reverse of `measured`."""
        return buyer._replace(gradient=gradient, curvature=curvature)

    def remeasured(self, buyer: Buyers) -> tuple[Buyers, Buyers]:
        """Return her with each draw of her ``noise`` added, and with each taken away."""
        assert buyer.noise is not None
        exact = buyer._replace(noise=None)
        gradient, curvature = self.measured(buyer)

        def both(in_gradient: Array, in_curvature: Array) -> tuple[Buyers, Buyers]:
            more = self.as_measured(exact, gradient + in_gradient, curvature + in_curvature)
            return more, self.as_measured(exact, gradient - in_gradient, curvature - in_curvature)

        return jax.vmap(both)(*buyer.noise)

    def unbiased(self, function: Callable[[Buyers], Array], buyer: Buyers) -> Array:
        """Return ``function`` of her, without the bias that any ``noise`` of hers causes."""
        own = function(buyer._replace(noise=None))
        if buyer.noise is None:
            return own
        more, less = (jax.vmap(function)(one).mean(axis=0) for one in self.remeasured(buyer))
        return 2 * own - (more + less) / 2

    def corrected(self, buyers: Buyers, weights: Array) -> tuple[Buyers, Array]:
        """Return rows and weights over which the sum of any function is that of it `unbiased`."""
        if buyers.noise is None:
            return buyers, weights
        more, less = jax.vmap(self.remeasured, out_axes=1)(buyers)
        rows = jax.tree.map(
            lambda own, *others: jnp.concatenate(
                [own, *(jax.lax.collapse(a, 0, 2) for a in others)]
            ),
            buyers._replace(noise=None),
            more,
            less,
        )
        others = 2 * len(more.z)
        return rows, jnp.concatenate([2 * weights, *[-weights / others] * others])


class Additive(Curve):
    """MWTP = basis(z)′slopes + x′coef + ν. ``theta`` is the slopes, then the coefficients."""

    basis: Basis
    size: int = eqx.field(static=True)
    sign: int = eqx.field(static=True, default=1)  # of the last term's derivative in P′

    @property
    def slopes(self) -> int:
        """How many slope terms there are."""
        return len(self.basis.columns)

    def for_values(self) -> Curve:
        return replace(self, size=self.slopes)

    def sides(self, buyer: Buyers) -> _Sides:
        """The slope terms, and what they are fitted to."""
        return self.basis(buyer.z, buyer.inputs), buyer.gradient

    def moves(self, buyer: Buyers) -> _Sides:
        """Total derivatives of the `sides` in z, signed as in `margin`."""

        def sides(z: Array, gradient: Array) -> _Sides:
            return self.sides(buyer._replace(z=z, gradient=gradient))

        along = (jnp.ones_like(buyer.z), buyer.curvature)
        left, right = jax.jvp(sides, (buyer.z, buyer.gradient), along)[1]
        return self.sign * left, self.sign * right

    def derivatives(self, buyer: Buyers) -> Float[Array, " m+1"]:
        """Both `moves` in one vector."""
        return jnp.append(*self.moves(buyer))

    def taste(self, theta: Array, buyer: Buyers) -> Array:
        slope_terms, fitted_to = self.sides(buyer)
        m = self.slopes
        return fitted_to - (slope_terms * theta[:m]).sum() - (buyer.x * theta[m:]).sum()

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        shift = self.basis(z, buyer.inputs) - self.basis(buyer.z, buyer.inputs)
        return buyer.gradient + (shift * theta[: self.slopes]).sum()

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        if not self.basis.straight:
            return super().value(theta, buyer, new, direction)
        return line_value(buyer, self.slope(theta, buyer), new - buyer.z, direction)


class Multiplicative(Additive):
    """log |MWTP| = elasticity · log z + x′coef + ν. The basis, being straight, is read at log z."""

    undefined = "the multiplicative form needs a positive level. Value a smaller change"

    def sides(self, buyer: Buyers) -> _Sides:
        logs = buyer._replace(z=jnp.log(buyer.z), gradient=jnp.log(self.sign * buyer.gradient))
        return super().sides(logs)

    def measured(self, buyer: Buyers) -> tuple[Array, Array]:
        return jnp.log(self.sign * buyer.gradient), buyer.curvature / buyer.gradient

    def as_measured(self, buyer: Buyers, gradient: Array, curvature: Array) -> Buyers:
        level = self.sign * jnp.exp(gradient)
        return buyer._replace(gradient=level, curvature=curvature * level)

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient * (z / buyer.z) ** self._elasticity(theta, buyer)

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        return constant_elasticity_value(buyer, self._elasticity(theta, buyer), new)

    def _elasticity(self, theta: Array, buyer: Buyers) -> Array:
        return (self.basis(jnp.ones_like(buyer.z), buyer.inputs) * theta[: self.slopes]).sum()


def constant_elasticity_value(buyer: Buyers, elasticity: Array, new: Array) -> Array:
    """The area under P′·(level / z)^``elasticity``, from her own z to ``new``."""
    power = elasticity + 1
    power = jnp.where(power == 0, 1e-100, power)
    growth = jnp.expm1(power * jnp.log(jnp.where(new > 0, new / buyer.z, 1)))
    growth = jnp.where(new > 0, growth, jnp.where((new == 0) & (power > 0), -1, jnp.nan))
    return buyer.gradient * buyer.z * growth / power


class UnitElastic(Additive):
    """MWTP = γ/(z − pole), with γ read off each buyer's choice (Panel eq. 17–18).

    ``theta`` only describes how γ varies with her attributes.
    """

    pole: Float[Array, ""] = eqx.field(kw_only=True)
    side: Float[Array, ""] = eqx.field(kw_only=True)  # the sign of z − pole
    undefined = (
        "the change reaches the unit-elastic pole, where MWTP is infinite. Value a smaller change, "
        "or refit with pole= beyond every new level"
    )

    def sides(self, buyer: Buyers) -> _Sides:
        return super().sides(buyer._replace(gradient=buyer.gradient * (buyer.z - self.pole)))

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient * (buyer.z - self.pole) / (z - self.pole)

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        before = buyer.z - self.pole
        after = new - self.pole
        ratio = jnp.where(before * after > 0, after / jnp.where(before == 0, 1, before), 1)
        defined = (self.side * after > 0) | (new == buyer.z)
        return jnp.where(defined, buyer.gradient * before * jnp.log(ratio), jnp.nan)


class ByMarket(Curve):
    """One flat MWTP for everybody in a market. ``theta`` is a zero slope, then each market's."""

    size: int = eqx.field(static=True)
    reads = ("market",)

    def taste(self, theta: Array, buyer: Buyers) -> Array:
        return buyer.gradient - self.mwtp(theta, buyer, buyer.z)

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return take(theta[1:], buyer.market)

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        return self.mwtp(theta, buyer, new) * (new - buyer.z)


class Joint(Curve):
    """MWTP = A·z + B′x + ν for several amenities. ``theta`` is A's `pairs`, then B by rows."""

    amenities: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of a symmetric matrix: its diagonal, then the rest."""
        k = range(self.amenities)
        return [(i, i) for i in k] + [(i, j) for i in k for j in k if i < j]

    def for_values(self) -> Curve:
        return Joint(amenities=self.amenities, size=len(self.pairs))

    def matrix(self, theta: Array) -> Float[Array, "K K"]:
        """A, the slopes and cross-slopes."""
        position = np.zeros((self.amenities,) * 2, int)
        for n, (i, j) in enumerate(self.pairs):
            position[i, j] = position[j, i] = n
        return theta[position]

    def taste(self, theta: Array, buyer: Buyers) -> Array:
        coef = theta[len(self.pairs) :].reshape(-1, self.amenities)
        return buyer.gradient - self.matrix(theta) @ buyer.z - buyer.x @ coef

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return buyer.gradient + self.matrix(theta) @ (z - buyer.z)

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        """Along the straight path, with each amenity's MWTP clipped on its own."""
        change = new - buyer.z
        return line_value(buyer, self.matrix(theta) @ change, 1.0, direction) @ change

    def slope(self, theta: Array, buyer: Buyers) -> Array:
        return theta[: self.amenities]

    def hessian(self, buyer: Buyers) -> Float[Array, "K K"]:
        """H, the second derivatives of her price function that the Jacobian counts."""
        return buyer.curvature

    def margin(self, theta: Array, buyer: Buyers) -> Array:
        """Pivots of H − A. They multiply to its determinant, and are positive if it is definite."""
        left = self.hessian(buyer) - self.matrix(theta)
        pivots = []
        for _ in range(self.amenities):
            pivots.append(left[0, 0])
            left = left[1:, 1:] - left[1:, :1] * left[:1, 1:] / left[0, 0]
        return jnp.stack(pivots)


class Custom(Curve):
    """A user's module, which maps (P′, z, x) to ν."""

    form: Flattened[Form]
    size: int = eqx.field(static=True)
    reads = ("attributes",)

    def taste(self, theta: Array, buyer: Buyers) -> Array:
        return jnp.reshape(self.form.filled(theta)(buyer.gradient, buyer.z, buyer.x), ())

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        taste = functools.partial(self.taste_at, theta, buyer)
        return implied_mwtp(taste, buyer.gradient, buyer.z, z)
