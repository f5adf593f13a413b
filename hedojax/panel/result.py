"""The result of `connect_the_dots`."""

from collections.abc import Hashable
from typing import NoReturn

import numpy as np
import pandas as pd

from hedojax.analysis.change import Amount, Policy
from hedojax.analysis.drawing import draw_buyer
from hedojax.analysis.statistic import Statistic
from hedojax.analysis.welfare import HouseholdValues, Welfare
from hedojax.arguments import explains_calls
from hedojax.data.labels import match
from hedojax.data.wild import check_wild
from hedojax.errors import DataError, OptionError, check_option, routine
from hedojax.inference.dependence import standard_errors
from hedojax.panel.curves import OK, STATUSES
from hedojax.panel.drawing import draw_distributions, draw_mean_curves
from hedojax.panel.purchases import named_columns
from hedojax.panel.regressions import Pooled
from hedojax.panel.state import BuyerPanel
from hedojax.prices.interface import check_continuous
from hedojax.refusals import Allow, Overruled, overrulable
from hedojax.report import figures, tables
from hedojax.runtime.precision import float64


class DotsFit(Overruled, tables.Printable):
    """An MWTP curve for each household. Made by `connect_the_dots`.

    Attributes:
        curves: a row for every household: ``intercept`` and ``slope`` (money per year and unit of
            the amenity), any other terms, ``elasticity`` and ``mwtp`` at its first (or last)
            purchase, and ``status``. Summaries use the rows whose status is "ok".
        counts: households by status.
        dropped: purchases left out, counted by reason.
    """

    method = "connect the dots"

    def __init__(self, state: BuyerPanel) -> None:
        self.state = state
        self.prices = state.prices
        status = pd.Categorical.from_codes(state.lines.status, pd.Index(STATUSES))
        self.curves = state.by_household().assign(status=status)
        self.counts = state.counts.copy()
        self.dropped = state.purchases.sample.dropped
        self._cautions = check_continuous(state.prices.discrete)
        self._cautions += state.prices.panel_cautions(state.purchases.sample)

    @property
    def segmentation(self) -> pd.DataFrame | None:
        """Hansen's equation for the amenity, with errors clustered by household; else None."""
        segmentation = self.state.dots.segmentation
        return segmentation.regression.table() if segmentation else None

    @float64
    def se(self) -> pd.DataFrame:
        """Each household's standard errors, from the first stage and any segmentation equation."""
        purchases = self.state.purchases
        names = ["intercept", "slope", *purchases.names[1:], "elasticity"]
        return pd.DataFrame(standard_errors(self.state.household_variances()), purchases.ids, names)

    def summary(self) -> tables.Summary:
        """Households by status, the curves' quartiles, and any segmentation equation."""
        state = self.state
        purchases = state.purchases
        amenity = purchases.columns.amenity
        facts = {
            "Prices": self.prices.describe(),
            "Purchases": f"{len(purchases.rows):,} by {len(purchases.ids):,} households",
            "Dropped": tables.describe_dropped(self.dropped),
        }
        counts = self.counts.to_frame().assign(share=self.counts / self.counts.sum())
        ok = state.by_household()[state.lines.status == OK]
        quartiles = ok.quantile([0.5, 0.25, 0.75]).T.set_axis(["median", "25%", "75%"], axis=1)
        parts: list[pd.DataFrame | str] = [
            counts.rename_axis(None),
            "Households whose status is ok",
            quartiles.assign(mean=ok.mean()),
        ]
        notes = [
            "Slopes are ratios with heavy tails, so prefer medians to means. MWTP and its "
            f"elasticity are at the {state.purchase} purchase.",
            *self.overruled,
            *self._cautions,
        ]
        if segmentation := state.dots.segmentation:
            parts.append(f"Segmentation equation for {amenity}: household effects and clusters")
            parts.append(segmentation.regression.table().rename_axis(None))
            notes += segmentation.notes
        return tables.summary(f"MWTP for {amenity}: connect the dots", facts, parts, notes)

    @overrulable
    @float64
    def decompose(self, terms: str, alpha: float = 0.05, *, allow: Allow = ()) -> pd.DataFrame:
        """Regress households' intercepts, and slopes, on attributes such as ``"C(race)"``.

        Attributes are read at the first (or last) purchase. Errors are robust, and count the first
        stage and any segmentation equation. ``allow`` is as in `connect_the_dots`.
        """
        sample = self.state.households().sample
        columns = {"Intercept": np.ones(len(sample)), **named_columns(terms, sample)}
        check_wild(sample, decisive=())
        sample.warn_of_dropped()
        columns = {name: values[sample.keep] for name, values in columns.items()}
        curves = self.state.by_household()[sample.keep]
        results = {}
        for j, outcome in enumerate(("intercept", "slope")):
            regression = Pooled(curves[outcome].to_numpy(), columns)
            in_theta = np.zeros((len(columns), len(sample), self.state.lines.theta.shape[1]))
            in_theta[:, sample.keep, j] = regression.loadings.T
            regression.covariance += self.state.covariance(list(map(Statistic, in_theta)))
            results[outcome] = regression.table(alpha)
        return pd.concat(results, names=["outcome"])

    @float64
    def rosen(self, alpha: float = 0.05) -> pd.DataFrame:
        """Rosen's regression with household effects, time and any ``adjust`` terms, as in Hansen.

        It uses every repeat buyer's purchases as observed. Errors are clustered by household, and
        count the first stage.
        """
        regression = self.state.rosen()
        regression.covariance += self.state.from_observed_prices(regression.loadings)
        table = regression.table(alpha)
        own = 1 + len(self.state.purchases.attributes)  # shown before the terms for time
        return pd.concat([table.iloc[-own:], table.iloc[:-own]])

    @explains_calls
    @overrulable
    def welfare(
        self,
        change: Amount = None,
        *,
        scale: Amount = None,
        to: Amount = None,
        clip: bool = True,
        allow: Allow = (),
    ) -> Welfare:
        """Value a change for each "ok" household, from the level at its first (or last) purchase.

        The arguments are as in `MWTPFit.welfare`. ``by_household`` is indexed by household.
        """
        return Welfare(HouseholdValues.of(self.state, Policy(change, scale, to), clip))

    def model(self) -> NoReturn:
        """Not supported: only a result of `fit_mwtp` has a model."""
        raise OptionError(
            "connect_the_dots has no model(): which households have a curve changes in steps with "
            f"the weights. Use {routine('bootstrap')}, or core.household_curves in your own code."
        )

    def save(self, path: object) -> NoReturn:
        """Not supported: only a result of `fit_mwtp` can be saved."""
        raise OptionError(
            "connect_the_dots cannot be saved: its estimates are a row for each household, and a "
            "saved fit holds no rows. Write out its .curves and .se()."
        )

    @float64
    def plot(
        self,
        ax: figures.Canvas = None,
        *,
        kind: str | None = None,
        by: str | None = None,
        household: Hashable | None = None,
    ) -> figures.Drawn:
        """Draw the curves. Returns the axes.

        Args:
            kind: ``"distribution"`` of MWTP and elasticity (two axes; the default), mean
                ``"curves"``, or one ``"household"``'s dots.
            by: for mean curves, the column to group by.
            household: whose dots; by default one with the median slope.
        """
        if not kind and household is not None:
            kind = "household"
        elif not kind:
            kind = "curves" if by else "distribution"
        check_option("kind", kind, ["distribution", "curves", "household"])
        if kind == "distribution":
            return draw_distributions(self.state, ax)
        if kind == "curves":
            return draw_mean_curves(self.state, ax, by)
        return draw_buyer(self.state, ax, self._position(household), amenity=0)

    def _position(self, household: Hashable | None) -> int:
        """Of one household among all; by default a typical one's."""
        if household is None:
            return self.state.typical_buyer(0, self.state.households().sample.keep)
        purchases = self.state.purchases
        position = int(match(pd.Index([household]), purchases.ids)[0])
        if position < 0:
            raise DataError(
                f"No {purchases.columns.buyer} is {household!r}. Pick one from curves.index."
            )
        return position
