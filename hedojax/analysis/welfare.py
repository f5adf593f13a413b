"""The value of a change in the amenity, to each household and on average."""

import functools
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.analysis.change import Change, Policy
from hedojax.analysis.drawing import draw_buyer
from hedojax.analysis.interface import EstimatedCurves, Households
from hedojax.analysis.signs import caution_of_signs
from hedojax.analysis.statistic import Statistic
from hedojax.data.labels import rows_by_code
from hedojax.errors import DataWarning, OptionError, check_option, warn
from hedojax.prices.interface import amenity_number, warn_if_discrete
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
        cautions: what was warned of.
    """

    state: EstimatedCurves
    households: Households
    change: Change
    clip: bool
    each: np.ndarray
    weights: np.ndarray
    cautions: list[str]

    @classmethod
    @float64
    def of(cls, state: EstimatedCurves, policy: Policy, clip: bool) -> "HouseholdValues":
        """Raises if some household's value does not exist."""
        households = state.households()
        curves = state.curves()
        change = Change.read(policy, households.sample, state.amenities, households.levels)
        new = households.levels_after(change, curves)
        each = households.by_row(curves.values(new, bool(clip)), np.nan)
        change.require_values(each, curves.demand.undefined)
        each[~change.sample.keep] = np.nan
        weights = households.by_row(curves.weights, 0.0)
        cautions = caution_of_signs(curves, state.amenities)
        for caution in cautions:
            warn(caution, DataWarning)
        cautions += warn_if_discrete(state.prices.discrete)
        return cls(state, households, change, bool(clip), each, weights, cautions)

    @property
    def unit(self) -> str:
        return figures.money(self.state.prices.annualize)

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
        curves = self.state.curves()
        new = self.households.levels_after(self.change, curves)
        return curves.mean_value(new, share, self.clip).statistic

    @float64
    def draw_area(self, ax: figures.Canvas, amenity: str | None) -> figures.Drawn:
        """The area under a typical buyer's curve."""
        i = amenity_number(self.state.amenities, amenity)
        buyer = self.state.typical_buyer(i, self.households.by_buyer(self.change.sample.keep))
        new = self.households.levels_after(self.change, self.state.curves())[buyer, i]
        return draw_buyer(self.state, ax, buyer, i, new=new, clip=self.clip)


class Welfare(export.Tabular):
    """The value of a change, in money per household and year. Gains are positive.

    Attributes:
        by_household: each household's value, on the table's index; NaN for rows not in use.
        mean, median, iqr: over households, weighted as in the fit or by a population's counts.
        outside_range: the share whose new level lies outside the range of the data.
        dropped: rows in the fit, or in a population, that have no value, counted by reason.
    """

    def __init__(self, values: HouseholdValues) -> None:
        change = values.change
        span = values.households.span
        observed = change.old[values.weights > 0] if span is None else span
        beyond = (change.new < observed.min(axis=0)) | (change.new > observed.max(axis=0))
        self._values = values
        self._outside = np.any(beyond, axis=1)
        self._rows = np.flatnonzero(change.sample.keep)

        weights = values.weights[self._rows]
        self.by_household = pd.Series(
            values.each, change.sample.frame.index, name="value", copy=True
        )
        self.mean = float(np.average(values.each[self._rows], weights=weights))
        self.outside_range = float(np.average(self._outside[self._rows], weights=weights))
        self.dropped = values.households.left_out | change.sample.dropped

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
        df = self._values.state.errors_are.df
        index = pd.Index(["mean value"], name="term")
        return tables.coefficient_table(
            pd.Series(self.mean, index), pd.Series(self.se, index), alpha, df
        )

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """A 1 − alpha interval for ``mean``: normal, or Student's t on the clusters less one.

        Where the fit's summary calls the slope weakly identified, prefer the bootstrap's.
        """
        low, high = self.tidy(alpha)[tables.interval_names(alpha)].iloc[0]
        return float(low), float(high)

    def total(self, households: float | None = None, alpha: float = 0.05) -> pd.Series:
        """The value to that many ``households`` like these, with its error and interval.

        For a population, the default is the households that its valued homes stand for.
        """
        if households is None and self._values.households.span is not None:
            households = self._count
        if not (isinstance(households, numbers.Real) and 0 < households < np.inf):
            raise OptionError(f"households={households!r} must be a positive number.")
        columns = ["Estimate", "Std. Error", *tables.interval_names(alpha)]
        return (households * self.tidy(alpha)[columns].iloc[0]).rename("total value")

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

    def __repr__(self) -> str:
        return str(self._text())

    def _repr_html_(self) -> str:
        return tables.as_html(self._text())

    @property
    def _count(self) -> float:
        """How many households the rows that are valued stand for."""
        counts = self._values.households.counts
        return len(self._rows) if counts is None else float(counts[self._rows].sum())

    def _text(self) -> tables.Summary:
        values = self._values
        low, high = map(tables.number, self.confint())
        facts = {
            "Mean": f"{tables.number(self.mean)}, with a 95% interval of {low} to {high}",
            "Unit": f"{values.unit}, per household; gains are positive",
            "MWTP": "held at zero once it reaches zero" if values.clip else "may change sign",
            "Dropped": tables.describe_dropped(self.dropped),
        }
        if values.households.span is not None:
            facts["Homes"] = (
                f"{len(self._rows):,}, which stand for {self._count:,.0f} households and a total "
                f"of {tables.number(self.mean * self._count)}. The error is that of the estimates"
            )
        notes = [*values.cautions, *values.households.notes]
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
