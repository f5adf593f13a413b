"""Benefits against cost, with a bar for each scenario."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hedojax.report import figures
from hedojax.workflows.benefits.totals import Total

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = {1e12: "trillions", 1e9: "billions", 1e6: "millions", 1e3: "thousands"}
_LONGEST_NAME = 48
_HEIGHT = 0.3  # of a bar, where scenarios are one apart


def draw(ax: "Axes", totals: Sequence[Total]) -> "Axes":
    """An end that has no bound runs off the figure."""
    table = np.array(
        [[one.unfloored[0], one.low, one.high, one.central, one.cost] for one in totals]
    )
    seen = np.append(table[np.isfinite(table)], 0)
    unit = next((unit for unit in _UNITS if np.abs(seen).max() >= unit), 1)
    room = 0.05 * (np.ptp(seen) or 1)
    limits = np.array([seen.min() - room, seen.max() + room]) / unit
    unfloored, low, high, central, cost = np.clip(table / unit, *limits).T
    y = -np.arange(len(totals))

    ax.axvline(0, color="0.6", lw=0.8)
    ax.barh(y, high - low, _HEIGHT, low, color=figures.SKY, label="Benefits, 95% range")
    if (unfloored < low).any():
        label = "Without the assumption"
        ax.barh(y, low - unfloored, _HEIGHT, unfloored, color=figures.SKY, alpha=0.25, label=label)
    shown = np.array([one.central_is_in_range for one in totals])
    if shown.any():
        ax.plot(central[shown], y[shown], "o", color="0.1", label="Central figure")
    if np.isfinite(cost).any():
        ax.vlines(cost, y - 0.75 * _HEIGHT, y + 0.75 * _HEIGHT, figures.ORANGE, lw=3, label="Cost")
    for total, level in zip(totals, y, strict=True):
        name = textwrap.shorten(total.name, _LONGEST_NAME, placeholder="...")
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(limits[0], level + _HEIGHT, figures.literal(name), va="bottom", bbox=box)

    currency = totals[0].terms.currency
    scale = " of ".join(filter(None, [_UNITS.get(unit), currency]))
    ax.set(xlim=limits, ylim=(y[-1] - 0.4, 0.7), yticks=[])
    ax.set_xlabel(figures.literal(f"Present value ({scale})" if scale else "Present value"))
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax
