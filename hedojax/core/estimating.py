"""Derivatives of estimating equations, which give every second stage its standard errors.

A buyer touches only her own group's intercept, so the work per buyer does not grow with the number
of markets.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.core.sums import CHUNK, accumulate, group_totals, take


class Buyers(NamedTuple):
    """Arrays with a row a buyer, or the same fields for one buyer."""

    z: Float[Array, "n *K"]
    gradient: Float[Array, "n *K"]
    curvature: Float[Array, "n ..."]
    x: Float[Array, "n k"]
    inputs: Float[Array, "n a"]  # what the slope terms need besides z
    group: Int[Array, " n"]  # which intercept is hers
    market: Int[Array, " n"]
    row: Int[Array, " n"] | None = None  # her position, for an estimator that looks her up
    # Errors that could be in her P′ and P″, as `Curve.measured` has those, to be corrected for.
    noise: tuple[Float[Array, "n draws *K"], Float[Array, "n draws ..."]] | None = None


class Parameters(NamedTuple):
    """A second stage's parameters, or one of anything for each: an equation, say, or a flag.

    Attributes:
        curve: the slopes of MWTP, then its coefficients on the attributes.
        sigma: the scale of tastes, as the estimator stores it. Empty if it has none.
        shape: whatever else describes the density of tastes.
        intercept: a row for each group of buyers, padded. One buyer's parameters have just her row.
    """

    curve: Float[Array, " k"]
    sigma: Float[Array, "*s"]
    shape: Float[Array, " h"]
    intercept: Float[Array, "*groups q"]

    @property
    def common(self) -> int:
        """How many of the parameters every buyer shares. They come first in `flat`."""
        return self.curve.size + self.sigma.size + self.shape.size

    def flat(self) -> Float[Array, " p"]:
        """All of them as one vector, in the order of the attributes."""
        parts = [part.reshape(-1) for part in self]
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.concatenate(parts)
        return jnp.concatenate(parts)

    def like(self, flat: Float[Array, " p"]) -> "Parameters":
        """The inverse of `flat`, for another vector."""
        ends = itertools.accumulate(part.size for part in self)
        pieces = zip(self, ends, strict=True)
        return Parameters(
            *(flat[end - part.size : end].reshape(part.shape) for part, end in pieces)
        )

    def of(self, buyer: Buyers) -> "Parameters":
        """The parameters that one buyer touches."""
        return self._replace(intercept=take(self.intercept, buyer.group))


# A function of one buyer's parameters and her row.
RowFunction = Callable[[Parameters, Buyers], Array]


def by_row(function: RowFunction, parameters: Parameters, buyers: Buyers) -> Array:
    """``function`` for every buyer."""
    return jax.vmap(lambda buyer: function(parameters.of(buyer), buyer))(buyers)


def summed_with_jacobian(
    equations: RowFunction, parameters: Parameters, buyers: Buyers, weights: Array
) -> tuple[Float[Array, "p p"], Float[Array, " p"], Float[Array, " p"]]:
    """The Jacobian of the buyers' weighted sum of equations, that sum, and their squares' sum.

    The equations give a flat value for each parameter. If they are scores, the first is a Hessian.
    """
    c = parameters.common
    groups, q = parameters.intercept.shape

    def one_buyer(own: Parameters, buyer: Buyers) -> Array:
        def twice(flat: Array) -> tuple[Array, Array]:
            value = equations(own.like(flat), buyer)
            return value, value

        slopes, value = jax.jacfwd(twice, has_aux=True)(own.flat())
        return jnp.column_stack([slopes, value, value**2])

    def part(chunk: tuple[Buyers, Array]) -> tuple[Array, Array, Array]:
        rows, w = chunk
        each = by_row(one_buyer, parameters, rows)
        return (
            jnp.tensordot(w, each[:, :c], 1),
            group_totals(each[:, :c, c : c + q] * w[:, None, None], rows.group, groups),
            group_totals(each[:, c:] * w[:, None, None], rows.group, groups),
        )

    # Halve the chunk until its per-row matrices fit in cache.
    chunk = max(CHUNK >> ((c + q) ** 2 // 64).bit_length(), 16)
    common, right, local = accumulate(part, (buyers, weights), chunk)
    values, squares = jnp.concatenate([common[:, -2:], local[..., -2:].reshape(-1, 2)]).T
    return from_blocks(common[:, :c], right, local[..., :-2]), values, squares


def from_blocks(
    corner: Float[Array, "c c"],
    right: Float[Array, "groups c q"],
    below: Float[Array, "groups q c+q"],
) -> Float[Array, "p p"]:
    """A matrix over all parameters, in which no group's intercepts meet another's."""
    groups, c, q = right.shape
    diagonal = jnp.einsum("gab,gh->gahb", below[:, :, c:], jnp.eye(groups, dtype=corner.dtype))
    return jnp.block(
        [
            [corner, right.transpose(1, 0, 2).reshape(c, groups * q)],
            [below[:, :, :c].reshape(groups * q, c), diagonal.reshape(groups * q, groups * q)],
        ]
    )
