"""The result of `appraise`."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.analysis.change import Policy
from hedojax.demand.estimators.assumed import centred_amenities
from hedojax.demand.estimators.methods import Method
from hedojax.demand.result import MWTPFit
from hedojax.prices.repeat_sales.fit import RepeatSalesFit
from hedojax.prices.result import PriceFit
from hedojax.report import figures, page, tables
from hedojax.report.tables import number
from hedojax.report.versions import versions
from hedojax.runtime.precision import float64
from hedojax.workflows.appraisal import drawing
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.rows import BOUNDS, Row, all_rows
from hedojax.workflows.appraisal.verdict import verdict

_COLUMNS = ["value", "lower", "upper", "low", "high", "slope", "assumption", "note"]


class Request(NamedTuple):
    """What was asked for. ``weights`` describes them, and ``call`` is Python."""

    policy: Policy
    elasticities: Sequence[float]
    methods: Sequence[Method]
    weights: str
    call: str


class Appraisal(tables.Printable):
    """What a change in the amenity is worth, under ever stronger assumptions. Made by `appraise`.

    Values are means over households, in money per household and year. Gains are positive. The
    likelihood is fitted when something first needs it, so the range and the verdict are quick.

    Attributes:
        low, high: the 95% range for mean value, from the bounds alone. ``low`` may be −∞.
        verdict: that range in words, with what the data leave open and what would help.
        marginal: the mean of each buyer's gradient times her change; NaN for a discrete amenity.
        price_change: the mean move along her price function; NaN if the first stage has none.
        bounds: the `SlopeBounds` behind the range; None if they do not apply.
        nobs: households valued.
        dropped: the other rows, counted by reason.
    """

    def __init__(self, findings: Findings, request: Request, warnings: list[str]) -> None:
        self._findings = findings
        self._request = request
        self._warnings = warnings
        self._scenario = findings.scenario
        problem = self._problem = findings.scenario.problem
        self.prices = problem.prices
        self.low = findings.range.low
        self.high = findings.range.high
        self.verdict = verdict(findings)
        self.marginal = findings.marginal.mean if findings.marginal else np.nan
        self.price_change = findings.price_change.mean if findings.price_change else np.nan
        self.bounds = findings.bounds
        sample = self._scenario.change.sample
        self.nobs = int(
            sample.keep.sum() if problem.counts is None else problem.counts[sample.keep].sum()
        )
        self.dropped = problem.sample.dropped | sample.dropped

    @functools.cached_property
    @float64
    def _rows(self) -> list[Row]:
        request = self._request
        return list(all_rows(self._findings, request.policy, request.elasticities, request.methods))

    @property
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
                ends = self._findings.range
                record |= {"lower": ends.lower.mean, "upper": ends.upper.mean}
                record |= {"low": ends.low, "high": ends.high}
            elif row.value:
                record |= {"value": row.value.mean, "low": row.value.low, "high": row.value.high}
            records[row.name] = record
        table = pd.DataFrame.from_dict(records, orient="index").reindex(columns=_COLUMNS)
        return table.rename_axis("method")

    @property
    def by_household(self) -> pd.DataFrame:
        """Each household's value by each method that has one, on the buyers' index.

        The bounds give the columns ``lower`` and ``upper``. Rows not in use are NaN.
        """
        columns = {}
        for row in self._rows:
            if row.name == BOUNDS:
                columns["lower"] = self._findings.range.lower.each
                columns["upper"] = self._findings.range.upper.each
            elif row.value:
                columns[row.name] = row.value.each
        sample = self._scenario.change.sample
        values = np.full((len(sample), len(columns)), np.nan)
        values[self._problem.rows] = np.column_stack(list(columns.values()))
        values[~sample.keep] = np.nan
        return pd.DataFrame(values, sample.frame.index, list(columns))

    @property
    def fits(self) -> dict[str, MWTPFit]:
        """The second stages that have an estimate, by the name of their row."""
        return {row.name: row.fit for row in self._rows if row.fit}

    def notes(self) -> list[str]:
        """The warnings and limits that bear on every row."""
        scenario = self._scenario
        of_rows = [note for row in self._rows for note in row.notes]
        notes = [warning for warning in self._warnings if warning not in of_rows]
        beyond = (scenario.new < scenario.old.min(axis=0)) | (
            scenario.new > scenario.old.max(axis=0)
        )
        if (share := scenario.share @ beyond.any(axis=1)) and not self._findings.discrete:
            notes.append(
                f"{tables.percent(share)} of the changes leave the range of the data, where only "
                "the forms of prices and of MWTP set their value."
            )
        if share := scenario.share @ (scenario.new == scenario.old).all(axis=1):
            notes.append(
                f"{tables.percent(share)} of households are left as they were, and count as zero "
                "in the means."
            )
        if self.prices.annualize == 1:
            notes.append(
                "Values are in the units of the price column, so for sale prices they are a single "
                "sum. annualize=0.05 in the first stage gives values per year."
            )
        notes.append(
            "Every row takes the first stage as the amenity's true effect on prices, and holds "
            "prices and each household's house fixed."
        )
        return notes

    def summary(self) -> tables.Summary:
        """The verdict, the sample, the table, and each row's assumption and notes."""
        cells = {row.name: self._cells(row) for row in self._rows}
        table = pd.DataFrame(cells.values(), list(cells), ["mean value", "95% interval"])
        rows_of: dict[str, list[str]] = {}  # what several rows share is said once
        for row in self._rows:
            assumption = [row.assumption] if row.value or row.name == BOUNDS else []
            for text in assumption + row.notes:
                rows_of.setdefault(text, []).append(row.name)
        by_row = [f"[{'; '.join(names)}] {text}" for text, names in rows_of.items()]
        facts = {"Verdict": self.verdict, "Unit": self._unit(), **self._facts()}
        return tables.summary(self._title(), facts, [table], by_row + self.notes())

    @float64
    def plot(self, ax: figures.Canvas = None) -> figures.Drawn:
        """Draw mean value against the elasticity of demand, with the range and the estimates on it.

        An amenity that has no elasticity gets just the range and the estimates. Returns the axes.
        """
        draw = drawing.draw_by_elasticity if self._has_elasticity() else drawing.draw_intervals
        label = f"Mean value ({figures.money(self.prices.annualize)} per household)"
        return draw(figures.panels(ax)[0], self._findings, self._rows, label)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the whole appraisal as one page that needs no other file.

        It has no table of households. Without a ``path``, the page is returned as text.
        """
        if path is None:
            return self._page()
        page.check_path(Path(path))
        Path(path).write_text(self._page(), "utf-8")
        return None

    def _page(self) -> str:
        rows = []
        for row in self._rows:
            value, interval = self._cells(row)
            texts = {
                "name": row.name.capitalize(),
                "assumption": row.assumption,
                "notes": row.notes,
            }
            rows.append(
                {**texts, "value": value, "interval": interval, "headline": row.name == BOUNDS}
            )
        estimated = self.prices if isinstance(self.prices, PriceFit | RepeatSalesFit) else None
        facts = self._facts()
        if estimated:
            facts["Sales"] = number(estimated.nobs)
            facts["Sales dropped"] = tables.describe_dropped(estimated.dropped)
        main, *others = (
            {"source": page.picture(draw), "caption": caption}
            for caption, draw in self._figures(estimated).items()
        )
        values = {
            "title": self._title(),
            "verdict": self.verdict,
            "unit": self._unit(),
            "rows": rows,
            "notes": self.notes(),
            "facts": facts,
            "first_stage": estimated.summary() if estimated else self.prices.describe(),
            "main": main,
            "pictures": others,
            "call": f"prices = {self.prices.call}\n{self._request.call}",
            "versions": versions(),
        }
        return page.render("appraisal.html", values)

    def _figures(
        self, estimated: PriceFit | RepeatSalesFit | None
    ) -> dict[str, Callable[..., object]]:
        """By caption."""
        caption = "The shaded band is the range in the verdict."
        if self._has_elasticity():
            caption += " If you know the elasticity from elsewhere, read the value off the curve."
        found: dict[str, Callable[..., object]] = {caption: self.plot}
        if estimated and not self.prices.discrete:
            found["The price of a little more of the amenity, with 95% bands."] = estimated.plot
        if self.bounds and len(self.bounds.markets) > 2:
            caption = "Each point is a market. Points along a falling line determine the slope."
            found[caption] = self.bounds.plot
        return found

    def _has_elasticity(self) -> bool:
        return not (self._findings.discrete or centred_amenities(self._problem))

    def _cells(self, row: Row) -> tuple[str, str]:
        """A row's value and interval, as text."""
        if row.name == BOUNDS:
            ends = self._findings.range
            return _span(ends.lower.mean, ends.upper.mean), _span(ends.low, ends.high)
        if row.value is None:
            return "none", ""
        return number(row.value.mean), _span(row.value.low, row.value.high)

    def _facts(self) -> dict[str, str]:
        problem = self._problem
        facts = {
            "Prices": self.prices.describe(),
            "MWTP": problem.formula,
            "Buyers": f"{self.nobs:,} in {len(problem.markets.levels):,} market(s)",
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": self._scenario.errors.describe(),
        }
        if self._request.weights:
            facts["Weights"] = self._request.weights
        if problem.flags:
            facts["Flagged"] = tables.describe_dropped(problem.flags)
        return facts

    def _title(self) -> str:
        return f"The value of {self._scenario.change.phrase}"

    def _unit(self) -> str:
        return f"{figures.money(self.prices.annualize)} per household; gains are positive"


def _span(low: float, high: float) -> str:
    return f"{number(low)} to {number(high)}"
