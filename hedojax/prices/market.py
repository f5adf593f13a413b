"""One market of a first stage: a price function that is a pure function of the sales' weights.

Its derivative in those weights gives errors through both stages, and its value under random
weights gives the bootstrap. A new first stage gets both by supplying `Sales` and `PriceFunction`.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from hedojax.core.arrays import Array
from hedojax.core.sums import take
from hedojax.data.padding import pad
from hedojax.inference.dependence import Dependence, Vcov
from hedojax.inference.scores import Scores
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.runtime.compiling import compiled, rows_in_all
from hedojax.runtime.markets import Stack
from hedojax.runtime.placement import KeepsDeviceCopies

DRAWS = 8  # changes in the weights that are followed at once
_MOST_KEPT = 2**21  # sales, over all markets, whose pullbacks are kept

# Houses to be priced: a JAX tree of scalars, and of arrays with a house a column, perhaps padded.
H = TypeVar("H")
H_contra = TypeVar("H_contra", contravariant=True)
# From a statistic's derivatives in a price function to each sale's influence on it. A JAX tree.
Pullback = Callable[["PriceFunction"], tuple[Array]]


class Derivatives(NamedTuple):
    """P′ and P″ for each of n houses and K amenities.

    ``rest`` is the log price less the amenities' part of it, if P′ grows with a house's own price.
    """

    gradient: Float[Array, "n K"]
    curvature: Float[Array, "n K K"]
    rest: Float[Array, " n"] | None = None


class Cotangent(NamedTuple):
    """A statistic's derivatives in each row's `Derivatives`; None for those that it does not use.

    With one amenity, the arrays may lack the amenities' axes.
    """

    gradient: Array
    curvature: Array | None = None
    rest: Array | None = None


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
        pullback = pullback_of([self], Stack([0]))
        started = [on_sales(pullback, cotangent) for cotangent in cotangents]
        return np.array([np.asarray(one)[: len(self.rows)] for one in started])

    def moves(self, directions: np.ndarray) -> PriceFunction[H]:
        """Return the function's derivatives, stacked, along relative changes in the weights.

        ``directions`` has a row for each change, and a column for each sale.
        """
        batches = max(math.ceil(len(directions) / DRAWS), 1)
        changes = np.zeros((batches * DRAWS, len(self.weights)))
        changes[: len(directions), : len(self.rows)] = directions
        found = [
            function_moves(self.sales, self.weights, one) for one in np.split(changes, batches)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(directions)], *found)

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
    def resident_pullbacks(self) -> dict[tuple[int | None, ...], Pullback]:
        """Those of the stacks that start with this market. See `pullback_of`."""
        return {}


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

    def derivatives(self, function: PriceFunction[H] | None = None) -> Derivatives:
        """P′ and P″ with any padding, under the fitted function or another like it."""
        fitted, houses = self.resident
        return price_houses(fitted if function is None else function, houses)

    def gradient_covariance(self, gradient: np.ndarray, pairs: RowPairs) -> np.ndarray:
        """Covariance (pairs × amenities) of the ``gradient`` at pairs of this market's own rows."""
        return self.fit.gradient_errors(self, gradient, pairs).between(pairs)

    def in_function(self, cotangent: Cotangent) -> PriceFunction[H]:
        """Return a statistic's derivatives in the price function, from those in its own houses'."""
        rows = pad(np.arange(len(self.rows), dtype=np.int32), self.size, -1)
        padded = jax.tree.map(lambda values: pad(values[: len(self.rows)], self.size, 0), cotangent)
        return in_function(*self.resident, rows, padded)

    def influence(self, cotangents: Sequence[Cotangent]) -> np.ndarray:
        """Return each sale's influence (statistics × sales), from the same for each statistic."""
        return self.fit.influence(list(map(self.in_function, cotangents)))

    @functools.cached_property
    def resident(self) -> tuple[PriceFunction[H], H]:
        """The price function and the houses, on the device."""
        return jax.device_put((self.fit.function, self.houses))


def pullback_of(fits: Sequence[MarketFit[H]], stack: Stack) -> Pullback:
    """Return the pullback of a ``stack`` of fits.

    Keeping it saves a refit for each later statistic, but takes as much memory as the sales.
    """
    kept = fits[0].resident_pullbacks if rows_in_all(len(fits[0].weights)) <= _MOST_KEPT else {}
    key = (stack.places, *map(id, fits[1:]))
    if key not in kept:
        for fit in fits:  # so that other sets of these markets do not pile up
            fit.resident_pullbacks.clear()
        kept[key] = stack.map(_pullback, stack.of([(fit.sales, fit.weights) for fit in fits]))
    return kept[key]


def house_positions(priced_markets: Iterable[PricedMarket[H]], size: int) -> np.ndarray:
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
def in_function(
    function: PriceFunction[H], houses: H, rows: Int[Array, " n"], cotangent: Cotangent
) -> PriceFunction[H]:
    """Return a statistic's derivatives in the price function.

    ``rows`` says which row of the ``cotangent`` is each house's, or −1.
    """

    def part(prices: Array, by_row: Array) -> Array:
        prices = prices.reshape(len(rows), -1)
        own = take(by_row.reshape(-1, prices.shape[1]), jnp.maximum(rows, 0))
        return jnp.sum(prices * jnp.where(rows[:, None] >= 0, own, 0))

    def statistic(function: PriceFunction[H]) -> Array:
        pairs = zip(function.derivatives(houses), cotangent, strict=True)
        return jnp.sum(jnp.array([part(a, b) for a, b in pairs if a is not None and b is not None]))

    return jax.grad(statistic)(function)


@compiled
def on_sales(pullback: Pullback, cotangent: PriceFunction[H]) -> Array:
    """Return each padded sale's influence, from a statistic's derivatives in the price function."""
    return pullback(cotangent)[0]


@compiled
def function_moves(
    sales: Sales[H], weights: Array, changes: Float[Array, "draws n"]
) -> PriceFunction[H]:
    """Return the price function's derivatives along each relative change in the weights."""
    along = jax.linearize(_fit_under(sales, weights), jnp.ones_like(weights))[1]
    return jax.tree.map(jnp.nan_to_num, jax.lax.map(along, changes.astype(weights.dtype)))


@compiled
def price_moves(function: PriceFunction[H], houses: H, moves: PriceFunction[H]) -> Derivatives:
    """Return how some `function_moves` move the houses' prices (houses × moves × …).

    They are in single precision, as there are several for each house and only their size matters.
    """
    along = jax.linearize(lambda function: function.derivatives(houses), function)[1]
    return jax.tree.map(lambda a: a.swapaxes(0, 1).astype(jnp.float32), jax.lax.map(along, moves))


@compiled
def _pullback(sales: Sales[H], weights: Array) -> Pullback:
    return jax.vjp(_fit_under(sales, weights), jnp.ones_like(weights))[1]


def _fit_under(sales: Sales[H], weights: Array) -> Callable[[Array], PriceFunction[H]]:
    """Return the price function as a function of what multiplies each weight."""
    return lambda multipliers: sales.fit(weights * multipliers)[0]
