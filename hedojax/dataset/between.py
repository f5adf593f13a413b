"""`Between` on buyers that no process holds whole, from sums over each market."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.sums import across, divide, group_totals
from hedojax.data.labels import show
from hedojax.dataset import processes
from hedojax.dataset.clusters import ClusterTotals
from hedojax.dataset.market import Market
from hedojax.dataset.request import MARKET, Request
from hedojax.demand.estimators.additive import additive_curve
from hedojax.demand.estimators.between import Between, described
from hedojax.demand.estimators.options import Options
from hedojax.demand.estimators.own import SlopeDerivatives, SlopeShares
from hedojax.demand.markets.bounding import Comparing
from hedojax.demand.markets.points import MarketPoints, Noise, net_of_attributes
from hedojax.demand.problem import Problem
from hedojax.demand.solving import Solved
from hedojax.errors import FormulaError
from hedojax.inference.dependence import Vcov
from hedojax.inference.joint import JointDependence
from hedojax.runtime.placement import on_host


class MarketBuyers(NamedTuple):
    """A market's first stage, and this process's usable buyers in it."""

    market: Market
    buyers: pd.DataFrame


class _StreamedPoints(MarketPoints):
    """Markets' points, with what they need of the first stage from one more pass over the sales."""

    def __init__(self, request: Request, problem: Problem, markets: Iterable[MarketBuyers]) -> None:
        super().__init__(problem)
        self._by_way = {way: _clusters_of_markets(way, problem) for way in request.vcov.ways}
        # A market's scores add up to zero, so a cluster that holds all of it would hide its noise.
        finer = tuple(way for way, found in self._by_way.items() if found is None)
        within = replace(request, vcov=Vcov("cluster", finer) if finer else Vcov("hetero"))
        mass = self.between.mass * processes.summed(problem.weights.sum())
        level = self.between.mass @ self.between.means(self.z)
        self._common, self._covariance = _common_gradients(within, markets, mass, level)

    @property
    def instrument(self) -> np.ndarray:
        return self._common

    def noise(self, dependence: JointDependence) -> Noise:
        return Noise.of(self._covariance)

    def clusters(self, dependence: JointDependence) -> np.ndarray:
        nesting = (found for found in self._by_way.values() if found is not None)
        return next(nesting, super().clusters(dependence))


def solve_between(
    request: Request, between: Between, problem: Problem, markets: Iterable[MarketBuyers]
) -> Solved:
    """Find the slope as `fit_mwtp` does. It reads each of the ``markets`` once more."""
    if len(problem.slope_names) > 1:
        raise FormulaError(
            f"Between gives everybody one slope, so {problem.slope_names[-1]} cannot be a term."
        )
    points = _StreamedPoints(request, problem, markets)
    by_row = problem.sources_of_error(Vcov("hetero"), link=False).dependence
    comparing = Comparing(tuple(between.controls), tuple(between.instruments), True, True)
    line = comparing.fitted_line(points, by_row)
    ratio = described(
        line.ratio(*points.means), line, points.instrument, points.noise(by_row).common
    )

    whole = (line.instrument / ratio.denominator, np.asarray(ratio.slope))
    derivatives = problem.by_row(
        _derivatives, whole, (problem.buyers, points.effects(problem.size))
    )
    estimator = _Found(additive_curve(problem), problem.padded_groups, problem.intercepts, whole[1])
    solution = estimator.estimate(problem, Options(placement=request.placement))
    return Solved(
        problem.numbered(), estimator, solution._replace(details=on_host(derivatives)), ratio
    )


class _Found(SlopeShares):
    """A ``slope`` that has been found already."""

    kind = replace(SlopeShares.kind, shards=True)
    slope: Float[Array, ""]

    def _slope(self, buyers: Buyers, weights: Array) -> Array:
        return self.slope


@jax.jit
def _derivatives(
    line: tuple[Array, Array], rows: tuple[Buyers, FixedEffects], weights: Array
) -> SlopeDerivatives:
    """Return those of the slope, from the ``line``'s scaled instrument and the slope itself."""
    instrument, slope = line
    buyers, effects = rows

    def moment(buyers: Buyers, weights: Array) -> Array:
        net = net_of_attributes(buyers.gradient - slope * buyers.z, buyers.x, weights, effects)
        sums = group_totals(
            jnp.stack([weights * net, weights], axis=1), effects.codes[0], len(instrument)
        )
        return instrument @ divide(*across(sums).T)

    return SlopeDerivatives.of(moment, buyers, weights)


def _clusters_of_markets(way: tuple[str, ...], problem: Problem) -> np.ndarray | None:
    """Each market's cluster in one way of clustering; None unless each lies within one."""
    labels = {name: problem.sample.labels(name, drop=False) for name in way}
    codes = {name: one.codes[problem.rows] for name, one in labels.items()}
    cells = pd.DataFrame({MARKET: problem.markets.codes, **codes}).drop_duplicates()
    for name, one in labels.items():  # codes differ between processes, and labels do not
        cells[name] = np.array(list(map(show, one.levels)), str)[cells[name]]
    cells = processes.pooled(cells).drop_duplicates()
    if not cells[MARKET].is_unique:
        return None
    return cells.sort_values(MARKET).groupby(list(way)).ngroup().to_numpy()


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
