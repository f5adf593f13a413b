"""One market of a first stage: a price function that is a pure function of the sales' weights.

Its derivative in those weights gives errors through both stages, and its value under random
weights gives the bootstrap. A new first stage gets both by supplying `Sales` and `PriceFunction`.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from hedojax.core.arrays import Array
from hedojax.data.padding import empty_aligned, pad
from hedojax.inference.dependence import Dependence, Vcov
from hedojax.inference.scores import Scores
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.runtime.batches import Batch, batched, places_for
from hedojax.runtime.compiling import compiled, rows_in_all
from hedojax.runtime.markets import together
from hedojax.runtime.placement import KeepsDeviceCopies, on_host

_MOST_KEPT = 2**21  # sales, over all markets, whose pullbacks are kept

# Houses to be priced: a JAX tree of scalars, and of arrays with a house a column, perhaps padded.
H = TypeVar("H")
H_contra = TypeVar("H_contra", contravariant=True)


class Derivatives(NamedTuple):
    """P′ and P″ for each of n houses and K amenities, or a statistic's derivatives in those.

    ``rest`` is the log price less the amenities' part of it, if P′ grows with a house's own price.
    """

    gradient: Float[Array, "n K"]
    curvature: Float[Array, "n K K"]
    rest: Float[Array, " n"] | None = None


class PriceFunction(Protocol[H_contra]):
    """A fitted price function, as a JAX tree of floats."""

    def derivatives(self, houses: H_contra) -> Derivatives:
        """Each house's P′ and P″, in money per year and unit of the amenity."""

    def numbers(self) -> dict[str, Array]:
        """The arrays that are estimated, under the names that a saved fit gives them."""


class EffectErrors(NamedTuple):
    """Each fixed effect's own error, taken as independent of the others and of the slopes.

    Attributes:
        variance: from the noise in its own sales, at the market's residual variance.
        share: the effects' weights in the market's mean fitted value.
        first: how many levels the first set has room for.
    """

    variance: np.ndarray
    share: np.ndarray
    first: int


class Sales(Protocol[H_contra]):
    """One market's arrays, perhaps padded, as a JAX tree."""

    def fit(self, weights: Float[Array, " n"]) -> tuple[PriceFunction[H_contra], Bool[Array, ""]]:
        """The price function, and whether its solver converged. Differentiable in ``weights``."""


class _NoSales(NamedTuple, Generic[H]):
    function: PriceFunction[H]

    def fit(self, weights: Array) -> tuple[PriceFunction[H], Array]:
        return self.function, jnp.array(True)


@dataclass(frozen=True)
class MarketFit(KeepsDeviceCopies, Generic[H]):
    """One separately estimated price function.

    Attributes:
        weights: the sales' weights, with zeros for any padding.
        rows: the sales' positions in their table.
        dependence: among those rows.
    """

    sales: Sales[H]
    weights: np.ndarray
    rows: np.ndarray
    dependence: Dependence
    function: PriceFunction[H]

    @staticmethod
    def given(function: PriceFunction[H]) -> "MarketFit[H]":
        """A price function without the sales behind it, as from a file."""
        none = np.zeros(0, int)
        return MarketFit(_NoSales(function), none, none, Dependence(Vcov("hetero")), function)

    def influence(self, cotangents: Sequence[PriceFunction[H]]) -> np.ndarray:
        """Each sale's weight times the derivative in it of some statistics (statistics × sales).

        ``cotangents`` are the statistics' derivatives in the price function.
        """
        return self.batched_influence(batched(cotangents, places_for(len(self.weights))))

    def batched_influence(self, batches: Iterable[Batch[PriceFunction[H]]]) -> np.ndarray:
        """`influence`, of cotangents that are already in batches."""
        return np.concatenate([one.in_use()[:, : len(self.rows)] for one in self.pull(batches)])

    def pull(self, batches: Iterable[Batch[PriceFunction[H]]]) -> Iterator[Batch[Array]]:
        """`batched_influence`, padded and still on the device."""
        sales, weights = self.resident
        kept = rows_in_all(len(weights)) <= _MOST_KEPT
        pullback = self.resident_pullback if kept else _fit_pullback(sales, weights)
        return (_pull(pullback, batch, weights) for batch in batches)

    def moves(self, directions: np.ndarray) -> PriceFunction[H]:
        """Return the function's derivatives, stacked, along relative changes in the weights.

        ``directions`` has a row for each change, and a column for each sale.
        """
        size = len(self.weights)
        changes = [pad(one, size, 0) * self.weights for one in directions]
        changes = changes or [np.zeros(size)]  # for the shapes, if the sales are fitted exactly
        found = [_along(*self.resident, one).in_use() for one in batched(changes, places_for(size))]
        return jax.tree.map(
            lambda *parts: np.nan_to_num(np.concatenate(parts)[: len(directions)]), *found
        )

    @property
    def small_sample(self) -> float:
        """What its own errors multiply a sandwich by."""
        return 1.0

    def effect_errors(self) -> EffectErrors | None:
        """If the function's `numbers` have "effects" that are estimated."""
        return None

    def gradient_errors(
        self, priced: "PricedMarket[H]", gradient: np.ndarray, pairs: RowPairs
    ) -> GradientErrors:
        """The errors in a market's ``gradient``, at least for the ``pairs`` of its rows.

        This takes a pass over the sales for each number in the price function, and makes no
        small-sample correction. A subclass may supply a faster way.
        """
        values, rebuild = ravel_pytree(self.function)
        influence = self.influence([rebuild(unit) for unit in jnp.eye(values.size)])
        covariance = self.dependence.meat(Scores.dense(influence.T))
        loadings = jax.jacfwd(lambda v: priced.derivatives(rebuild(v)).gradient)(values)
        return GradientErrors(np.asarray(loadings)[: len(priced.rows)], covariance)

    @functools.cached_property
    def resident(self) -> tuple[Sales[H], Array]:
        """The sales and their weights, on the device."""
        return jax.device_put((self.sales, self.weights))

    @functools.cached_property
    def resident_pullback(self) -> Callable[[PriceFunction[H]], tuple[Array]]:
        """It saves a refit for each later statistic, but takes as much memory as the sales."""
        return _fit_pullback(*self.resident)


@dataclass(frozen=True)
class PricedMarket(KeepsDeviceCopies, Generic[H]):
    """The houses that one `MarketFit` prices, and their positions among all those priced."""

    fit: MarketFit[H]
    houses: H
    rows: np.ndarray

    @functools.cached_property
    def size(self) -> int:
        """The number of houses, with any padding."""
        return next(leaf.shape[-1] for leaf in jax.tree.leaves(self.houses) if np.ndim(leaf))

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of houses and of sales, with any padding."""
        return self.size, len(self.fit.weights)

    def derivatives(self, function: PriceFunction[H] | None = None) -> Derivatives:
        """P′ and P″ with any padding, under the fitted function or another like it."""
        fitted, houses = self.resident
        return price_houses(fitted if function is None else function, houses)

    def moves(self, of_function: PriceFunction[H]) -> Derivatives:
        """Return how `MarketFit.moves` move the padded houses' prices (houses × moves × …)."""
        return on_host(_price_moves(*self.resident, of_function))

    def gradient_covariance(self, gradient: np.ndarray, pairs: RowPairs) -> np.ndarray:
        """Covariance (pairs × amenities) of the ``gradient`` at pairs of this market's own rows."""
        return self.fit.gradient_errors(self, gradient, pairs).between(pairs)

    def influence(self, cotangents: Sequence[Derivatives]) -> np.ndarray:
        """Each sale's influence (statistics × sales), from statistics' derivatives in P′ and P″.

        With one amenity, those may lack the amenities' axes. All have a ``rest``, or none does.
        """
        places = places_for(max(self.sizes))
        starts = range(0, len(cotangents), places)
        batches = (self.batch(cotangents[start : start + places], places) for start in starts)
        return self.fit.batched_influence(map(self.in_function, batches))

    def in_function(self, cotangents: Batch[Derivatives]) -> Batch[PriceFunction[H]]:
        """From statistics' derivatives in the houses' P′ and P″ to those in the price function."""
        return _in_function(*self.resident, cotangents)

    def in_numbers(self, in_gradient: Float[Array, "n K"]) -> dict[str, np.ndarray]:
        """Turn one statistic's derivatives in P′ into those in the function's `numbers`."""
        no_curvature = np.zeros((*in_gradient.shape, in_gradient.shape[1]))
        batch = self.batch([Derivatives(in_gradient, no_curvature)], places_for(max(self.sizes)))
        stacked = self.in_function(batch).stacked.numbers()
        return {name: np.asarray(values)[0] for name, values in stacked.items()}

    @functools.cached_property
    def resident(self) -> tuple[PriceFunction[H], H]:
        """The price function and the houses, on the device."""
        return jax.device_put((self.fit.function, self.houses))

    def batch(self, cotangents: Sequence[Derivatives], places: int) -> Batch[Derivatives]:
        """The cotangents, with the amenities' axes and the houses' padding."""
        n = len(cotangents[0].gradient)
        k = cotangents[0].gradient.size // n

        def stack(each: Sequence[Array], *axes: int) -> np.ndarray:
            stacked = empty_aligned((places, self.size, *axes))
            stacked[: len(each), n:] = 0
            for place, values in zip(stacked, each, strict=False):
                place[:n] = values.reshape(n, *axes)
            return stacked

        gradient, curvature, rest = zip(*cotangents, strict=True)
        rests = None if rest[0] is None else stack(rest)
        return Batch(Derivatives(stack(gradient, k), stack(curvature, k, k), rests), len(gradient))


class MarketArrays(NamedTuple, Generic[H]):
    """What compiled code needs of a `PricedMarket`."""

    sales: Sales[H]
    weights: Array
    function: PriceFunction[H]
    houses: H

    @staticmethod
    def of(priced: PricedMarket[H]) -> "MarketArrays[H]":
        return MarketArrays(
            priced.fit.sales, priced.fit.weights, priced.fit.function, priced.houses
        )


def influences(
    priced_markets: Sequence[PricedMarket[H]], cotangents: Sequence[Sequence[Derivatives]]
) -> list[np.ndarray]:
    """`PricedMarket.influence` for each of a group from `for_groups`, given their cotangents."""
    each = list(zip(priced_markets, cotangents, strict=True))
    count = len(cotangents[0])
    places = places_for(max(priced_markets[0].sizes))
    if len(each) == 1 or count > places or any(len(own) != count for own in cotangents):
        return [priced.influence(own) for priced, own in each]

    def arguments(priced: PricedMarket[H], own: Sequence[Derivatives]) -> tuple[object, ...]:
        return MarketArrays.of(priced), priced.batch(own, places).stacked, None

    found = together(market_influence, [arguments(*one) for one in each], count)
    sold = [len(priced.fit.rows) for priced in priced_markets]
    return [np.asarray(values)[:count, :n] for values, n in zip(found, sold, strict=True)]


def without_dropped(
    priced_markets: list[PricedMarket[H]], keep: np.ndarray
) -> list[PricedMarket[H]]:
    """The markets without rows that were dropped after pricing, whose values may be NaN."""
    kept = []
    for priced in priced_markets:
        at = np.flatnonzero(keep[priced.rows])
        if at.size == priced.rows.size:
            kept.append(priced)
        elif at.size:
            padded = pad(at, priced.size)
            houses = jax.tree.map(lambda a, i=padded: a[..., i] if np.ndim(a) else a, priced.houses)
            kept.append(PricedMarket(priced.fit, houses, priced.rows[at]))
    return kept


def renumbered(
    priced_markets: list[PricedMarket[H]], position: np.ndarray
) -> list[PricedMarket[H]]:
    """The markets, with each row's ``position`` in some other order of the rows."""
    return [replace(priced, rows=position[priced.rows]) for priced in priced_markets]


def house_positions(priced_markets: Sequence[PricedMarket[H]], size: int) -> np.ndarray:
    """Where each of ``size`` rows lies when the markets' padded results are joined.

    A row that none of them prices, as in the padding, copies the first row.
    """
    positions = np.full(size, -1, np.int32)
    start = 0
    for priced in priced_markets:
        positions[priced.rows] = start + np.arange(len(priced.rows))
        start += priced.size
    positions[positions < 0] = max(positions[0], 0)
    return positions


def sales_rows(fits: Iterable[MarketFit[H]]) -> np.ndarray:
    """The positions in the sales table of these fits' rows, one fit after another."""
    return np.concatenate([np.zeros(0, int), *(fit.rows for fit in fits)])


def by_fit(values: np.ndarray, fits: Sequence[MarketFit[H]]) -> list[np.ndarray]:
    """Split an array in the order of `sales_rows` into each fit's part."""
    ends = np.cumsum([len(fit.rows) for fit in fits], dtype=int)
    return np.split(values, ends)[:-1]


@compiled
def fit_sales(sales: Sales[H], weights: Array) -> tuple[PriceFunction[H], Array]:
    """`Sales.fit`, compiled."""
    return sales.fit(weights)


@compiled
def price_houses(function: PriceFunction[H], houses: H) -> Derivatives:
    """`PriceFunction.derivatives`, compiled."""
    return function.derivatives(houses)


@compiled
def _fit_pullback(sales: Sales[H], weights: Array) -> Callable[[PriceFunction[H]], tuple[Array]]:
    return jax.vjp(sales.fit, weights, has_aux=True)[1]


@compiled
def _along(sales: Sales[H], weights: Array, changes: Batch[Array]) -> Batch[PriceFunction[H]]:
    return changes.map(jax.linearize(lambda weights: sales.fit(weights)[0], weights)[1])


@compiled
def _price_moves(function: PriceFunction[H], houses: H, moves: PriceFunction[H]) -> Derivatives:
    """In single precision, as there are several for each house and only their size matters."""
    along = jax.linearize(lambda function: function.derivatives(houses), function)[1]
    return jax.tree.map(lambda a: a.swapaxes(0, 1).astype(jnp.float32), jax.lax.map(along, moves))


@compiled
def _in_function(
    function: PriceFunction[H], houses: H, cotangents: Batch[Derivatives]
) -> Batch[PriceFunction[H]]:
    def priced(function: PriceFunction[H]) -> Derivatives:
        found = function.derivatives(houses)
        return found._replace(rest=None) if cotangents.stacked.rest is None else found

    pullback = jax.vjp(priced, function)[1]
    return cotangents.map(lambda cotangent: pullback(cotangent)[0])


@compiled
def _pull(
    pullback: Callable[[PriceFunction[H]], tuple[Array]],
    cotangents: Batch[PriceFunction[H]],
    weights: Array,
) -> Batch[Array]:
    return cotangents.map(lambda cotangent: pullback(cotangent)[0] * weights)


@compiled
def with_direct(
    cotangents: Batch[PriceFunction[H]], direct: PriceFunction[H]
) -> Batch[PriceFunction[H]]:
    """The batch, plus ``direct`` derivatives in the price function that are stacked alike."""
    return cotangents._replace(stacked=jax.tree.map(jnp.add, cotangents.stacked, direct))


@compiled
def market_influence(
    market: MarketArrays[H], cotangents: Derivatives, direct: PriceFunction[H] | None, used: Array
) -> Array:
    """All the steps of `PricedMarket.influence`, for one batch, with any ``direct`` part."""
    in_function = _in_function(market.function, market.houses, Batch(cotangents, used))
    if direct is not None:
        in_function = with_direct(in_function, direct)
    return _pull(_fit_pullback(market.sales, market.weights), in_function, market.weights).stacked
