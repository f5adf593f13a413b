"""Values on a map of the homes themselves. It needs no tiles, and so no network."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hedojax.report import figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap

_MOST_DOTS = 5000  # more would hide each other
_CELLS = (60, 240)  # along the longer side: the fewest and the most
_UNSEEN = 0.1  # of the homes, at most, lie in squares with too few to show
_KM_IN_A_DEGREE = 111.2
_LOSS_TO_GAIN = ("#7A2E00", figures.ORANGE, "#DDDDDD", figures.BLUE, "#00304D")


class Homes(NamedTuple):
    """Km east and north, with each home's value and how many households it stands for."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def at(self, rows: np.ndarray) -> "Homes":
        return Homes(*(column[rows] for column in self))


def flattened(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Degrees as km from the middle of the homes, which may lie on the date line."""
    middle = np.angle(np.exp(1j * np.radians(lon)).mean(), deg=True)
    east = (lon - middle + 180) % 360 - 180
    parallel = np.median(lat)
    shrink = np.cos(np.radians(parallel))
    return _KM_IN_A_DEGREE * shrink * east, _KM_IN_A_DEGREE * (lat - parallel)


def draw(ax: "Axes", homes: Homes, label: str, fewest: int = 1) -> "Axes":
    """Draw a dot for each home, or the mean in each square that has at least ``fewest`` homes."""
    near = _near(homes.x) & _near(homes.y)
    shown = homes.at(near)
    side = max(np.ptp(shown.x), np.ptp(shown.y)) or 1.0
    if len(shown.x) <= _MOST_DOTS and fewest == 1:
        drawn, extend = _dots(ax, shown)
        caption = "Each dot is a home."
    else:
        cell = side / np.clip(math.sqrt(len(shown.x)) / 3, *_CELLS)
        while cell <= side and _share_in_small_squares(shown, cell, fewest) > _UNSEEN:
            cell *= 1.2
        drawn, extend = _squares(ax, shown, cell, fewest)
        caption = f"Means over squares of {cell:.2g} km"
        caption += f" with {fewest} homes or more." if fewest > 1 else "."
    if not near.all():
        caption += f" {np.count_nonzero(~near):,} far from the rest are not shown."
    ax.figure.colorbar(drawn, ax=ax, shrink=0.8, extend=extend, label=figures.literal(label))
    ax.set(xticks=[], yticks=[], xlabel=caption)
    ax.set_aspect("equal", adjustable="datalim")
    ax.use_sticky_edges = False
    ax.margins(0.08)
    ax.spines[:].set_color("0.8")
    _scale_bar(ax, side)
    return ax


def _near(values: np.ndarray) -> np.ndarray:
    """Mask of all but the strays, which would shrink the rest to a speck."""
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    return (values >= 2 * low - high) & (values <= 2 * high - low)


def _colours(values: np.ndarray) -> tuple["Colormap", float, float, str]:
    """Return a colour map, the values at its two ends, and which of those ends are clipped.

    It is grey at zero, blue for gains and orange for losses.
    """
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap

    sizes = np.abs(values[values != 0])
    most = float(np.quantile(sizes, 0.99, method="higher")) if sizes.size else 1.0
    low = float(np.clip(values.min(initial=0), -most, 0))
    high = float(np.clip(values.max(), 0, most)) if sizes.size else most
    whole = LinearSegmentedColormap.from_list("", _LOSS_TO_GAIN, 511)
    part = ListedColormap(whole((np.linspace(low, high, 255) / most + 1) / 2))
    clipped = int((values < low).any()) + 2 * int((values > high).any())
    return part, low, high, ("neither", "min", "max", "both")[clipped]


def _dots(ax: "Axes", homes: Homes) -> tuple["ScalarMappable", str]:
    x, y, values, _ = homes.at(np.argsort(np.abs(homes.values)))  # the largest on top
    cmap, low, high, extend = _colours(values)
    size = np.clip(12_000 / len(x), 5, 36)
    drawn = ax.scatter(x, y, size, values, cmap=cmap, vmin=low, vmax=high, lw=0, rasterized=True)
    return drawn, extend


def _squares_of(homes: Homes, cell: float) -> tuple[np.ndarray, int, int]:
    """Return each home's square, and how many rows and columns of squares there are."""
    column = ((homes.x - homes.x.min()) / cell).astype(int)
    row = ((homes.y - homes.y.min()) / cell).astype(int)
    return row * (column.max() + 1) + column, row.max() + 1, column.max() + 1


def _share_in_small_squares(homes: Homes, cell: float, fewest: int) -> float:
    square = _squares_of(homes, cell)[0]
    return float(np.mean(np.bincount(square)[square] < fewest))


def _squares(ax: "Axes", homes: Homes, cell: float, fewest: int) -> tuple["ScalarMappable", str]:
    west, south = homes.x.min(), homes.y.min()
    square, rows, columns = _squares_of(homes, cell)
    mass = np.bincount(square, homes.weights, rows * columns)
    mass[np.bincount(square, minlength=rows * columns) < fewest] = 0
    total = np.bincount(square, homes.weights * homes.values, rows * columns)
    means = total / np.where(mass > 0, mass, np.nan)
    cmap, low, high, extend = _colours(means[mass > 0])
    drawn = ax.imshow(
        means.reshape(rows, columns),
        cmap,
        vmin=low,
        vmax=high,
        origin="lower",
        extent=(west, west + cell * columns, south, south + cell * rows),
        interpolation="none",
    )
    return drawn, extend


def _scale_bar(ax: "Axes", side: float) -> None:
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    power = 10.0 ** math.floor(math.log10(side / 4))
    km = max(step * power for step in (1, 2, 5) if step * power <= side / 4)
    ax.add_artist(AnchoredSizeBar(ax.transData, km, f"{km:,g} km", "lower left", frameon=False))
