"""`Between` on buyers that no process holds whole, from sums over each market."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import Partialled
from hedojax.data.labels import show
from hedojax.data.padding import pad
from hedojax.dataset import processes
from hedojax.dataset.clusters import ClusterTotals
from hedojax.dataset.market import Market
from hedojax.dataset.request import Request
from hedojax.demand.estimators.additive import additive_curve
from hedojax.demand.estimators.between import Between, described
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.estimators.own import OwnSlope
from hedojax.demand.estimators.rosen import Rosen
from hedojax.demand.markets.bounding import Lines
from hedojax.demand.markets.line import MarketLine, with_controls
from hedojax.demand.problem import Problem
from hedojax.demand.scatter import MarketScatter
from hedojax.errors import FormulaError
from hedojax.inference.dependence import Vcov
from hedojax.inference.ratio import SlopeRatio

_MARKET = "_market"
_ROUNDING = 1e-12  # of an attribute's mean square: it does not vary within markets


class MarketBuyers(NamedTuple):
    """A market's first stage, and this process's usable buyers in it."""

    market: Market
    buyers: pd.DataFrame


class Placed(NamedTuple):
    """For each of a problem's rows: its ``market``, among so many ``markets``, and its weight."""

    market: np.ndarray
    weights: np.ndarray
    markets: int

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Weighted sums of each column (markets × columns), over every process."""
        sums = [np.bincount(self.market, self.weights * one, self.markets) for one in values.T]
        return processes.summed(np.reshape(sums, (values.shape[1], self.markets))).T

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.totals(values) / self.totals(np.ones((len(self.market), 1)))


class SecondStage(NamedTuple):
    """A solved one, with whatever shows the errors that rows do not."""

    problem: Problem
    estimator: Estimator
    solution: Solution
    ratio: SlopeRatio | None = None
    scatter: MarketScatter | None = None


class MarketMeans(NamedTuple):
    """Markets' mean level and gradient, net of what their buyers' attributes add within markets.

    Attributes:
        terms: orthonormal: the intercepts, and the attributes that only markets tell apart.
        groups: each market's intercept; None unless each market lies in one.
        within: each row's level and gradient, less its market's and its attributes' parts.
        through_attributes: times a row's centred attributes, her pull on each market's means.
        centred: those attributes.
    """

    z: np.ndarray
    gradient: np.ndarray
    terms: np.ndarray
    groups: np.ndarray | None
    within: np.ndarray
    through_attributes: np.ndarray
    centred: np.ndarray

    @classmethod
    def of(cls, problem: Problem, placed: Placed) -> "MarketMeans":
        x = problem.attributes
        k = x.shape[1]
        columns = np.column_stack([x, *map(problem.trimmed, problem.buyers[:2])])
        means = placed.means(columns)
        centred = columns - means[placed.market]
        gram = processes.summed((centred.T * placed.weights) @ centred)
        varies = np.diag(gram)[:k] > _ROUNDING * placed.totals(x**2).sum(axis=0)
        scale = np.outer(*[np.where(varies, np.diag(gram)[:k], np.inf) ** -0.5] * 2)
        inverse = np.linalg.pinv(gram[:k, :k] * scale, 1e-10) * scale
        coef = inverse @ gram[:k, k:]
        groups = _nesting(problem.trimmed(problem.buyers.group), placed)
        dummies = (
            np.ones((placed.markets, 1)) if groups is None else np.eye(groups.max() + 1)[groups]
        )
        terms = with_controls(linalg.orth(dummies), means[:, :k][:, ~varies])
        z, gradient = (means[:, k:] - means[:, :k] @ coef).T
        within = centred[:, k:] - centred[:, :k] @ coef
        return cls(z, gradient, terms, groups, within, -means[:, :k] @ inverse, centred[:, :k])


class _Instrumented(Rosen):
    """A slope that has been found from markets' means, as instrumental variables on the rows.

    A buyer's last two ``inputs`` are her instrument, and the part of her P′ that the line explains.
    """

    kind = replace(OwnSlope.kind, shards=True)
    given: Float[Array, ""]

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Partialled] | None = None
    ) -> Solution[Partialled]:
        return self._regression(
            self.partial_out(buyers, weights), self.given[None], Status.OK.value
        )

    def moments(self, own: Parameters, buyer: Buyers, details: Partialled) -> Parameters:
        instrument, explained = buyer.inputs[-2:]
        scores = self.normal_scores(own, buyer)
        return scores._replace(
            curve=jnp.asarray(scores.curve).at[0].set(instrument * (buyer.gradient - explained))
        )

    def information(self, solution: Solution[Partialled], buyers: Buyers, weights: Array) -> Array:
        return (
            self.normal_information(solution.parameters, solution.details)
            .at[0]
            .set(0)
            .at[0, 0]
            .set(1)
        )


def solve_between(
    request: Request,
    between: Between,
    problem: Problem,
    placed: Placed,
    markets: Iterable[MarketBuyers],
    flat_end: bool = False,
) -> SecondStage:
    """Find the slope as `fit_mwtp` does. It reads each of the ``markets`` once more.

    With ``flat_end``, the interval reaches the least-squares line's, as the likelihood's does.
    """
    if len(problem.slope_names) > 1:
        raise FormulaError(
            f"Between gives everybody one slope, so {problem.slope_names[-1]} cannot be a term."
        )
    z = problem.trimmed(problem.buyers.z)
    means = MarketMeans.of(problem, placed)
    if means.groups is None:
        raise FormulaError(
            "With method='between', fit_dataset needs effects that hold whole markets. Write the "
            "others as C() terms, or use fit_mwtp."
        )
    mass = placed.totals(np.ones((len(z), 1)))[:, 0]
    level = mass @ placed.means(z[:, None])[:, 0] / mass.sum()
    by_way = {way: _clusters_of_markets(way, problem, placed) for way in request.vcov.ways}
    # A market's scores add up to zero, so a cluster that holds all of it would hide its noise.
    finer = tuple(way for way, found in by_way.items() if found is None)
    within = replace(request, vcov=Vcov("cluster", finer) if finer else Vcov("hetero"))
    common, covariance = _common_gradients(within, markets, mass, level)

    def columns(names: Iterable[str]) -> np.ndarray:
        values = [problem.sample.values(name)[problem.rows] for name in names]
        return placed.means(np.reshape(values, (len(values), len(z))).T)

    own_intercepts = means.groups.max() + 1 == placed.markets  # they would leave nothing to compare
    terms = np.full((placed.markets, 1), placed.markets**-0.5) if own_intercepts else means.terms
    terms = with_controls(terms, columns(between.controls))
    by_effects = means.groups if means.groups.any() else np.arange(placed.markets)
    clusters = next((found for found in by_way.values() if found is not None), by_effects)
    count = placed.markets
    if between.instruments:
        line = MarketLine.of(
            placed.means(z[:, None])[:, 0], columns(between.instruments), terms, clusters
        )
    else:
        line = MarketLine.of(means.z, common[:, None], terms, clusters, covariance[:count, count:])
    ratio = described(line.ratio(means.z, means.gradient), line, common, covariance[:count, :count])
    if flat_end:
        ratio = replace(ratio, across=Lines.of(means.z, means.gradient, common, terms).across)

    pull = (line.instrument / mass)[placed.market] + means.centred @ (
        line.instrument @ means.through_attributes
    )
    explained = problem.trimmed(problem.buyers.gradient) - means.within @ [-ratio.slope, 1]
    inputs = np.column_stack(
        [problem.trimmed(problem.buyers.inputs), pull / ratio.denominator, explained]
    )
    problem = copy.copy(problem)
    problem.buyers = problem.buyers._replace(inputs=pad(inputs, problem.size))
    estimator = _Instrumented(
        additive_curve(problem), problem.padded_groups, problem.intercepts, np.asarray(ratio.slope)
    )
    return SecondStage(
        problem, estimator, estimator.estimate(problem, Options(placement=request.placement)), ratio
    )


def _nesting(group: np.ndarray, placed: Placed) -> np.ndarray | None:
    """Each market's group of intercepts; None if some market has several."""
    mean, square = placed.means(np.column_stack([group, group**2.0])).T
    if (square - mean**2 > 1e-9 * np.maximum(square, 1)).any():
        return None
    return np.unique(mean.round(), return_inverse=True)[1]


def _clusters_of_markets(
    way: tuple[str, ...], problem: Problem, placed: Placed
) -> np.ndarray | None:
    """Each market's cluster in one way of clustering; None unless each lies within one."""
    labels = {name: problem.sample.labels(name, drop=False) for name in way}
    codes = {name: one.codes[problem.rows] for name, one in labels.items()}
    cells = pd.DataFrame({_MARKET: placed.market, **codes})[placed.weights > 0].drop_duplicates()
    for name, one in labels.items():  # codes differ between processes, and labels do not
        cells[name] = np.array(list(map(show, one.levels)), str)[cells[name]]
    cells = processes.pooled(cells).drop_duplicates()
    if not cells[_MARKET].is_unique:
        return None
    return cells.sort_values(_MARKET).groupby(list(way)).ngroup().to_numpy()


def _common_gradients(
    request: Request, markets: Iterable[MarketBuyers], mass: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's P′ at that ``level``; and the covariance of those, and then of the mean P′."""
    count = len(mass)
    common = np.zeros(count)
    covariance = np.zeros((2 * count, 2 * count))
    by_cluster = ClusterTotals(request.vcov, 2 * count)
    for m, (market, buyers) in enumerate(markets):
        share = request.weights_of(buyers) / mass[m]
        common[m], scores = market.common_gradient(buyers, share, level)
        at = np.array([m, count + m])
        if request.vcov.ways:
            by_cluster.add(market.own, scores.T, at)
            continue
        scores = request.by_copy(scores, request.weights_of(market.own))
        covariance[np.ix_(at, at)] = processes.summed(scores @ scores.T)
    if request.vcov.ways:
        cells = by_cluster.pooled()
        covariance = cells.dependence.meat(cells.scores)
    return common, covariance
