"""The one path from a statistic to its error, through both stages.

The error is the statistic's derivative in each row's weight, squared and summed as the rows depend
on each other. This finds that derivative a stage at a time, so that statistics and formulas share
compiled programs. `Model` takes it in one go.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from hedojax.core.arrays import Array
from hedojax.data.padding import on_device, pad, padded_size
from hedojax.inference.joint import JointDependence
from hedojax.inference.parts import Parts
from hedojax.inference.score_groups import DeviceGroups, ScoreGroups, with_scores
from hedojax.inference.scores import Scores
from hedojax.prices.market import Cotangent, PriceFunction
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.runtime.placement import KeepsDeviceCopies


class Influence(NamedTuple):
    """How the data move one statistic, to first order.

    Arrays by row are NumPy's, or else padded with zeros and on the device.

    Attributes:
        buyers: each buyer's own share of its error.
        gradient: its derivatives in the P′ of each row that was priced.
        curvature: the same in each P″, if it depends on that.
        auxiliary: its derivatives in any other estimates.
        rest: its derivatives in the rest of each house's log price, if it depends on that.
        functions: any derivatives in each priced market's function that do not pass through those.
    """

    buyers: Array
    gradient: Array
    curvature: Array | None = None
    auxiliary: np.ndarray = np.zeros(0)
    rest: Array | None = None
    functions: Sequence[PriceFunction] | None = None

    @property
    def by_row(self) -> Cotangent:
        """Its derivatives in each priced row's P′, P″ and rest."""
        return Cotangent(self.gradient, self.curvature, self.rest)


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
    priced_markets: PricedMarkets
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
        return replace(self, priced_markets=PricedMarkets())

    def covariance(
        self, statistics: Iterable[Influence], local: Scores | None = None
    ) -> np.ndarray:
        """Return the statistics' covariance matrix, before any small-sample correction.

        Of each statistic only its groups' totals and its derivatives in the functions are kept.
        Any ``local`` ones, from `scores_by_part`, follow the ``statistics``.
        """
        of_buyers, *of_stacks = self.resident_groups
        totals, in_functions, moves = [], [], []
        for one in statistics:
            totals.append(with_scores(None, on_device(one.buyers), of_buyers))
            in_functions.append(self.priced_markets.in_functions(one.by_row, one.functions))
            moves.append(one.auxiliary)
        by_stack = self.priced_markets.on_sales(in_functions)
        for groups, scores in zip(of_stacks, by_stack, strict=True):
            totals = [with_scores(*pair, groups) for pair in zip(totals, scores, strict=True)]

        each = enumerate(self.resident_score_groups)
        meat = sum(groups.meat_of_totals([one[i] for one in totals], local) for i, groups in each)
        if self.auxiliary.size:
            meat += np.array(moves) @ self.auxiliary @ np.transpose(moves)
        return np.asarray(meat)

    def of_buyers(self, statistics: Sequence[Influence]) -> Scores:
        """Return each buyer's share of the statistics' errors."""
        n = len(self.dependence.buyer_rows)
        return Scores.dense(np.transpose([np.asarray(one.buyers)[:n] for one in statistics]))

    def of_sales(self, statistics: Iterable[Influence]) -> Scores:
        """Return each sale's share of the statistics' errors."""
        markets = self.priced_markets
        in_functions = [markets.in_functions(one.by_row, one.functions) for one in statistics]
        return Scores.dense(markets.influence(in_functions).T)

    def scores_by_part(self, statistics: Iterable[Influence], parts: Parts) -> Scores:
        """Return each buyer's and then each sale's influence on the ``parts``.

        The ``statistics`` are those of each pass in turn.
        """
        markets = self.priced_markets
        buyers, in_functions = [], []
        for one in statistics:
            buyers.append(np.asarray(one.buyers)[: len(parts.market)])
            in_functions.append(markets.in_functions(one.by_row))
        values = np.hstack([np.array(buyers), markets.influence(in_functions)])
        return parts.scores(values, np.append(parts.market, markets.market_of_sales))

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
        """Return each sale's share of the error in each of the parts that `by_market` takes."""
        parts = Parts.of(market, self.priced_markets.market_of_rows(len(market)), count)

        def followed(turn: int) -> Influence:
            by_row = jax.tree.map(lambda a: (a.T * (parts.turn == turn)).T, influence.by_row)
            return influence._replace(**by_row._asdict())

        sales = self.of_sales(map(followed, range(parts.passes)))
        return parts.scores(sales.common.T, self.priced_markets.market_of_sales)

    def meat(self, buyers: Scores, sales: Scores) -> np.ndarray:
        """Covariance of the scores' sums. The sales count only if their error does."""
        if not self.priced_markets:
            return self.dependence.among_buyers.meat(buyers)
        return self.dependence.meat(buyers, sales)

    @functools.cached_property
    def resident_score_groups(self) -> list[ScoreGroups]:
        """Those of the buyers, followed by the sales if their error counts."""
        dependence = self.dependence
        if self.priced_markets:
            return dependence.score_groups()
        return dependence.among_buyers.score_groups(len(dependence.buyer_rows))

    @functools.cached_property
    def resident_groups(self) -> list[list[DeviceGroups]]:
        """The same on the device: for the padded buyers, and then for each stack's sales."""
        n = len(self.dependence.buyer_rows)

        def laid_out(values: np.ndarray, fill: float) -> list[np.ndarray]:
            sales = self.priced_markets.by_stack(values[n:], fill)
            return [pad(values[:n], padded_size(n), fill), *sales]

        each = [groups.on_device(laid_out) for groups in self.resident_score_groups]
        return list(map(list, zip(*each, strict=True)))
