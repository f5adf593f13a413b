"""The value of a change in the amenity, to each household and on average."""

import functools
import numbers
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedojax.analysis.change import Change, Policy
from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.drawing import draw_buyer
from hedojax.analysis.incidence import ANCHORS, incidence
from hedojax.analysis.interface import EstimatedCurves, Households
from hedojax.analysis.lopsided import reach_of_interval, values_at_ends, without_rise
from hedojax.analysis.mapping import ValueMap
from hedojax.analysis.market import settle
from hedojax.analysis.settlement import Moving, Settlement, grouping_error
from hedojax.analysis.signs import caution_of_signs
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.data.labels import rows_by_code
from hedojax.data.locations import DEGREES, CoordinatesOption
from hedojax.errors import DataError, DataWarning, OptionError, argument, check_option, warn
from hedojax.prices.interface import amenity_number, check_continuous
from hedojax.refusals import Overruled
from hedojax.report import export, figures, tables
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

_MAX_GROUPS_WITH_ERRORS = 30  # each costs a pass through both stages


@dataclass(frozen=True)
class HouseholdValues:
    """A change valued by one fit. Arrays have an entry for each row of the households' table.

    Attributes:
        each: in money per year; NaN for a row that is not valued.
        weights: the fit's; zero for a row that is not in it.
        theta: the curves' parameters.
        cautions: what was warned of.
    """

    state: EstimatedCurves
    theta: np.ndarray
    households: Households
    change: Change
    settlement: Settlement
    clip: bool
    each: np.ndarray
    weights: np.ndarray
    cautions: list[str]

    @classmethod
    @float64
    def of(
        cls, state: EstimatedCurves, policy: Policy, clip: bool, moving: bool = False
    ) -> "HouseholdValues":
        """Raises if some household's value does not exist."""
        households = state.households()
        curves, of_slope = without_rise(state.curves(), state.slope_interval)
        change = Change.read(policy, households.sample, state.amenities, households.levels)
        settlement, of_market = settle(state, change, moving)
        each = households.by_row(settlement.values(curves, bool(clip)), np.nan)
        change.require_values(each, curves.demand.undefined)
        each[~change.sample.keep] = np.nan
        weights = households.by_row(curves.weights, 0.0)
        cautions = caution_of_signs(curves, state.amenities)
        for caution in cautions:
            warn(caution, DataWarning)
        cautions += check_continuous(state.prices.discrete, refusing=False) + of_market
        cautions += [*of_slope, *state.prices.doubts]
        return cls(
            state, curves.theta, households, change, settlement, bool(clip), each, weights, cautions
        )

    @property
    def curves(self) -> BuyerCurves:
        """The households' curves, as they are valued."""
        return replace(self.state.curves(), theta=self.theta)

    @property
    def unit(self) -> str:
        return figures.money(self.state.prices.annualize)

    @property
    def count(self) -> float:
        """How many households the rows that are valued stand for."""
        counts = self.households.counts
        keep = self.change.sample.keep
        return int(np.count_nonzero(keep)) if counts is None else float(counts[keep].sum())

    def outside(self) -> np.ndarray:
        """Mask of the rows whose new level lies outside the range of the data."""
        change = self.change
        span = self.households.span
        observed = change.old[self.weights > 0] if span is None else span
        beyond = (change.new < observed.min(axis=0)) | (change.new > observed.max(axis=0))
        return np.any(beyond, axis=1)

    def describe_curves(self) -> str:
        return "held at zero once it reaches zero" if self.clip else "may change sign"

    def on_map(self, coordinates: CoordinatesOption, unit: str | None) -> ValueMap:
        annualize = self.state.prices.annualize
        return ValueMap.read(
            self.change.sample, self.each, self.weights, coordinates, unit, annualize
        )

    @float64
    @shows_progress("Finding the error")
    def standard_error(self, rows: np.ndarray) -> float:
        """The error of the weighted mean value over these rows of the table."""
        return self.state.standard_error(self.mean_over(rows))

    @float64
    def mean_over(self, rows: np.ndarray) -> Statistic:
        """How that mean depends on the estimates and the data."""
        share = np.zeros(len(self.weights))
        share[rows] = self.weights[rows] / self.weights[rows].sum()
        share = self.households.by_buyer(share)
        return self._mean(share).statistic

    def at_ends(self, slopes: tuple[float, float]) -> np.ndarray:
        """Return the mean value at each end of the slope's interval."""
        state = self.state
        weights = self.households.by_buyer(self.weights * self.change.sample.keep)
        share = weights / weights.sum()
        return values_at_ends(self.curves, state.sign, self.settlement, share, self.clip, slopes)

    def parts_of_error(self, statistic: Statistic) -> tuple[float, float]:
        """Return a statistic's error through the slope alone, and with the parameters known."""
        assert self.state.theta_covariance is not None
        through_slope = statistic.in_parameters[0] * np.sqrt(self.state.theta_covariance[0, 0])
        known = statistic._replace(in_parameters=0 * statistic.in_parameters)
        return through_slope, self.state.standard_error(known)

    def _mean(self, share: np.ndarray) -> Mean:
        return self.settlement.mean_value(self.curves, share, self.clip)

    @float64
    @shows_progress("Finding the error")
    def per_reached(self) -> Statistic:
        """How the total value over the households whose homes change depends on the data."""
        weights = self.households.by_buyer(self.weights * self.change.sample.keep)
        reached = self.households.by_buyer(self.change.reached)
        share = weights / (weights @ reached)
        return self._mean(share).per(share, reached).statistic

    @float64
    def incidence(self, anchor: str) -> pd.DataFrame:
        """`incidence`, for each row of the table."""
        table = incidence(self.settlement, self.curves, self.clip, anchor)
        return self.households.on_table(table, self.change.sample.keep)

    @float64
    def draw_area(self, ax: figures.Canvas, amenity: str | None) -> figures.Drawn:
        """The area under a typical buyer's curve."""
        i = amenity_number(self.state.amenities, amenity)
        buyer = self.state.typical_buyer(i, self.households.by_buyer(self.change.sample.keep))
        new = self.settlement.new[buyer, i]
        return draw_buyer(self.state, ax, buyer, i, new=new, clip=self.clip)


class Welfare(Overruled, export.Tabular):
    """The value of a change, in money per household and year. Gains are positive.

    Attributes:
        by_household: each household's value, on the table's index; NaN for rows not in use.
            If households move, it is the value to the home's resident and owner together.
        reached: how many households live in homes that the policy changes.
        mean, median, iqr: over households, weighted as in the fit or by a population's counts.
        outside_range: the share whose new level lies outside the range of the data.
        dropped: rows in the fit, or in a population, that have no value, counted by reason.
    """

    def __init__(self, values: HouseholdValues) -> None:
        change = values.change
        self._values = values
        self._outside = values.outside()
        self._count = values.count
        self._rows = np.flatnonzero(change.sample.keep)

        weights = values.weights[self._rows]
        self.by_household = pd.Series(
            values.each, change.sample.frame.index, name="value", copy=True
        )
        self.mean = float(np.average(values.each[self._rows], weights=weights))
        self.outside_range = float(np.average(self._outside[self._rows], weights=weights))
        self.dropped = values.households.left_out | change.sample.dropped
        self._share_reached = float(np.average(change.reached[self._rows], weights=weights))
        self.reached = self._share_reached * self._count

    @functools.cached_property
    def se(self) -> float:
        """Standard error of ``mean``, counting what the fit's own errors count."""
        return self._values.standard_error(self._rows)

    @property
    def median(self) -> float:
        return float(self._describe(self._rows)["median"])

    @property
    def iqr(self) -> float:
        quartiles = self._describe(self._rows)
        return float(quartiles["75%"] - quartiles["25%"])

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row: ``mean`` with its error, test and 1 − alpha interval."""
        return self._estimate(self._values.mean_over(self._rows), 1.0, alpha, self.se)

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """A 1 − alpha interval for ``mean``: normal, or Student's t on the clusters less one.

        Where the slope's interval is lopsided or unbounded, this one follows it.
        """
        low, high = self.tidy(alpha)[tables.interval_names(alpha)].iloc[0]
        return float(low), float(high)

    def total(self, households: float | None = None, alpha: float = 0.05) -> pd.Series:
        """The value to that many ``households`` like these, with its error and interval.

        For a population, the default is the households that its valued homes stand for.
        """
        if households is None and self._values.households.is_population:
            households = self._count
        if not (isinstance(households, numbers.Real) and 0 < households < np.inf):
            raise OptionError(f"{argument('households', households)} must be a positive number.")
        columns = ["Estimate", "Std. Error", *tables.interval_names(alpha)]
        return (households * self.tidy(alpha)[columns].iloc[0]).rename("total value")

    def per_reached(self, alpha: float = 0.05) -> pd.Series:
        """The total value over the households ``reached``, with its error and interval."""
        if not self.reached:
            raise DataError("The policy changes no home, so there is no value for each of those.")
        table = self._estimate(self._values.per_reached(), self._share_reached, alpha)
        columns = ["Estimate", "Std. Error", *tables.interval_names(alpha)]
        return table[columns].iloc[0].rename("value for each home reached")

    def incidence(self, anchor: str = "least taste") -> pd.DataFrame:
        """The market once households have moved, with a row a home. It needs ``moving=True``.

        Args:
            anchor: what fixes the level of rents among comparable homes. Either the household with
                the ``"least taste"`` for the amenity is as well off as before, since it could
                leave, or the ``"mean rent"`` is unchanged. Only the split depends on it.

        Returns:
            The home's new ``level`` and the price ``gradient`` there; the level that its household
            ``moves to``; and in money per year, her gain as a ``tenant``, the ``owner``'s rise in
            rent, and their sum, the ``value``.
        """
        return self._values.incidence(anchor)

    def table_entry(self) -> export.TableEntry:
        values = self._values
        statistics: dict[str, float | str] = {
            "N": round(self._count),
            "se_type": values.state.errors_are.vcov,
        }
        return export.TableEntry(self.tidy(), self._title(), None, statistics)

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """The distribution of values, overall or for each level of the column ``by``.

        ``outside range`` is the share of changes that leave the range of the data. With more than
        30 groups, ``se`` is left as NaN.
        """
        if by is None:
            table = pd.DataFrame([self._describe(self._rows)], ["all"])
            table.insert(2, "se", self.se)
            return table
        sample = self._values.change.sample
        labels = sample.labels(by, drop=False)
        codes = np.where(labels.codes < 0, len(labels.levels), labels.codes)
        found = zip([*labels.levels, "missing"], rows_by_code(codes, sample.keep), strict=False)
        groups = {level: rows for level, rows in found if rows.size}
        index = pd.Index(list(groups), name=by)
        table = pd.DataFrame([self._describe(rows) for rows in groups.values()], index)
        table.insert(2, "se", np.nan)
        if len(groups) <= _MAX_GROUPS_WITH_ERRORS:
            table["se"] = [self._values.standard_error(rows) for rows in groups.values()]
        return table

    def plot(
        self, ax: figures.Canvas = None, *, kind: str = "distribution", amenity: str | None = None
    ) -> figures.Drawn:
        """Draw the ``"distribution"`` of values, or the ``"area"`` under a typical buyer's curve.

        Returns the axes. ``amenity`` picks one of several, for the area.
        """
        check_option("kind", kind, ["distribution", "area"])
        values = self._values
        if kind == "area":
            return values.draw_area(ax, amenity)
        panel = figures.panels(ax)[0]
        figures.histogram(panel, values.each[self._rows], values.weights[self._rows])
        label = f"Value of {values.change.description} ({values.unit})"
        return figures.finish(panel, label, "Households (%)")

    def map(
        self,
        ax: figures.Canvas = None,
        *,
        coordinates: CoordinatesOption = DEGREES,
        unit: str | None = None,
    ) -> figures.Drawn:
        """Draw who gains: a dot for each home, or above 5,000 homes the mean in each square.

        ``coordinates`` and ``unit`` are as in `prepare.distance`. Returns the axes.
        """
        return self._values.on_map(coordinates, unit).draw(ax)

    def __repr__(self) -> str:
        return str(self._text())

    def _repr_html_(self) -> str:
        return tables.as_html(self._text())

    @float64
    def _estimate(
        self, statistic: Statistic, share: float, alpha: float, error: float | None = None
    ) -> pd.DataFrame:
        """Return a row for the mean over that ``share`` of the households."""
        index = pd.Index(["mean value"], name="term")
        values = self._values
        mean = pd.Series(self.mean / share, index)
        error = values.state.standard_error(statistic) if error is None else error
        df = values.state.errors_are.df
        table = tables.coefficient_table(mean, pd.Series(error, index), alpha, df)
        if slope := values.state.slope_interval:
            moves = (values.at_ends(slope.interval(alpha)) - self.mean) / share
            parts = values.parts_of_error(statistic)
            reach = reach_of_interval(moves, error, *parts, float(tables.critical_value(alpha, df)))
            table[tables.interval_names(alpha)] = mean.item() + reach
        allowance = grouping_error(values.settlement, values.curves, values.clip)
        table[tables.interval_names(alpha)] += allowance / share
        return table

    def _text(self) -> tables.Summary:
        values = self._values
        low, high = map(tables.number, self.confint())
        facts = {
            "Mean": f"{tables.number(self.mean)}, with a 95% interval of {low} to {high}",
            "Unit": f"{values.unit}, per household; gains are positive",
            "MWTP": values.describe_curves(),
            "Dropped": tables.describe_dropped(self.dropped),
        }
        if values.households.is_population:
            facts["Homes"] = (
                f"{len(self._rows):,}, which stand for {self._count:,.0f} households and a total "
                f"of {tables.number(self.mean * self._count)}. The error is that of the estimates"
            )
        if 0 < self._share_reached < 1:
            each, _, low, high = map(tables.number, self.per_reached())
            facts["Reached"] = (
                f"{self.reached:,.0f} households ({tables.percent(self._share_reached)}). For each "
                f"of those it is {each}, with a 95% interval of {low} to {high}"
            )
        if isinstance(values.settlement, Moving):
            weights = values.weights * values.change.sample.keep
            split = self.incidence().loc[weights > 0, ["tenant", "owner"]]
            means = np.average(split, axis=0, weights=weights[weights > 0])
            tenants, owners = map(tables.number, means.tolist())
            facts["Moving"] = (
                f"households re-sort. Of the mean, tenants get {tenants} and owners {owners}, if "
                f"{ANCHORS['least taste']}"
            )
        notes = [*self.overruled, *values.cautions, *values.households.notes]
        if self.outside_range > 0:
            notes.append(
                f"{tables.percent(self.outside_range)} of the changes leave the range of the data, "
                "where only the form of the curve sets their value."
            )
        return tables.summary(self._title(), facts, [self.summary()], notes)

    def _title(self) -> str:
        return f"Value of {self._values.change.description}"

    def _describe(self, rows: np.ndarray) -> dict[str, float]:
        weights = self._values.weights[rows]
        outside = float(np.average(self._outside[rows], weights=weights))
        return {**describe(self._values.each[rows], weights), "outside range": outside}


def describe(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Count, mean, standard deviation and quartiles."""
    mean = np.average(values, weights=weights)
    low, median, high = _quantiles(values, weights, [0.25, 0.5, 0.75])
    return {
        "households": len(values),
        "mean": mean,
        "sd": np.sqrt(np.average((values - mean) ** 2, weights=weights)),
        "25%": low,
        "median": median,
        "75%": high,
    }


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Of the finite values that have weight; NaN if there are none."""
    keep = (weights > 0) & np.isfinite(values)
    return float(_quantiles(values[keep], weights[keep], [0.5])[0]) if keep.any() else np.nan


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    if np.ptp(weights) == 0:
        return np.quantile(values, shares)
    return np.quantile(values, shares, weights=weights, method="inverted_cdf")
