"""The figure of one buyer: her MWTP curve crossing the price gradients that she faced."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.interface import BuyerFigure, EstimatedCurves
from hedojax.core.welfare import limit_of_mwtp
from hedojax.data.sample import Sample
from hedojax.inference.dependence import standard_errors
from hedojax.prices.interface import FirstStage
from hedojax.report import figures, tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 101


def draw_buyer(
    state: EstimatedCurves,
    canvas: figures.Canvas,
    buyer: int,
    amenity: int,
    alpha: float = 0.05,
    new: float | None = None,
    clip: bool = True,
) -> "Axes":
    """Draw her curve, with a 1 − alpha band if it has one, and the area up to any ``new`` level."""
    name = state.amenities[amenity]
    curves = state.curves()
    figure = state.figure_of(buyer, amenity)
    own = curves.levels[buyer, amenity]
    x = _levels_to_draw(curves, figure, amenity, own if new is None else new)
    mwtp, moves = curves.of_buyer(buyer, amenity, x)
    critical = tables.critical_value(alpha)

    ax = figures.panels(canvas)[0]
    if state.prices.amenities or len(state.amenities) == 1:
        colours = figures.colours(len(figure.purchases) + 1)[1:]
        for purchase, colour in zip(figure.purchases, colours, strict=True):
            gradient = _gradient_along(state.prices, purchase.house, name, x)
            ax.plot(x, gradient, "--", color=colour, label=figures.literal(purchase.gradient_label))
    ax.plot(x, mwtp, color=figures.BLUE, label="MWTP")
    if figure.covariance is not None:
        margin = critical * standard_errors(((moves @ figure.covariance) * moves).sum(axis=1))
        ax.fill_between(x, mwtp - margin, mwtp + margin, color=figures.BLUE, alpha=0.15, lw=0)
    _draw_purchases(ax, figure)
    if not curves.individual:  # a household's dots lie too close together to be seen beside zero
        ax.axhline(0, color="0.5", lw=0.6)
    if new is not None:
        path = np.linspace(own, new, _POINTS)
        heights = curves.of_buyer(buyer, amenity, path)[0]
        if (direction := curves.direction(clip)) is not None:
            limit = limit_of_mwtp(heights[0], direction[amenity])
            stopped = np.maximum.accumulate(direction[amenity] * (heights - limit) < 0)
            heights = np.where(stopped, limit, heights)
        ax.fill_between(
            path, heights, color=figures.GREEN, alpha=0.3, lw=0, label="Value of the change"
        )
    label = figures.mwtp_label(state.prices.annualize, name)
    return figures.finish(ax, name, label, figure.title)


def _levels_to_draw(
    curves: BuyerCurves, figure: BuyerFigure, amenity: int, new: float
) -> np.ndarray:
    """A shared curve over the bulk of the buyers, or a household's own around its purchases."""
    if not curves.individual:
        low, high = np.quantile(curves.levels[:, amenity], [0.01, 0.99])
        return np.linspace(min(low, new), max(high, new), _POINTS)
    ends = [new, *(dot[0] for one in figure.purchases for dot in (one.observed, one.used))]
    room = np.ptp(ends) / 2
    return np.linspace(min(ends) - room, max(ends) + room, _POINTS)


def _draw_purchases(ax: "Axes", figure: BuyerFigure) -> None:
    observed = np.transpose([purchase.observed for purchase in figure.purchases])
    used = np.transpose([purchase.used for purchase in figure.purchases])
    if (observed[0] != used[0]).any():
        ax.plot(*observed, "o", mfc="white", color="black", label="Before adjustment")
    ax.plot(*used, "o", color="black", label=figure.purchases_label)


def _gradient_along(
    prices: FirstStage, house: pd.DataFrame, amenity: str, x: np.ndarray
) -> np.ndarray:
    """One house's gradient as its amenity runs along ``x``."""
    sample = Sample(house.iloc[[0] * len(x)], "houses").moved(amenity, x)
    names = prices.amenities or (amenity,)
    gradient = prices.price(sample, names).gradient[:, names.index(amenity)]
    return np.where(sample.keep, gradient, np.nan)
