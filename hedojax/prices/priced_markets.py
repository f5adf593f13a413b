"""All the markets that price a table's rows, as one function of the sales' weights.

A statistic goes back through it in two steps: from each row's P′ and P″ to the price functions,
and from those to each sale. Each step is one call for a whole stack of markets.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from hedojax.core.arrays import Array
from hedojax.data.padding import on_device, pad
from hedojax.generics import Result
from hedojax.prices.market import (
    Cotangent,
    Derivatives,
    PricedMarket,
    PriceFunction,
    by_fit,
    in_function,
    on_sales,
    price_houses,
    pullback_of,
    sales_rows,
)
from hedojax.runtime.compiling import compiled, repeated
from hedojax.runtime.markets import Stack, in_order, stacks_of
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import KeepsDeviceCopies


class PricedMarkets(KeepsDeviceCopies):
    """Each `PricedMarket` of one table. There are none if prices are taken as exact."""

    def __init__(self, markets: Iterable[PricedMarket] = ()) -> None:
        self._markets = list(markets)

    def __iter__(self) -> Iterator[PricedMarket]:
        return iter(self._markets)

    def __len__(self) -> int:
        return len(self._markets)

    @property
    def sales_rows(self) -> np.ndarray:
        """The positions in their table of the sales behind the prices, market by market."""
        return sales_rows(priced.fit for priced in self)

    @property
    def market_of_sales(self) -> np.ndarray:
        """The number of the market of each of the `sales_rows`."""
        return np.repeat(np.arange(len(self)), [len(priced.fit.rows) for priced in self])

    def market_of_rows(self, size: int) -> np.ndarray:
        """Return the number of the market that prices each of ``size`` rows, or −1."""
        market = np.full(size, -1)
        for m, priced in enumerate(self):
            market[priced.rows] = m
        return market

    def without_dropped(self, keep: np.ndarray) -> "PricedMarkets":
        """Return the markets without rows that were dropped after pricing, which may hold NaN."""
        kept = []
        for priced in self:
            at = np.flatnonzero(keep[priced.rows])
            if at.size == priced.rows.size:
                kept.append(priced)
            elif at.size:
                padded = pad(at, priced.size)
                houses = jax.tree.map(
                    lambda a, i=padded: a[..., i] if np.ndim(a) else a, priced.houses
                )
                kept.append(PricedMarket(priced.fit, houses, priced.rows[at]))
        return PricedMarkets(kept)

    def renumbered(self, position: np.ndarray) -> "PricedMarkets":
        """Return the markets, with each row's ``position`` in some other order of the rows."""
        return PricedMarkets(replace(priced, rows=position[priced.rows]) for priced in self)

    def each(
        self, function: Callable[..., Result], own: Callable[[PricedMarket], tuple], *shared: PyTree
    ) -> list[Result]:
        """Return a compiled ``function`` for each market, in NumPy arrays.

        Its arguments are the price function, the houses, the market's ``own`` and the ``shared``.
        """

        def of_stack(i: int, stack: Stack) -> list[Result]:
            arguments = (*self.resident_houses[i], *self._stacked(stack, own))
            return stack.split(stack.map(function, arguments, *shared))

        return in_order(self.resident_stacks, list(self._for_stacks(of_stack)))

    def derivatives(self, functions: Sequence[PriceFunction] | None = None) -> list[Derivatives]:
        """Return each market's padded P′ and P″, under the fitted or other ``functions``."""

        def of_stack(i: int, stack: Stack) -> list[Derivatives]:
            function, houses = self.resident_houses[i]
            if functions is not None:
                function = stack.of([functions[m] for m in stack.numbers])
            return stack.split(stack.map(price_houses, (function, houses)))

        return in_order(self.resident_stacks, list(self._for_stacks(of_stack)))

    def in_functions(
        self, by_row: Cotangent, direct: Sequence[PriceFunction] | None = None
    ) -> list[PriceFunction]:
        """Return a statistic's derivatives in each stack's price functions.

        Args:
            by_row: its derivatives in each row's P′, P″ and rest.
            direct: any others, in each market's function.
        """
        by_row = jax.tree.map(on_device, by_row)

        def of_stack(i: int, stack: Stack) -> PriceFunction:
            found = stack.map(
                in_function, (*self.resident_houses[i], self.resident_rows[i]), by_row
            )
            if direct is None:
                return found
            return _sum(found, stack.of([direct[m] for m in stack.numbers]))

        return list(self._for_stacks(of_stack))

    def on_sales(self, in_functions: Sequence[list[PriceFunction]]) -> Iterator[list[Array]]:
        """Yield, for each stack, every sale's influence on each statistic, with the padding.

        ``in_functions`` holds what that method gives for each statistic.
        """

        def of_stack(i: int, stack: Stack) -> list[Array]:
            pullback = pullback_of([self._markets[m].fit for m in stack.numbers], stack)
            return [stack.map(on_sales, (pullback, one[i])) for one in in_functions]

        return self._for_stacks(of_stack)

    def influence(self, in_functions: Sequence[list[PriceFunction]]) -> np.ndarray:
        """Return `on_sales` as one NumPy array (statistics × `sales_rows`)."""
        by_market = self.split(list(self.on_sales(in_functions)))
        found = np.empty((len(in_functions), len(self.sales_rows)))
        columns = by_fit(found.T, [priced.fit for priced in self])
        for own, padded in zip(columns, by_market, strict=True):
            for column, values in zip(own.T, padded, strict=True):
                column[:] = values[: len(column)]
        return found

    def split(self, by_stack: Sequence[Result]) -> list[Result]:
        """Return each market's part of a result for each stack."""
        stacks = self.resident_stacks
        return in_order(stacks, list(map(Stack.split, stacks, by_stack)))

    def by_stack(self, values: np.ndarray, fill: float) -> list[np.ndarray]:
        """Return a value for each of the `sales_rows` as `on_sales` lays them out."""
        fits = [priced.fit for priced in self]
        parts = zip(by_fit(values, fits), fits, strict=True)
        padded = [pad(own, len(fit.weights), fill) for own, fit in parts]
        found = [stack.of([padded[m] for m in stack.numbers]) for stack in self.resident_stacks]
        for stack, own in zip(self.resident_stacks, found, strict=True):
            if stack.places:
                own[len(stack.numbers) :] = fill
        return found

    @functools.cached_property
    def resident_stacks(self) -> list[Stack]:
        return stacks_of([(one.fit.sales, one.fit.function, one.houses) for one in self])

    @functools.cached_property
    def resident_houses(self) -> list[tuple[PriceFunction, PyTree]]:
        """Each stack's price functions and houses, on the device."""
        return self._on_device(lambda priced: (priced.fit.function, priced.houses))

    @functools.cached_property
    def resident_rows(self) -> list[Array]:
        """Each stack's houses' positions among the rows, with −1 for the padding."""
        return self._on_device(lambda priced: pad(priced.rows.astype(np.int32), priced.size, -1))

    def _stacked(self, stack: Stack, arrays: Callable[[PricedMarket], Result]) -> Result:
        return stack.of([arrays(self._markets[m]) for m in stack.numbers])

    def _on_device(self, arrays: Callable[[PricedMarket], Result]) -> list[Result]:
        return jax.device_put([self._stacked(stack, arrays) for stack in self.resident_stacks])

    def _for_stacks(self, function: Callable[[int, Stack], Result]) -> Iterator[Result]:
        def of_stack(i: int) -> Result:
            with repeated(len(self)):
                return jax.block_until_ready(function(i, self.resident_stacks[i]))

        return concurrently(of_stack, range(len(self.resident_stacks)))


@compiled
def _sum(first: PriceFunction, second: PriceFunction) -> PriceFunction:
    return jax.tree.map(jnp.add, first, second)
