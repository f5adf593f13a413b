"""Cross-products within each market, which are all that the moment estimators need."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.linear_algebra import independent_columns, masked_inverse
from hedojax.core.sums import CHUNK, accumulate, divide, group_totals, take
from hedojax.demand.curves import Additive

_MAX_CROSSED = 8  # attributes; beyond that their products are too many instruments


class Standardiser(eqx.Module):
    """Turns a buyer into a row of instruments and the curve's terms, all of about unit size.

    Attributes:
        centre, scale: of her attributes, the slope terms' inputs, and the curve's terms.
        cubic: whether the instruments include powers and products of the first two.
    """

    curve: Additive
    centre: Float[Array, " columns"]
    scale: Float[Array, " columns"]
    cubic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, curve: Additive, buyers: Buyers, share: Array, cubic: bool) -> "Standardiser":
        """By the means and standard deviations under weights ``share``, which sum to one."""
        # No estimate depends on the centres and scales, so they need no derivatives.
        share, columns = jax.lax.stop_gradient(
            (share, jax.vmap(_columns, (None, 0))(curve, buyers))
        )
        centre = share @ columns
        sd = jnp.sqrt(share @ (columns - centre[None]) ** 2)
        scale = jnp.where(sd > 1e-12 * jnp.abs(centre), sd, jnp.abs(centre) + 1)
        return cls(curve, centre, scale, cubic)

    @property
    def terms(self) -> int:
        """How many entries at the end of a `row` are the curve's terms."""
        return self.curve.slopes + 1

    def row(self, buyer: Buyers) -> Array:
        """A constant, her other instruments, and the terms."""
        standard = (_columns(self.curve, buyer) - self.centre) / self.scale
        x = standard[: -self.terms]
        parts = [jnp.ones_like(standard[:1]), x]
        if self.cubic:
            i, j = np.triu_indices(x.size if x.size <= _MAX_CROSSED else 0, 1)
            parts += [x**2, x**3, x[i] * x[j]]
        return jnp.concatenate([*parts, standard[-self.terms :]])

    def instruments(self, buyer: Buyers) -> Array:
        return self.row(buyer)[: -self.terms]


class Cells(eqx.Module):
    """Each market's share of the weight, and its mean products of the buyers' rows."""

    rows: Standardiser
    mass: Float[Array, " cells"]
    gram: Float[Array, "cells width width"]

    @classmethod
    def of(
        cls, curve: Additive, buyers: Buyers, weights: Array, count: int, cubic: bool = False
    ) -> "Cells":
        """The cross-products in each of ``count`` markets."""
        share = weights / weights.sum()
        rows = Standardiser.of(curve, buyers, share, cubic)

        def products(chunk: tuple[Buyers, Array]) -> Array:
            some, w = chunk
            v = jax.vmap(rows.row)(some)
            return group_totals(v[:, :, None] * (v * w[:, None])[:, None], some.market, count)

        totals = accumulate(products, (buyers, share), CHUNK // 4)
        return cls(rows, totals[:, 0, 0], divide(totals, totals[:, :1, :1]))

    @property
    def instruments(self) -> int:
        """How many each market has, with the constant."""
        return self.gram.shape[1] - self.rows.terms

    def regressions(self) -> tuple[Array, Bool[Array, "cells instruments"]]:
        """Each market's coefficients of the terms on the instruments, and which of those count."""
        n = self.instruments
        inverse, kept = jax.vmap(generalised_inverse)(self.gram[:, :n, :n])
        return inverse @ self.gram[:, :n, n:], kept

    def fitted(self, coef: Array, buyer: Buyers) -> Array:
        """Her terms as her instruments predict them, given the `regressions`' coefficients."""
        standard = (self.rows.instruments(buyer)[:, None] * take(coef, buyer.market)).sum(axis=0)
        terms = self.rows.terms
        return self.rows.centre[-terms:] + self.rows.scale[-terms:] * standard


def generalised_inverse(gram: Array) -> tuple[Array, Array]:
    """Of the independent columns, with a mask of those. The first must be a constant."""
    kept = independent_columns(gram, jnp.full(len(gram), 1e8 * gram[0, 0]))
    return masked_inverse(gram, kept), kept


def _columns(curve: Additive, buyer: Buyers) -> Array:
    """Return her attributes, the slope terms' inputs, the slope terms and her P′."""
    return jnp.hstack([buyer.x, buyer.inputs, *curve.sides(buyer)])
