"""Figures. matplotlib is imported on first use, and no global style is changed."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from hedojax.report import fonts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

Canvas: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"  # None asks for a new figure
Drawn: TypeAlias = "Axes | np.ndarray"  # an array of axes, if there are several panels

# Okabe and Ito's colour-blind safe palette.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
AMBER = "#E69F00"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, AMBER, "#000000")


_MAX_LABELS = 24  # beyond this, a legend names every few lines
_ACROSS, _UP = 64, 48  # letters that fit on one line of an axis's label
_TYPICAL_PRICE = "Sale price of the typical house (money)"
_SHOWN = "\u200b"  # an invisible first letter, as matplotlib hides labels that start with "_"


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(ax: Canvas, count: int = 1) -> list["Axes"]:
    """The caller's axes, or new ones side by side."""
    if ax is not None:
        return list(np.array(ax, object).flat)
    import matplotlib.pyplot as plt

    axes = plt.subplots(1, count, figsize=_size(count), layout="constrained", squeeze=False)[1]
    return list(axes[0])


def offscreen(
    draw: Callable[..., object], count: int = 1, size: tuple[float, float] | None = None
) -> "Figure":
    """A figure to save, which pyplot does not know of. ``draw`` is given its ``count`` axes."""
    from matplotlib.figure import Figure

    figure = Figure(size or _size(count), layout="constrained")
    draw(figure.subplots(1, count))
    return figure


def _size(panels: int) -> tuple[float, float]:
    return (6.4 if panels == 1 else 5.2 * panels, 4.2)


def drawn(axes: list["Axes"]) -> Drawn:
    """What a ``plot()`` returns."""
    return np.array(axes) if len(axes) > 1 else axes[0]


def finish(ax: "Axes", x: str, y: str, legend: str | None = None) -> "Axes":
    """Label the axes, and add a legend under this title if anything is labelled."""
    ax.set(xlabel=literal(textwrap.fill(x, _ACROSS)), ylabel=literal(textwrap.fill(y, _UP)))
    ax.spines[["top", "right"]].set_visible(False)
    entries = len(ax.get_legend_handles_labels()[0])
    if entries:
        title = literal(legend) if legend else None
        size = "small" if entries <= 16 else "x-small"
        key = ax.legend(title=title, frameon=False, fontsize=size, ncols=1 + (entries - 1) // 7)
        for text in key.get_texts():
            text.set_text(text.get_text().removeprefix(_SHOWN))
    fonts.add_fallbacks(ax)
    return ax


def colours(count: int) -> list["ColorType"]:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def band(x: np.ndarray, y: np.ndarray, margin: np.ndarray) -> pd.DataFrame:
    """A line for `curves`, with ``margin`` on either side."""
    return pd.DataFrame({"x": x, "y": y, "low": y - margin, "high": y + margin})


def curves(ax: "Axes", lines: Mapping[str, pd.DataFrame], rug: np.ndarray | None = None) -> None:
    """One line for each frame of ``x`` and ``y``, with a band where it has ``low`` and ``high``."""
    count = len(lines)
    named = np.linspace(0, count - 1, count if count <= _MAX_LABELS else _MAX_LABELS // 2).round()
    for i, ((name, line), colour) in enumerate(zip(lines.items(), colours(count), strict=True)):
        label = _legend_label(name) if count > 1 and i in named else None
        ax.plot(line["x"], line["y"], color=colour, label=label)
        if "low" in line:
            ax.fill_between(line["x"], line["low"], line["high"], color=colour, alpha=0.15, lw=0)
    if rug is not None:
        marks = np.quantile(rug, np.linspace(0.01, 0.99, min(len(rug) // 5, 200)))
        along = ax.get_xaxis_transform()
        ax.plot(marks, np.full(len(marks), 0.015), "|", color="0.3", alpha=0.4, transform=along)


def _legend_label(name: str) -> str:
    label = literal(name)
    return _SHOWN + label if label.startswith("_") else label


def whiskers(ax: "Axes", groups: Mapping[str, pd.DataFrame], horizontal: bool) -> None:
    """Each frame's rows at 0, 1, …: a dot at its first column, and a line between the other two."""
    count = len(groups)
    shifts = (np.arange(count) - (count - 1) / 2) * 0.6 / count
    for (name, table), shift, colour in zip(groups.items(), shifts, colours(count), strict=True):
        at = np.arange(len(table)) + shift
        estimate, low, high = table.to_numpy(float).T
        (ax.hlines if horizontal else ax.vlines)(at, low, high, color=colour, lw=1.2)
        label = _legend_label(name) if 1 < count <= _MAX_LABELS else None
        points = (estimate, at) if horizontal else (at, estimate)
        ax.plot(*points, "o", color=colour, ms=5, label=label)
    (ax.axvline if horizontal else ax.axhline)(0, color="0.5", lw=0.6)


def price_functions(
    ax: Canvas,
    prices: Mapping[str, pd.DataFrame],
    gradients: Mapping[str, pd.DataFrame],
    rug: np.ndarray,
    amenity: str,
    market: str | None,
    annualize: float,
    price_label: str = _TYPICAL_PRICE,
) -> Drawn:
    """Price functions beside their gradients; the gradients alone on a single ``ax``."""
    *left, right = panels(ax, 2)
    curves(right, gradients, rug)
    finish(right, amenity, f"Price gradient ({money(annualize)} per unit of {amenity})", market)
    for panel in left:
        curves(panel, prices, rug)
        finish(panel, amenity, price_label, market)
        if legend := right.get_legend():
            legend.remove()
    return drawn([*left, right])


def price_steps(
    ax: Canvas,
    prices: Mapping[str, pd.DataFrame],
    steps: Mapping[str, pd.DataFrame],
    amenity: str,
    market: str | None,
    annualize: float,
) -> Drawn:
    """`price_functions`, for an amenity that has only a few values."""
    *left, right = panels(ax, 2)
    levels = pd.Index(np.unique(np.concatenate([one["x"] for one in prices.values()])))
    labels = [
        (right, steps, f"Step from the level below ({money(annualize)})"),
        *((panel, prices, _TYPICAL_PRICE) for panel in left),
    ]
    for panel, lines, label in labels:
        by_level = {name: one.set_index("x").reindex(levels) for name, one in lines.items()}
        ends = ["y", "low", "high"] if lines is steps else ["y"] * 3
        whiskers(panel, {name: one[ends] for name, one in by_level.items()}, horizontal=False)
        panel.set_xticks(range(len(levels)), [f"{level:g}" for level in levels])
        finish(panel, amenity, label, market)
    return drawn([*left, right])


def money(annualize: float | None) -> str:
    """Known prices are yearly. Others that were not annualised are as the price column is."""
    return "money" if annualize == 1 else "money a year"


def mwtp_label(annualize: float | None, amenity: str) -> str:
    return f"MWTP ({money(annualize)} per unit of {amenity})"


def histogram(ax: "Axes", values: np.ndarray, weights: np.ndarray | None = None) -> None:
    """Per cent of households, between the 1st and 99th percentiles so that tails do not hide it."""
    weights = np.ones(len(values)) if weights is None else weights
    low, median, high = np.quantile(
        values, [0.01, 0.5, 0.99], weights=weights, method="inverted_cdf"
    )
    if high - low <= 1e-9 * abs(median):
        low = median - 0.1 * abs(median)
        high = median + 0.1 * abs(median)
    ax.hist(values, 50, range=(low, high), weights=100 * weights / weights.sum(), color=SKY)
    ax.axvline(median, color="black", ls="--", lw=1, label=f"median {median:,.4g}")


def intervals(
    ax: "Axes", estimate: pd.Series, low: pd.Series, high: pd.Series, status: pd.Series
) -> None:
    """A dot and a line for each row, or its status if it has no dot. Infinite ends get arrows."""
    y = np.arange(len(estimate))
    ends = np.array([estimate, low, high], float)
    finite = np.append(ends[np.isfinite(ends) & np.isfinite(ends[0])], 0)
    left = finite.min() - 0.08 * (np.ptp(finite) or 1)
    right = finite.max() + 0.05 * (np.ptp(finite) or 1)
    ax.hlines(y, np.maximum(ends[1], left), np.clip(ends[2], left, right), color=BLUE, lw=1.2)
    ax.plot(ends[0], y, "o", color=BLUE)
    ax.plot(np.where(np.isinf(ends[1]), left, np.nan), y, "<", color=BLUE)
    for i in np.flatnonzero(np.isnan(ends[0]) & (status != "ok")):
        ax.annotate(
            status.iloc[i],
            (left, i),
            xytext=(6, 4),
            textcoords="offset points",
            color=ORANGE,
            fontsize="small",
        )
    ax.axvline(0, color="0.5", lw=0.6)
    ax.set_yticks(y, map(literal, estimate.index))
    ax.set_ylim(-0.6, len(y) - 0.4)
