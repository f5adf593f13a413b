"""The change in a house's price when its amenities move and the rest of it does not."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from hedojax.core.arrays import Array
from hedojax.data.padding import pad
from hedojax.prices.market import PricedMarket, PriceFunction
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.runtime.compiling import compiled

# A price function, its houses and their new levels (amenities × houses) → each change in price.
Path: TypeAlias = Callable[[PyTree, PyTree, Array], Array]

_NODES = 16  # along each house's move


class PriceChange(NamedTuple):
    """In money per year.

    Attributes:
        each: for every row of the table; zero for those not in use.
        in_functions: a weighted sum's derivatives in each priced market's function.
    """

    each: np.ndarray
    in_functions: list[PriceFunction]


def moved(
    path: Path, priced_markets: PricedMarkets, new: np.ndarray, share: np.ndarray
) -> PriceChange:
    """For the ``new`` levels (rows × amenities), with the sum weighted by ``share``."""

    def own(priced: PricedMarket) -> tuple[np.ndarray, np.ndarray]:
        return pad(new[priced.rows], priced.size).T, pad(share[priced.rows], priced.size, 0)

    found = priced_markets.each(_with_pullback, own, jax.tree_util.Partial(path))
    each = np.zeros(len(new))
    for priced, (values, _) in zip(priced_markets, found, strict=True):
        each[priced.rows] = values[: len(priced.rows)]
    return PriceChange(each, [cotangent for _, cotangent in found])


def along_gradient(
    function: PriceFunction, houses: PyTree, new: Float[Array, "K n"]
) -> Float[Array, " n"]:
    """The area under P′, for a kernel: it estimates the gradient itself, not the price's level."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    step = new - houses.z

    def at(node: Array) -> Array:
        gradient = function.derivatives(replace(houses, z=houses.z + node * step)).gradient
        return (gradient.T * step).sum(axis=0)

    return jnp.asarray(weights / 2) @ jax.lax.map(jax.checkpoint(at), (nodes + 1) / 2)


@compiled
def _with_pullback(
    function: PriceFunction, houses: PyTree, new: Array, share: Array, path: Path
) -> tuple[Array, PriceFunction]:
    values, pullback = jax.vjp(lambda function: path(function, houses, new), function)
    return values, pullback(share)[0]
