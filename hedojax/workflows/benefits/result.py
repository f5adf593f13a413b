"""The result of `benefit_cost`."""

import functools
import itertools
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.data.locations import CoordinatesOption
from hedojax.errors import DataError, brief, worded
from hedojax.refusals import Overruled
from hedojax.report import figures, tables
from hedojax.report.page import deliver
from hedojax.report.rounding import money
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress
from hedojax.workflows.benefits import drawing, page, words
from hedojax.workflows.benefits.differences import difference
from hedojax.workflows.benefits.totals import Total

_DIFFERENCES = ["low", "central", "high", "se", "cost", "net_low", "net_central", "net_high"]


class BenefitCost(Overruled, tables.Printable):
    """Policies' benefits beside their costs, as present values. Made by `benefit_cost`.

    Attributes:
        verdict: in words, for the scenario with the highest central net benefit.
        central_basis: of that scenario's central figure, as in `Appraisal.central_basis`, or
            ``"ex post"``.
    """

    def __init__(
        self,
        totals: Sequence[Total],
        call: str,
        coordinates: CoordinatesOption | None,
        unit: str | None,
    ) -> None:
        self._totals = totals
        self._call = call
        self._lead = max(totals, key=_standing)
        names = pd.Index([total.name for total in totals], name="scenario")
        self._table = pd.DataFrame([total.row() for total in totals], names)
        self._map = None if coordinates is None else self._lead.on_map(coordinates, unit)
        self.central_basis = self._lead.basis
        self.verdict = " ".join(self._sentences().values())

    @property
    def table(self) -> pd.DataFrame:
        """A row for each scenario.

        ``low`` and ``high`` are the 95% range of its benefits with the floor on the elasticity, and
        ``low_without_floor`` and ``high_without_floor`` without it. ``central`` is as in an
        appraisal, but an elasticity that it assumes is at least the floor. ``break_even`` is the
        elasticity at which benefits meet the ``cost``: 0 if any does, and ∞ if none. The ``net_``
        and ``ratio_`` columns set the first three against that cost. ``households`` are those
        counted, and ``reached`` those whose homes change.
        """
        return self._table.copy()

    def differences(self) -> pd.DataFrame:
        """Each scenario's benefits less each earlier one's.

        ``central`` has the error ``se``, in which whatever the two share cancels. ``low`` and
        ``high`` give both the same slope, wherever in the range it lies. ``cost`` is the difference
        in costs, and the ``net_`` columns are less that. With a result of `ex_post`, the range runs
        between the two ranges' opposite ends, and there is no ``se``.
        """
        return self._differences.copy()

    @float64
    def by_household(self) -> pd.DataFrame:
        """Each household's value a year at the central slope, with a column a scenario.

        It is on the index of the table valued, and not weighted by income.
        """
        columns = [total.by_household() for total in self._totals]
        if any(len(one) != len(columns[0]) for one in columns):
            raise DataError("These scenarios value different tables. Use each one's by_household.")
        index = self._lead.homes.change.sample.frame.index
        return pd.concat([one.set_axis(index) for one in columns], axis=1)

    @float64
    def notes(self) -> list[str]:
        """The appraisals' warnings and limits, each once, under the scenarios that it is for."""
        each = self._each_once([total.record.notes for total in self._totals])
        return [*self.overruled, *each]

    @float64
    def summary(self) -> tables.Summary:
        """The verdict, each scenario's figures, and the chief cautions."""
        facts = {**self._sentences(), "Homes": words.homes_counted(self._lead)}
        briefs = [
            [brief(one) for one in total.record.cautions if one not in self.verdict]
            for total in self._totals
        ]
        notes = [
            *map(brief, self.overruled),
            *self._each_once(briefs),
            worded(
                "notes() has every caution, and table every figure.",
                "--json has every caution and figure.",
            ),
        ]
        parts = [self._printed_table()] * (len(self._totals) > 1)
        return tables.summary(self._lead.terms.title, facts, parts, notes)

    def plot(self, ax: figures.Canvas = None) -> figures.Drawn:
        """Draw each scenario's range of benefits against its cost. Returns the axes."""
        return drawing.draw(figures.panels(ax)[0], self._totals)

    @float64
    @shows_progress("Writing the page")
    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write one page, which needs no other file, for a reader who will not run the code.

        Without a ``path``, the page is returned as text.
        """

        def make() -> str:
            return page.render(
                self._totals, self._lead, self._differences, self.notes(), self._call, self._map
            )

        return deliver(make, path)

    @functools.cached_property
    @float64
    def _differences(self) -> pd.DataFrame:
        pairs = list(itertools.combinations(self._totals, 2))
        names = [[second.name for _, second in pairs], [first.name for first, _ in pairs]]
        index = pd.MultiIndex.from_arrays(names, names=["scenario", "less"])
        return pd.DataFrame([difference(*pair) for pair in pairs], index, _DIFFERENCES, float)

    def _each_once(self, by_scenario: list[list[str]]) -> list[str]:
        names_of: dict[str, list[str]] = {}
        for total, notes in zip(self._totals, by_scenario, strict=True):
            for note in dict.fromkeys(notes):
                names_of.setdefault(note, []).append(total.name)
        return [
            note if len(names) == len(self._totals) else f"[{'; '.join(names)}] {note}"
            for note, names in names_of.items()
        ]

    def _sentences(self) -> dict[str, str]:
        lead = self._lead
        parts = {
            "Verdict": [
                f"The benefits of '{lead.name}' are {words.figure(lead)} {lead.terms.horizon()}."
            ],
            "Doubt": [words.doubts(lead)],
            "Range": [words.range_and_basis(lead)],
            "Otherwise": [words.without_floor(lead)],
            "Central": [words.central(lead)],
            **{heading: [sentence] for heading, sentence in words.other_forms(lead).items()},
            "Cost": [words.decision(lead), words.break_even(lead)],
        }
        return {name: " ".join(filter(None, texts)) for name, texts in parts.items() if any(texts)}

    def _printed_table(self) -> pd.DataFrame:
        rows = []
        for total in self._totals:
            ends = {"low": total.low, "central": total.central, "high": total.high}
            row = {name: money(end, total.low, total.high, None) for name, end in ends.items()}
            if np.isfinite(total.cost):
                row["cost"] = money(total.cost, total.cost, total.cost, None)
                row["break-even"] = f"{total.break_even:.2g}".replace("inf", "never")
            rows.append({name: "" if text == "nan" else text for name, text in row.items()})
        return pd.DataFrame(rows, [total.name for total in self._totals])


def _standing(total: Total) -> float:
    benefits = np.clip(total.central, total.low, total.high)
    return float(total.high if np.isnan(benefits) else benefits) - np.nan_to_num(total.cost)
