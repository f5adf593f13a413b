"""The control function for buyers who choose the rest of the house too.

With a log price, P′ grows with the value of the house, and people who buy large houses also care
more about the amenity. Let s be the log price less the amenity's part, centred within the market.
Then s and exp(s) shift MWTP. Centring leaves differences between markets to identify the slope.
"""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, RowFunction
from hedojax.core.sums import across, divide, each_row, group_totals, take
from hedojax.data.padding import pad, padded_size
from hedojax.inference.regression import Pool
from hedojax.prices.influence import Influence
from hedojax.prices.market import Derivatives
from hedojax.runtime.compiling import compiled

NAMES = ("rest_of_house", "exp(rest_of_house)")


class Centring(eqx.Module):
    """The control's definition, in pure JAX, for padded rows.

    Attributes:
        rest: each buyer's s as it was fitted.
        market: hers, among ``count`` of the first stage's.
    """

    rest: Float[Array, " n"]
    market: Int[Array, " n"]
    count: int = eqx.field(static=True)

    def centred(self, rest: Array, weights: Array) -> Array:
        """Less its weighted mean in each market."""
        total, mass = (
            across(group_totals(one, self.market, self.count)) for one in (weights * rest, weights)
        )
        return rest - take(divide(total, mass), self.market)

    @compiled
    def attributes(self, x: Float[Array, "n k"], rest: Array, weights: Array) -> Array:
        """``x`` with its last two columns made from another ``rest``, under other weights."""
        centred = self.centred(rest, weights)
        return jnp.column_stack([x[:, : -len(NAMES)], centred, jnp.exp(centred)])

    @compiled
    def influence(
        self, function: RowFunction, parameters: Parameters, buyers: Buyers, weights: Array
    ) -> tuple[Array, Array]:
        """How each buyer's weight, and each ``rest``, move the sum of ``function`` through s."""

        def centred(multipliers: Array, rest: Array) -> Array:
            return self.centred(rest, weights * multipliers)

        pullback = jax.vjp(centred, jnp.ones_like(weights), self.rest)[1]
        return pullback(weights * _in_centred(function, parameters, buyers))


@dataclass(frozen=True)
class Control:
    """The control at the fit's own weights. Its derivatives equal those of `Centring`.

    Arrays have an entry for each buyer.

    Attributes:
        centred: her s.
        market: the first stage's market, among ``count``.
        share: her share of the weight in it.
        pool: adds up over processes that each have some of the buyers.
    """

    centred: np.ndarray
    market: np.ndarray
    share: np.ndarray
    count: int
    pool: Pool

    @classmethod
    def of(
        cls,
        rest: np.ndarray,
        market: np.ndarray,
        weights: np.ndarray,
        count: int,
        pool: Pool,
    ) -> "Control":
        """From each buyer's log price less the amenity's part."""
        share = weights / pool(np.bincount(market, weights, count))[market]
        means = pool(np.bincount(market, share * rest, count))
        return cls(rest - means[market], market, share, count, pool)

    @property
    def varies(self) -> bool:
        """Whether s is more than rounding error."""
        return bool(self.pool(self.share @ (np.abs(self.centred) > 1e-9)))

    def centring(self, size: int) -> Centring:
        """For the buyers padded to that ``size``."""
        count = padded_size(self.count, 16)
        return Centring(pad(self.centred, size), pad(self.market, size), count)

    def columns(self) -> np.ndarray:
        """The terms that `NAMES` lists (buyers × 2)."""
        return np.column_stack([self.centred, np.exp(self.centred)])

    def through_centring(
        self, in_centred: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Follow a statistic's derivatives in each s through the estimated means.

        Returns each buyer's influence through her market's mean, and the derivatives in each
        uncentred value. ``rows`` are whole markets.
        """
        market = self.market[rows]
        through_mean = (
            -self.share[rows] * self.pool(np.bincount(market, in_centred, self.count))[market]
        )
        return through_mean * self.centred[rows], in_centred + through_mean

    def added_to(self, influence: Influence, in_centred: np.ndarray) -> Influence:
        """``influence``, with what reaches the statistic through s."""
        buyers, rest = self.through_centring(in_centred)
        return influence._replace(buyers=influence.buyers + buyers, rest=rest)


def _in_centred(function: RowFunction, parameters: Parameters, buyers: Buyers) -> Array:
    """Each buyer's derivative of ``function`` in her s. The terms are her last two attributes."""

    def derivative(buyer: Buyers) -> Array:
        def at(x: Array) -> Array:
            return function(parameters.of(buyer), buyer._replace(x=x))

        direction = jnp.zeros_like(buyer.x).at[-2].set(1).at[-1].set(buyer.x[-1])
        return jax.jvp(at, (buyer.x,), (direction,))[1]

    return each_row(derivative, buyers)


in_centred = compiled(_in_centred)


def repriced(
    buyers: Buyers, prices: Derivatives, centring: Centring | None, weights: Array
) -> Buyers:
    """The buyers under other ``prices``, with any control centred by ``weights``."""
    if centring is not None:
        assert prices.rest is not None
        buyers = buyers._replace(x=centring.attributes(buyers.x, prices.rest, weights))
    return buyers._replace(
        gradient=prices.gradient.reshape(buyers.gradient.shape),
        curvature=prices.curvature.reshape(buyers.curvature.shape),
    )
