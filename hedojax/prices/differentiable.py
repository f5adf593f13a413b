"""A whole first stage as one pure function of the sales' weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from hedojax.core.arrays import Array
from hedojax.core.sums import take
from hedojax.data.padding import pad
from hedojax.prices.market import Derivatives, PricedMarket, Sales, house_positions
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.runtime.markets import of_one_shape, stacked


class _Market(eqx.Module):
    """``entries`` says which of the multipliers is each sale's."""

    sales: Sales
    weights: Float[Array, " n"]
    entries: Int[Array, " n"]
    houses: PyTree

    def derivatives(self, multipliers: Array) -> tuple[Derivatives, Array]:
        function, converged = self.sales.fit(self.weights * take(multipliers, self.entries))
        return function.derivatives(self.houses), converged


class PriceModel(eqx.Module):
    """Markets of one shape are stacked, so that the program does not grow with their number.

    Attributes:
        positions: where each buyer lies among all the stacks' houses.
    """

    stacks: list[_Market]
    positions: Int[Array, " buyers"]

    @classmethod
    def of(
        cls, priced_markets: PricedMarkets, entry_of_sale: np.ndarray, size: int
    ) -> "PriceModel":
        """For ``size`` padded buyers. ``entry_of_sale`` has a number for each row of the sales."""

        def arrays(priced: PricedMarket) -> _Market:
            fit = priced.fit
            entries = pad(entry_of_sale[fit.rows], len(fit.weights))
            return _Market(fit.sales, fit.weights, entries, priced.houses)

        each = list(priced_markets)
        markets = list(map(arrays, each))
        sets = of_one_shape(markets)
        stacks = [stacked([markets[m] for m in alike]) for alike in sets]
        in_order = [each[m] for alike in sets for m in alike]
        return cls(stacks, house_positions(in_order, size))

    def __call__(
        self, multipliers: Float[Array, " entries"]
    ) -> tuple[Derivatives, Bool[Array, ""]]:
        """Each buyer's P′ and P″, and whether every market's fit converged."""

        def by_buyer(*parts: Array) -> Array:
            houses = jnp.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])
            return take(houses, self.positions)

        found = [jax.lax.map(lambda one: one.derivatives(multipliers), s) for s in self.stacks]
        derivatives, converged = zip(*found, strict=True)
        return jax.tree.map(by_buyer, *derivatives), jnp.concatenate(converged).all()
