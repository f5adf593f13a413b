"""The one path from a statistic to its error, through both stages.

The error is the statistic's derivative in each row's weight, squared and summed as the rows depend
on each other. This finds that derivative a stage at a time, so that statistics and formulas share
compiled programs. `Model` takes it in one go.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.data.padding import on_device, padded_size
from hedojax.inference.joint import JointDependence
from hedojax.inference.score_groups import DeviceGroups
from hedojax.inference.scores import Scores
from hedojax.prices.market import Derivatives, PricedMarket, PriceFunction, influences
from hedojax.prices.resident import Cotangent, ResidentSales
from hedojax.runtime.compiling import compiled
from hedojax.runtime.markets import for_groups
from hedojax.runtime.placement import KeepsDeviceCopies


class Influence(NamedTuple):
    """How the data move one statistic, to first order.

    Arrays by row are NumPy's, or else padded with zeros and on the device.

    Attributes:
        buyers: each buyer's own share of its error.
        gradient, curvature: its derivatives in the P′ and P″ of each row that was priced.
        auxiliary: its derivatives in any other estimates.
        rest: its derivatives in the rest of each house's log price, if it depends on that.
        functions: any derivatives in each priced market's function that do not pass through those.
    """

    buyers: Array
    gradient: Array
    curvature: Array
    auxiliary: np.ndarray = np.zeros(0)
    rest: Array | None = None
    functions: Sequence[PriceFunction] | None = None

    @property
    def by_row(self) -> Derivatives:
        """Its derivatives in each priced row's P′, P″ and rest."""
        return Derivatives(self.gradient, self.curvature, self.rest)


class MarketErrors(NamedTuple):
    """Covariances (markets × markets): through both stages, and from the sales alone."""

    both: np.ndarray
    first_stage: np.ndarray


@dataclass(frozen=True)
class TwoStageErrors(KeepsDeviceCopies):
    """The sources of error that a fit counts.

    Attributes:
        dependence: its sales are those of the markets' fits, in order.
        priced_markets: empty if the price function is taken as exact.
        auxiliary: covariance of other estimates, taken as independent of both stages.
    """

    dependence: JointDependence
    priced_markets: list[PricedMarket]
    auxiliary: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def describe(self) -> str:
        """One line for a summary."""
        vcov = self.dependence.vcov
        if self.dependence.sales is None:
            return f"{vcov}; the price function is taken as known"
        if not self.priced_markets:
            return f"{vcov}; second stage only, without the first stage's error"
        return f"{vcov}; both stages. {self.dependence.describe()}"

    def with_prices_exact(self) -> "TwoStageErrors":
        """The same, without the first stage's error."""
        return replace(self, priced_markets=[])

    def covariance(self, statistics: Sequence[Influence]) -> np.ndarray:
        """The statistics' covariance matrix, before any small-sample correction."""
        moves = np.array([one.auxiliary for one in statistics])
        auxiliary = moves @ self.auxiliary @ moves.T
        if self.resident_groups is None:
            return self.meat(self.of_buyers(statistics), self.of_sales(statistics)) + auxiliary
        return np.asarray(_meat(self._scores(statistics), self.resident_groups)) + auxiliary

    def of_buyers(self, statistics: Sequence[Influence]) -> Scores:
        """Each buyer's share of the statistics' errors."""
        n = len(self.dependence.buyer_rows)
        return Scores.dense(np.transpose([np.asarray(one.buyers)[:n] for one in statistics]))

    def of_sales(self, statistics: Sequence[Influence]) -> Scores:
        """Each sale's share of the statistics' errors."""
        if not self.priced_markets:
            return Scores.dense(np.zeros((0, len(statistics))))
        return Scores.dense(np.asarray(self._scores(statistics))[self.resident_sales.positions])

    @functools.cached_property
    def resident_sales(self) -> ResidentSales:
        return ResidentSales(self.priced_markets, padded_size(len(self.dependence.buyer_rows)))

    @functools.cached_property
    def resident_groups(self) -> list[DeviceGroups] | None:
        """Of the padded buyers and then the padded sales. None if neighbours need a k-d tree."""
        dependence = self.dependence
        n = len(dependence.buyer_rows)
        both = bool(self.priced_markets)
        score_groups = (
            dependence.score_groups() if both else dependence.among_buyers.score_groups(n)
        )
        if any(one.neighbours for one in score_groups):
            return None
        sales = self.resident_sales
        positions = np.append(np.arange(n), sales.positions)
        return [DeviceGroups.of(one, positions, sales.rows) for one in score_groups]

    def _scores(self, statistics: Sequence[Influence]) -> jax.Array:
        buyers = [on_device(one.buyers) for one in statistics]
        cotangents = [
            Cotangent(jax.tree.map(on_device, one.by_row), one.functions)
            for one in statistics
            if self.priced_markets
        ]
        return self.resident_sales.scores(buyers, cotangents)

    def by_market(self, influence: Influence, market: np.ndarray, count: int) -> MarketErrors:
        """`covariance` of the parts of one statistic that each of ``count`` markets' buyers supply.

        ``market`` is each buyer's, or −1 to leave her out. A row touches few of the parts, so the
        scores are sparse, and ``influence`` holds NumPy arrays.
        """
        column = np.maximum(market, 0)[:, None]
        own = np.where(market >= 0, influence.buyers, 0)[:, None]
        buyers = Scores.grouped(own[:, :0], own, column, count)
        if not self.priced_markets:
            return MarketErrors(self.dependence.among_buyers.meat(buyers), np.zeros((count, count)))

        sales = self.sales_by_market(influence, market, count)
        first_stage = self.dependence.meat_of_sales(sales)
        if not own.any():
            return MarketErrors(first_stage, first_stage)
        return MarketErrors(self.dependence.meat(buyers, sales), first_stage)

    def sales_by_market(self, influence: Influence, market: np.ndarray, count: int) -> Scores:
        """Each sale's share of the error in each of the parts that `by_market` takes."""

        def present(priced: PricedMarket) -> np.ndarray:
            return np.flatnonzero(np.bincount(market[priced.rows] + 1)[1:])

        def cotangents(priced: PricedMarket) -> list[Derivatives]:
            whole = jax.tree.map(lambda values: values[priced.rows], influence.by_row)
            return [_masked(whole, market[priced.rows] == m) for m in present(priced)]

        def of_group(group: list[int]) -> list[np.ndarray]:
            some = [wanted[m] for m in group]
            return influences(some, list(map(cotangents, some)))

        # Each sale has a value for each market that its price function's buyers are in.
        columns = [present(priced) for priced in self.priced_markets]
        sold = [len(priced.fit.rows) for priced in self.priced_markets]
        wanted = [
            priced for priced, own in zip(self.priced_markets, columns, strict=True) if own.size
        ]
        parts = for_groups(of_group, [priced.sizes for priced in wanted])
        return Scores.ragged(
            np.zeros((sum(sold), 0)),
            np.concatenate([np.zeros(0), *(part.T.ravel() for part in parts)]),
            np.concatenate(list(map(np.tile, columns, sold))),
            np.repeat([own.size for own in columns], sold),
            count,
        )

    def meat(self, buyers: Scores, sales: Scores) -> np.ndarray:
        """Covariance of the scores' sums. The sales count only if their error does."""
        if not self.priced_markets:
            return self.dependence.among_buyers.meat(buyers)
        return self.dependence.meat(buyers, sales)


@compiled
def _meat(scores: Array, score_groups: list[DeviceGroups]) -> Array:
    return functools.reduce(jnp.add, (groups.meat(scores) for groups in score_groups))


def _masked(cotangent: Derivatives, keep: np.ndarray) -> Derivatives:
    return cotangent if keep.all() else jax.tree.map(lambda a: (a.T * keep).T, cotangent)
