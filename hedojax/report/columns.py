"""Regressions side by side, with a column for each market."""

from collections.abc import Mapping

import pandas as pd

from hedojax.report import tables
from hedojax.report.export import Column, Columns, TableEntry

_STATISTICS = {"N": "Sales", "r2": "R2", "r2_within": "Within R2"}


class MarketTable(Columns, tables.Printable):
    """A column for each market, to print or to pass to ``maketables.ETable``.

    Made by a first stage's ``table()``.

    Attributes:
        frame: the printed cells, as text.
    """

    def __init__(self, entries: Mapping[str, TableEntry], by: str) -> None:
        several = len(entries) > 1  # each column is then headed by its market
        super().__init__(
            Column(entry._replace(outcome=f"{entry.outcome}: {market}") if several else entry)
            for market, entry in entries.items()
        )
        self._entries = entries
        cells = {market: _cells(entry) for market, entry in entries.items()}
        frame = pd.concat(cells, axis=1, names=[by or None])
        is_statistic = frame.index.get_level_values(1) == "statistic"
        frame = pd.concat([frame[~is_statistic], frame[is_statistic]]).fillna("")
        self.frame = frame.set_axis(["" if kind == "se" else name for name, kind in frame.index])

    def summary(self) -> tables.Summary:
        """The table as text."""
        entry = next(iter(self._entries.values()))
        facts = {"Fixed effects": entry.effects or "none", "Errors": entry.statistics["se_type"]}
        text = self.frame.to_string(line_width=tables.WIDTH)
        return tables.summary(entry.outcome, facts, [text], ["Standard errors are in brackets."])


def _cells(entry: TableEntry) -> pd.Series:
    cells = {}
    for term, row in entry.tidy.iterrows():
        cells[term, "estimate"] = tables.number(row["Estimate"])
        cells[term, "se"] = f"({tables.number(row['Std. Error'])})"
    for key, name in _STATISTICS.items():
        if pd.notna(entry.statistics[key]):
            cells[name, "statistic"] = tables.number(entry.statistics[key])
    return pd.Series(cells)
