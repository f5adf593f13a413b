"""The second stage on every process's buyers, with its errors added up a market at a time."""

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.change import Change, Policy
from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.interface import Statistic
from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.data.padding import pad, padded_size
from hedojax.dataset import processes
from hedojax.dataset.market import INDEPENDENT, Market
from hedojax.dataset.model import CURVATURE, GRADIENT, ROW, Model
from hedojax.demand.covariance import Sandwich
from hedojax.demand.equations import Links, MarketScores, market_meat
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.methods import set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.estimators.terms import Terms
from hedojax.demand.identification.existence import RosenLine, not_converged, not_identified
from hedojax.demand.problem import Problem
from hedojax.prices.known import known_prices
from hedojax.runtime.placement import FIRST, WHOLE, Placement, on_host


class SecondStage:
    """``table`` holds some ``examples`` of no weight, then this process's buyers, market by market.

    Attributes:
        nobs: buyers over all processes.
        welfare: their mean value of the change; NaN if the policy names none.
    """

    def __init__(
        self,
        model: Model,
        formula: str,
        method: str,
        table: pd.DataFrame,
        examples: int,
        policy: Policy,
        log_price: bool,
    ) -> None:
        self._examples = examples
        with processes.together():
            prices = known_prices(GRADIENT, CURVATURE, amenity=model.amenity)
            prices.at = model.at  # these two are for the advice in an error
            prices.log_price = log_price
            problem = Problem(formula, table, prices)
            problem, estimator = set_up(method, problem, Options(), roomy=False)
        self.nobs = int(processes.summed(len(table) - examples))
        size = int(processes.gathered(problem.size).max())
        weights = pad((np.arange(len(table)) >= examples).astype(float), size, 0)
        problem = problem.as_part(weights, self.nobs)

        arguments = (estimator, problem.buyers, problem.weights)
        found = model.placement.run(_solved, arguments, (WHOLE, FIRST, FIRST), WHOLE)
        solution, information = on_host(found)
        _raise_unless_solved(problem, estimator, solution, model.placement)
        self.terms = Terms(problem, estimator, solution)
        self._sandwich = Sandwich(problem, estimator, solution, information, INDEPENDENT)
        self._equations = self._sandwich.equations
        self._meat = np.zeros((self._equations.size + 1,) * 2)  # the last sum is mean welfare

        self.welfare = np.nan
        self._statistic: Statistic | None = None
        if policy.given():
            self.welfare, self._statistic = _mean_value(problem, estimator, solution, policy)

    def add_buyers(self, rows: np.ndarray) -> None:
        """Count one market's buyers, at ``rows`` after the examples, with their prices as exact."""
        scores = self._scores(rows)
        self._meat[np.ix_(scores.columns, scores.columns)] += scores.buyers @ scores.buyers.T

    def add_market(
        self, rows: np.ndarray, market: Market, buyers: pd.DataFrame, linked: bool
    ) -> None:
        """Count those ``buyers``, and the market's sales too. If ``linked``, they are its sales."""
        scores = self._scores(rows)
        sales = market.influence(buyers, scores.cotangents())
        own_sale = np.full(len(buyers), -1)
        if linked:
            own_sale = pd.Index(market.own[ROW]).get_indexer(pd.Index(buyers[ROW]))
        bought = np.flatnonzero(own_sale >= 0)
        meat = market_meat(scores.buyers, sales, Links(own_sale[bought], bought))
        self._meat[np.ix_(scores.columns, scores.columns)] += meat

    def errors(self) -> tuple[pd.DataFrame, float]:
        """The estimates' covariance and mean welfare's error, once every market is counted."""
        meat = processes.summed(self._meat)
        sandwich = self._sandwich
        vcov = self.terms.covariance(sandwich.around(meat[:-1, :-1]), sandwich.redundant)
        if self._statistic is None:
            return vcov, np.nan
        return vcov, float(np.sqrt(sandwich.factor * meat[-1, -1]))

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
        direct = pad(np.take(self._statistic.buyers, at), size, 0)
        in_gradient = pad(np.take(self._statistic.in_gradient, at), size, 0)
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
    share = problem.trimmed(problem.weights) / problem.nobs
    theta = np.asarray(solution.parameters.curve)
    with processes.together():
        change = Change.read(policy, problem.sample, problem.amenities, problem.implicit.z)
        curves = BuyerCurves(estimator.curve, theta, problem.buyers, share)
        value = curves.mean_value(change.new, share, clip=True)
        change.require_values(value.each, estimator.curve.undefined)
    mean = float(processes.summed(share @ value.each))
    in_theta = processes.summed(value.in_theta)
    return mean, Statistic(in_theta, share * (value.each - mean), value.in_gradient)


@jax.jit
def _solved(estimator: Estimator, buyers: Buyers, weights: Array) -> tuple[Solution, Array]:
    solution = estimator.solve(buyers, weights)
    return solution, estimator.information(solution, buyers, weights)
