"""Cross-products within each market, which are all that the moment estimators need."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hedojax.core.estimating import Buyers
from hedojax.core.linear_algebra import independent_columns, masked_inverse
from hedojax.core.sums import CHUNK, accumulate, divide, group_totals, take
from hedojax.demand.curves import Additive

_MAX_CROSSED = 8  # attributes; beyond that their products are too many instruments


class Cells(eqx.Module):
    """Each market's mean products of a buyer's `row`: her instruments, then the curve's terms.

    With ``cubic``, the instruments include powers and products of her attributes.
    """

    centre: Float[Array, " columns"]
    spread: Float[Array, " columns"]
    mass: Float[Array, " cells"]
    gram: Float[Array, "cells width width"]
    cubic: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, curve: Additive, buyers: Buyers, weights: Array, count: int, cubic: bool = False
    ) -> "Cells":
        columns, share = jax.vmap(_columns, (None, 0))(curve, buyers), weights / weights.sum()
        centre = share @ columns
        spread = jnp.sqrt(share @ (columns - centre[None]) ** 2)
        spread = jnp.where(spread > 1e-12 * jnp.abs(centre), spread, jnp.abs(centre) + 1)
        rows = jax.vmap(cls(centre, spread, share, share, cubic).row, (None, 0))

        def products(chunk: tuple[Buyers, Array]) -> Array:
            v = rows(curve, chunk[0])
            return group_totals(
                v[:, :, None] * (v * chunk[1][:, None])[:, None], chunk[0].market, count
            )

        totals = accumulate(products, (buyers, share), CHUNK // 4)
        return cls(centre, spread, totals[:, 0, 0], divide(totals, totals[:, :1, :1]), cubic)

    def row(self, curve: Additive, buyer: Buyers) -> Array:
        standard = (_columns(curve, buyer) - self.centre) / self.spread
        x, terms = standard[: -curve.slopes - 1], standard[-curve.slopes - 1 :]
        i, j = np.triu_indices(x.size if x.size <= _MAX_CROSSED else 0, 1)
        more = [x**2, x**3, x[i] * x[j]] if self.cubic else []
        return jnp.concatenate([jnp.ones_like(terms[:1]), x, *more, terms])

    def regressions(self, curve: Additive) -> tuple[Array, Bool[Array, "cells instruments"]]:
        """Each market's coefficients of the terms on the instruments, and which of those count."""
        n = -curve.slopes - 1
        inverse, kept = jax.vmap(generalised_inverse)(self.gram[:, :n, :n])
        return inverse @ self.gram[:, :n, n:], kept

    def fitted(self, curve: Additive, coef: Any, buyer: Buyers) -> Array:
        """Her terms as her instruments predict them."""
        n = -curve.slopes - 1
        standard = (self.row(curve, buyer)[:n, None] * take(coef, buyer.market)).sum(axis=0)
        return self.centre[n:] + self.spread[n:] * standard


def generalised_inverse(gram: Array) -> tuple[Array, Array]:
    kept = independent_columns(gram, jnp.full(len(gram), 1e8 * gram[0, 0]))
    return masked_inverse(gram, kept), kept


def _columns(curve: Additive, buyer: Buyers) -> Array:
    return jnp.concatenate([buyer.x, buyer.inputs, curve.terms(buyer)])
