"""The second stage on every process's buyers, with its errors added up a market at a time."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.change import Change, Policy
from hedojax.analysis.curves import BuyerCurves, direction_of
from hedojax.analysis.statistic import Statistic
from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.data.padding import pad, padded_size
from hedojax.dataset import processes
from hedojax.dataset.clusters import ClusterTotals
from hedojax.dataset.market import Market
from hedojax.dataset.request import CURVATURE, GRADIENT, ROW, Request
from hedojax.demand.covariance import Clusters, Sandwich
from hedojax.demand.equations import Links, MarketScores, market_meat
from hedojax.demand.estimators.assumed import Assumed
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.methods import set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.estimators.terms import Terms
from hedojax.demand.identification.existence import RosenLine, not_converged, not_identified
from hedojax.demand.problem import Problem
from hedojax.inference.dependence import standard_errors, warn_if_few_clusters
from hedojax.inference.ratio import SlopeRatio
from hedojax.inference.scores import Scores
from hedojax.prices.known import known_prices
from hedojax.runtime.placement import FIRST, WHOLE, Placement, on_host

_GROUP = "_group"


class PooledBuyers:
    """``table`` holds some ``examples`` of no weight, then this process's buyers, market by market.

    Attributes:
        nobs: buyers over all processes.
        welfare: their mean value of the change; NaN if the policy names none.
        df: Student's degrees of freedom; None if errors are not clustered.
    """

    def __init__(
        self,
        request: Request,
        formula: str,
        method: str,
        table: pd.DataFrame,
        examples: int,
        policy: Policy,
        log_price: bool,
        ratio_of: Callable[[Problem, np.ndarray], SlopeRatio] | None = None,
    ) -> None:
        """``ratio_of`` the problem and its rows' weights gives the slope, for ``"between"``."""
        self._request = request
        self._examples = examples
        with processes.together():
            prices = known_prices(GRADIENT, CURVATURE, amenity=request.amenity)
            prices.at = request.at  # these two are for the advice in an error
            prices.log_price = log_price
            problem = Problem(formula, table, prices).unpadded()
            options = Options(slope=0.0) if ratio_of else Options()
            problem, estimator = set_up("assumed" if ratio_of else method, problem, options)
        self._own = table[examples:]
        self._weights = request.weights_of(self._own)
        self.ratio = None
        if ratio_of:
            self.ratio = ratio_of(problem, np.append(np.zeros(examples), self._weights))
            assert isinstance(estimator, Assumed)
            estimator = replace(estimator, given=np.asarray(self.ratio.slope))
        self.nobs = int(
            processes.summed(self._weights.sum() if request.counted else len(self._own))
        )
        size = int(processes.gathered(problem.size).max())
        weights = pad(np.append(np.zeros(examples), self._weights), size, 0)
        problem = problem.as_part(weights, self.nobs)
        arguments = (estimator, problem.buyers, problem.weights)
        found = request.placement.run(_solved, arguments, (WHOLE, FIRST, FIRST), WHOLE)
        solution, information = on_host(found)
        _raise_unless_solved(problem, estimator, solution, request.placement)
        self.terms = Terms(problem, estimator, solution)
        clusters = self._clusters(problem.trimmed(problem.buyers.group)[examples:])
        self.df = None if clusters.number is None else clusters.number - 1
        if self.ratio:
            self.df = min(self.df or self.ratio.df, self.ratio.df)
        self._information = information
        self._sandwich = Sandwich(problem, estimator, solution, information, clusters)
        self._equations = self._sandwich.equations
        self._meat = np.zeros((self._equations.size + 1,) * 2)  # the last sum is mean welfare

        self._of_buyers = ClusterTotals(request.vcov, len(self._meat))
        self._of_sales = ClusterTotals(request.vcov, len(self._meat))
        self.welfare = np.nan
        self._statistic: Statistic | None = None
        if policy.given():
            self.welfare, self._statistic = _mean_value(problem, estimator, solution, policy)

    def add_buyers(self, rows: np.ndarray) -> None:
        """Count one market's buyers, at ``rows`` after the examples, with their prices as exact."""
        scores = self._scores(rows)
        buyers = scores.buyers[:, : len(rows)]
        if self._request.vcov.ways:
            self._of_buyers.add(self._own.iloc[rows], buyers.T, scores.columns)
            return
        buyers = self._request.by_copy(buyers, self._weights[rows])
        self._meat[np.ix_(scores.columns, scores.columns)] += buyers @ buyers.T

    def add_market(
        self, rows: np.ndarray, market: Market, buyers: pd.DataFrame, linked: bool
    ) -> None:
        """Count those ``buyers``, and the market's sales too. If ``linked``, they are its sales."""
        scores = self._scores(rows)
        sales = market.influence(buyers, scores.cotangents())
        own = scores.buyers[:, : len(rows)]
        if self._request.vcov.ways:
            self._of_buyers.add(self._own.iloc[rows], own.T, scores.columns)
            self._of_sales.add(market.own, sales.T, scores.columns)
            return
        own = self._request.by_copy(own, self._weights[rows])
        sales = self._request.by_copy(sales, self._request.weights_of(market.own))
        own_sale = np.full(len(buyers), -1)
        if linked:
            own_sale = pd.Index(market.own[ROW]).get_indexer(pd.Index(buyers[ROW]))
        bought = np.flatnonzero(own_sale >= 0)
        meat = market_meat(own, sales, Links(own_sale[bought], bought))
        self._meat[np.ix_(scores.columns, scores.columns)] += meat

    def errors(self, first_stage: bool) -> tuple[pd.DataFrame, float]:
        """The estimates' covariance and mean welfare's error, once every market is counted."""
        clustered = self._request.vcov.ways
        meat = self._clustered_meat(first_stage) if clustered else processes.summed(self._meat)
        sandwich = self._sandwich
        covariance = sandwich.around(meat[:-1, :-1])
        of_welfare = sandwich.factor * meat[-1, -1]
        if self.ratio:  # the other estimates follow the slope, which they took as given
            with_slope = -sandwich.bread @ np.asarray(self._information)[: len(covariance), 0]
            with_slope[0] = 1
            covariance += self.ratio.variance * np.outer(with_slope, with_slope)
            if self._statistic is not None:
                of_welfare += self.ratio.variance * self._statistic.in_parameters[0] ** 2
        vcov = self.terms.covariance(covariance, sandwich.redundant)
        return vcov, np.nan if self._statistic is None else float(standard_errors(of_welfare))

    def _clusters(self, groups: np.ndarray) -> Clusters:
        vcov = self._request.vcov
        if not vcov.ways:
            return Clusters(None, False)
        totals = ClusterTotals(vcov)
        totals.add(self._own, codes={_GROUP: groups})
        cells = totals.pooled()
        cells.dependence.require_clusters(" among the buyers")
        warn_if_few_clusters(vcov, cells.dependence.cluster_count())
        return Clusters.of(cells.dependence, cells.labels[_GROUP].to_numpy())

    def _clustered_meat(self, first_stage: bool) -> np.ndarray:
        buyers = self._of_buyers.pooled()
        if not first_stage:
            return buyers.dependence.meat(buyers.scores)
        sales = self._of_sales.pooled()
        both = buyers.dependence.stack(sales.dependence)
        return both.meat(Scores.concatenate([buyers.scores, sales.scores]))

    def _scores(self, rows: np.ndarray) -> MarketScores:
        """For the equations that the market touches in any process, and then for mean welfare."""
        equations = self._equations
        at = rows + self._examples
        size = padded_size(len(at))
        members = processes.summed(np.bincount(equations.codes[at], minlength=equations.groups))
        scores = equations.of_market(at, size, np.flatnonzero(members))
        if self._statistic is None:
            return scores
        # Mixed here, a market at a time, since `Sandwich.influence` holds every buyer's scores.
        mix = self._sandwich.in_equations(self._statistic)[scores.columns]
        direct = pad(np.asarray(self._statistic.buyers)[at], size, 0)
        in_gradient = pad(np.asarray(self._statistic.in_gradient)[at], size, 0)
        return MarketScores(
            np.append(scores.columns, equations.size),
            np.vstack([scores.buyers, mix @ scores.buyers + direct]),
            np.vstack([scores.gradient, mix @ scores.gradient + in_gradient]),
            np.vstack([scores.curvature, mix @ scores.curvature]),
        )


def _raise_unless_solved(
    problem: Problem, estimator: Estimator, solution: Solution, placement: Placement
) -> None:
    status = Status(int(solution.status))
    if status is Status.NOT_CONVERGED:
        raise not_converged(problem, estimator, solution)
    if status is not Status.OK:
        # The bound on the slope needs every buyer in one place.
        line = RosenLine.of(problem, placement)
        error = not_identified(problem, estimator, status, line, bound=None)
        error.add_note("fit_mwtp on a subsample says more, and has more remedies.")
        raise error


def _mean_value(
    problem: Problem, estimator: Estimator, solution: Solution, policy: Policy
) -> tuple[float, Statistic]:
    """The mean value of a change over every process's buyers."""
    share = problem.trimmed(problem.weights) / processes.summed(problem.weights.sum())
    theta = np.asarray(solution.parameters.curve)
    direction = direction_of(processes.summed(share @ problem.trimmed(problem.buyers.gradient)))
    with processes.together():
        change = Change.read(policy, problem.sample, problem.amenities, problem.implicit.z)
        curves = BuyerCurves(estimator.curve, theta, problem.buyers, share, np.asarray(direction))
        change.require_values(curves.values(change.new, True), estimator.curve.undefined)
    mean = curves.mean_value(change.new, share, clip=True, pool=processes.summed)
    return mean.value, on_host(mean.statistic)


@jax.jit
def _solved(estimator: Estimator, buyers: Buyers, weights: Array) -> tuple[Solution, Array]:
    solution = estimator.solve(buyers, weights)
    return solution, estimator.information(solution, buyers, weights)
