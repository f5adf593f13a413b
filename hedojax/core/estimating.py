"""Derivatives of estimating equations, which give every second stage its standard errors.

Parameters are split into ``common`` ones and a row of ``local`` ones for each group of buyers (its
intercept, say). A buyer touches only her own group's row, so the work per buyer does not grow with
the number of markets.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hedojax.core.sums import CHUNK, accumulate, group_totals, take


class Buyers(NamedTuple):
    """Arrays with a row a buyer, or the same fields for one buyer."""

    z: Float[Array, "n *K"]
    gradient: Float[Array, "n *K"]
    curvature: Float[Array, "n ..."]
    x: Float[Array, "n k"]
    inputs: Float[Array, "n a"]  # what the slope terms need besides z
    group: Int[Array, " n"]  # her row of the local parameters
    market: Int[Array, " n"]


class Parameters(NamedTuple):
    common: Float[Array, " c"]
    local: Float[Array, "groups q"]

    def flat(self) -> Float[Array, " p"]:
        return jnp.concatenate([self.common, self.local.ravel()])

    def like(self, flat: Float[Array, " p"]) -> "Parameters":
        c = self.common.size
        return Parameters(flat[:c], flat[c:].reshape(self.local.shape))

    def of(self, buyer: Buyers) -> Float[Array, " c+q"]:
        """The parameters that one buyer touches."""
        return jnp.concatenate([self.common, take(self.local, buyer.group)])


# A function of one buyer's parameters and her row.
RowFunction = Callable[[Array, Buyers], Array]


def by_row(function: RowFunction, parameters: Parameters, buyers: Buyers) -> Array:
    """``function`` for every buyer."""
    return jax.vmap(lambda buyer: function(parameters.of(buyer), buyer))(buyers)


def summed(
    moments: RowFunction, parameters: Parameters, buyers: Buyers, weights: Array
) -> Float[Array, " p"]:
    """The weighted sum of the buyers' estimating equations."""
    c, groups = parameters.common.size, parameters.local.shape[0]

    def part(chunk: tuple[Buyers, Array]) -> Array:
        rows = by_row(moments, parameters, chunk[0]) * chunk[1][:, None]
        local = group_totals(rows[:, c:], chunk[0].group, groups)
        return Parameters(rows[:, :c].sum(axis=0), local).flat()

    return accumulate(part, (buyers, weights))


def jacobian(
    moments: RowFunction, parameters: Parameters, buyers: Buyers, weights: Array
) -> Float[Array, "p p"]:
    """Derivative of `summed` in the parameters: the Hessian, when ``moments`` is a score."""
    c, (groups, q) = parameters.common.size, parameters.local.shape

    def part(chunk: tuple[Buyers, Array]) -> tuple[Array, ...]:
        rows, w = chunk
        each = by_row(jax.jacfwd(moments), parameters, rows)
        return (
            jnp.tensordot(w, each[:, :c, :c], 1),
            group_totals(each[:, :c, c:] * w[:, None, None], rows.group, groups),
            group_totals(each[:, c:] * w[:, None, None], rows.group, groups),
        )

    # Halve the chunk until its per-row matrices fit in cache.
    chunk = max(CHUNK >> ((c + q) ** 2 // 64).bit_length(), 16)
    corner, right, below = accumulate(part, (buyers, weights), chunk)
    diagonal = jnp.einsum("gab,gh->gahb", below[:, :, c:], jnp.eye(groups, dtype=corner.dtype))
    return jnp.block(
        [
            [corner, right.transpose(1, 0, 2).reshape(c, groups * q)],
            [below[:, :, :c].reshape(groups * q, c), diagonal.reshape(groups * q, groups * q)],
        ]
    )


def price_sensitivity(
    function: RowFunction, parameters: Parameters, buyers: Buyers
) -> tuple[Array, Array]:
    """Derivatives of each buyer's ``function`` in her own P′ and P″."""

    def derivatives(own: Array, buyer: Buyers) -> tuple[Array, Array]:
        def at(gradient: Array, curvature: Array) -> Array:
            return function(own, buyer._replace(gradient=gradient, curvature=curvature))

        return jax.jacfwd(at, argnums=(0, 1))(buyer.gradient, buyer.curvature)

    return jax.vmap(lambda buyer: derivatives(parameters.of(buyer), buyer))(buyers)


def linearised(
    function: RowFunction, parameters: Parameters, buyers: Buyers, weights: Array
) -> tuple[Array, Array, Array]:
    """Weighted `by_row` and `price_sensitivity`, with the equations on the first axis."""
    parts = (by_row(function, parameters, buyers), *price_sensitivity(function, parameters, buyers))
    return jax.tree.map(lambda a: jax.vmap(jnp.multiply, out_axes=1)(a, weights), parts)
