"""Each household's curve through its dots, and whether it is usable. Pure JAX."""

import jax
import jax.numpy as jnp

from hedojax.analysis.curves import Demand, Direction
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.panel import household_curves
from hedojax.core.sums import group_totals, take
from hedojax.demand.curves import Additive
from hedojax.runtime.compiling import compiled

STATUSES = (
    "ok",
    "one purchase",
    "outside the first stage's range",
    "missing data",
    "no change in the amenity",
    "same price schedule both times",
    "too few purchases for the terms",
    "second-order condition broken",
    "trimmed",
)
OK, SINGLE, OUTSIDE, MISSING, UNMOVED, SAME, TOO_FEW, BROKEN, TRIMMED = range(len(STATUSES))


class HouseholdDemand(Demand):
    """``theta`` is one household's own intercept, and then its parameters for ``shape``."""

    shape: Additive

    def terms(self, buyer: Buyers) -> Array:
        """What those parameters multiply."""
        return jnp.append(self.shape.basis(buyer.z, buyer.inputs), buyer.x)

    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        return theta[0] + (theta[1:] * self.terms(buyer._replace(z=z))).sum()

    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        """Under its fitted curve, which with extra purchases need not pass through this one."""
        on_curve = buyer._replace(gradient=self.mwtp(theta, buyer, buyer.z))
        return self.shape.value(theta[1:], on_curve, new, direction)

    def slope(self, theta: Array, buyer: Buyers) -> Array:
        return self.shape.slope(theta[1:], buyer)

    def elasticity(self, theta: Array, buyer: Buyers) -> Array:
        return self.slope(theta, buyer) * buyer.z / self.mwtp(theta, buyer, buyer.z)


@jax.jit(static_argnums=3)
def connect(
    demand: HouseholdDemand, purchases: Buyers, weights: Array, households: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the ``theta``, ``status``, ``loadings``, ``slope`` and ``mwtp`` of `Lines`, padded.

    Each purchase's ``group`` is its household. A purchase with no weight is left out.
    """
    terms = jax.vmap(demand.terms)(purchases)
    fit = household_curves(terms, purchases.gradient, purchases.group, households, weights)
    own = take(fit.coef, purchases.group)
    slope = jax.vmap(demand.slope)(own, purchases)
    margin = purchases.curvature - slope

    def anywhere(mask: Array) -> Array:
        return group_totals(weights * mask, purchases.group, households) > 0

    failures = {
        UNMOVED: ~fit.varies[:, 0],
        TOO_FEW: ~fit.varies.all(axis=1),
        # A line that lies along the gradient means that two markets share one price function.
        SAME: ~anywhere(jnp.abs(margin) > 1e-9 * jnp.abs(purchases.curvature)),
        BROKEN: anywhere(margin < 0),
    }
    status = jnp.select(list(failures.values()), list(failures), OK).astype(jnp.int8)
    mwtp = jax.vmap(demand.mwtp)(own, purchases, purchases.z)
    return fit.coef, status, fit.loadings, slope, mwtp


@compiled
def elasticity_derivatives(demand: HouseholdDemand, theta: Array, buyers: Buyers) -> Array:
    """Of each household's elasticity at one of its purchases, in its ``theta``."""
    return jax.vmap(jax.grad(demand.elasticity))(theta, buyers)
