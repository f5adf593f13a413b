"""Follow statistics back to each sale without leaving the device."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from hedojax.core.arrays import Array
from hedojax.core.sums import take
from hedojax.data.padding import pad, padded_size
from hedojax.prices.market import (
    Derivatives,
    MarketArrays,
    PricedMarket,
    PriceFunction,
    market_influence,
    with_direct,
)
from hedojax.runtime.batches import Batch, batched, places_for
from hedojax.runtime.compiling import compiled_for, repeated
from hedojax.runtime.markets import as_group, groups_of, mapped, of_one_shape
from hedojax.runtime.parallel import concurrently


class Cotangent(NamedTuple):
    """A statistic's derivatives in the first stage.

    Attributes:
        by_row: in each priced row's P′, P″ and rest, padded.
        functions: directly in each priced market's function, if it has any.
    """

    by_row: Derivatives
    functions: Sequence[PriceFunction] | None


class _Group:
    """One market, or several small ones that go through each program together."""

    def __init__(self, numbers: list[int], markets: list[PricedMarket]) -> None:
        self.numbers = numbers
        self._markets = markets
        first = markets[0]
        self._places = places_for(max(first.sizes))
        self._amenities = len(first.houses.z)
        rows = [pad(priced.rows.astype(np.int32), priced.size, -1) for priced in markets]
        alone = len(markets) == 1
        self._arrays = (
            None if alone else jax.device_put(as_group(list(map(MarketArrays.of, markets))))
        )
        self._rows = jax.device_put(rows[0] if alone else as_group(rows))
        self.size = len(first.fit.weights) * (1 if alone else len(self._rows))

    def influence(self, cotangents: Sequence[Cotangent]) -> list[Array]:
        """Batches (places × sales), with an axis of markets before those if there are several."""
        starts = range(0, len(cotangents), self._places)
        batches = [cotangents[start : start + self._places] for start in starts]
        if self._arrays is not None:
            return list(map(self._pull_together, batches))
        pulled = self._markets[0].fit.pull(map(self._in_function, batches))
        return [batch.stacked for batch in pulled]

    def _pull_together(self, cotangents: Sequence[Cotangent]) -> Array:
        """Follow one batch back to the sales of several markets, in one call."""
        direct = self._direct(cotangents)
        arguments = (self._arrays, self._dealt(cotangents), as_group(direct) if direct else None)
        return mapped(market_influence)(arguments, (len(cotangents),))

    def _in_function(self, cotangents: Sequence[Cotangent]) -> Batch[PriceFunction]:
        """Return one batch's derivatives in the only market's price function."""
        batch = self._markets[0].in_function(Batch(self._dealt(cotangents), len(cotangents)))
        direct = self._direct(cotangents)
        return with_direct(batch, direct[0]) if direct else batch

    def _dealt(self, cotangents: Sequence[Cotangent]) -> Derivatives:
        return _dealt([one.by_row for one in cotangents], self._rows, self._amenities, self._places)

    def _direct(self, cotangents: Sequence[Cotangent]) -> list[PriceFunction]:
        """For each market, a batch of the direct derivatives; or nothing if there are none."""
        if all(one.functions is None for one in cotangents):
            return []
        found = []
        for number, priced in zip(self.numbers, self._markets, strict=True):
            zero = jax.tree.map(np.zeros_like, priced.fit.function)
            each = [zero if one.functions is None else one.functions[number] for one in cotangents]
            found.append(next(batched(each, self._places)).stacked)
        return found


class ResidentSales:
    """Some markets' sales and houses, put on the device once.

    Their scores go in one array, after those of some padded ``buyers``.

    Attributes:
        rows: that array's length, with all the padding.
        positions: where each sale lies among those, in the order of `sales_rows`.
    """

    def __init__(self, priced_markets: Sequence[PricedMarket], buyers: int) -> None:
        self._count = len(priced_markets)
        self._groups = []
        for numbers in groups_of([priced.sizes for priced in priced_markets]):
            for alike in of_one_shape([MarketArrays.of(priced_markets[m]) for m in numbers]):
                own = [numbers[i] for i in alike]
                self._groups.append(_Group(own, [priced_markets[m] for m in own]))
        sizes = [group.size for group in self._groups]
        *self._starts, end = itertools.accumulate(sizes, initial=buyers)
        positions = [np.zeros(0, int)] * (self._count + 1)
        for start, group in zip(self._starts, self._groups, strict=True):
            for place, m in enumerate(group.numbers):
                fit = priced_markets[m].fit
                positions[m] = start + place * len(fit.weights) + np.arange(len(fit.rows))
        self.rows = padded_size(end)
        self.positions = np.concatenate(positions)

    def scores(self, buyers: Sequence[Array], cotangents: Sequence[Cotangent]) -> jax.Array:
        """Each row's influence on each statistic (``rows`` × statistics), given the ``buyers``'."""
        scores = _buyers_first(buyers, self.rows)
        with repeated(self._count):
            parts = concurrently(lambda group: group.influence(cotangents), self._groups)
            for start, batches in zip(self._starts, parts, strict=True):
                scores = _filled(scores, batches, start)
        return scores


@compiled_for("rows")
def _buyers_first(buyers: Sequence[Array], rows: int) -> jax.Array:
    return jnp.pad(jnp.stack(buyers, axis=1), ((0, rows - len(buyers[0])), (0, 0)))


@jax.jit(donate_argnums=0)
def _filled(scores: Array, batches: list[Array], start: int) -> jax.Array:
    """In place, so that no program depends on the number of markets."""
    statistics = scores.shape[1]
    values = jnp.concatenate(batches, axis=-2)[..., :statistics, :]
    by_sale = values.swapaxes(-1, -2).reshape(-1, statistics)
    return jax.lax.dynamic_update_slice_in_dim(scores, by_sale, start, axis=0)


@compiled_for("amenities", "places")
def _dealt(
    cotangents: list[Derivatives], rows: Int[Array, "*markets n"], amenities: int, places: int
) -> Derivatives:
    """The derivatives at these ``rows``, with zeros at −1, stacked to fill a batch."""

    def stack(each: Sequence[Array | None], *axes: int) -> Array:
        mask = (rows >= 0).reshape(*rows.shape, *[1] * len(axes))
        zeros = jnp.zeros((*rows.shape, *axes))

        def own(values: Array | None) -> Array:
            if values is None:
                return zeros
            return jnp.where(mask, take(values.reshape(-1, *axes), jnp.maximum(rows, 0)), 0)

        return jnp.stack([*map(own, each), *[zeros] * (places - len(each))], axis=rows.ndim - 1)

    gradient, curvature, rest = zip(*cotangents, strict=True)
    rests = None if all(one is None for one in rest) else stack(rest)
    return Derivatives(stack(gradient, amenities), stack(curvature, amenities, amenities), rests)
