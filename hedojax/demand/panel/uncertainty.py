"""Errors of households' curves: from the first stage (Panel eq. 15), and by resampling."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.padding import pad
from hedojax.demand.panel import dots as shared
from hedojax.demand.panel.dots import OK, Curves, Dots
from hedojax.demand.redraw import Prices, Redraw
from hedojax.demand.welfare import Change
from hedojax.inference.dependence import Vcov
from hedojax.inference.scores import Scores
from hedojax.prices.base import FirstStage
from hedojax.prices.estimated import EstimatedPrices


def household_variances(
    dots: Dots, curves: Curves, prices: FirstStage, loadings: np.ndarray
) -> np.ndarray:
    """Variances (households × statistics), from their derivatives in each purchase's P′."""
    purchases = dots.purchases
    household, count = purchases.household, len(purchases.ids)
    useful = np.flatnonzero(np.isfinite(curves.coef[household, 0]) & dots.priced[purchases.rows])
    pairs = [(useful, useful)]
    while (
        useful := useful[
            useful + len(pairs) < (purchases.first + purchases.count)[household[useful]]
        ]
    ).size:
        pairs.append((useful, useful + len(pairs)))
    a, b = map(np.concatenate, zip(*pairs, strict=True))
    covariance = prices._covariance(dots.implicit, purchases.rows[a], purchases.rows[b])
    terms = np.nan_to_num(covariance) * np.where(a == b, 1, 2)[:, None] * loadings[a] * loadings[b]
    variances = np.transpose([np.bincount(household[a], column, count) for column in terms.T])
    if dots.segmentation:
        for j, loading in enumerate(loadings.T):
            moves = _in_segmentation(dots, curves, loading).totals(household, count).common
            variances[:, j] += ((moves @ dots.segmentation.covariance) * moves).sum(axis=1)
    return variances


def variance_of_sum(dots: Dots, curves: Curves, prices: FirstStage, loading: np.ndarray) -> float:
    """The same for one statistic that draws on every household."""
    variance = 0.0
    if isinstance(prices, EstimatedPrices):
        pieces = dots.pieces()
        scores = [
            p.influence([(loading[at, None], np.zeros((len(at), 1, 1)))])[0] for p, at in pieces
        ]
        sales = prices._dependence[np.concatenate([piece.fit.rows for piece, _ in pieces])]
        variance += sales.meat(Scores.dense(np.concatenate(scores)[:, None])).item()
    if dots.segmentation:
        moves = _in_segmentation(dots, curves, loading).common.sum(axis=0)
        variance += moves @ dots.segmentation.covariance @ moves
    return variance


def _in_segmentation(dots: Dots, curves: Curves, loading: np.ndarray) -> Scores:
    """Moving a dot along the gradient takes it off the curve at the rate P″ − slope."""
    assert dots.segmentation
    off = (curves.buyers.curvature - curves.slope)[: len(loading)]
    return Scores.dense(dots.segmentation.changes * (off * loading)[:, None])


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    keep = (weights > 0) & np.isfinite(values)
    if not keep.any() or np.ptp(weights[keep]) == 0:
        return float(np.median(values[keep])) if keep.any() else np.nan
    return float(np.quantile(values[keep], 0.5, weights=weights[keep], method="inverted_cdf"))


class RedrawDots(Redraw):
    """Households take weights of their own. A draw's estimates are medians over its "ok" ones."""

    def __init__(self, dots: Dots, curves: Curves, purchase: str) -> None:
        purchases, self._dots = dots.purchases, dots
        self._at, self.rows = purchases.chosen(purchase)
        self.sample, self.size, self.pieces = purchases.sample, purchases.size, dots.pieces()
        self.own_sale, self.vcov = np.full(len(self.rows), -1), Vcov("hetero")
        self.estimate = pd.Series(self._medians(curves, np.ones(len(self.rows))), name="Median")

    def _medians(self, curves: Curves, weights: np.ndarray) -> dict[str, float]:
        described = self._dots.described(curves, self._at)
        return {name: _median(v, weights * (curves.status == OK)) for name, v in described.items()}

    def solve(self, prices: Prices, multipliers: np.ndarray) -> tuple[np.ndarray, str, Any]:
        curves = self._dots.connect(prices, multipliers)
        medians = np.array(list(self._medians(curves, multipliers).values()))
        return medians, "ok" if (curves.status == OK).any() else "failed", None

    def households(self, prices: Prices, multipliers: np.ndarray, _: Any) -> pd.DataFrame:
        described = self._dots.described(self._dots.connect(prices, multipliers), self._at)
        return pd.DataFrame(described, self._dots.purchases.ids)

    def valuer(self, change: Change, clip: bool) -> Callable[..., dict[str, float]]:
        def summarise(prices: Prices, multipliers: np.ndarray, _: Any) -> dict[str, float]:
            curves = self._dots.connect(prices, multipliers)
            buyers = self._dots.at(curves, self._at)
            new = buyers.z + pad((change.new - change.old)[:, 0], len(buyers.z))
            each = np.asarray(shared.values(self._dots.curve, curves.coef, buyers, new, clip)[0])
            each, valued = each[: len(self.rows)], change.sample.keep & (curves.status == OK)
            mean = np.average(each[valued], weights=multipliers[valued])
            return {"mean": mean, "median": _median(each, multipliers * valued)}

        return summarise

    def curve(self, amenity: str | None) -> tuple[str, np.ndarray, Callable[..., Any]]:
        low, high = np.quantile(self._dots.buyers.z[self._at], [0.01, 0.99])
        levels = np.linspace(low, high, 21)

        def median_curve(prices: Prices, multipliers: np.ndarray, _: Any) -> np.ndarray:
            curves = self._dots.connect(prices, multipliers)
            lines = shared.along(
                self._dots.curve, curves.coef, self._dots.at(curves, self._at), levels
            )
            weights = multipliers * (curves.status == OK)
            return np.array([_median(line[: len(weights)], weights) for line in np.asarray(lines)])

        return self._dots.purchases.amenity, levels, median_curve
