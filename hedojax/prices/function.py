"""A market's fitted price function, and the implicit prices that it gives."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hedojax.core import FixedEffects
from hedojax.core.sums import CHUNK, across, total
from hedojax.data.padding import pad, padded_size

# One house's amenities and other inputs → the outcome's level and its slope in each amenity.
Shape = Callable[[Array, Array], tuple[Array, Array]]


class PriceFunction(eqx.Module):
    """outcome = shape(z, inputs) + controls′coef + effects, the outcome being price or its log."""

    shape: Shape
    coef: Float[Array, " k"]
    effects: Float[Array, " levels"]
    typical_rest: Float[Array, ""]  # the market's mean of outcome − shape
    typical_inputs: Float[Array, " a"]
    mean_price: Float[Array, ""]

    @classmethod
    def summarising(
        cls,
        shape: Shape,
        coef: Array,
        effects: Array,
        *,
        outcome: Float[Array, " n"],
        shape_values: Float[Array, " n"],
        inputs: Float[Array, "a n"],
        weights: Float[Array, " n"],
        log: bool,
    ) -> "PriceFunction":
        """Add the market's weighted averages to a fit."""
        share = weights / across(weights.sum())
        price = jnp.exp(outcome) if log else outcome
        means = (total(values, share) for values in (outcome - shape_values, inputs, price))
        return cls(shape, coef, effects, *means)


class Houses(eqx.Module):
    """Rows to price. ``at`` names the price that turns a log slope into money, if any."""

    z: Float[Array, "K n"]
    inputs: Float[Array, "a n"]
    # The controls if at="fitted"; if "observed", the log price and the amenities that it paid for.
    others: Float[Array, "k n"]
    effects: FixedEffects | None
    annualize: Float[Array, ""]
    at: str | None = eqx.field(static=True)

    def derivatives(self, function: PriceFunction) -> tuple[Array, Array]:
        def one_house(z: Array, inputs: Array, offset: Array) -> tuple[Array, Array]:
            if self.at == "typical":
                inputs = function.typical_inputs

            def gradient(z: Array) -> tuple[Array, Array]:
                level, slope = function.shape(z, inputs)
                value = self.annualize * slope * (jnp.exp(level + offset) if self.at else 1)
                return value, value

            curvature, value = jax.jacfwd(gradient, has_aux=True)(z)
            return value, curvature

        offset = jnp.broadcast_to(self._offset(function), self.z.shape[1:])
        rows = (self.z.T, self.inputs.T, offset)
        return jax.lax.map(lambda row: one_house(*row), rows, batch_size=CHUNK)

    def _offset(self, function: PriceFunction) -> Array:
        """Each log price less the amenity's part of it."""
        if self.at == "fitted":
            effects = 0 if self.effects is None else self.effects.spread(function.effects)
            return function.coef @ self.others + effects
        level = jax.vmap(lambda z, inputs: function.shape(z, inputs)[0], in_axes=1)
        if self.at == "observed":
            return self.others[0] - level(self.others[1:], self.inputs)
        if self.at == "mean":
            return jnp.log(function.mean_price) - level(self.z, self.inputs)
        return function.typical_rest


def typical_houses(
    z: np.ndarray, function: PriceFunction, annualize: float, at: str | None
) -> Houses:
    """The market's typical house at each column of ``z``, padded."""
    z = pad(z.T, padded_size(z.shape[1])).T
    inputs = np.repeat(function.typical_inputs[:, None], z.shape[1], axis=1)
    return Houses(z, inputs, z[:0], None, np.float64(annualize), at)


@jax.jit
def log_price(houses: Houses, function: PriceFunction) -> Float[Array, " n"]:
    """The log of the price that turns each house's slope into money."""

    def level(z: Array, inputs: Array) -> Array:
        return function.shape(z, function.typical_inputs if houses.at == "typical" else inputs)[0]

    return jax.vmap(level, in_axes=1)(houses.z, houses.inputs) + houses._offset(function)


@jax.jit
def typical_price(function: PriceFunction, z: Float[Array, "K n"]) -> Float[Array, " n"]:
    """The outcome, price or log price, of the market's typical house at each ``z``."""
    level = jax.vmap(lambda z: function.shape(z, function.typical_inputs)[0], in_axes=1)(z)
    return level + function.typical_rest
