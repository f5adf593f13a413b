"""The gradient over amenity and time at one pair of bandwidths, and its errors."""

import math
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core.arrays import Array
from hedojax.core.kernel import Grid, Interpolant
from hedojax.core.repeat_sales import (
    Pairs,
    RepeatSales,
    midpoint_bandwidth,
    regressors,
    repeat_sales,
)
from hedojax.core.sums import at_once
from hedojax.data.padding import pad, padded_size
from hedojax.inference.dependence import Dependence
from hedojax.inference.regression import Counts
from hedojax.inference.scores import Scores
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.prices.kernel.bandwidth import MAX_CELLS, cells_for
from hedojax.prices.kernel.lattice import lattice_axis, lattice_errors
from hedojax.prices.kernel.support import Support, covering_grid, interpolated
from hedojax.prices.market import Derivatives, MarketFit, PricedMarket
from hedojax.prices.repeat_sales.pairs import ENOUGH_PAIRS, Pairing
from hedojax.runtime.placement import on_host

_NODES = 16  # their number is padded to a multiple of this


class DatedHouses(eqx.Module):
    """Rows to price. ``unit`` is the amenity's standard deviation."""

    z: Float[Array, "1 n"]
    time: Float[Array, " n"]  # in standard deviations
    unit: Float[Array, ""]
    annualize: Float[Array, ""]

    @classmethod
    def of(cls, points: np.ndarray, sd: np.ndarray, annualize: float) -> "DatedHouses":
        """From ``points``: an amenity level and a time each, in the table's units."""
        z, time = pad(points, padded_size(len(points))).T.copy()
        return cls(z[None], time / sd[1], np.asarray(sd[0]), np.asarray(annualize))


class Surface(eqx.Module):
    """The price's slope in the amenity, over amenity and time, all in standard deviations."""

    slope: Interpolant

    def derivatives(self, houses: DatedHouses) -> Derivatives:
        def one_house(row: tuple[Array, Array]) -> Derivatives:
            z, time = row

            def gradient(z: Array) -> Array:
                slope = self.slope(jnp.append(z / houses.unit, time))
                return houses.annualize * slope[None] / houses.unit

            value, change = jax.jvp(gradient, (z,), (jnp.ones_like(z),))
            return Derivatives(value, change[None])

        return jax.lax.map(
            jax.checkpoint(one_house), (houses.z.T, houses.time), batch_size=at_once(512)
        )

    def numbers(self) -> dict[str, Array]:
        return {"slope": self.slope.coef}


class PairedSales(eqx.Module):
    """All the pairs, which form one market."""

    pairs: Pairs
    bandwidth: Float[Array, " 2"]
    grid: Grid
    degree: int = eqx.field(static=True)

    @classmethod
    def of(cls, pairing: Pairing, bandwidth: tuple[float, float], degree: int) -> "PairedSales":
        both = np.array(bandwidth, float)
        low, high = pairing.ends
        at_midpoint = np.asarray(midpoint_bandwidth(both))
        grid = covering_grid(low, high, at_midpoint, grid_cells(pairing, bandwidth, degree))
        return cls(pairing.pairs, both, grid, degree)

    def fit(self, weights: Array) -> tuple[Surface, Array]:
        return self.solve(weights)[0], jnp.array(True)

    @jax.jit
    def solve(self, weights: Array) -> tuple[Surface, RepeatSales]:
        """The gradient, and the solution behind it."""
        solution = repeat_sales(self.pairs, weights, self.bandwidth, self.grid, self.degree)
        return Surface(Interpolant(self.grid, solution.slopes.coef[..., 0])), solution


@dataclass(frozen=True)
class PairedFit(MarketFit[DatedHouses]):
    """The local regressions at one pair of bandwidths, and where the sales support them."""

    sales: PairedSales
    solution: RepeatSales
    support: Support

    @classmethod
    def of(
        cls, pairing: Pairing, dependence: Dependence, bandwidth: tuple[float, float], degree: int
    ) -> "PairedFit":
        """Fit the pairs, among which ``dependence`` holds."""
        sales = PairedSales.of(pairing, bandwidth, degree)
        function, solution = on_host(sales.solve(pairing.weights))
        end = pairing.ends.sum(axis=0) - np.asarray(sales.grid.origin)
        support = Support(solution.mass, solution.determined, end, ENOUGH_PAIRS)
        return cls(sales, pairing.weights, pairing.rows, dependence, function, solution, support)

    def gradient_errors(
        self, priced: PricedMarket[DatedHouses], gradient: np.ndarray, pairs: RowPairs
    ) -> GradientErrors:
        """The sandwich of the local regressions."""
        houses = priced.houses
        n = len(priced.rows)
        points = np.column_stack([houses.z[0, :n] / houses.unit, houses.time[:n]])
        bandwidth = np.asarray(midpoint_bandwidth(self.sales.bandwidth))
        levels, times = map(lattice_axis, self.support.low, self.support.high, bandwidth)
        times = min(times, np.unique(points[:, 1]), key=len)  # whole years need no interpolation
        terms = self.solution.slopes.coef.shape[-1]
        factor = Counts.of(self.dependence, None, range(len(self.rows))).factor(terms)

        def influence(nodes: np.ndarray) -> np.ndarray:
            padded = pad(nodes, _NODES * math.ceil(len(nodes) / _NODES))
            slopes = interpolated(self.solution.slopes, padded)
            bread = interpolated(self.solution.bread, padded)
            each = np.asarray(_slope_influence(self.sales, padded, slopes, bread))
            return each[: len(self.rows), : len(nodes)]

        def meat(scores: np.ndarray) -> np.ndarray:
            return factor * self.dependence.meat(Scores.dense(scores))

        errors = lattice_errors(points, pairs, [levels, times], influence, meat, len(self.rows))
        return replace(
            errors, covariance=errors.covariance * float(houses.annualize / houses.unit) ** 2
        )


def grid_cells(pairing: Pairing, bandwidth: tuple[float, float], degree: int) -> tuple[int, ...]:
    """The size of the grid for a fit, unless it would be too large."""
    at_midpoint = np.asarray(midpoint_bandwidth(np.array(bandwidth, float)))
    most = MAX_CELLS // degree**2  # a quadratic takes several times the memory in each
    return cells_for(pairing.extents, at_midpoint, most)


@jax.jit
def _slope_influence(sales: PairedSales, nodes: Array, slopes: Array, bread: Array) -> Array:
    """Each pair's influence (pairs × nodes) on the amenity's slope, given the fit at the nodes."""
    h = midpoint_bandwidth(sales.bandwidth)

    def of_pair(row: tuple[Pairs, Array]) -> Array:
        pair, closeness = row
        apart = pair.midpoint[None] - nodes
        u, v = apart.T / h[:, None]
        kernel = closeness * jnp.exp(-(u * u + v * v) / 2)
        x = regressors(pair.step[None], apart, sales.degree)
        fitted = sum(term * slope for term, slope in zip(x, slopes.T, strict=True))
        pull = sum(term * entry for term, entry in zip(x, bread[:, 0].T, strict=True))
        return kernel * pull * (pair.price_change - fitted)

    return jax.vmap(of_pair)((sales.pairs, sales.pairs.closeness(sales.bandwidth)))
