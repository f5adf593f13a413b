"""The estimates, apart from the sample: all that valuing other homes needs, and what is saved."""

import abc
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hedojax.analysis.curves import Direction
from hedojax.analysis.interface import ErrorKind, SampleCurves
from hedojax.analysis.statistic import Statistic
from hedojax.data.formula.basis import MovingColumns
from hedojax.demand.curves import Curve
from hedojax.demand.problem import Problem
from hedojax.demand.state import CrossSection
from hedojax.inference.ratio import SlopeInterval
from hedojax.inference.scores import Scores
from hedojax.prices.interface import FirstStage
from hedojax.prices.uncertainty import FunctionErrors, factors_of


class Uncertainty(NamedTuple):
    """The joint error of the MWTP curve and the price functions.

    Attributes:
        covariance: of the curve's ``theta``, and then of each market's factors in turn.
        functions: for each of the first stage's fits; empty if prices are taken as exact.
    """

    covariance: np.ndarray
    functions: list[FunctionErrors]


@dataclass(frozen=True)
class Estimates(abc.ABC):
    """The price function, the MWTP curve and their `uncertainty`.

    Attributes:
        at: the estimator's, if it overrides the first stage's own.
        curve, theta: with only the parameters that values depend on.
        terms: the MWTP formula's columns.
        market_columns, markets: what defines the buyers' markets, and their labels.
        span: the buyers' lowest and highest levels (2 × amenities).
        direction: of each amenity among the buyers. A file of format 1 does not say, so the homes
            that are valued then decide.
    """

    prices: FirstStage
    amenities: tuple[str, ...]
    at: str | None
    curve: Curve
    theta: np.ndarray
    terms: MovingColumns
    market_columns: tuple[str, ...]
    markets: pd.Index
    span: np.ndarray
    direction: Direction
    errors_are: ErrorKind
    slope_interval: SlopeInterval | None

    @property
    @abc.abstractmethod
    def uncertainty(self) -> Uncertainty:
        """It counts what the fit's own errors count."""


@dataclass(frozen=True)
class FittedEstimates(Estimates):
    """Their uncertainty takes some passes over the sample, so is found when it is first needed."""

    state: SampleCurves

    @classmethod
    def of(cls, state: CrossSection) -> "FittedEstimates":
        """Those of a second stage."""
        curve = state.estimator.curve.for_values()
        return cls.with_curve(state, state.problem, curve, state.estimator.kind.at)

    @classmethod
    def with_curve(
        cls, state: SampleCurves, problem: Problem, curve: Curve, at: str | None = None
    ) -> "FittedEstimates":
        """Of any curves of a problem's buyers, whose first parameters are the ``curve``'s."""
        curves = state.curves()
        return cls(
            prices=state.prices,
            amenities=state.amenities,
            at=at,
            curve=curve,
            theta=curves.theta[: curve.size],
            terms=problem.moving,
            market_columns=state.prices.market_columns or problem.absorbed,
            markets=problem.markets.levels,
            span=np.array([curves.levels.min(axis=0), curves.levels.max(axis=0)]),
            direction=curves.direction(),
            errors_are=state.errors_are,
            slope_interval=state.slope_interval,
            state=state,
        )

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        state = self.state
        statistics = list(map(Statistic, np.eye(self.theta.size)))
        if not state.errors.priced_markets:
            return Uncertainty(state.covariance(statistics), [])
        found = factors_of(self.prices, self.at)
        factors = sparse.csr_array(sparse.block_diag([scores.T for _, scores in found]))
        dependence, buyers, sales = state.scores(statistics)
        unmoved = sparse.csr_array((len(buyers), factors.shape[1]))
        meat = dependence.meat(Scores(buyers.common, unmoved), Scores(sales.common, factors))
        covariance = state.factor * meat
        covariance[: len(statistics), : len(statistics)] += state.beyond_rows(statistics)
        return Uncertainty(covariance, [errors for errors, _ in found])
