"""`Between` on buyers that no process holds whole, from sums over each market."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from hedojax.data.labels import show
from hedojax.dataset import processes
from hedojax.dataset.clusters import ClusterTotals
from hedojax.dataset.market import Market
from hedojax.dataset.request import Request
from hedojax.demand.estimators.between import Between, described
from hedojax.demand.markets.line import MarketLine, with_controls
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError, IdentificationWarning, warn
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


def between_ratio(
    request: Request,
    between: Between,
    problem: Problem,
    placed: Placed,
    markets: Iterable[MarketBuyers],
) -> SlopeRatio:
    """The slope, as `fit_mwtp` finds it. It reads each of the ``markets`` once more."""
    z = problem.trimmed(problem.buyers.z)
    both = np.column_stack([z, problem.trimmed(problem.buyers.gradient)])
    means, constant = _net_means(both, problem.attributes, placed)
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

    groups = _nesting(problem.trimmed(problem.buyers.group), placed)
    terms = np.ones((placed.markets, 1)) if groups is None else np.eye(groups.max() + 1)[groups]
    controls = np.hstack([constant, columns(between.controls)])
    terms = with_controls(linalg.orth(terms), controls)
    by_effects = np.arange(placed.markets) if groups is None or not groups.any() else groups
    clusters = next((found for found in by_way.values() if found is not None), by_effects)
    count = placed.markets
    if between.instruments:
        line = MarketLine.of(
            placed.means(z[:, None])[:, 0], columns(between.instruments), terms, clusters
        )
    else:
        line = MarketLine.of(
            means[:, 0], common[:, None], terms, clusters, covariance[:count, count:]
        )
    ratio = described(line.ratio(*means.T), line, common, covariance[:count, :count])
    for warning in ratio.warnings:
        warn(warning, IdentificationWarning)
    return replace(ratio, warnings=())


def _net_means(values: np.ndarray, x: np.ndarray, placed: Placed) -> tuple[np.ndarray, np.ndarray]:
    """Markets' means of ``values``, net of the attributes; and of attributes that they fix."""
    k = x.shape[1]
    columns = np.hstack([x, values])
    means = placed.means(columns)
    within = columns - means[placed.market]
    gram = processes.summed((within.T * placed.weights) @ within)
    varies = np.diag(gram)[:k] > _ROUNDING * placed.totals(x**2).sum(axis=0)
    used = np.flatnonzero(varies)
    scale = np.diag(gram)[used] ** -0.5
    scaled = gram[np.ix_(used, used)] * np.outer(scale, scale)
    coef = scale[:, None] * (np.linalg.pinv(scaled, 1e-10) @ (scale[:, None] * gram[used, k:]))
    return means[:, k:] - means[:, used] @ coef, means[:, :k][:, ~varies]


def _nesting(group: np.ndarray, placed: Placed) -> np.ndarray | None:
    """Each market's group of intercepts; None if each market has its own."""
    mean, square = placed.means(np.column_stack([group, group**2.0])).T
    if (square - mean**2 > 1e-9 * np.maximum(square, 1)).any():
        raise FormulaError(
            "With method='between', fit_dataset needs effects that hold whole markets. Write the "
            "others as C() terms, or use fit_mwtp."
        )
    found, groups = np.unique(mean.round(), return_inverse=True)
    return None if len(found) == placed.markets else groups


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
