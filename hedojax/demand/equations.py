"""The covariance of summed estimating equations, counting each sale's influence on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import estimating
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, RowFunction
from hedojax.data.padding import pad
from hedojax.demand.control import in_centred
from hedojax.demand.problem import Problem
from hedojax.generics import Result
from hedojax.inference.scores import Scores
from hedojax.prices.influence import TwoStageErrors
from hedojax.prices.market import Derivatives, PricedMarket, by_fit, influences
from hedojax.runtime.compiling import compiled
from hedojax.runtime.markets import for_groups, together
from hedojax.runtime.placement import on_host

# For each of some markets, its buyers' or its sales' influence on its sums (sums × rows).
RowInfluence = Callable[[list[PricedMarket], list["MarketScores"]], list[np.ndarray]]


class MarketScores(NamedTuple):
    """Some buyers' weighted equations (equations × buyers, padded), and their derivatives.

    Attributes:
        columns: the positions of these equations among all.
        gradient, curvature: the derivatives in each buyer's own P′ and P″.
        rest: and in the rest of her log price, if that is controlled for.
    """

    columns: np.ndarray
    buyers: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    rest: np.ndarray | None = None

    def cotangents(self) -> list[Derivatives]:
        """What `PricedMarket.influence` takes."""
        if self.rest is None:
            return list(map(Derivatives, self.gradient, self.curvature))
        return list(map(Derivatives, self.gradient, self.curvature, self.rest))


class Links(NamedTuple):
    """Within one market: the sales whose buyers are known, and those buyers' positions."""

    sold: np.ndarray
    bought: np.ndarray


def market_meat(buyers: np.ndarray, sales: np.ndarray, links: Links) -> np.ndarray:
    """Covariance of one market's sums, when rows are independent but for a buyer and her sale.

    ``buyers`` and ``sales`` hold each row's influence, with a row for each sum.
    """
    cross = sales.take(links.sold, axis=1) @ buyers.take(links.bought, axis=1).T
    return sales @ sales.T + cross + cross.T + buyers @ buyers.T


@dataclass(frozen=True)
class Equations:
    """Weighted sums of a function of each buyer.

    Attributes:
        function: a JAX tree, such as a `jax.tree_util.Partial`.
        common: how many of its values, the first, are summed over everybody.
        local: how many are summed within each group.
        codes, groups: each buyer's group, and how many there are.
        wanted: the positions among its values of those whose covariance is needed.
    """

    problem: Problem
    function: RowFunction
    parameters: Parameters
    common: int
    local: int
    codes: np.ndarray
    groups: int
    wanted: np.ndarray

    @property
    def size(self) -> int:
        """The number of sums."""
        return self.common + self.groups * self.local

    @property
    def common_in_use(self) -> np.ndarray:
        """The positions of the common sums that are wanted."""
        return self.wanted[self.wanted < self.common]

    def scores(self) -> Scores:
        """Each buyer's own share of every sum, with any control taken as known."""
        problem = self.problem
        each = problem.trimmed(_by_row(self.function, self.parameters, problem.buyers))
        each = each * problem.trimmed(problem.weights)[:, None]
        columns = self.codes[:, None] * self.local + np.arange(self.local, dtype=self.codes.dtype)
        c = self.common
        return Scores.grouped(each[:, :c], each[:, c:], columns, self.groups * self.local)

    def of_market(self, rows: np.ndarray, size: int, groups: np.ndarray) -> MarketScores:
        """For the buyers at ``rows``, padded to ``size``, with the sums of these ``groups``."""
        return self._of_markets([(rows, groups)], size)[0]

    def _of_markets(
        self, markets: list[tuple[np.ndarray, np.ndarray]], size: int
    ) -> list[MarketScores]:
        """`of_market` for each one's rows and groups, in a group from `for_groups`."""
        everybody = on_host(self.problem.buyers)

        def arguments(rows: np.ndarray) -> tuple[Buyers, np.ndarray]:
            padded = pad(rows, size, 0)
            buyers = jax.tree.map(lambda values: np.take(values, padded, axis=0), everybody)
            return buyers, pad(self.problem.weights[rows], size, 0)

        each = [arguments(rows) for rows, _ in markets]
        found = together(_weighted_scores, each, self.function, self.parameters)
        return [
            self._scores(*market, *own, list(map(np.asarray, parts)))
            for market, own, parts in zip(markets, each, found, strict=True)
        ]

    def _scores(
        self,
        rows: np.ndarray,
        groups: np.ndarray,
        buyers: Buyers,
        weights: np.ndarray,
        parts: list[np.ndarray],
    ) -> MarketScores:
        """From the ``parts`` that `_weighted_scores` gives for one market's ``buyers``."""
        control = self.problem.control
        if control:
            parts.append(np.asarray(in_centred(self.function, self.parameters, buyers)).T * weights)
        common = self.common_in_use
        local = self.wanted[len(common) :]
        if len(self.wanted) < self.common + self.local:
            parts = [part[self.wanted] for part in parts]
        if len(groups) > 1:
            members = self.codes[pad(rows, len(weights), 0)] == groups[:, None]
            parts = [_by_group(part, len(common), members) for part in parts]
        columns = np.append(common, groups[:, None] * self.local + local)
        scores = MarketScores(columns, *parts[:3])
        if not control:
            return scores
        found = np.zeros((2, *scores.buyers.shape))
        for j, derivatives in enumerate(parts[3]):
            found[:, j, : len(rows)] = control.through_centring(derivatives[: len(rows)], rows)
        through_means, in_rest = found
        return scores._replace(buyers=scores.buyers + through_means, rest=in_rest)

    def covariance(self, errors: TwoStageErrors) -> np.ndarray:
        """The covariance matrix of the sums, with zeros for those that are not wanted."""
        by_row = errors.priced_markets and errors.dependence.by_row
        if by_row and (links := _links_within_markets(errors)) is not None:
            return self._market_by_market(errors.priced_markets, links)
        if not errors.priced_markets:
            return errors.dependence.among_buyers.meat(self._buyers())
        return errors.dependence.meat(
            self._buyers(), self._stacked(errors.priced_markets, _of_sales)
        )

    def _each_market(
        self,
        priced_markets: list[PricedMarket],
        influence: RowInfluence,
        summarise: Callable[[int, MarketScores, np.ndarray], Result],
    ) -> list[Result]:
        """``summarise`` each market from its number, its scores and its rows' ``influence``."""

        def of_group(group: list[int]) -> list[Result]:
            some = [priced_markets[m] for m in group]
            markets = [
                (one.rows, np.flatnonzero(np.bincount(self.codes[one.rows]))) for one in some
            ]
            scores = self._of_markets(markets, some[0].size)
            return list(map(summarise, group, scores, influence(some, scores)))

        return for_groups(of_group, [priced.sizes for priced in priced_markets])

    def _market_by_market(
        self, priced_markets: list[PricedMarket], links: list[Links]
    ) -> np.ndarray:
        """Independent rows need no matrix of all their scores at once."""

        def block(m: int, scores: MarketScores, sales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return scores.columns, market_meat(scores.buyers, sales, links[m])

        meat = np.zeros((self.size, self.size))
        for columns, values in self._each_market(priced_markets, _of_sales, block):
            meat[np.ix_(columns, columns)] += values
        return meat

    def _buyers(self) -> Scores:
        """Each buyer's influence on every sum. Through a control she moves all of her market's."""
        if not self.problem.control:
            return self.scores()
        priced_markets = self.problem.priced_markets
        stacked = self._stacked(priced_markets, _of_buyers)
        return stacked[np.argsort(np.concatenate([priced.rows for priced in priced_markets]))]

    def _stacked(self, priced_markets: list[PricedMarket], influence: RowInfluence) -> Scores:
        """Some rows' ``influence`` (each market's sums × rows), one market after another."""
        c = self.common
        used = self.common_in_use
        k = len(used)

        def as_scores(_: int, scores: MarketScores, values: np.ndarray) -> Scores:
            rows = values.T
            common = np.zeros((len(rows), c))
            common[:, used] = rows[:, :k]
            columns = np.tile(scores.columns[k:] - c, (len(rows), 1))
            return Scores.grouped(common, rows[:, k:], columns, self.size - c)

        return Scores.concatenate(self._each_market(priced_markets, influence, as_scores))


def _of_buyers(priced_markets: list[PricedMarket], scores: list[MarketScores]) -> list[np.ndarray]:
    return [
        own.buyers[:, : len(priced.rows)]
        for priced, own in zip(priced_markets, scores, strict=True)
    ]


def _of_sales(priced_markets: list[PricedMarket], scores: list[MarketScores]) -> list[np.ndarray]:
    return influences(priced_markets, [own.cotangents() for own in scores])


def _by_group(values: np.ndarray, common: int, members: np.ndarray) -> np.ndarray:
    """Repeat the local equations for each group, counting only that group's buyers."""
    masks = members.reshape(len(members), 1, -1, *[1] * (values.ndim - 2))
    return np.concatenate([values[:common], *(values[common:] * mask for mask in masks)])


def _links_within_markets(errors: TwoStageErrors) -> list[Links] | None:
    """Each market's links; None if some buyer is priced in another market than her sale's."""
    position = np.empty(len(errors.dependence.buyer_rows), int)
    for priced in errors.priced_markets:
        position[priced.rows] = np.arange(len(priced.rows))
    fits = [priced.fit for priced in errors.priced_markets]
    links = []
    for priced, buyer in zip(
        errors.priced_markets, by_fit(errors.dependence.buyer_of_sale, fits), strict=True
    ):
        sold = np.flatnonzero(buyer >= 0)
        bought = position[buyer[sold]]
        if (priced.rows.take(bought, mode="clip") != buyer[sold]).any():
            return None
        links.append(Links(sold, bought))
    return links


_by_row = compiled(estimating.by_row)


@compiled
def _weighted_scores(
    buyers: Buyers, weights: Array, function: RowFunction, parameters: Parameters
) -> list[Array]:
    """`estimating.linearised`, weighted and with the equations on the first axis."""
    weighted = jax.vmap(jnp.multiply, out_axes=1)
    return [weighted(part, weights) for part in estimating.linearised(function, parameters, buyers)]
