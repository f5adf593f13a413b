"""The first-difference local-linear gradient of Bishop and Timmins (2018, eq. 6)."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from hedojax.core.arrays import Array
from hedojax.core.kernel import Grid, Interpolant, node_inverse


class Pairs(eqx.Module):
    """Consecutive sales of a house. Points are (amenity, time), in standard deviations."""

    midpoint: Float[Array, "n 2"]
    step: Float[Array, "n 2"]
    price_change: Float[Array, " n"]

    def closeness(self, bandwidth: Float[Array, " 2"]) -> Float[Array, " n"]:
        """The kernels at a pair's two sales multiply into this, times a kernel at its midpoint."""
        return jnp.exp(-((self.step / bandwidth[None]) ** 2).sum(axis=1) / 4)


class RepeatSales(eqx.Module):
    """Functions of the point: both slopes, the inverse cross-products, and Σ weight · kernels."""

    slopes: Interpolant
    bread: Interpolant
    mass: Interpolant
    determined: Bool[Array, " cells"]


def midpoint_bandwidth(bandwidth: Array) -> Array:
    return bandwidth / math.sqrt(2)


def repeat_sales(pairs: Pairs, weights: Array, bandwidth: Array, grid: Grid) -> RepeatSales:
    """Regress price changes on changes in amenity and time, around every point of ``grid``."""
    dz, dt = pairs.step.T
    dp = pairs.price_change
    products = jnp.stack([dz * dz, dz * dt, dt * dt, dz * dp, dt * dp, jnp.ones_like(dp)], axis=1)
    products = products * (weights * pairs.closeness(bandwidth))[:, None]
    moments = grid.moments(pairs.midpoint, products)
    sums = grid.gaussian(midpoint_bandwidth(bandwidth), 0)(moments)[:, :, 0, 0]
    gram = jnp.stack([sums[..., 0:2], sums[..., 1:3]], axis=-1)
    bread, determined = node_inverse(gram, products[:, 0].sum() + products[:, 2].sum())
    slopes = (bread * sums[..., None, 3:5]).sum(axis=-1)
    mass = grid.interpolate(sums[..., 5])
    return RepeatSales(grid.interpolate(slopes), grid.interpolate(bread), mass, determined)
