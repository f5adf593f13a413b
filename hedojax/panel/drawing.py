"""Figures of many households' curves."""

import numpy as np
import pandas as pd

from hedojax.data.labels import rows_by_code, show
from hedojax.panel.state import BuyerPanel
from hedojax.report import figures


def draw_distributions(state: BuyerPanel, ax: figures.Canvas) -> figures.Drawn:
    """Histograms of MWTP and of its elasticity, over the "ok" households."""
    table = state.by_household()[state.households().sample.keep]
    labels = {"mwtp": _mwtp_label(state), "elasticity": "Elasticity of MWTP"}
    axes = figures.panels(ax, 2)
    for panel, (column, label) in zip(axes, labels.items(), strict=False):
        figures.histogram(panel, table[column].dropna().to_numpy())
        figures.finish(panel, label, "Households (%)")
    return figures.drawn(axes)


def draw_mean_curves(state: BuyerPanel, ax: figures.Canvas, by: str | None) -> figures.Drawn:
    """The mean of the "ok" households' curves, for each level of the column ``by``."""
    sample = state.households().sample
    groups = sample.groups([by] if by else [])
    sample.warn_of_dropped()
    curves = state.curves()
    low, high = np.quantile(curves.levels[sample.keep], [0.01, 0.99])
    x = np.linspace(low, high, 21)
    y = curves.of_everybody(x)
    lines = {}
    for group, rows in zip(groups.levels, rows_by_code(groups.codes, sample.keep), strict=False):
        if rows.size:
            lines[show(group)] = pd.DataFrame({"x": x, "y": y[:, rows].mean(axis=1)})
    panel = figures.panels(ax)[0]
    figures.curves(panel, lines)
    return figures.finish(panel, state.amenities[0], f"Mean {_mwtp_label(state)}", by)


def _mwtp_label(state: BuyerPanel) -> str:
    return figures.mwtp_label(state.prices.annualize, state.amenities[0])
