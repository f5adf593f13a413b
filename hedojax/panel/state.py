"""Households' own curves, as the `FittedState` that analyses read."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.change import Change
from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.interface import (
    FAILED,
    SOLVED,
    BootstrapDraw,
    BuyerFigure,
    FittedState,
    Households,
    Purchase,
    Refit,
)
from hedojax.analysis.statistic import Statistic
from hedojax.analysis.welfare import weighted_median
from hedojax.core import linear_welfare
from hedojax.data.labels import show
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.inference.dependence import Vcov
from hedojax.inference.joint import JointDependence
from hedojax.inference.scores import Scores
from hedojax.panel.curves import OK, STATUSES, elasticity_derivatives
from hedojax.panel.dots import Dots, Lines
from hedojax.panel.regressions import Pooled, within_households
from hedojax.prices.gradient_errors import RowPairs
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.prices.interface import FirstStage
from hedojax.prices.priced_markets import PricedMarkets


class BuyerPanel(FittedState):
    """A curve for each household, read at its first or its last ``purchase``.

    Households are a sample unrelated to the sales. The estimates are medians over the "ok" ones.

    Attributes:
        counts: households by status.
    """

    def __init__(self, dots: Dots, prices: FirstStage, purchase: str, trend: bool) -> None:
        self.dots = dots
        self.purchases = dots.purchases
        self.purchase = purchase
        self.prices = prices
        self.amenities = (self.purchases.columns.amenity,)
        self.size = self.purchases.size
        self.lines = dots.connect()
        counts = np.bincount(self.lines.status, minlength=len(STATUSES))
        self.counts = pd.Series(counts, pd.Index(STATUSES, name="status"), name="households")
        self.nobs = int(counts[OK])
        self._trend = trend
        self._chosen, self._chosen_rows = self.purchases.chosen(purchase)

    @functools.cached_property
    def estimates(self) -> pd.Series:  # type: ignore[override]
        return self._medians(self.lines, np.ones(len(self._chosen)))

    @functools.cached_property
    def priced_markets(self) -> PricedMarkets:  # type: ignore[override]
        return self.purchases.priced_markets(self.dots.implicit, self.dots.priced)

    @functools.cached_property
    def errors(self) -> TwoStageErrors:  # type: ignore[override]
        dependence = JointDependence(
            Vcov("hetero"),
            buyers=self.purchases.sample,
            buyer_rows=self._chosen_rows,
            counts=None,
            sales=self.prices.sales,
            sales_rows=self.priced_markets.sales_rows,
            link=False,
        )
        errors = TwoStageErrors(dependence, self.priced_markets)
        segmentation = self.dots.segmentation
        return replace(errors, auxiliary=segmentation.covariance) if segmentation else errors

    def refit(self, draw: BootstrapDraw) -> Refit:
        lines = self.dots.connect(draw)
        medians = self._medians(lines, draw.multipliers).to_numpy()
        return Refit(medians, SOLVED if (lines.status == OK).any() else FAILED)

    def curves(self, draw: BootstrapDraw | None = None) -> BuyerCurves:
        lines = self.lines if draw is None else self.dots.connect(draw)
        chosen = pad(self._chosen, len(lines.theta))
        buyers = jax.tree.map(lambda a: a[chosen], lines.dots)
        weights = np.where(lines.status == OK, 1.0 if draw is None else draw.multipliers, 0.0)
        return BuyerCurves(self.dots.demand, lines.theta, buyers, weights)

    def influence(self, statistic: Statistic) -> Influence:
        """A household's curve depends on the data only through the gradients at its own dots."""
        in_gradient = self._through_dots(statistic.in_parameters)
        return Influence(
            buyers=np.zeros(len(self._chosen)) if statistic.buyers is None else statistic.buyers,
            gradient=in_gradient,
            auxiliary=self._through_segmentation(in_gradient).sum(axis=0),
        )

    def key_statistics(self) -> list[Statistic]:
        """The mean slope in the middle half, which varies much as the median does."""
        ok = self.lines.status == OK
        slope = self.lines.theta[: len(ok), 1]
        low, high = np.quantile(slope[ok], [0.25, 0.75]) if ok.any() else (0, 0)
        in_theta = np.zeros((len(ok), self.lines.theta.shape[1]))
        in_theta[:, 1] = ok & (slope >= low) & (slope <= high)
        clipped = np.where(ok, np.clip(slope, low, high), 0)
        return [Statistic(in_theta, clipped - ok * clipped.sum() / max(self.nobs, 1))]

    def household_variances(self) -> np.ndarray:
        """Of each household's ``theta`` and then its elasticity, one at a time (Panel eq. 15)."""
        household = self.purchases.household
        count = len(self._chosen)
        curves = self.curves()
        in_theta = np.asarray(elasticity_derivatives(self.dots.demand, curves.theta, curves.buyers))
        loadings = np.column_stack(
            [self.lines.loadings[: len(household)], self._through_dots(in_theta)]
        )

        left, right = self._pairs_within_households()
        rows = self.purchases.rows
        covariance = np.nan_to_num(self.dots.implicit.covariance(RowPairs(rows[left], rows[right])))
        both_orders = np.where(left == right, 1, 2)[:, None]
        terms = covariance * both_orders * loadings[left] * loadings[right]
        variances = np.transpose(
            [np.bincount(household[left], column, count) for column in terms.T]
        )
        if self.dots.segmentation:
            for j, loading in enumerate(loadings.T):
                by_purchase = Scores.dense(self._through_segmentation(loading))
                moves = by_purchase.totals(household, count).common
                variances[:, j] += ((moves @ self.dots.segmentation.covariance) * moves).sum(axis=1)
        variances[np.isnan(self.lines.theta[:count, 0])] = np.nan
        return variances

    def households(self) -> Households:
        present = {str(status): int(count) for status, count in self.counts.items() if count}
        if not present.pop(STATUSES[OK], 0):
            raise DataError(f"No household has a usable curve: {present}.")
        frame = self.purchases.sample.frame.iloc[self._chosen_rows].set_axis(self.purchases.ids)
        sample = Sample(frame, "households")
        sample.keep = self.lines.status == OK
        levels = self.purchases.z[self.purchases.rows[self._chosen], None]
        return Households(sample, np.arange(len(sample)), levels, present, identified=True)

    def typical_buyer(self, amenity: int, among: np.ndarray) -> int:
        """The household with the median slope."""
        rows = np.flatnonzero(among)
        return int(rows[np.argsort(self.lines.theta[rows, 1])[len(rows) // 2]])

    def figure_of(self, buyer: int, amenity: int) -> BuyerFigure:
        if np.isnan(self.lines.theta[buyer, 0]):
            raise DataError(f"That household has no curve: {STATUSES[self.lines.status[buyer]]}.")
        purchases = self.purchases
        times = purchases.sample.column(purchases.columns.time)
        shown = []
        for at in purchases.first[buyer] + np.arange(purchases.count[buyer]):
            row = purchases.rows[at]
            purchase = Purchase(
                purchases.sample.frame.iloc[[row]],
                f"Price gradient, {show(times.iloc[row])}",
                observed=(purchases.z[row], purchases.implicit.gradient[row, 0]),
                used=(float(self.lines.dots.z[at]), float(self.lines.dots.gradient[at])),
            )
            shown.append(purchase)
        return BuyerFigure(
            f"{purchases.columns.buyer} {show(purchases.ids[buyer])}", "Purchases", shown
        )

    def by_household(self, draw: BootstrapDraw | None = None) -> pd.DataFrame:
        lines = self.lines if draw is None else self.dots.connect(draw)
        return pd.DataFrame(self._described(lines), self.purchases.ids)

    def rivals(self, change: Change, clip: bool) -> dict[str, np.ndarray]:
        """Flat, unit-elastic and Rosen's curves through the same dots, where they have values."""
        valued = change.sample.keep
        z = change.old[:, 0]
        new = change.new[:, 0]
        gradient = np.asarray(self.lines.dots.gradient)[self._chosen]
        # The pole lies just past every level, old or new, on the side that makes MWTP slope down.
        levels = np.append(self.purchases.z[self.purchases.rows], new[valued])
        step = 0.01 * np.ptp(levels)
        disamenity = np.median(gradient[valued]) < 0
        pole = levels.max() + step if disamenity else min(levels.min() - step, 0)
        ratio = np.where(valued, (new - pole) / (z - pole), 1)
        slope = self.rosen().table()["Estimate"][self.amenities[0]]
        direction = self.curves().direction(clip)
        rivals = {
            "flat": gradient * (new - z),
            "unit_elastic": gradient * (z - pole) * np.log(ratio),
            "rosen": np.asarray(linear_welfare(gradient, slope, new - z, clip, direction)),
        }
        return {name: each for name, each in rivals.items() if np.isfinite(each[valued]).all()}

    def rosen(self) -> Pooled:
        """P′ on time, the amenity and Hansen's attributes, over the purchases as observed."""
        purchases = self.purchases
        columns = {self.amenities[0]: purchases.z, **purchases.attributes}
        return within_households(purchases, purchases.implicit.gradient[:, 0], columns, self._trend)

    def from_observed_prices(self, loadings: np.ndarray) -> np.ndarray:
        """Return the first stage's part of the covariance of sums of repeat buyers' observed P′."""
        purchases = self.purchases
        priced_markets = purchases.priced_markets(purchases.implicit, purchases.sample.keep)
        in_gradients = np.zeros((loadings.shape[1], len(purchases.rows)))
        in_gradients[:, purchases.repeated] = loadings.T
        dependence = replace(self.errors.dependence, sales_rows=priced_markets.sales_rows)
        influences = [Influence(np.zeros(len(self._chosen)), one) for one in in_gradients]
        return TwoStageErrors(dependence, priced_markets).covariance(influences)

    def _described(self, lines: Lines) -> dict[str, np.ndarray]:
        """Each household's coefficients, and its elasticity and MWTP at the chosen purchase."""
        at = self._chosen
        theta = lines.theta[: len(at)].T
        mwtp = np.where(np.isnan(theta[0]), np.nan, lines.mwtp[at])
        elasticity = lines.slope[at] * lines.dots.z[at] / np.where(mwtp == 0, np.nan, mwtp)
        names = ["intercept", "slope", *self.purchases.names[1:]]
        return {**dict(zip(names, theta, strict=True)), "elasticity": elasticity, "mwtp": mwtp}

    def _medians(self, lines: Lines, multipliers: np.ndarray) -> pd.Series:
        weights = multipliers * (lines.status == OK)
        described = self._described(lines)
        medians = {name: weighted_median(each, weights) for name, each in described.items()}
        return pd.Series(medians, name="Median")

    def _through_dots(self, in_theta: np.ndarray) -> np.ndarray:
        """From derivatives in each household's ``theta`` to those in each purchase's P′."""
        household = self.purchases.household
        return (in_theta[household] * self.lines.loadings[: len(household)]).sum(axis=1)

    def _through_segmentation(self, in_gradient: np.ndarray) -> np.ndarray:
        """From those to each purchase's part of the derivatives in Hansen's coefficients."""
        if not self.dots.segmentation:
            return np.zeros((len(in_gradient), 0))
        # Moving a dot along the gradient takes it off the curve at the rate P″ − slope.
        off = np.asarray(self.lines.dots.curvature - self.lines.slope)[: len(in_gradient)]
        return self.dots.segmentation.changes * (off * in_gradient)[:, None]

    def _pairs_within_households(self) -> RowPairs:
        """Each purchase behind a curve, with itself and with each of its household's later ones."""
        purchases = self.purchases
        has_curve = np.isfinite(self.lines.theta[purchases.household, 0])
        left = np.flatnonzero(has_curve & self.dots.priced[purchases.rows])
        following = (purchases.first + purchases.count)[purchases.household[left]] - left - 1
        lags = range(following.max(initial=0) + 1)
        return RowPairs(
            np.concatenate([left[following >= lag] for lag in lags]),
            np.concatenate([left[following >= lag] + lag for lag in lags]),
        )
