"""Every buyer's MWTP curve, and the areas under those curves."""

import abc
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.analysis.statistic import Mean, Statistic
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.sums import each_row, take
from hedojax.core.welfare import limit_of_mwtp
from hedojax.data.padding import pad
from hedojax.inference.regression import Pool
from hedojax.runtime.compiling import compiled

STEEP = 1e120  # stands in for an infinite slope, so that signs and limits come out right

# For each amenity, 1 for a good and −1 for a bad, as `core.linear_welfare` has it. None lets MWTP
# run on through zero.
Direction: TypeAlias = Array | None


def direction_of(mean_gradient: Array) -> Array:
    """Return each amenity's `Direction`, from the buyers' mean or total P′."""
    return 1.0 - 2.0 * (mean_gradient < 0)


def as_limit(values: np.ndarray | float) -> np.ndarray:
    """``values``, with infinities for those that grew with a `STEEP` slope."""
    return np.where(np.abs(values) > STEEP**0.7, np.copysign(np.inf, values), values)


class Demand(eqx.Module):
    """One buyer's MWTP under parameters ``theta``, in money per year. Pure JAX.

    Attributes:
        undefined: why a change may have no value, and what to do about it.
    """

    undefined: ClassVar[str] = "the curve is not defined all the way there. Value a smaller change"

    @abc.abstractmethod
    def mwtp(self, theta: Array, buyer: Buyers, z: Array) -> Array:
        """Her MWTP at level ``z``, with her taste unchanged."""

    @abc.abstractmethod
    def value(self, theta: Array, buyer: Buyers, new: Array, direction: Direction) -> Array:
        """Area under her MWTP curve from her own level to ``new``; NaN where there is none."""


@dataclass(frozen=True)
class BuyerCurves:
    """The curves of n buyers. Arguments and results have n rows; ``new`` is (n × amenities).

    Attributes:
        theta: one vector for everybody, or a row for each buyer, padded like ``buyers``.
        weights: n of them, with zero for a buyer whose curve is not to be used.
        estimated_direction: that of the whole sample, if these buyers are not it.
    """

    demand: Demand
    theta: np.ndarray
    buyers: Buyers
    weights: np.ndarray
    estimated_direction: Direction = None

    def direction(self, clip: bool = True) -> Direction:
        """Return whether each amenity is a good or a bad; None unless MWTP is to ``clip``."""
        if not clip:
            return None
        if self.estimated_direction is not None:
            return self.estimated_direction
        return direction_of(self.weights @ np.nan_to_num(self.gradients))

    @property
    def individual(self) -> bool:
        """Whether each buyer has her own parameters."""
        return self.theta.ndim == 2

    @property
    def levels(self) -> np.ndarray:
        """Each buyer's own level (n × amenities)."""
        n = len(self.weights)
        return np.asarray(self.buyers.z)[:n].reshape(n, -1)

    @property
    def gradients(self) -> np.ndarray:
        """Each buyer's P′ at her own level (n × amenities)."""
        return np.asarray(self.buyers.gradient)[: len(self.weights)].reshape(len(self.weights), -1)

    def after(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """`levels` after a change from ``old`` to ``new``.

        They differ from ``new`` where Hansen's method has moved a purchase away from ``old``.
        """
        return np.where(new == old, self.levels, new + (self.levels - old))

    def values(self, new: np.ndarray, clip: bool) -> np.ndarray:
        """Each buyer's value of moving to ``new``."""
        each = _values(
            self.demand, self.theta, self.buyers, self._padded(new), self.direction(clip)
        )
        return np.asarray(each)[: len(new)]

    def mean_value(
        self, new: np.ndarray, share: np.ndarray, clip: bool, pool: Pool = np.asarray
    ) -> Mean:
        """The mean of `values` under the weights ``share``. ``pool`` is as in `Mean.of`."""
        padded = jax.device_put(pad(share, len(self.buyers.z), 0))
        each, in_theta, in_gradient = _mean_value(
            self.demand, self.theta, self.buyers, self._padded(new), padded, self.direction(clip)
        )
        in_theta = np.asarray(in_theta)
        if self.individual:  # a buyer with no share may have no curve either
            in_theta = np.where(share[:, None] > 0, in_theta[: len(new)], 0)
        return Mean.of(each, padded, Statistic(in_theta, in_gradient=in_gradient), pool)

    def of_buyer(self, j: int, i: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Buyer j's MWTP for amenity i as it runs along ``x``, and its derivatives in ``theta``."""
        buyer = jax.tree.map(lambda a: np.asarray(a)[j], self.buyers)
        theta = self.theta[j] if self.individual else self.theta
        levels = np.tile(buyer.z, (len(x), 1))
        levels[:, i] = x
        found = _along(self.demand, theta, buyer, levels.reshape(len(x), *buyer.z.shape))
        mwtp, moves = map(np.asarray, found)
        return mwtp.reshape(levels.shape)[:, i], moves.reshape(*levels.shape, -1)[:, i]

    def of_each(self, buyers: np.ndarray, levels: np.ndarray, clip: bool) -> np.ndarray:
        """The MWTP of each of these ``buyers``, by position, at her entry of ``levels``."""
        curves = (self.demand, self.theta, self.buyers)
        return np.asarray(_each_at(*curves, buyers, levels, self.direction(clip)))

    def of_everybody(self, x: np.ndarray) -> np.ndarray:
        """Individual curves for one amenity, at each level in ``x`` (levels × n)."""
        mwtp = _all_along(self.demand, self.theta, self.buyers, x)
        return np.asarray(mwtp)[:, : len(self.weights)]

    def _padded(self, new: np.ndarray) -> np.ndarray:
        return pad(new, len(self.buyers.z)).reshape(self.buyers.z.shape)


def buyer_values(
    demand: Demand, theta: Array, buyers: Buyers, new: Array, direction: Direction
) -> Float[Array, " n"]:
    """Each buyer's value of moving to ``new``, which is shaped like her z. Pure JAX."""
    direction = None if direction is None else direction.reshape(new.shape[1:])

    def one_buyer(row: tuple[Array | None, Buyers, Array]) -> Array:
        own, buyer, level = row
        return demand.value(theta if own is None else own, buyer, level, direction)

    rows = (theta if theta.ndim == 2 else None, buyers, new)
    return each_row(jax.checkpoint(one_buyer), rows)


_values = compiled(buyer_values)


@compiled
def _mean_value(
    demand: Demand, theta: Array, buyers: Buyers, new: Array, share: Array, direction: Direction
) -> tuple[Array, Array, Array]:
    def values(theta: Array, gradient: Array) -> Array:
        return buyer_values(demand, theta, buyers._replace(gradient=gradient), new, direction)

    each, pullback = jax.vjp(values, theta, buyers.gradient)
    in_theta, in_gradient = pullback(share)
    return each, in_theta, in_gradient


@compiled
def _along(demand: Demand, theta: Array, buyer: Buyers, levels: Array) -> tuple[Array, Array]:
    along = jax.vmap(demand.mwtp, in_axes=(None, None, 0))
    return along(theta, buyer, levels), jax.jacfwd(along)(theta, buyer, levels)


@compiled
def _each_at(
    demand: Demand,
    theta: Array,
    buyers: Buyers,
    positions: Array,
    levels: Array,
    direction: Direction,
) -> Array:
    chosen = jax.tree.map(lambda values: take(values, positions), buyers)
    mwtp = jax.vmap(demand.mwtp, in_axes=(None, 0, 0))(theta, chosen, levels)
    if direction is None:
        return mwtp
    limit = limit_of_mwtp(chosen.gradient, direction)
    return jnp.where((direction * (mwtp - limit) < 0) | (chosen.gradient == 0), limit, mwtp)


@compiled
def _all_along(demand: Demand, theta: Array, buyers: Buyers, levels: Array) -> Array:
    everybody = jax.vmap(demand.mwtp, in_axes=(0, 0, None))
    return jax.lax.map(lambda z: everybody(theta, buyers, z), levels)
