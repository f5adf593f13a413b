"""A solved second stage, as the `FittedState` that analyses read."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.curves import STEEP, BuyerCurves, as_limit
from hedojax.analysis.interface import (
    FAILED,
    NO_MAXIMUM,
    SOLVED,
    BootstrapDraw,
    ErrorKind,
    FittedState,
    Households,
    Refit,
)
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, by_row
from hedojax.core.partial_out import Partialled
from hedojax.data.padding import pad
from hedojax.demand.control import repriced
from hedojax.demand.covariance import Clusters, Sandwich
from hedojax.demand.curves import Additive
from hedojax.demand.estimators.interface import Estimator, Solution, information_at
from hedojax.demand.estimators.terms import Terms
from hedojax.demand.problem import Problem
from hedojax.demand.scatter import MarketScatter, unseen_errors
from hedojax.inference.coefficients import Coefficients
from hedojax.inference.dependence import repaired, standard_errors
from hedojax.inference.ratio import SlopeRatio
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host

_KEY_PARAMETERS = 6  # each costs a pass through both stages


class CrossSection(FittedState):
    """One curve for all buyers, through each one's own choice.

    Attributes:
        parameter_covariance: in the order and units in which the estimator stores them.
        vcov: the same, as the ``estimates`` are shown.
        ratio: the slope's own account of its error, if it has one.
        scatter: of the markets, if they are the clusters.
        unseen: a square root of the parameters' covariance by either account, beyond what the rows
            show.
    """

    def __init__(
        self,
        problem: Problem,
        errors: TwoStageErrors,
        estimator: Estimator,
        solution: Solution,
        ratio: SlopeRatio | None = None,
        scatter: MarketScatter | None = None,
    ) -> None:
        self.ratio = ratio
        self.slope_interval = ratio
        self.sign = estimator.curve.sign_in_logs or 1
        self.scatter = scatter
        self.problem = problem
        self.errors = errors
        self.estimator = estimator
        self.solution = solution
        self.prices = problem.prices
        self.amenities = problem.amenities
        self.nobs = problem.nobs
        self.priced_markets = problem.priced_markets
        self.size = problem.size

        self.terms = Terms(problem, estimator, solution)
        information = information_at(estimator, solution, problem.buyers, problem.resident_weights)
        clusters = Clusters.of(
            errors.dependence.among_buyers, problem.trimmed(problem.buyers.group)
        )
        self.sandwich = Sandwich(problem, estimator, solution, information, clusters)
        self.factor = self.sandwich.factor
        self.parameter_covariance = self.sandwich.covariance(errors)
        dependence = errors.dependence
        if dependence.vcov.may_be_indefinite or not dependence.among_sales.independent:
            self.parameter_covariance = repaired(self.parameter_covariance)
        self.unseen = unseen_errors(self.sandwich, self.parameter_covariance, ratio, scatter)
        self.parameter_covariance += self.unseen @ self.unseen.T
        self.estimates = self.terms.estimates()
        self.vcov = self.terms.covariance(self.parameter_covariance, self.sandwich.redundant)
        deviations = standard_errors(np.diag(self.vcov))
        self.standard_errors = pd.Series(deviations, self.terms.index, name="Std. Error")

    @property
    def theta(self) -> np.ndarray:
        """The curve's parameters."""
        return np.asarray(self.solution.parameters.curve)

    @property
    def theta_covariance(self) -> np.ndarray:
        return self.parameter_covariance[: self.theta.size, : self.theta.size]

    @property
    def slope(self) -> float:
        """The first slope term's coefficient."""
        return float(self.theta[0])

    @functools.cached_property
    def inflation(self) -> float:
        """That coefficient's variance, over what the likelihood alone would make it."""
        classical = self.sandwich.classical()
        return float(self.parameter_covariance[0, 0] / classical[0, 0])

    @property
    def errors_are(self) -> ErrorKind:
        kind = super().errors_are
        if self.scatter:
            kind = kind._replace(vcov=f"{kind.vcov}, and clustered by market")
        if between := self.ratio or self.scatter:
            return kind._replace(df=min(between.df, kind.df or between.df))
        return kind

    @property
    def table(self) -> Coefficients:
        """The estimates with their errors."""
        return Coefficients(
            self.estimates, self.vcov, self.errors_are.df, self.slope_interval, self.sign
        )

    def beyond_rows(self, statistics: Sequence[Statistic]) -> np.ndarray | float:
        moves = np.array(
            [one.in_parameters @ self.unseen[: len(one.in_parameters)] for one in statistics]
        )
        return moves @ moves.T

    def tastes(self) -> np.ndarray:
        """Each buyer's taste ν (buyers, or buyers × amenities)."""
        nu = _tastes(self.estimator, self.solution.parameters, self.problem.buyers)
        return self.problem.trimmed(nu)

    def log_likelihood(self) -> float:
        """Σ weight × log density of the amenity; NaN if the estimator has none."""
        problem = self.problem
        parameters = self.solution.parameters
        return float(_log_likelihood(self.estimator, parameters, problem.buyers, problem.weights))

    def refit(self, draw: BootstrapDraw) -> Refit:
        weights = self._weights(draw)
        start = self.estimator.warm_start(self.solution)
        solution = on_host(self.estimator.solved(self._buyers(draw), weights, start))
        curve = self.estimator.curve
        if solution.status == Status.OK:
            flat = np.array(solution.parameters.flat())
            shocks = np.random.default_rng(draw.seed).normal(size=self.unseen.shape[1])
            flat[: len(self.unseen)] += self.unseen @ shocks
            parameters = solution.parameters.like(flat)
            return Refit(self.terms.shown(parameters), SOLVED, np.asarray(parameters.curve))
        if solution.status == Status.NO_MAXIMUM and isinstance(curve, Additive):
            return self._runaway(curve, solution)
        return Refit(np.full(len(self.estimates), np.nan), FAILED)

    def curves(self, draw: BootstrapDraw | None = None) -> BuyerCurves:
        weights = self.problem.trimmed(self.problem.weights)
        if draw is None:
            return BuyerCurves(self.estimator.curve, self.theta, self.problem.buyers, weights)
        assert draw.theta is not None
        weights = weights * draw.multipliers
        return BuyerCurves(self.estimator.curve, draw.theta, self._buyers(draw), weights)

    def influence(self, statistic: Statistic) -> Influence:
        return statistic.influence(self.sandwich.influence)

    def influence_by_row(self, statistic: Statistic) -> Influence:
        """`influence` in NumPy arrays without the padding, for checks that take it apart."""
        return jax.tree.map(self.problem.trimmed, self.influence(statistic))

    def key_statistics(self) -> list[Statistic]:
        """The first parameters, and mean MWTP, which with the slope makes up mean welfare."""
        problem = self.problem
        units = np.eye(self.sandwich.equations.common)[self.terms.common[:_KEY_PARAMETERS]]
        share = problem.trimmed(problem.weights) / problem.weights.sum()
        gradients = self.curves().gradients
        in_gradient = np.zeros(gradients.shape)
        in_gradient[:, 0] = share
        mean = Mean.of(gradients[:, 0], share, Statistic(np.zeros(1), in_gradient=in_gradient))
        return [*map(Statistic, units), mean.statistic]

    def households(self) -> Households:
        return self.problem.households()

    def _buyers(self, draw: BootstrapDraw) -> Buyers:
        problem = self.problem
        if draw.prices is None:
            return problem.buyers
        centring = problem.control.centring(self.size) if problem.control else None
        return repriced(problem.buyers, on_host(draw.prices), centring, self._weights(draw))

    def _weights(self, draw: BootstrapDraw) -> np.ndarray:
        weights = pad(draw.multipliers, self.size, 0)
        weights *= self.problem.weights
        return weights

    def _runaway(self, curve: Additive, solution: Solution) -> Refit:
        """A draw whose first slope runs to infinity, with the limits of whatever else has one."""
        theta = np.zeros(curve.size)
        theta[0] = -curve.sign * STEEP
        limits = np.full(solution.parameters.flat().size, np.nan)
        limits[0] = theta[0]
        if isinstance(solution.details, Partialled) and curve.slopes == 1:
            coef, intercept, sigma = solution.details.given(theta[:1])
            limits = np.concatenate([theta[:1], coef, [sigma], intercept])
        return Refit(as_limit(self.terms.in_order(limits)), NO_MAXIMUM, theta)


@compiled
def _tastes(estimator: Estimator, parameters: Parameters, buyers: Buyers) -> Array:
    return by_row(estimator.taste, parameters, buyers)


@compiled
def _log_likelihood(
    estimator: Estimator, parameters: Parameters, buyers: Buyers, weights: Array
) -> Array:
    return weights @ by_row(estimator.log_likelihood, parameters, buyers)
