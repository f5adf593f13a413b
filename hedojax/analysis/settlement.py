"""Where households live after a change: in their own homes, or wherever the market puts them."""

import abc
import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hedojax.analysis.curves import BuyerCurves, Demand, Direction, buyer_values
from hedojax.analysis.ranking import Ranking
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.sums import group_totals, take
from hedojax.data.padding import on_device, pad, padded_size
from hedojax.runtime.compiling import compiled, compiled_for
from hedojax.runtime.placement import KeepsDeviceCopies

_ROUNDING = 1e-9
_REMEMBERED = 2**21  # values, over all curves
_SHIFT = 0.25  # of a group's weights, for a difference that is not all sampling noise


class Settlement(abc.ABC):
    """It values a change for the same n households and prices, under any ``theta``.

    Attributes:
        new: each home's amenities after the change (n × amenities).
    """

    new: np.ndarray

    @abc.abstractmethod
    def values(self, curves: BuyerCurves, clip: bool) -> np.ndarray:
        """The value to each home's resident and owner together, in money per year."""

    @abc.abstractmethod
    def mean_value(self, curves: BuyerCurves, share: np.ndarray, clip: bool) -> Mean:
        """The mean of `values` under the weights ``share``."""


@dataclass(frozen=True)
class Staying(Settlement):
    """Nobody moves."""

    new: np.ndarray

    def values(self, curves: BuyerCurves, clip: bool) -> np.ndarray:
        return curves.values(self.new, clip)

    def mean_value(self, curves: BuyerCurves, share: np.ndarray, clip: bool) -> Mean:
        return curves.mean_value(self.new, share, clip)


class Path(NamedTuple):
    """`Moves` up through each group's levels, padded.

    Attributes:
        level: of the home that is taken.
        first: whether a move starts a group.
        of_household, of_home: its share of those rows' weights.
    """

    household: Int[Array, " m"]
    home: Int[Array, " m"]
    level: Float[Array, " m"]
    first: Bool[Array, " m"]
    of_household: Float[Array, " m"]
    of_home: Float[Array, " m"]

    @classmethod
    def of(cls, ranking: Ranking, levels: np.ndarray, weights: np.ndarray) -> "Path":
        """Where the ``ranking`` puts households of these ``weights``, among homes of ``levels``."""
        moves, sizes = ranking.moves(weights)
        count = len(moves.weight)
        size = padded_size(count)
        first = np.arange(size) >= count
        first[(np.cumsum(sizes) - sizes)[sizes > 0]] = True
        return cls(
            household=pad(moves.household.astype(np.int32), size),
            home=pad(moves.home.astype(np.int32), size),
            level=pad(levels[moves.home], size),
            first=first,
            of_household=pad(moves.weight / weights[moves.household], size, 0),
            of_home=pad(moves.weight / weights[moves.home], size, 0),
        )


@dataclass(frozen=True)
class Moving(Settlement, KeepsDeviceCopies):
    """Households re-sort among comparable homes, and prices clear the market.

    A row's value is its household's value of the home that she takes, less its new price, plus the
    new price of her old home. That is also the total's derivative in the row's weight.

    Attributes:
        weights: zero for a row that is not in the market.
        sampled: whether the rows are a sample, whose weights are a source of error.
        gap: if the homes that change are clearly unlike their groups, about how much those add to
            the value, as a share of what the homes' own gradients give; otherwise zero.
    """

    new: np.ndarray
    ranking: Ranking
    weights: np.ndarray
    sampled: bool
    gap: float = 0.0

    @functools.cached_property
    def resident_path(self) -> Path:
        return jax.device_put(Path.of(self.ranking, self.new[:, 0], self.weights))

    @functools.cached_property
    def resident_values(self) -> dict[Hashable, Array]:
        """The latest few, by their curves and ``clip``. Every group's mean and error need them."""
        return {}

    @functools.cached_property
    def resident_shifts(self) -> dict[bytes, list[Path]]:
        """The paths with more and fewer of the latest group's households, for all its curves."""
        return {}

    def values(self, curves: BuyerCurves, clip: bool) -> np.ndarray:
        return np.asarray(self._padded_values(curves, clip))[: len(self.new)]

    def mean_value(self, curves: BuyerCurves, share: np.ndarray, clip: bool) -> Mean:
        padded = on_device(share)
        arguments = (curves.demand, curves.theta, curves.buyers, self.resident_path)
        whole = self.is_whole(share)
        in_theta, in_gradient = _derivatives(*arguments, padded, curves.direction(clip), whole)
        of_values = Statistic(np.asarray(in_theta), in_gradient=in_gradient)
        mean = Mean.of(self._padded_values(curves, clip), padded, of_values)
        if not self.sampled or whole:
            return mean
        return mean.plus(self._through_prices(curves, share, clip))

    def is_whole(self, share: np.ndarray) -> bool:
        """Whether ``share`` is in proportion to the weights, so that prices cancel in its mean."""
        gaps = share / share.sum() - self.weights / self.weights.sum()
        return bool(np.abs(gaps).sum() < _ROUNDING)

    def worth(self, curves: BuyerCurves, clip: bool) -> np.ndarray:
        """Each household's value of her new level, before prices. It has the mean of `values`."""
        path = self.resident_path
        worth, _ = cleared(curves, path, clip)
        return np.bincount(path.household, np.asarray(path.of_household * worth), len(self.new))

    def _padded_values(self, curves: BuyerCurves, clip: bool) -> Array:
        key = (type(curves.demand), curves.theta.tobytes(), clip)
        if key not in self.resident_values:
            if len(self.resident_values) * len(self.new) > _REMEMBERED:
                self.resident_values.clear()
            arguments = (curves.demand, curves.theta, curves.buyers, self.resident_path)
            self.resident_values[key] = _home_values(*arguments, curves.direction(clip))
        return self.resident_values[key]

    def _through_prices(self, curves: BuyerCurves, share: np.ndarray, clip: bool) -> np.ndarray:
        """How each row's weight moves the prices, and so the mean over only some rows.

        That mean is the total's derivative along ``share``. Second derivatives are symmetric, so
        this is how each row's value moves along ``share``. Ranks jump, so it takes a wide step.
        """
        relative = np.divide(share, self.weights, out=np.zeros(len(share)), where=share > 0)
        step = _SHIFT / relative.max()
        key = share.tobytes()
        if key not in self.resident_shifts:
            self.resident_shifts.clear()
            shifted = (self.weights + sign * step * share for sign in (1, -1))
            paths = [Path.of(self.ranking, self.new[:, 0], weights) for weights in shifted]
            self.resident_shifts[key] = jax.device_put(paths)
        paths = self.resident_shifts[key]
        arguments = (curves.demand, curves.theta, curves.buyers)
        more, fewer = (
            np.asarray(_home_values(*arguments, path, curves.direction(clip))) for path in paths
        )
        return self.weights * (more - fewer)[: len(share)] / (2 * step)


def grouping_error(settlement: Settlement, curves: BuyerCurves, clip: bool) -> np.ndarray:
    """Return what the ends of the mean's interval gain, where homes are unlike their groups."""
    if not (isinstance(settlement, Moving) and settlement.gap):
        return np.zeros(2)
    both = (curves.values(settlement.new, clip), settlement.values(curves, clip))
    staying, moving = np.average(np.nan_to_num(both), axis=1, weights=settlement.weights)
    return np.array([min(staying - moving, 0), max(-settlement.gap, 0) * abs(moving)])


def cleared(curves: BuyerCurves, path: Path, clip: bool) -> tuple[Array, Array]:
    """Return each move's worth and its price, in money per year.

    The worth is the household's value of her new level, against her old one. The price is that at
    which the market for the level clears, up to a constant in each group.
    """
    return _along_path(curves.demand, curves.theta, curves.buyers, path, curves.direction(clip))


@compiled
def _along_path(
    demand: Demand, theta: Array, buyers: Buyers, path: Path, direction: Direction
) -> tuple[Array, Array]:
    """Each step in price lies midway between what the two households on it would pay for it."""
    movers = jax.tree.map(lambda values: take(values, path.household), buyers)
    below = jnp.where(path.first, path.level, jnp.roll(path.level, 1))
    above = jnp.where(jnp.roll(path.first, -1), path.level, jnp.roll(path.level, -1))
    worth, at_below, at_above = (
        buyer_values(demand, theta, movers, level, direction)
        for level in (path.level, below, above)
    )
    step = (worth - at_below + jnp.roll(at_above - worth, 1)) / 2
    return worth, jnp.cumsum(jnp.where(path.first | ~jnp.isfinite(step), 0, step))


@compiled
def _home_values(
    demand: Demand, theta: Array, buyers: Buyers, path: Path, direction: Direction
) -> Array:
    worth, price = _along_path(demand, theta, buyers, path, direction)
    paid = jnp.where(path.home == path.household, 0, price)  # or it would leave a rounding error
    size = len(buyers.z)
    residents = group_totals(path.of_household * (worth - paid), path.household, size)
    return residents + group_totals(path.of_home * paid, path.home, size)


@compiled_for("whole")
def _derivatives(
    demand: Demand,
    theta: Array,
    buyers: Buyers,
    path: Path,
    share: Array,
    direction: Direction,
    whole: bool,
) -> tuple[Array, Array]:
    """Of the mean, in ``theta`` and each P′. Over a ``whole`` market, prices cancel."""

    def mean(theta: Array, gradient: Array) -> Array:
        priced = buyers._replace(gradient=gradient)
        if not whole:
            return share @ _home_values(demand, theta, priced, path, direction)
        worth, _ = _along_path(demand, theta, priced, path, direction)
        return (take(share, path.household) * path.of_household) @ worth

    return jax.grad(mean, (0, 1))(theta, buyers.gradient)
