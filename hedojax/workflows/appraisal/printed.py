"""An appraisal as it is printed: on one screen, with the answer first."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from hedojax.data.labels import show
from hedojax.errors import brief
from hedojax.report import tables
from hedojax.report.rounding import rounded, span
from hedojax.workflows.appraisal.findings import MIN_ELASTICITY, Findings
from hedojax.workflows.appraisal.rows import BOUNDS, Row

MOST_LINES = 36
_FEWEST_GROUPS = 4


def cells(row: Row, findings: Findings) -> tuple[str, str]:
    """A row's value and interval, as text."""
    if row.name == BOUNDS:
        low, high = findings.range.low, findings.range.high
        ends = " to ".join(rounded(end.mean, low, high) for end in findings.ends)
        return ends, span(low, high)
    if row.value is None:
        return "none", ""
    _, mean, low, high = row.value
    return rounded(mean, low, high), span(low, high)


def table_of_rows(rows: Sequence[Row], findings: Findings) -> pd.DataFrame:
    """Those that have a value, or a flag on why they have none."""
    shown = [row for row in rows if row.value or row.flag or row.name == BOUNDS]
    texts = [(*cells(row, findings), row.flag) for row in shown]
    return pd.DataFrame(texts, [row.name for row in shown], ["mean value", "95% interval", ""])


def table_of_groups(groups: pd.DataFrame) -> pd.DataFrame:
    """From `Appraisal.by_group`."""
    rows = [
        {
            "households": f"{one['households']:,.0f}",
            "95% range": span(one["low"], one["high"]),
            f"elasticity > {MIN_ELASTICITY:g}": span(one["low_with_floor"], one["high_with_floor"]),
            "central": rounded(one["central"], one["low"], one["high"]),
        }
        for one in groups.to_dict("records")
    ]
    return pd.DataFrame(rows, [show(label) for label in groups.index])


def within_a_screen(
    title: str,
    facts: Mapping[str, str],
    table: pd.DataFrame,
    cautions: Sequence[str],
    more: str,
    groups: bool,
) -> tables.Summary:
    """The fullest form that fits. ``more`` says where the rest is. Only ``groups`` may be cut."""

    def forms() -> Iterator[tuple[int, list[str]]]:
        yield len(table), list(cautions)
        briefs = list(map(brief, cautions))
        fewest = min(_FEWEST_GROUPS, len(table)) if groups else len(table)
        for rows in range(min(len(table), max(MOST_LINES, fewest)), fewest - 1, -1):
            yield rows, briefs
        for count in range(len(briefs) - 1, -1, -1):
            yield fewest, briefs[:count]

    for rows, notes in forms():
        left = [f"{len(table) - rows} more groups"] * (rows < len(table))
        left += [f"{len(cautions) - len(notes)} more caution(s)"] * (len(notes) < len(cautions))
        last = f"Not shown: {' and '.join(left)}. {more}" if left else more
        text = tables.render(table.iloc[:rows], max_rows=rows)
        summary = tables.summary(title, facts, [text], [*notes, last])
        if summary.count("\n") < MOST_LINES:
            break
    return summary
