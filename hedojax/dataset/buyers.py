"""The second stage on every process's buyers, with its errors added up a market at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.analysis.change import Change, Policy
from hedojax.analysis.curves import BuyerCurves, direction_of
from hedojax.analysis.lopsided import reach_of_interval, values_at_ends, without_rise
from hedojax.analysis.settlement import Staying
from hedojax.analysis.statistic import Mean
from hedojax.data.padding import pad, padded_size
from hedojax.dataset import processes
from hedojax.dataset.clusters import ClusterTotals
from hedojax.dataset.market import Market
from hedojax.dataset.request import CURVATURE, GRADIENT, MARKET, REST, ROW, Request
from hedojax.demand.covariance import Clusters, Sandwich
from hedojax.demand.estimators.interface import information_at
from hedojax.demand.estimators.terms import Terms
from hedojax.demand.identification.existence import RosenLine
from hedojax.demand.problem import Problem
from hedojax.demand.scatter import slope_limits, unseen_errors
from hedojax.demand.solving import Solved
from hedojax.inference.coefficients import Coefficients
from hedojax.inference.dependence import repaired, warn_if_few_clusters
from hedojax.inference.ratio import SlopeInterval
from hedojax.inference.scores import Scores
from hedojax.prices.influence import Influence
from hedojax.prices.known import known_prices
from hedojax.report.tables import critical_value
from hedojax.runtime.placement import FIRST, WHOLE, on_host

_GROUP = "_group"


class _Value(NamedTuple):
    """The mean value of a change, and the same at the ends of the slope's interval."""

    mean: Mean
    at_ends: Callable[[tuple[float, float]], np.ndarray]


class PooledBuyers:
    """``table`` holds some ``examples`` of no weight, then this process's buyers, market by market.

    Attributes:
        nobs: buyers over all processes.
        df: Student's degrees of freedom; None if errors are not clustered.
    """

    def __init__(
        self,
        request: Request,
        formula: str,
        table: pd.DataFrame,
        examples: int,
        policy: Policy,
        log_price: bool,
        solve: Callable[[Problem], Solved],
    ) -> None:
        self._request = request
        self._examples = examples
        with processes.together():
            prices = known_prices(GRADIENT, CURVATURE, amenity=request.amenity)
            prices.at = request.at  # these two are for the advice in an error
            prices.log_price = log_price
            problem = Problem(formula, table, prices).unpadded()
        self._own = table[examples:]
        self._weights = request.weights_of(self._own)
        self.nobs = int(
            processes.summed(self._weights.sum() if request.counted else len(self._own))
        )
        size = int(processes.gathered(problem.size).max())
        weights = pad(np.append(np.zeros(examples), self._weights), size, 0)
        rest = table[REST].to_numpy() if REST in table else None
        problem = problem.as_part(weights, problem.sample.labels(MARKET), rest)
        problem.nobs, problem.placement, problem.pool = (
            self.nobs,
            request.placement,
            processes.summed,
        )
        self.stage = solve(problem)
        problem, estimator, solution, ratio, scatter = self.stage
        whole = solution._replace(details=None) if ratio else solution  # its details are by row
        arguments = (estimator, whole, problem.buyers, problem.weights)
        information = on_host(
            request.placement.run(information_at, arguments, (WHOLE, WHOLE, FIRST, FIRST), WHOLE)
        )
        self.terms = Terms(problem, estimator, solution)
        clusters = self._clusters(problem.trimmed(problem.buyers.group)[examples:])
        self.df = None if clusters.number is None else clusters.number - 1
        if between := ratio or scatter:
            self.df = min(self.df or between.df, between.df)
        self._sandwich = Sandwich(problem, estimator, solution, information, clusters)
        # The last sum is mean welfare's own, apart from what passes through the estimates.
        self._meat = np.zeros((self._sandwich.equations.size + 1,) * 2)

        self._of_buyers = ClusterTotals(request.vcov, len(self._meat))
        self._of_sales = ClusterTotals(request.vcov, len(self._meat))
        self._value = _mean_value(self.stage, policy) if policy.given() else None

    def add_buyers(self, rows: np.ndarray) -> None:
        """Count one market's buyers, at ``rows`` after the examples, with their prices as exact."""
        columns, own, _ = self._influences(rows)
        if self._request.vcov.ways:
            self._of_buyers.add(self._own.iloc[rows], own.T, columns)
            return
        own = self._request.by_copy(own, self._weights[rows])
        self._meat[np.ix_(columns, columns)] += own @ own.T

    def add_market(
        self, rows: np.ndarray, market: Market, buyers: pd.DataFrame, linked: bool
    ) -> None:
        """Count those ``buyers``, and the market's sales too. If ``linked``, they are its sales."""
        columns, own, influences = self._influences(rows)
        sales = market.influence(buyers, [one.by_row for one in influences])
        if self._request.vcov.ways:
            self._of_buyers.add(self._own.iloc[rows], own.T, columns)
            self._of_sales.add(market.own, sales.T, columns)
            return
        own = self._request.by_copy(own, self._weights[rows])
        sales = self._request.by_copy(sales, self._request.weights_of(market.own))
        if linked:  # a buyer and her sale are one observation
            own_sale = pd.Index(market.own[ROW]).get_indexer(pd.Index(buyers[ROW]))
            sales[:, own_sale[own_sale >= 0]] += own[:, own_sale >= 0]
            own = own[:, own_sale < 0]
        self._meat[np.ix_(columns, columns)] += own @ own.T + sales @ sales.T

    def results(
        self, first_stage: bool, published: bool
    ) -> tuple[Coefficients, float, float, tuple[float, float]]:
        """Return the estimates; and mean welfare, its error and its 95% interval, or else NaN.

        Every market must have been counted.
        """
        clustered = self._request.vcov.ways
        meat = self._clustered_meat(first_stage) if clustered else processes.summed(self._meat)
        sandwich = self._sandwich
        problem, estimator, _, ratio, scatter = self.stage
        covariance = repaired(sandwich.around(meat[:-1, :-1]))
        unseen = unseen_errors(sandwich, covariance, ratio, scatter)
        vcov = self.terms.covariance(covariance + unseen @ unseen.T, sandwich.redundant)
        coef = self.terms.estimates()
        interval: SlopeInterval | None = ratio
        if estimator.kind.likelihood and len(problem.slope_names) == 1 and not published:
            margin = RosenLine.of(problem).mean_curvature - coef.iloc[0]
            error = np.sqrt(vcov.to_numpy()[0, 0])
            interval = slope_limits(coef.iloc[0], error, self.df, float(margin), scatter)
        coefficients = Coefficients(coef, vcov, self.df, interval)
        if self._value is None:
            return coefficients, np.nan, np.nan, (np.nan, np.nan)

        mean, _, statistic = self._value.mean
        mix = np.append(sandwich.in_equations(statistic.in_parameters), 1)
        moves = statistic.in_parameters @ unseen[: len(statistic.in_parameters)]
        error = np.sqrt(abs(sandwich.factor * mix @ meat @ mix) + moves @ moves)
        critical = float(critical_value(0.05, self.df))
        reach = critical * error * np.array([-1, 1])
        if interval:
            ends = self._value.at_ends(interval.interval())
            through_slope = statistic.in_parameters[0] * np.sqrt(vcov.to_numpy()[0, 0])
            direct = np.sqrt(abs(sandwich.factor * meat[-1, -1]))
            reach = reach_of_interval(ends - mean, error, through_slope, direct, critical)
        return coefficients, mean, float(error), tuple((mean + reach).tolist())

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

    def _influences(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Influence]]:
        """Return the sums that a market touches, its buyers' scores, and each sum's influence.

        They are the equations of its buyers in any process, and then mean welfare.
        """
        equations = self._sandwich.equations
        at = rows + self._examples
        size = padded_size(int(processes.gathered(len(at)).max()))
        members = processes.summed(np.bincount(equations.codes[at], minlength=equations.groups))
        columns = equations.in_use(np.flatnonzero(members))
        influences = on_host(list(map(equations.among(at, size).of_sum, columns)))
        if self._value is not None:
            statistic = self._value.mean.statistic
            direct, in_gradient = map(np.asarray, (statistic.buyers, statistic.in_gradient))
            influences.append(Influence(direct[at], in_gradient[at]))
            columns = np.append(columns, equations.size)
        return columns, np.array([one.buyers[: len(at)] for one in influences]), influences


def _mean_value(stage: Solved, policy: Policy) -> _Value:
    """The mean value of a change over every process's buyers."""
    problem, estimator, solution, *_ = stage
    share = problem.trimmed(problem.weights) / processes.summed(problem.weights.sum())
    theta = np.asarray(solution.parameters.curve)
    direction = direction_of(processes.summed(share @ problem.trimmed(problem.buyers.gradient)))
    with processes.together():
        change = Change.read(policy, problem.sample, problem.amenities, problem.implicit.z)
        curves = BuyerCurves(estimator.curve, theta, problem.buyers, share, np.asarray(direction))
        curves = without_rise(curves, stage.ratio)[0]
        change.require_values(curves.values(change.new, True), estimator.curve.undefined)
    mean = curves.mean_value(change.new, share, clip=True, pool=processes.summed)
    at_ends = functools.partial(
        values_at_ends, curves, 1, Staying(change.new), share, True, pool=processes.summed
    )
    return _Value(mean._replace(statistic=on_host(mean.statistic)), at_ends)
