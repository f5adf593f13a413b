"""The first-difference local-linear gradient of Bishop and Timmins (2018, eq. 6), or a quadratic.

The change in a quadratic along a step is exactly its gradient at the midpoint times the step.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from hedojax.core.arrays import Array
from hedojax.core.kernel import Grid, Interpolant, node_inverse

# Each term of the local polynomial, as it appears in a price change: a sum of parts, each being a
# step (0 in the amenity, 1 in time) times powers of the midpoint's distance in amenity and in time.
_Term = list[tuple[int, int, int]]
_LINEAR = ([(0, 0, 0)], [(1, 0, 0)])
_QUADRATIC = (*_LINEAR, [(0, 1, 0)], [(1, 0, 1)], [(0, 0, 1), (1, 1, 0)])
_TERMS: dict[int, tuple[_Term, ...]] = {1: _LINEAR, 2: _QUADRATIC}
_ACROSS_A_CELL = 100.0  # how far the kernel can fall there, where it is near to rounding error


class Pairs(eqx.Module):
    """Consecutive sales of a house. Points are (amenity, time), in standard deviations."""

    midpoint: Float[Array, "n 2"]
    step: Float[Array, "n 2"]
    price_change: Float[Array, " n"]

    def closeness(self, bandwidth: Float[Array, " 2"]) -> Float[Array, " n"]:
        """The kernels at a pair's two sales multiply into this, times a kernel at its midpoint."""
        return jnp.exp(-((self.step / bandwidth[None]) ** 2).sum(axis=1) / 4)


class RepeatSales(eqx.Module):
    """Functions of the point.

    Attributes:
        slopes: the coefficients of `regressors`. The first two are the gradient.
        bread: the first two rows of their inverse cross-products.
        mass: Σ weight · kernels.
    """

    slopes: Interpolant
    bread: Interpolant
    mass: Interpolant
    determined: Bool[Array, " cells"]


def midpoint_bandwidth(bandwidth: Array) -> Array:
    return bandwidth / math.sqrt(2)


def regressors(
    step: Float[Array, "n 2"], distance: Float[Array, "n 2"], degree: int
) -> list[Float[Array, " n"]]:
    """Each pair's, given its midpoint's distance from the point. XLA fuses a list of them best."""
    u, v = distance.T

    def column(term: _Term) -> Array:
        return functools.reduce(jnp.add, [step[:, a] * u**i * v**j for a, i, j in term])

    return [column(term) for term in _TERMS[degree]]


def local_fit(
    pairs: Pairs, weights: Array, bandwidth: Array, point: Float[Array, " 2"], degree: int = 1
) -> tuple[Float[Array, " terms"], Float[Array, "terms terms"], Bool[Array, ""]]:
    """`repeat_sales` at one point, by a pass over the pairs: slopes, bread, and if determined."""
    apart = pairs.midpoint - point[None]
    close = weights * pairs.closeness(bandwidth)
    u, v = apart.T / midpoint_bandwidth(bandwidth)[:, None]
    kernel = close * jnp.exp(-(u * u + v * v) / 2)
    x = regressors(pairs.step, apart, degree)
    gram = jnp.array([[(kernel * left * right).sum() for right in x] for left in x])
    outcome = jnp.array([(kernel * left * pairs.price_change).sum() for left in x])
    # A grid asks that a whole cell be determined, and its far side has much less weight.
    total = _ACROSS_A_CELL * close @ (pairs.step**2).sum(axis=1)
    bread, determined = node_inverse(gram[None, None], total)
    return bread[0, 0] @ outcome, bread[0, 0], determined[0]


def repeat_sales(
    pairs: Pairs, weights: Array, bandwidth: Array, grid: Grid, degree: int = 1
) -> RepeatSales:
    """Regress price changes on those of a polynomial, around every point of ``grid``."""
    products = _products(pairs, weights, bandwidth)
    moments = grid.moments(pairs.midpoint, products)
    order = 2 * (degree - 1)
    sums = grid.gaussian(midpoint_bandwidth(bandwidth), order)(moments)
    of_z, of_t = jnp.vander(grid.width, order + 1, increasing=True)  # the sums count in cells
    sums = sums * jnp.outer(of_z, of_t)[None, None, :, :, None]
    return _solved(sums, products[:, 0].sum() + products[:, 2].sum(), grid, degree)


class Periods(NamedTuple):
    """The distinct times of some points, and each point's position among them."""

    times: Float[Array, " periods"]
    of_point: Int[Array, " n"]


def along_lines(
    pairs: Pairs,
    weights: Array,
    bandwidth: Array,
    grid: Grid,
    times: Float[Array, " lines"],
    periods: Periods | None,
    degree: int = 1,
) -> RepeatSales:
    """`repeat_sales` at some ``times`` alone, on a ``grid`` in the amenity, with an axis of lines.

    Each line takes a pass over the pairs. Given their midpoints' ``periods``, one serves all.
    """
    products = _products(pairs, weights, bandwidth)
    z, time = pairs.midpoint[:, :1], pairs.midpoint[:, 1]
    h = midpoint_bandwidth(bandwidth)
    order = 2 * (degree - 1)
    if periods is not None:
        by_period = grid.moments(z, products, periods.of_point, len(periods.times))
        by_period = by_period.reshape(len(periods.times), -1, *by_period.shape[1:])

    def kernels(apart: Array) -> Array:
        return jnp.exp(-((apart / h[1]) ** 2) / 2)[:, None] * jnp.vander(apart, order + 1, True)

    def line(at: Array) -> RepeatSales:
        if periods is None:
            values = kernels(time - at)[:, :, None] * products[:, None]
            moments = grid.moments(z, values.reshape(len(z), -1))
        else:
            moments = jnp.einsum("pj,psqc->sqjc", kernels(periods.times - at), by_period)
        sums = grid.gaussian(h[:1], order)(moments.reshape(*moments.shape[:2], -1))
        sums = sums.reshape(*sums.shape[:3], order + 1, -1)
        sums = sums * jnp.vander(grid.width, order + 1, True)[0][None, None, :, None, None]
        total = _ACROSS_A_CELL * (products[:, 0].sum() + products[:, 2].sum())
        return _solved(sums, total, grid, degree)

    return jax.lax.map(line, times)


def _products(pairs: Pairs, weights: Array, bandwidth: Array) -> Float[Array, "n 6"]:
    """Of each pair's steps and price change, and then one; times its weight and closeness."""
    dz, dt = pairs.step.T
    dp = pairs.price_change
    products = jnp.stack([dz * dz, dz * dt, dt * dt, dz * dp, dt * dp, jnp.ones_like(dp)], axis=1)
    return products * (weights * pairs.closeness(bandwidth))[:, None]


def _solved(sums: Array, total: Array, grid: Grid, degree: int) -> RepeatSales:
    """From the nodes' kernel sums of the `_products`, by powers of distance in amenity and time."""

    def cross_product(left: _Term, right: _Term) -> Array:
        parts = [sums[:, :, i + k, j + m, a + b] for a, i, j in left for b, k, m in right]
        return functools.reduce(jnp.add, parts)

    terms = _TERMS[degree]
    with_price = [(3, 0, 0)]  # its products with the two steps are the fourth and fifth sums
    rows = [jnp.stack([cross_product(left, right) for right in terms], axis=-1) for left in terms]
    outcome = jnp.stack([cross_product(term, with_price) for term in terms], axis=-1)
    bread, determined = node_inverse(jnp.stack(rows, axis=-1), total)
    slopes = (bread * outcome[..., None, :]).sum(axis=-1)
    mass = grid.interpolate(sums[:, :, 0, 0, 5])
    return RepeatSales(
        grid.interpolate(slopes), grid.interpolate(bread[:, :, :2]), mass, determined
    )
