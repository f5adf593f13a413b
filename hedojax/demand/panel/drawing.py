"""Figures of households' curves."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, match, rows_by_code, show
from hedojax.demand.panel.dots import OK, STATUSES, Curves, Dots, along
from hedojax.errors import DataError
from hedojax.prices.base import FirstStage
from hedojax.report import figures


def _axis(dots: Dots, prices: FirstStage) -> str:
    return f"MWTP ({figures.money(prices.annualize)} per unit of {dots.purchases.amenity})"


def distributions(ax: Any, dots: Dots, prices: FirstStage, table: pd.DataFrame) -> Any:
    labels = {"mwtp": _axis(dots, prices), "elasticity": "Elasticity of MWTP"}
    axes = figures.panels(ax, 2)
    for each, (column, label) in zip(axes, labels.items(), strict=False):
        figures.histogram(each, table[column].dropna().to_numpy())
        figures.finish(each, label, "Households (%)")
    return np.array(axes) if len(axes) > 1 else axes[0]


def mean_curves(
    ax: Any,
    dots: Dots,
    prices: FirstStage,
    curves: Curves,
    at: np.ndarray,
    groups: Labels,
    by: str | None,
) -> Any:
    buyers, ok = dots.at(curves, at), (curves.status == OK) & (groups.codes >= 0)
    low, high = np.quantile(buyers.z[: len(ok)][ok], [0.01, 0.99])
    x = np.linspace(low, high, 21)
    y = np.asarray(along(dots.curve, curves.coef, buyers, x))
    members = zip(groups.levels, rows_by_code(groups.codes, ok), strict=False)
    lines = {
        show(g): pd.DataFrame({"x": x, "y": y[:, rows].mean(axis=1)})
        for g, rows in members
        if rows.size
    }
    ax = figures.panels(ax)[0]
    figures.curves(ax, lines)
    return figures.finish(ax, dots.purchases.amenity, f"Mean {_axis(dots, prices)}", by)


def position_of(dots: Dots, household: Any) -> int:
    i = int(match(pd.Index([household]), dots.purchases.ids)[0])
    if i < 0:
        raise DataError(f"No {dots.purchases.buyer} is {household!r}. Pick one from curves.index.")
    return i


def one_household(
    ax: Any,
    dots: Dots,
    prices: FirstStage,
    curves: Curves,
    i: int,
    span: tuple[float, float] | None = None,
    clip: bool = True,
) -> Any:
    """Its dots, the gradients that they lie on, its curve, and the area over ``span``."""
    purchases, ax = dots.purchases, figures.panels(ax)[0]
    if np.isnan(curves.coef[i, 0]):
        raise DataError(f"That household has no curve: {STATUSES[curves.status[i]]}.")
    own = purchases.first[i] + np.arange(purchases.count[i])
    z, rows = curves.buyers.z[own], purchases.rows[own]
    ends = np.concatenate([z, purchases.z[rows], span or ()])
    x = np.linspace(ends.min() - np.ptp(ends) / 2, ends.max() + np.ptp(ends) / 2, 101)
    buyer = jax.tree.map(lambda a: a[own[:1]], curves.buyers)

    def mwtp(levels: np.ndarray) -> np.ndarray:
        return np.asarray(along(dots.curve, curves.coef[i : i + 1], buyer, levels))[:, 0]

    for row, colour in zip(rows, figures.colours(len(rows) + 1)[1:], strict=True):
        house = purchases.sample.frame.iloc[[row]]
        label = figures.literal(
            f"Price gradient, {show(purchases.sample.column(purchases.time_name).iloc[row])}"
        )
        ax.plot(
            x, prices._gradient_along(house, purchases.amenity, x), "--", color=colour, label=label
        )
    ax.plot(x, mwtp(x), color=figures.BLUE, label="MWTP")
    if (z != purchases.z[rows]).any():
        observed = (purchases.z[rows], purchases.implicit.gradient[rows, 0])
        ax.plot(*observed, "o", mfc="white", color="black", label="Before adjustment")
    ax.plot(z, curves.buyers.gradient[own], "o", color="black", label="Purchases")
    if span:
        levels = np.linspace(span[0], span[1], 101)
        figures.shade(ax, levels, mwtp(levels), clip)
    title = f"{purchases.buyer} {show(purchases.ids[i])}"
    return figures.finish(ax, purchases.amenity, _axis(dots, prices), title)
