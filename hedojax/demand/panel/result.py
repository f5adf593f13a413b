"""The result of `connect_the_dots`."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.core import linear_welfare
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.demand.panel import dots as shared
from hedojax.demand.panel import drawing
from hedojax.demand.panel.dots import OK, STATUSES, Dots
from hedojax.demand.panel.purchases import columns_of
from hedojax.demand.panel.regressions import Pooled, within_households
from hedojax.demand.panel.uncertainty import RedrawDots, household_variances, variance_of_sum
from hedojax.demand.welfare import Change, Welfare
from hedojax.errors import DataError, OptionError, _check_option
from hedojax.inference.dependence import standard_errors
from hedojax.prices.base import FirstStage
from hedojax.report import figures, tables


class DotsFit(tables.Printable):
    """An MWTP curve for each household. Made by `connect_the_dots`.

    Attributes:
        curves: a row for every household: ``intercept`` and ``slope`` (money per year and unit of
            the amenity), any other terms, ``elasticity`` and ``mwtp`` at its first (or last)
            purchase, and ``status``. Summaries use the rows whose status is "ok".
        counts: households by status.
        dropped: purchases left out, counted by reason.
    """

    method = "connect the dots"

    def __init__(self, dots: Dots, prices: FirstStage, purchase: str, trend: bool) -> None:
        self._dots, self.prices, self._purchase, self._trend = dots, prices, purchase, trend
        self._curves, purchases = dots.connect(), dots.purchases
        self._at, self._rows = purchases.chosen(purchase)
        status = pd.Categorical.from_codes(self._curves.status, STATUSES)
        columns = dots.described(self._curves, self._at)
        self.curves = pd.DataFrame({**columns, "status": status}, purchases.ids)
        counts = np.bincount(self._curves.status, minlength=len(STATUSES))
        self.counts = pd.Series(counts, pd.Index(STATUSES, name="status"), name="households")
        self.dropped = purchases.sample.dropped

    @property
    def segmentation(self) -> pd.DataFrame | None:
        """Hansen's equation for the amenity, with errors clustered by household; else None."""
        return self._dots.segmentation.regression.table() if self._dots.segmentation else None

    @float64
    def se(self) -> pd.DataFrame:
        """Each household's standard errors, from the first stage and any segmentation equation."""
        dots, curves, purchases = self._dots, self._curves, self._dots.purchases
        loadings = curves.loadings[: len(purchases.rows)]
        through = shared.elasticity_loadings(dots.curve, curves.coef, dots.at(curves, self._at))
        elasticity = (np.asarray(through)[purchases.household] * loadings).sum(axis=1)
        variances = household_variances(
            dots, curves, self.prices, np.column_stack([loadings, elasticity])
        )
        variances[np.isnan(curves.coef[: len(variances), 0])] = np.nan
        names = ["intercept", "slope", *purchases.names[1:], "elasticity"]
        return pd.DataFrame(standard_errors(variances), purchases.ids, names)

    def summary(self) -> tables.Summary:
        """Households by status, the curves' quartiles, and any segmentation equation."""
        purchases, segmentation = self._dots.purchases, self._dots.segmentation
        facts = {
            "Prices": self.prices._describe(),
            "Purchases": f"{len(purchases.rows):,} by {len(purchases.ids):,} households",
            "Dropped": tables.describe_dropped(self.dropped),
        }
        counts = (
            self.counts.to_frame().assign(share=self.counts / self.counts.sum()).rename_axis(None)
        )
        ok = self._described()[self._curves.status == OK]
        quartiles = ok.quantile([0.5, 0.25, 0.75]).T.set_axis(["median", "25%", "75%"], axis=1)
        parts = [counts, "Households whose status is ok", quartiles.assign(mean=ok.mean())]
        notes = [
            "Slopes are ratios with heavy tails, so prefer medians to means. MWTP and its "
            f"elasticity are at the {self._purchase} purchase."
        ]
        notes += self.prices._cautions(purchases.sample)
        if segmentation:
            heading = (
                f"Segmentation equation for {purchases.amenity}: household effects and clusters"
            )
            parts += [heading, segmentation.regression.table().rename_axis(None)]
            notes += segmentation.notes
        return tables.summary(
            f"MWTP for {purchases.amenity}: connect the dots", facts, parts, notes
        )

    @float64
    def decompose(self, terms: str, alpha: float = 0.05) -> pd.DataFrame:
        """Regress households' intercepts, and slopes, on attributes such as ``"C(race)"``.

        Attributes are read at the first (or last) purchase. Errors are robust, and take the first
        stage as known.
        """
        sample = self._households()
        columns = {"Intercept": np.ones(len(sample)), **columns_of(terms, sample)}
        sample.warn_of_dropped()
        columns, table = {name: c[sample.keep] for name, c in columns.items()}, self._described()
        fits = {
            n: Pooled(table[n].to_numpy()[sample.keep], columns) for n in ("intercept", "slope")
        }
        return pd.concat({name: fit.table(alpha) for name, fit in fits.items()}, names=["outcome"])

    @float64
    def rosen(self, alpha: float = 0.05) -> pd.DataFrame:
        """Rosen's regression with household effects, time and any ``adjust`` terms, as in Hansen.

        It uses every repeat buyer's purchases as observed. Errors are clustered by household.
        """
        purchases = self._dots.purchases
        columns = {purchases.amenity: purchases.z, **purchases.attributes}
        gradient, repeat = (
            purchases.implicit.gradient[:, 0],
            purchases.count[purchases.household] > 1,
        )
        table = within_households(purchases, gradient, columns, self._trend, repeat).table(alpha)
        return table.loc[[*columns, *table.index[: -len(columns)]]]

    @float64
    def welfare(
        self, change: Any = None, *, scale: Any = None, to: Any = None, clip: bool = True
    ) -> Welfare:
        """Value a change for each "ok" household, from the level at its first (or last) purchase.

        The arguments are those of `MWTPFit.welfare`. ``by_household`` is indexed by household.
        """
        dots, sample = self._dots, self._households()
        buyers = dots.at(self._curves, self._at)
        old = buyers.z[: len(sample), None]
        policy = Change.read(sample, (dots.purchases.amenity,), old, change, scale, to)
        arrays = (self._curves.coef, buyers, pad(policy.new[:, 0], len(buyers.z)), bool(clip))
        each, in_coef = (np.asarray(a)[: len(sample)] for a in shared.values(dots.curve, *arrays))
        policy.require_values(each, dots.curve.undefined)
        value = self._valued(policy, each, clip, functools.partial(self._error, each, in_coef))
        value.dropped = {**self.counts[self.counts > 0].drop("ok").to_dict(), **value.dropped}
        return value

    @float64
    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        by: str | None = None,
        household: Any = None,
    ) -> Any:
        """Draw the curves. Returns the axes.

        Args:
            kind: ``"distribution"`` of MWTP and elasticity (two axes; the default), mean
                ``"curves"``, or one ``"household"``'s dots.
            by: for mean curves, the column to group by.
            household: whose dots; by default one with the median slope.
        """
        kind = kind or (
            "household" if household is not None else "curves" if by else "distribution"
        )
        _check_option("kind", kind, ["distribution", "curves", "household"])
        sample, context = self._households(), (ax, self._dots, self.prices)
        if kind == "distribution":
            return drawing.distributions(*context, self._described()[sample.keep])
        if kind == "curves":
            groups = sample.groups([by] if by else [])
            sample.warn_of_dropped()
            return drawing.mean_curves(*context, self._curves, self._at, groups, by)
        i = (
            self._typical(sample)
            if household is None
            else drawing.position_of(self._dots, household)
        )
        return drawing.one_household(*context, self._curves, i)

    def _described(self) -> pd.DataFrame:
        return pd.DataFrame(self._dots.described(self._curves, self._at), self._dots.purchases.ids)

    def _households(self) -> Sample:
        """A row for each household, with the "ok" ones in use."""
        if not self.counts["ok"]:
            raise DataError(
                f"No household has a usable curve: {self.counts[self.counts > 0].to_dict()}."
            )
        purchases = self._dots.purchases
        frame = purchases.sample.frame.iloc[self._rows].set_axis(purchases.ids)
        sample = Sample(frame, "households")
        sample.keep = self._curves.status == OK
        return sample

    def _typical(self, sample: Sample) -> int:
        rows = np.flatnonzero(sample.keep)
        return int(rows[np.argsort(self._curves.coef[rows, 1])[len(rows) // 2]])

    def _valued(self, policy: Change, each: np.ndarray, clip: bool, error: Any) -> Welfare:
        weights, unit = (
            (self._curves.status == OK).astype(float),
            figures.money(self.prices.annualize),
        )
        return Welfare(
            policy, each, weights, clip, unit, error, functools.partial(self._area, policy, clip)
        )

    @float64
    def _area(self, policy: Change, clip: bool, ax: Any, *_: Any) -> Any:
        i = self._typical(policy.sample)
        span = (policy.old[i, 0], policy.new[i, 0])
        return drawing.one_household(ax, self._dots, self.prices, self._curves, i, span, clip)

    @float64
    def _error(self, each: np.ndarray, in_coef: np.ndarray, share: np.ndarray) -> float:
        household, valued = self._dots.purchases.household, share > 0
        pull = np.where(valued[:, None], in_coef * share[:, None], 0)[household]
        loading = (pull * self._curves.loadings[: len(household)]).sum(axis=1)
        between = share[valued] ** 2 @ (each[valued] - share[valued] @ each[valued]) ** 2
        return float(
            np.sqrt(between + variance_of_sum(self._dots, self._curves, self.prices, loading))
        )

    @float64
    def _rivals(self, clip: bool, **policy: Any) -> dict[str, Welfare]:
        """The same change under this and the cross-sectional curves, for the same households."""
        if not policy:
            raise OptionError("Pass change=, scale= or to= to compare(), such as scale=1.33.")
        own, purchases = self.welfare(clip=clip, **policy), self._dots.purchases
        change = own._change
        z, new, gradient = (
            change.old[:, 0],
            change.new[:, 0],
            self._curves.buyers.gradient[self._at],
        )
        # The pole lies just past every level, old or new, on the side that makes MWTP slope down.
        levels = np.append(purchases.z[purchases.rows], new[change.sample.keep])
        step = 0.01 * np.ptp(levels)
        bad = np.median(gradient[change.sample.keep]) < 0
        pole = levels.max() + step if bad else min(levels.min() - step, 0)
        ratio = np.where(change.sample.keep, (new - pole) / (z - pole), 1)
        slope = self.rosen()["Estimate"].iloc[0]
        rivals = {
            "flat": gradient * (new - z),
            "unit_elastic": gradient * (z - pole) * np.log(ratio),
            "rosen": np.asarray(linear_welfare(gradient, slope, new - z, clip)),
        }
        found = {n: v for n, v in rivals.items() if np.isfinite(v[change.sample.keep]).all()}
        return {self.method: own} | {
            n: self._valued(change, v, clip, None) for n, v in found.items()
        }

    def _redraw(self) -> RedrawDots:
        return RedrawDots(self._dots, self._curves, self._purchase)
