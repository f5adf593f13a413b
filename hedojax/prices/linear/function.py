"""The price function of a formula, and the houses that it prices."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.box_cox import box_cox, log_price_of
from hedojax.core.sums import across, divide, each_row, group_totals, take, total
from hedojax.data.padding import pad, padded_size
from hedojax.prices.interface import OWN_PRICE
from hedojax.prices.market import Derivatives
from hedojax.runtime.compiling import compiled

_MISTYPED_LOG = 1.6  # five times the fitted price; a zero too many makes it about ten
_MISTYPED_SCATTERS = 6  # mean absolute residuals, or nearly five standard deviations if normal
_DECISIVE = 0.01  # what one sale adds to the smearing factor


class Shape(Protocol):
    """The amenities' part of the outcome."""

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        """Its level for one house, and its slope in each amenity."""

    def numbers(self) -> dict[str, Array]:
        """As for a `PriceFunction`."""


class Houses(eqx.Module):
    """Rows to price.

    Attributes:
        inputs: what the amenity's terms need besides ``z``.
        others: the controls if ``at`` is "fitted"; if it is "observed", the log price and then the
            amenities that it paid for.
        at: the price that turns the slope of a log price into money; None for a price in levels.
        log_size: if ``at`` is "fitted" and the left side is per unit of size.
        market: each house's, if the regression pools several.
    """

    z: Float[Array, "K n"]
    inputs: Float[Array, "a n"]
    others: Float[Array, "k n"]
    effects: FixedEffects | None
    annualize: Float[Array, ""]
    at: str | None = eqx.field(static=True)
    log_size: Float[Array, " n"] | None = None
    market: Int[Array, " n"] | None = None


def priced_at(at: str, log_price: bool) -> str | None:
    """Return `Houses.at` for the user's ``at``. The price function carries any smearing factor."""
    if not log_price:
        return None
    return "fitted" if at == "smeared" else at


class PooledMarkets(eqx.Module):
    """Each sale's market, among the ``count`` that share a regression."""

    codes: Int[Array, " n"]
    count: int = eqx.field(static=True)


def is_mistyped(residual: Array, scatter: Array, share: Array) -> Array:
    """Return a mask of the log prices that must not decide their market's smearing factor.

    Such a price is far above its fit, and by the market's mean absolute residual, ``scatter``, too.
    With its ``share`` of the weight, it would move the factor by itself. Clean prices have none.
    """
    far = (residual > _MISTYPED_LOG) & (residual > _MISTYPED_SCATTERS * scatter)
    return far & (share * np.e**residual > _DECISIVE)


class Typical(NamedTuple):
    """Weighted means over each market's sales: of outcome − shape, the inputs, and the price.

    ``smearing`` is Duan's factor, the mean of exp(residual) over the prices that are not mistyped,
    if fitted prices are to have it.
    """

    rest: Float[Array, " markets"]
    inputs: Float[Array, "markets a"]
    price: Float[Array, " markets"]
    smearing: Float[Array, " markets"] | None = None

    @classmethod
    def of(
        cls,
        rest: Float[Array, " n"],
        inputs: Float[Array, "a n"],
        price: Float[Array, " n"],
        weights: Float[Array, " n"],
        markets: PooledMarkets | None = None,
        residual: Float[Array, " n"] | None = None,
    ) -> "Typical":
        """From each sale's own values. A ``residual`` asks for the smearing."""
        if markets is None:
            mass = across(weights.sum())[None]
        else:
            mass = across(group_totals(weights, markets.codes, markets.count))

        def mean(values: Array) -> Array:
            if markets is None:
                return total(values, weights)[None] / mass[0]
            share = divide(weights, take(mass, markets.codes))
            return across(group_totals((values * share).T, markets.codes, markets.count))

        typical = cls(mean(rest), mean(inputs), mean(price))
        if residual is None:
            return typical
        residual = jnp.where(weights > 0, residual, 0)
        market = 0 if markets is None else markets.codes
        scatter = mean(jnp.abs(residual))[market]
        sound = 1.0 - is_mistyped(residual, scatter, divide(weights, mass[market])).astype(
            mass.dtype
        )
        return typical._replace(smearing=mean(sound * jnp.exp(residual)) / mean(sound))

    def for_each(self, houses: Houses) -> "Typical":
        """Each house's market's means, with a row a house."""
        market = jnp.zeros(houses.z.shape[1], int) if houses.market is None else houses.market
        return jax.tree.map(lambda values: take(values, market), self)


class HedonicFunction(eqx.Module):
    """outcome = shape(z, inputs) + controls′coef + effects.

    The outcome is the price, its log, or with a ``power`` its `box_cox` transform about ``centre``.
    """

    shape: Shape
    coef: Float[Array, " k"]
    effects: Float[Array, " levels"]
    typical: Typical
    power: Float[Array, ""] | None = None
    centre: Float[Array, ""] | None = None

    @property
    def shift(self) -> float:
        """What turns the outcome, or its constant, into the formula's left side."""
        return 0.0 if self.centre is None else float(box_cox(self.centre, self.power))

    def outcome_at(self, log_price: Array) -> Array:
        """The outcome of a house with that log price."""
        return box_cox(log_price, self.power, self.centre)

    def log_price_at(self, outcome: Array) -> Array:
        """The reverse of `outcome_at`."""
        return log_price_of(outcome, self.power, self.centre)

    def derivatives(self, houses: Houses) -> Derivatives:
        """P′ and P″, in money per year."""

        def one_house(row: tuple[Array, Array, Array]) -> Derivatives:
            z, inputs, offset = row

            def gradient(z: Array) -> tuple[Array, Array]:
                level, slope = self.shape(z, inputs)
                value = (
                    houses.annualize * slope * (self._stretch(level + offset) if houses.at else 1)
                )
                return value, value

            curvature, value = jax.jacfwd(gradient, has_aux=True)(z)
            return Derivatives(value, curvature)

        offset = self._offset(houses)
        rows = (houses.z.T, self.inputs(houses).T, offset)
        found = each_row(one_house, rows)
        return (
            found._replace(rest=self.rest_of_house(houses, offset))
            if houses.at in OWN_PRICE
            else found
        )

    def numbers(self) -> dict[str, Array]:
        numbers = {
            "controls": self.coef,
            "effects": self.effects,
            **self.shape.numbers(),
            "typical rest": self.typical.rest,
            "typical inputs": self.typical.inputs,
            "typical price": self.typical.price,
            "smearing": self.typical.smearing,
            "power": self.power,
            "centre": self.centre,
        }
        return {name: values for name, values in numbers.items() if values is not None}

    def price_change(self, houses: Houses, new: Float[Array, "K n"]) -> Float[Array, " n"]:
        """The exact difference in each house's price at the ``new`` levels, in money per year."""
        inputs = self.inputs(houses)
        before = self._levels(houses.z, inputs)
        after = self._levels(new, inputs)
        stays = (new == houses.z).all(axis=0)  # and is worth zero, not a rounding error
        if houses.at is None:
            return houses.annualize * jnp.where(stays, 0, after - before)
        offset = self._offset(houses)
        before, after = (self.log_price_at(level + offset) for level in (before, after))
        return houses.annualize * jnp.exp(before) * jnp.expm1(jnp.where(stays, 0, after - before))

    def unsmeared(self) -> "HedonicFunction":
        """The same, with the regression's own fitted values."""
        return replace(self, typical=self.typical._replace(smearing=None))

    def inputs(self, houses: Houses) -> Float[Array, "a n"]:
        """The houses' own, or their markets' typical ones."""
        return self.typical.for_each(houses).inputs.T if houses.at == "typical" else houses.inputs

    @compiled
    def outcome(self, houses: Houses) -> Float[Array, " n"]:
        """The outcome, for a whole house, that turns each slope into money."""
        return self._levels(houses.z, self.inputs(houses)) + self._offset(houses)

    @compiled
    def typical_outcome(self, z: Float[Array, "K n"]) -> Float[Array, " n"]:
        """The outcome of the only market's typical house at each ``z``."""
        level = jax.vmap(lambda z: self.shape(z, self.typical.inputs[0])[0], in_axes=1)(z)
        return level + self.typical.rest[0]

    def typical_houses(self, z: np.ndarray, annualize: float, at: str | None) -> Houses:
        """The only market's typical house at each column of ``z``, padded."""
        z = pad(z.T, padded_size(z.shape[1])).T
        inputs = np.repeat(self.typical.inputs.T, z.shape[1], axis=1)
        return Houses(z, inputs, z[:0], None, np.asarray(annualize), at)

    def _levels(self, z: Array, inputs: Array) -> Array:
        return jax.vmap(lambda z, inputs: self.shape(z, inputs)[0], in_axes=1)(z, inputs)

    def _stretch(self, outcome: Array) -> Array:
        """The price's derivative in the outcome."""
        log_price = self.log_price_at(outcome)
        return jnp.exp(log_price if self.power is None else (1 - self.power) * log_price)

    def _offset(self, houses: Houses) -> Array:
        """Each outcome less the amenity's part of it."""
        if houses.at == "fitted":
            effects = 0 if houses.effects is None else houses.effects.spread(self.effects)
            size = 0 if houses.log_size is None else houses.log_size
            offset = self.coef @ houses.others + effects + size
            smearing = self.typical.for_each(houses).smearing
            return offset if smearing is None else offset + jnp.log(smearing)
        if houses.at == "observed":
            paid = self.outcome_at(houses.others[0])
            return paid - self._levels(houses.others[1:], houses.inputs)
        typical = self.typical.for_each(houses)
        if houses.at == "mean":
            mean = self.outcome_at(jnp.log(typical.price))
            return mean - self._levels(houses.z, houses.inputs)
        return typical.rest

    def rest_of_house(self, houses: Houses, offset: Array) -> Array:
        """The log price at amenities that are the same for a whole market."""
        if self.power is None:
            return offset
        typical = self.typical.for_each(houses)
        common = self.outcome_at(jnp.log(typical.price)) - typical.rest
        return self.log_price_at(offset + common)
