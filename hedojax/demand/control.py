"""The control function for buyers who choose the rest of the house too.

With a log price, P′ grows with the value of the house, and people who buy large houses also care
more about the amenity. Let s be the log price less the amenity's part, centred within the market.
Then s and exp(s) shift MWTP. Centring leaves differences between markets to identify the slope.
"""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.sums import across, divide, group_totals, take
from hedojax.data.padding import pad, padded_size
from hedojax.inference.regression import Pool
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


@dataclass(frozen=True)
class Control:
    """The control at the fit's own weights.

    Arrays have an entry for each buyer.

    Attributes:
        centred: her s.
        market: the first stage's market, among ``count``.
        varies: whether s is more than rounding error.
    """

    centred: np.ndarray
    market: np.ndarray
    count: int
    varies: bool

    @classmethod
    def of(
        cls,
        rest: np.ndarray,
        market: np.ndarray,
        weights: np.ndarray,
        count: int,
        pool: Pool,
    ) -> "Control":
        """From each buyer's log price less the amenity's part. ``pool`` adds up over processes."""
        share = weights / pool(np.bincount(market, weights, count))[market]
        means = pool(np.bincount(market, share * rest, count))
        centred = rest - means[market]
        return cls(centred, market, count, bool(pool(share @ (np.abs(centred) > 1e-9))))

    def centring(self, size: int) -> Centring:
        """For the buyers padded to that ``size``."""
        count = padded_size(self.count, 16)
        return Centring(pad(self.centred, size), pad(self.market, size), count)

    def columns(self) -> np.ndarray:
        """The terms that `NAMES` lists (buyers × 2)."""
        return np.column_stack([self.centred, np.exp(self.centred)])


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
