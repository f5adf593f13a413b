"""The figure of an appraisal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hedojax.report import figures
from hedojax.report.tables import number
from hedojax.workflows.appraisal.assumed import Line
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.rows import CHOSEN, MARGINAL, PAPERS, PRICE_CHANGE, Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ELASTICITIES = (0.1, 10.0)  # the axis covers at least these
_FURTHEST = (0.03, 100.0)  # one wild estimate must not squash the others
_LIKELIHOODS = {CHOSEN: (figures.ORANGE, "s"), PAPERS: (figures.PINK, "D")}


def draw_by_elasticity(ax: "Axes", findings: Findings, rows: Sequence[Row], label: str) -> "Axes":
    """Mean value as a curve in the elasticity, with the range and every row that has a value."""
    scenario = findings.scenario
    at_one = float(scenario.sample.slopes[0])
    valued = [row for row in rows if row.value]
    elasticities = {row.name: at_one / row.slope for row in valued if row.slope < 0}
    shown = [*_ELASTICITIES, *(e for e in elasticities.values() if _FURTHEST[0] < e < _FURTHEST[1])]
    x = np.geomspace(min(shown) / 1.2, max(shown) * 1.2, 49)
    y = [scenario.point(Line(elasticity=elasticity)) for elasticity in x]
    ax.plot(x, y, color=figures.BLUE, label="With that elasticity")

    for row in valued:
        assert row.value is not None
        _, mean, low, high = row.value
        colour, marker = _LIKELIHOODS.get(row.name, (figures.BLUE, "o"))
        if x[0] < elasticities.get(row.name, 0) < x[-1]:
            name = row.name.capitalize() if row.fit else None
            bar = [[mean - (low if np.isfinite(low) else min(*y, mean))], [high - mean]]
            ax.errorbar(
                elasticities[row.name], mean, bar, fmt=marker, color=colour, ms=5, lw=1, label=name
            )
        elif row.fit and row.name in elasticities:
            label_only = f"{row.name.capitalize()}: {number(mean)}, off the scale"
            ax.plot([], [], marker, color=colour, ms=5, label=label_only)
        elif row.fit:  # its slope differs among buyers, so it has no place along the axis
            ax.axhline(mean, color=colour, lw=1, label=row.name.capitalize())
        elif row.name == MARGINAL or (row.name == PRICE_CHANGE and findings.cap):
            style = ":" if row.name == PRICE_CHANGE else "--"
            ax.axhline(mean, color="0.25", ls=style, lw=1, label=row.name.capitalize())

    ax.set(xscale="log", xlim=(x[0], x[-1]))
    ax.xaxis.set_major_formatter("{x:g}")
    _shade_range(ax, findings)
    return figures.finish(ax, "Elasticity of demand at the means (size)", label)


def draw_intervals(ax: "Axes", findings: Findings, rows: Sequence[Row], label: str) -> "Axes":
    """Each row that has a value, and the range, for an amenity that has no elasticity."""
    ends = {row.name: row.value[1:] for row in rows if row.value}
    table = pd.DataFrame(ends.values(), list(ends), ["value", "low", "high"], dtype=float)
    ax.errorbar(
        range(len(table)),
        table["value"],
        [table["value"] - table["low"], table["high"] - table["value"]],
        fmt="o",
        color=figures.BLUE,
        lw=1,
    )
    ax.set_xticks(range(len(table)), [name.capitalize() for name in table.index])
    ax.set_xlim(-1, len(table))
    _shade_range(ax, findings)
    return figures.finish(ax, "Estimate, with its 95% interval", label)


def _shade_range(ax: "Axes", findings: Findings) -> None:
    """An end that has no bound runs off the figure."""
    ends = np.array([findings.range.low, findings.range.high])
    seen = [*ax.get_ylim(), *ends[np.isfinite(ends)]]
    room = 0.05 * (np.ptp(seen) or 1)
    ax.set_ylim(min(seen) - room, max(seen) + room)
    low, high = np.clip(ends, *ax.get_ylim())
    label = "95% range from the bounds" + (" (no lower limit)" if np.isinf(ends[0]) else "")
    ax.axhspan(low, high, color=figures.GREEN, alpha=0.15, lw=0, label=label)
