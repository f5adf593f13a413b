"""The purchases as they enter the curves: moved by Hansen's method, if it applies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hedojax.analysis.interface import BootstrapDraw
from hedojax.core.estimating import Buyers
from hedojax.data.padding import pad, padded_size
from hedojax.demand.curves import Additive
from hedojax.panel.curves import (
    BROKEN,
    MISSING,
    OK,
    OUTSIDE,
    SAME,
    SINGLE,
    TRIMMED,
    UNMOVED,
    HouseholdDemand,
    connect,
)
from hedojax.panel.purchases import DUPLICATE, Purchases
from hedojax.panel.regressions import Segmentation
from hedojax.prices.interface import FirstStage
from hedojax.runtime.placement import on_host


class Lines(NamedTuple):
    """Households' curves, and the ``dots`` behind them. All but the ``status`` are padded.

    Attributes:
        theta, status: by household. ``theta`` is NaN for a household that has no curve.
        loadings: by purchase, the derivative of its household's ``theta`` in its P′.
        slope, mwtp: by purchase, those of its household's curve there.
    """

    theta: np.ndarray
    status: np.ndarray
    loadings: np.ndarray
    slope: np.ndarray
    mwtp: np.ndarray
    dots: Buyers


class Dots:
    """Every usable purchase's level and gradient, ready to be connected.

    Attributes:
        implicit: the prices of every table row, after any move.
        priced: mask of the table rows that still have one.
    """

    def __init__(
        self,
        purchases: Purchases,
        prices: FirstStage,
        segmentation: Segmentation | None,
        trim: Sequence[float] | None,
    ) -> None:
        self.purchases = purchases
        self.segmentation = segmentation
        self.demand = HouseholdDemand(Additive(basis=purchases.basis, size=len(purchases.names)))
        self._trim = trim

        sample = purchases.sample
        implicit = purchases.implicit
        rows = purchases.rows
        outside = purchases.doubtful(sample, implicit)
        if segmentation:
            level = purchases.z.copy()
            level[rows] += segmentation.moves()
            sample = sample.moved(purchases.columns.amenity, level)
            implicit = prices.price(sample, (purchases.columns.amenity,))
            outside |= purchases.doubtful(sample, implicit)
            outside |= purchases.any_of(rows[~sample.keep[rows]])
        self.implicit = implicit
        self.priced = sample.keep
        self._weights = pad(sample.keep[rows].astype(float), purchases.size, 0)

        gradient = purchases.padded(implicit.gradient.reshape(-1))
        curvature = purchases.padded(implicit.curvature.reshape(-1))
        self._dots = Buyers(
            z=purchases.padded(implicit.z.reshape(-1)),
            gradient=np.nan_to_num(gradient) if segmentation else gradient,
            curvature=np.nan_to_num(curvature) if segmentation else curvature,
            x=purchases.x,
            inputs=purchases.inputs,
            group=pad(purchases.household, purchases.size),
            market=purchases.padded(purchases.schedule.codes),
        )
        self._one_schedule = self._faced_one_schedule()
        self._status = self._status_from_records(outside)

    def connect(self, draw: BootstrapDraw | None = None) -> Lines:
        """Under the first stage's prices, or a draw's prices and household weights."""
        dots = self._dots if draw is None else self._in_draw(draw)
        count = len(self.purchases.ids)
        connected = connect(self.demand, dots, self._weights, padded_size(count))
        theta, of_line, loadings, slope, mwtp = on_host(connected)
        of_line = of_line[:count]
        of_line = np.where(self._one_schedule & (of_line != UNMOVED), SAME, of_line)
        undefined = pad((of_line != OK) & (of_line != BROKEN), len(theta), True)
        theta = np.where(undefined[:, None], np.nan, theta)
        status = np.where(self._status == OK, of_line, self._status).astype(np.int8)
        if self._trim and (status == OK).any():
            first_slope = slope[self.purchases.chosen("first")[0]]
            low, high = np.percentile(first_slope[status == OK], self._trim)
            status[(status == OK) & ((first_slope < low) | (first_slope > high))] = TRIMMED
        return Lines(theta, status, loadings, slope, mwtp, dots)

    def _in_draw(self, draw: BootstrapDraw) -> Buyers:
        dots = self._dots
        if draw.prices is not None:
            gradient = np.ravel(draw.prices.gradient)
            curvature = np.ravel(draw.prices.curvature)
            dots = dots._replace(gradient=gradient, curvature=curvature)
        if not self.segmentation:
            return dots
        # The draw's own segmentation equation moves each dot a little further, along its tangent.
        further = self.segmentation.moves(draw.multipliers) - self.segmentation.moves()
        further = pad(further, len(dots.z), 0)
        return dots._replace(z=dots.z + further, gradient=dots.gradient + dots.curvature * further)

    def _faced_one_schedule(self) -> np.ndarray:
        """Mask of the households whose purchases all lie on one price function."""
        household = self.purchases.household
        schedule = self._dots.market[: len(household)]
        changed = (schedule[1:] != schedule[:-1]) & (household[1:] == household[:-1])
        return np.bincount(household[1:][changed], minlength=len(self.purchases.ids)) == 0

    def _status_from_records(self, outside: np.ndarray) -> np.ndarray:
        """What can be said of each household before its dots are connected."""
        purchases = self.purchases
        records = np.bincount(purchases.owner[purchases.owner >= 0], minlength=len(purchases.ids))
        copied = purchases.any_of(purchases.sample.left_out(DUPLICATE))
        single = (records == 1) | ((purchases.count == 1) & copied)
        missing = (purchases.count <= len(purchases.names)) & (purchases.count < records)
        return np.select([single, outside, missing], [SINGLE, OUTSIDE, MISSING], OK).astype(np.int8)
