"""The repeat-sales first stage: pairs of consecutive sales, fitted at any bandwidth."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hedojax.core.kernel import Grid, Interpolant
from hedojax.core.repeat_sales import Pairs, RepeatSales, midpoint_bandwidth, repeat_sales
from hedojax.data.labels import rows_by_code
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.prices.estimated import MarketFit, Piece, fit_market
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel.robinson import covering
from hedojax.prices.kernel.support import Support, evaluate

_ENOUGH_PAIRS = 6
_NARROWEST = 0.15  # a search's lower end; the grid grows with its inverse square
_TIME_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)


class PairedSales(eqx.Module):
    pairs: Pairs
    bandwidth: Float[Array, " 2"]
    grid: Grid

    def fit(self, weights: Array) -> tuple[Interpolant, RepeatSales]:
        fit = repeat_sales(self.pairs, weights, self.bandwidth, self.grid)
        return Interpolant(self.grid, fit.slopes.coef[..., 0]), fit


class DatedHouses(eqx.Module):
    """Rows to price. ``unit`` is the amenity's standard deviation."""

    z: Float[Array, "1 n"]
    time: Float[Array, " n"]  # in standard deviations
    unit: Float[Array, ""]
    annualize: Float[Array, ""]

    def derivatives(self, function: Interpolant) -> tuple[Array, Array]:
        def one_house(row: tuple[Array, Array]) -> tuple[Array, Array]:
            def gradient(z: Array) -> Array:
                return (
                    self.annualize * function(jnp.append(z / self.unit, row[1]))[None] / self.unit
                )

            value, change = jax.jvp(gradient, (row[0],), (jnp.ones_like(row[0]),))
            return value, change[None]

        return jax.lax.map(jax.checkpoint(one_house), (self.z.T, self.time), batch_size=512)


class Pairing:
    """Each house's consecutive sales. Constructing it drops the sales that are in no pair.

    Attributes:
        rows: each pair's later sale, as a position in the table.
        points: the paired sales' amenity and time, in the standard deviations ``sd``.
    """

    def __init__(self, sample: Sample, price: str, amenity: str, house: str, time: str) -> None:
        columns = np.column_stack(
            [sample.numeric(amenity), sample.times(time), sample.numeric(price)]
        )
        houses = sample.labels(house).codes
        if self._consecutive(sample, houses, columns)[0].size:
            self._drop_ties(sample, houses, columns, time)
        earlier, self.rows = self._consecutive(sample, houses, columns)
        if len(self.rows) < _ENOUGH_PAIRS:
            raise DataError(
                f"There are {len(self.rows) or 'no'} repeat sales: too few values of {house!r} "
                f"occur at more than one {time!r}. Check that it names the house and not the "
                "sale, or use fit_prices."
            )
        sample.warn_of_dropped()
        paired = np.zeros(len(sample), bool)
        paired[earlier] = paired[self.rows] = True
        sample.drop(~paired, "a house that sold only once")
        if not (columns[self.rows, 0] != columns[earlier, 0]).any():
            raise DataError(
                f"The amenity {amenity!r} never changes between a house's sales, so house effects "
                "absorb it. Use a measure that varies over time, or fit_prices."
            )
        self.notes = rules.Spread.of(columns[paired, 0]).warn_of_outlier(amenity)
        self.sd = columns[paired, :2].std(axis=0, ddof=1)
        self.points = columns[paired, :2] / self.sd
        self.spreads = [rules.Spread.of(values) for values in self.points.T]
        new, old = (
            pad(columns[at], padded_size(len(at))) / [*self.sd, 1] for at in (self.rows, earlier)
        )
        self.pairs = Pairs((new + old)[:, :2] / 2, (new - old)[:, :2], (new - old)[:, 2])
        self.weights = pad(np.ones(len(self.rows)), len(new), 0)
        self._periods = np.floor(columns[paired, 1])

    @staticmethod
    def _consecutive(sample: Sample, houses: np.ndarray, columns: np.ndarray) -> tuple[Any, Any]:
        order = np.flatnonzero(sample.keep)
        order = order[np.lexsort((columns[order, 1], houses[order]))]
        same = houses[order[1:]] == houses[order[:-1]]
        return order[:-1][same], order[1:][same]

    def _drop_ties(
        self, sample: Sample, houses: np.ndarray, columns: np.ndarray, time: str
    ) -> None:
        """Keep one of identical records. Other sales in one period have no order: all go."""
        earlier, later = self._consecutive(sample, houses, columns)
        copies, tied = np.zeros((2, len(sample)), bool)
        copies[later[(columns[earlier] == columns[later]).all(axis=1)]] = True
        sample.drop(copies, "a duplicate record")
        earlier, later = self._consecutive(sample, houses, columns)
        same = columns[earlier, 1] == columns[later, 1]
        tied[earlier[same]] = tied[later[same]] = True
        sample.drop(tied, f"another sale of the house in the same {time}")

    def fit(self, bandwidth: Any) -> tuple[MarketFit, RepeatSales, Support]:
        bandwidth = np.array(bandwidth, float)
        low, high = np.transpose([(s.low, s.high) for s in self.spreads])
        h = midpoint_bandwidth(bandwidth)
        grid = jax.tree.map(np.asarray, covering(low, high, h, rules.cells_for(self.spreads, h)))
        sales = PairedSales(self.pairs, bandwidth, grid)
        function, fit = jax.tree.map(np.asarray, fit_market(sales, self.weights))
        support = Support(fit.mass, fit.determined, high + low - grid.origin, _ENOUGH_PAIRS)
        return MarketFit(sales, self.weights, self.rows, function), fit, support

    def piece(self, fit: MarketFit, points: np.ndarray, rows: Any, annualize: float) -> Piece:
        """For pricing ``points``, which are in the table's units."""
        z, time = pad(points, padded_size(len(points))).T.copy()
        houses = DatedHouses(z[None], time / self.sd[1], self.sd[0], np.float64(annualize))
        return Piece(fit, houses, rows, len(z))

    def sweeps(self, points: int) -> dict[float, np.ndarray]:
        """For each year, a line through the bulk of its amenity levels, in the table's units."""
        years, codes = np.unique(self._periods, return_inverse=True)
        lines = {}
        for year, rows in zip(years, rows_by_code(codes, codes >= 0), strict=True):
            (low, _), (_, time), (high, _) = np.quantile(
                self.points[rows], [0.01, 0.5, 0.99], axis=0
            )
            lines[year] = np.linspace((low, time), (high, time), points) * self.sd
        return lines

    def choose(self, amenity: float | str, time: float | str) -> tuple[float, float]:
        """Both bandwidths. A shape rule takes the pair whose amenity bandwidth is smallest."""
        lows = [max(_NARROWEST, spread.narrowest) for spread in self.spreads]
        thumb = len(self.rows) ** (-1 / 8)  # Scott's rule, at the rate for a slope in two variables
        best = [
            max(thumb, low) if isinstance(c, str) else c
            for c, low in zip((amenity, time), lows, strict=True)
        ]
        if amenity in ("monotone", "one-sign"):
            return self._smallest(
                str(amenity), _TIME_BANDWIDTHS if time == amenity else best[1:], lows[0]
            )
        if amenity == "cv":
            best[0] = rules.minimiser(lambda h: self._left_out((h, best[1])), lows[0])
        if time == "cv":
            best[1] = rules.minimiser(lambda h: self._left_out((best[0], h)), lows[1])
        return float(best[0]), float(best[1])

    def _smallest(self, rule: str, times: Any, low: float) -> tuple[float, float]:
        lines = np.array(list(self.sweeps(200).values()))
        points = lines.reshape(-1, 2)

        def holds(time: float, amenity: float) -> bool:
            fit, _, support = self.fit((amenity, time))
            shape = self.piece(fit, points, None, 1.0).derivatives()
            first, second = (np.asarray(a)[: len(points)].reshape(len(lines), -1) for a in shape)
            each = zip(first, second, np.ptp(lines[..., 0], axis=1), strict=True)
            known = not support.check(points / self.sd)[1].any()
            return known and all(rules.has_shape(rule, *line) for line in each)

        best = None
        for time in times:
            top = rules.WIDEST if best is None else best[0] / 1.01
            if top > low and (h := rules.smallest(functools.partial(holds, time), low, top)):
                best = (h, float(time))
        if best is None:
            raise rules.no_bandwidth(rule, " of some year")
        return best

    def _left_out(self, bandwidth: tuple[float, float]) -> float:
        """Squared error in predicting each price change, at its midpoint, from the other pairs."""
        fit, n = self.fit(bandwidth)[1], len(self.rows)
        middle, step = self.pairs.midpoint[:n], self.pairs.step[:n]
        own = np.einsum("ni,nij,nj->n", step, evaluate(fit.bread, middle), step)
        others = 1 - own * np.asarray(self.pairs.closeness(np.array(bandwidth)))[:n]
        error = self.pairs.price_change[:n] - (step * evaluate(fit.slopes, middle)).sum(axis=1)
        keep = self.spreads[0].in_bulk(middle[:, 0])
        return np.inf if others[keep].min() < 1e-6 else float(((error / others)[keep] ** 2).sum())


@jax.jit
def slope_influence(sales: PairedSales, nodes: Array, slopes: Array, bread: Array) -> Array:
    """Each pair's influence (nodes × pairs) on the amenity's slope, given the fit at the nodes."""
    pairs, h = sales.pairs, midpoint_bandwidth(sales.bandwidth)
    (z, t), (dz, dt), closeness = pairs.midpoint.T, pairs.step.T, pairs.closeness(sales.bandwidth)

    def at(node: Array, slope: Array, inverse: Array) -> Array:
        kernel = closeness * jnp.exp(
            -(((z - node[0]) / h[0]) ** 2 + ((t - node[1]) / h[1]) ** 2) / 2
        )
        residual = pairs.price_change - dz * slope[0] - dt * slope[1]
        return kernel * (dz * inverse[0, 0] + dt * inverse[0, 1]) * residual

    return jax.vmap(at)(nodes, slopes, bread)
