"""The result of `appraise`."""

import functools
import os
from collections.abc import Callable

import numpy as np
import pandas as pd

from hedojax.analysis.incidence import incidence
from hedojax.data.locations import DEGREES, CoordinatesOption
from hedojax.demand.estimators.assumed import check_elasticity, why_no_elasticity
from hedojax.demand.result import MWTPFit
from hedojax.errors import DataError, OptionError, brief, worded
from hedojax.prices.repeat_sales.fit import RepeatSalesFit
from hedojax.prices.result import PriceFit
from hedojax.refusals import Overruled
from hedojax.report import export, figures, page, tables
from hedojax.report.rounding import rounded
from hedojax.report.tables import number
from hedojax.report.versions import versions
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress
from hedojax.workflows.appraisal import drawing, printed
from hedojax.workflows.appraisal.assumed import Line, basis
from hedojax.workflows.appraisal.findings import MIN_ELASTICITY, Findings
from hedojax.workflows.appraisal.groups import ranges
from hedojax.workflows.appraisal.rows import BOUNDS, Row, all_rows
from hedojax.workflows.appraisal.state import AppraisalState
from hedojax.workflows.appraisal.verdict import other_forms, verdict, would_help

_COLUMNS = ["value", "lower", "upper", "low", "high", "slope", "assumption", "note"]


class Appraisal(Overruled, tables.Printable, export.Tabular):
    """What a change in the amenity is worth, under ever stronger assumptions. Made by `appraise`.

    Values are means over all households, in money per household and year. Gains are positive. The
    likelihood is fitted when something first needs it, so the range and the verdict are quick.

    Attributes:
        low, high: the 95% range for mean value, from the bounds alone. ``low`` may be −∞.
        marginal: the mean of each buyer's gradient times her change; NaN for a discrete amenity.
        price_change: the mean move along her price function; NaN if the first stage has none.
        bounds: the `SlopeBounds` behind the range; None if they do not apply.
        moving: whether households re-sort in these figures.
        nobs: households valued.
        reached: how many of them live in homes that the policy changes.
        dropped: the other rows, counted by reason.
    """

    def __init__(self, state: AppraisalState) -> None:
        self.state = state
        findings = self._findings = state.findings
        scenario = self._scenario = findings.scenario
        self.prices = scenario.prices
        self.low = findings.range.low
        self.high = findings.range.high
        self.marginal = findings.marginal.mean if findings.marginal else np.nan
        self.price_change = scenario.price_change.mean if scenario.price_change else np.nan
        self.bounds = findings.bounds
        self.moving = scenario.moving
        self.nobs = round(scenario.count)
        self.reached = scenario.share_reached * scenario.count
        self.dropped = state.dropped()

    @functools.cached_property
    @float64
    def verdict(self) -> str:
        """The range in words, with what it rests on and what would narrow it."""
        return " ".join([self._range_in_words, *self._other_forms.values()])

    @functools.cached_property
    @float64
    def central(self) -> float:
        """Mean value at the slope that `central_basis` names, but at most the price change."""
        return self._findings.point(self._findings.central())

    @property
    @float64
    def central_basis(self) -> str:
        """``"between"`` if that estimator's interval is bounded, and else ``"elasticity 0.5"``.

        An estimate above zero is no slope of MWTP, and does not count. The basis is empty,
        and `central` is NaN, if the amenity then has no elasticity.
        """
        return basis(self._findings.central())

    @property
    @float64
    def as_written(self) -> float:
        """What `central` is with the price formula as it was written, and not its flexible form."""
        written = self.state.findings.written
        return written.point(written.central())

    @float64
    def per_reached(self) -> pd.Series:
        """The total value over the households ``reached``, with the entries of `by_group`."""
        if not self.reached:
            raise DataError("The policy changes no home, so there is no value for each of those.")
        found = ranges(self._each_reached or self._findings, MIN_ELASTICITY)
        return pd.Series(found, name="value for each home reached")

    @property
    def by_group(self) -> pd.DataFrame | None:
        """With ``by=``, a row for each group of homes.

        It has their ``households`` and how many are ``reached``; the ``low``, ``central`` and
        ``high`` mean value; and ``low_with_floor`` and ``high_with_floor``, the range if the
        elasticity is above 0.1.
        """
        return None if self._by_group is None else self._by_group.copy()

    @property
    @float64
    def table(self) -> pd.DataFrame:
        """A row for each method, from the weakest assumptions to the strongest.

        ``value`` is the mean, or for the bounds ``lower`` and ``upper`` are. ``low`` and ``high``
        are the 95% interval, through both stages. ``slope`` is that of MWTP. ``assumption`` is what
        the row takes for granted, and ``note`` says why it has no value or what to beware of.
        """
        records = {}
        for row in self._rows:
            record = {"slope": row.slope, "assumption": row.assumption, "note": " ".join(row.notes)}
            if row.name == BOUNDS:
                lower, upper = self._findings.ends
                record |= {
                    "lower": lower.mean,
                    "upper": upper.mean,
                    "low": self.low,
                    "high": self.high,
                }
            elif row.value:
                record |= {"value": row.value.mean, "low": row.value.low, "high": row.value.high}
            records[row.name] = record
        table = pd.DataFrame.from_dict(records, orient="index").reindex(columns=_COLUMNS)
        return table.rename_axis("method")

    @property
    @float64
    def by_household(self) -> pd.DataFrame:
        """Each household's value by each method that has one, on the index of the table valued.

        The bounds give the columns ``lower`` and ``upper``. Rows not in use are NaN. If households
        move, it is the value to the home's resident and owner together.
        """
        columns = {}
        for row in self._rows:
            if row.name == BOUNDS:
                columns["lower"], columns["upper"] = (end.each for end in self._findings.ends)
            elif row.value:
                columns[row.name] = row.value.each
        return self._on_table(pd.DataFrame(columns))

    @property
    def fits(self) -> dict[str, MWTPFit]:
        """The second stages that have an estimate, by the name of their row."""
        return {row.name: row.fit for row in self._rows if row.fit}

    @float64
    def incidence(
        self, anchor: str = "least taste", *, elasticity: float | None = None
    ) -> pd.DataFrame:
        """The new prices, and tenants' and owners' gains, as in `Welfare.incidence`.

        They need ``moving=True``, and are at the slope of `central` or an assumed ``elasticity``.
        """
        scenario = self._scenario
        if scenario.discrete:
            raise OptionError(
                f"{scenario.discrete[0]} takes only a few values, so it has no new gradients, and "
                "the split between tenants and owners is not supported."
            )
        line = self._findings.central()
        if elasticity is not None:
            line = (
                Line(elasticity=check_elasticity(elasticity)) if scenario.has_elasticity else None
            )
        if line is None:
            raise DataError(why_no_elasticity(scenario.sample.centred[0]))
        curves = scenario.curves(line)
        return self._on_table(incidence(scenario.settlement, curves, True, anchor))

    @float64
    def notes(self) -> list[str]:
        """Every warning and limit, once: those that bear on all rows, and then each row's."""
        notes = self.state.notes()
        said = set(map(brief, notes))
        rows_of: dict[str, list[str]] = {}
        first_text: dict[str, str] = {}
        for row in self._rows:
            for text in row.notes:
                if brief(text) not in said:
                    rows_of.setdefault(first_text.setdefault(brief(text), text), []).append(
                        row.name
                    )
        by_row = [f"[{'; '.join(names)}] {text}" for text, names in rows_of.items()]
        return [*notes, *by_row, would_help(self._findings)]

    @float64
    def summary(self) -> tables.Summary:
        """The verdict, the sample, the table or the groups, and the chief cautions: 36 lines."""
        facts = {"Verdict": self._range_in_words, **self._other_forms, **self.state.facts()}
        more = worded(
            "notes() has every caution, and table each row's assumption.",
            "--json has every caution, and each row's assumption.",
        )
        if self._by_group is None:
            table = printed.table_of_rows(self._rows, self._findings)
        else:
            table = printed.table_of_groups(self._by_group)
            more = worded(
                "See by_group, table and notes().", "--json has every group, row and caution."
            )
        cautions = [one for one in self.state.cautions() if one not in self.verdict]
        grouped = self._by_group is not None
        return printed.within_a_screen(self._title(), facts, table, cautions, more, grouped)

    @float64
    def plot(self, ax: figures.Canvas = None) -> figures.Drawn:
        """Draw mean value against the elasticity of demand, with the range and the estimates on it.

        An amenity that has no slope or no elasticity gets just those. Returns the axes.
        """
        draw = drawing.draw_by_elasticity if self._has_curve() else drawing.draw_intervals
        label = f"Mean value ({figures.money(self.prices.annualize)} per household)"
        return draw(figures.panels(ax)[0], self._findings, self._rows, label)

    @float64
    def map(
        self,
        ax: figures.Canvas = None,
        *,
        coordinates: CoordinatesOption = DEGREES,
        unit: str | None = None,
    ) -> figures.Drawn:
        """Draw who gains, as `Welfare.map` does, with the values behind `central`.

        If there is no such figure, it has the most that each could gain. Returns the axes.
        """
        return self._findings.on_map(self._findings.central(), coordinates, unit).draw(ax)

    @float64
    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the whole appraisal as one page that needs no other file.

        It names no sale or home, and has no figure that rests on fewer than five.
        Without a ``path``, the page is returned as text.
        """
        return page.deliver(self._page, path)

    @float64
    def table_entry(self) -> export.TableEntry:
        """The range's ends have no error. A lopsided interval's is half its width over t."""
        table = self.table.dropna(subset="value")
        errors = (table["high"] - table["low"]) / (2 * self._scenario.margin(1))
        errors_are = self._scenario.homes.errors_are
        tidy = tables.coefficient_table(table["value"], errors, df=errors_are.df)
        tidy[tables.interval_names(0.05)] = table[["low", "high"]].to_numpy()
        ends = pd.DataFrame({"Estimate": {"range, low": self.low, "range, high": self.high}})
        statistics: dict[str, float | str] = {"N": self.nobs, "se_type": errors_are.vcov}
        return export.TableEntry(pd.concat([ends, tidy]), self._title(), None, statistics)

    @functools.cached_property
    def _range_in_words(self) -> str:
        return verdict(self.state, self._each_reached)

    @functools.cached_property
    def _other_forms(self) -> dict[str, str]:
        def figure(findings: Findings) -> str:
            own, other = (rounded(one.figure(), self.low, self.high) for one in (main, findings))
            return f"{other} a household, against {own} here"

        main = self._findings
        return other_forms(self.state, figure) if self.reached else {}

    @functools.cached_property
    @float64
    def _rows(self) -> list[Row]:
        return list(all_rows(self.state))

    @functools.cached_property
    def _each_reached(self) -> Findings | None:
        scenario = self._scenario
        some = scenario.reached.any() and not scenario.reached[scenario.weights > 0].all()
        return self._findings.of(scenario.per_reached()) if some else None

    @functools.cached_property
    @float64
    @shows_progress("Valuing the groups")
    def _by_group(self) -> pd.DataFrame | None:
        groups = self.state.request.groups
        return groups.table(self._findings, MIN_ELASTICITY) if groups else None

    def _on_table(self, by_buyer: pd.DataFrame) -> pd.DataFrame:
        return self._scenario.households.on_table(by_buyer, self._scenario.change.sample.keep)

    def _page(self) -> str:
        rows = []
        for row in self._rows:
            value, interval = printed.cells(row, self._findings)
            rows.append(
                {
                    "name": row.name.capitalize(),
                    "assumption": row.assumption,
                    "notes": row.notes,
                    "value": value,
                    "interval": interval,
                    "headline": row.name == BOUNDS,
                }
            )
        estimated = self.prices if isinstance(self.prices, PriceFit | RepeatSalesFit) else None
        facts = self.state.facts()
        if estimated:
            facts["Sales"] = number(estimated.nobs)
            facts["Sales dropped"] = tables.describe_dropped(estimated.dropped)
        main, *others = (
            {"source": page.picture(draw), "caption": caption}
            for caption, draw in self._figures(estimated).items()
        )
        of_rows = [note for row in self._rows for note in row.notes]
        notes = [note for note in self.state.notes() if note not in [*of_rows, *self.prices.doubts]]
        groups = None
        if self._by_group is not None and (by := self.state.request.groups):
            large = by.are_large(self._scenario.weights)
            groups = printed.table_of_groups(self._by_group[large])
            notes += by.note_of_small(large)
        shown = estimated.for_sending() if isinstance(estimated, PriceFit) else estimated
        values = {
            "title": self._title(),
            "verdict": self.verdict,
            "unit": f"{figures.money(self.prices.annualize)} per household; gains are positive",
            "rows": rows,
            "groups": None if groups is None else groups.to_dict("split"),
            "notes": [*notes, would_help(self._findings)],
            "facts": facts,
            "first_stage": shown.summary() if shown else self.prices.describe(),
            "main": main,
            "pictures": others,
            "call": f"prices = {self.prices.call}\n{self.state.request.call}",
            "versions": versions(),
        }
        return page.render("appraisal.html", values)

    def _figures(
        self, estimated: PriceFit | RepeatSalesFit | None
    ) -> dict[str, Callable[..., object]]:
        """By caption."""
        caption = "The shaded band is the range in the verdict."
        if self._has_curve():
            caption += " If you know the elasticity from elsewhere, read the value off the curve."
        found: dict[str, Callable[..., object]] = {caption: self.plot}
        if estimated and not self.prices.discrete:
            found["The price of a little more of the amenity, with 95% bands."] = estimated.plot
        if self.bounds and len(self._scenario.problem.markets.levels) > 2:
            caption = "Each point is a market. Points along a falling line determine the slope."
            found[caption] = self.bounds.plot
        return found

    def _has_curve(self) -> bool:
        return self._scenario.has_elasticity and not self._scenario.discrete

    def _title(self) -> str:
        return f"The value of {self._scenario.change.phrase}"
