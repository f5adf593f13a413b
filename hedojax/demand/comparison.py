"""`compare`: several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hedojax.demand.result import MWTPFit
from hedojax.demand.welfare import Welfare, describe
from hedojax.errors import DataError, OptionError
from hedojax.report import figures, tables


def compare(
    fits: Any, *, change: Any = None, scale: Any = None, to: Any = None, clip: bool = True
) -> "Comparison":
    """Set estimates side by side and, given a change as in ``welfare()``, its values.

    Args:
        fits: a list of fits, or a dict from name to fit. A result of `connect_the_dots` alone is
            set beside flat, unit-elastic and Rosen's curves for the same households.
    """
    policy = {"change": change, "scale": scale, "to": to}
    policy = {name: value for name, value in policy.items() if value is not None}
    if hasattr(fits, "_rivals"):
        return Comparison({}, fits._rivals(clip=clip, **policy))
    named = _named(fits)
    values = {name: fit.welfare(clip=clip, **policy) for name, fit in named.items() if policy}
    return Comparison({n: fit for n, fit in named.items() if isinstance(fit, MWTPFit)}, values)


def _named(fits: Any) -> dict[str, Any]:
    each = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(each, Sequence) or not each or not all(hasattr(f, "welfare") for f in each):
        raise OptionError(
            "compare takes a list or dict of results of fit_mwtp or connect_the_dots."
        )
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    methods = [fit.method for fit in each]
    names = [m if methods.count(m) == 1 else f"{m} ({i})" for i, m in enumerate(methods, 1)]
    return dict(zip(names, each, strict=True))


class Comparison(tables.Printable):
    """Made by `compare`. Welfare is over the households that every fit values."""

    def __init__(self, fits: Mapping[str, MWTPFit], values: Mapping[str, Welfare]) -> None:
        self._fits, self._values = fits, values
        if values:
            self._first = first = next(iter(values.values()))
            if not all(
                v.by_household.index.equals(first.by_household.index) for v in values.values()
            ):
                raise DataError("To compare welfare, fit every method on the same table of buyers.")
            self._table = pd.DataFrame(
                {name: v.by_household.to_numpy() for name, v in values.items()}
            )
            self._valued = self._table.notna().all(axis=1).to_numpy()

    def coef(self) -> pd.DataFrame:
        """Estimates: a row a term, a column a fit."""
        return self._side_by_side("coef")

    def se(self) -> pd.DataFrame:
        """Standard errors, shaped like `coef`."""
        return self._side_by_side("se")

    def welfare(self) -> pd.DataFrame:
        """For all households, gainers and losers: the values' mean, spread and mean per unit.

        Gainers are those whose amenity moves in the direction that the first fit values on average.
        """
        first = self._needing_a_change()
        step = first._change.new - first._change.old
        size = np.abs(step[:, 0]) if step.shape[1] == 1 else np.full(len(step), np.nan)
        values = self._table.to_numpy()[:, 0]
        direction = values
        if step.shape[1] == 1:
            direction = step[:, 0] * np.sign(np.nansum(np.sign(values * step[:, 0])))
        rows = {}
        for group, members in {
            "all": True,
            "gainers": direction > 0,
            "losers": direction < 0,
        }.items():
            at = self._valued & members
            weights, moved = first._weights[at], size[at] > 0
            for name in self._table.columns if at.any() else ():
                own = self._table[name].to_numpy()[at]
                row = rows[group, name] = describe(own, weights)
                each = own[moved] / size[at][moved]
                row["per unit"] = (
                    np.average(each, weights=weights[moved]) if moved.any() else np.nan
                )
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["group", "fit"])

    def bias(self, bins: int = 5) -> pd.DataFrame:
        """Each other fit's value less the first fit's: the median, by level of the amenity."""
        first, table = self._needing_a_change(), self._table[self._valued]
        level = pd.qcut(first._change.old[self._valued, 0], bins, duplicates="drop")
        gaps = table.iloc[:, 1:].sub(table.iloc[:, 0], axis=0)
        return gaps.groupby(level, observed=True).median().rename_axis(first._change.amenities[0])

    def summary(self) -> tables.Summary:
        """Estimates over their errors, and the tables of welfare."""
        parts: list[pd.DataFrame | str] = []
        if self._fits:
            coef, se = self.coef(), self.se()
            shown = (
                coef.map(tables.number, "ignore"),
                se.map(lambda s: f"({tables.number(s)})", "ignore"),
            )
            cells = np.stack([part.fillna("") for part in shown], axis=1).reshape(2 * len(coef), -1)
            table = pd.DataFrame(
                cells, [x for term in coef.index for x in (term, "")], coef.columns
            )
            table.loc["buyers"] = [f"{fit.nobs:,}" for fit in self._fits.values()]
            parts.append(table.to_string())
        if self._values:
            table = self.welfare()
            groups = table.index.unique("group")
            parts += [f"Value of {self._first._change.description} ({self._first._unit})"]
            parts += [table if len(groups) > 2 else table.loc[[groups[-1]]]]
            if len(self._values) > 1:
                parts += [f"Median difference from {self._table.columns[0]}", self.bias()]
        return tables.summary("Methods compared", {}, parts)

    def plot(self, ax: Any = None, *, bins: int = 10) -> Any:
        """Draw each fit's median value by level of the amenity. Returns the axes."""
        change, ax = self._needing_a_change()._change, figures.panels(ax)[0]
        level = pd.Series(change.old[:, 0])[self._valued]
        groups = pd.qcut(level, bins, duplicates="drop")
        x, y = (
            part.groupby(groups, observed=True).median()
            for part in (level, self._table[self._valued])
        )
        figures.curves(ax, {name: pd.DataFrame({"x": x, "y": y[name]}) for name in y})
        label = f"Median value of {change.description} ({self._first._unit})"
        return figures.finish(ax, change.amenities[0], label)

    def _needing_a_change(self) -> Welfare:
        if not self._values:
            raise OptionError("Pass change=, scale= or to= to compare(), such as scale=0.7.")
        return self._first

    def _side_by_side(self, method: str) -> pd.DataFrame:
        columns = {name: getattr(fit, method)() for name, fit in self._fits.items()}
        return pd.concat(columns, axis=1, sort=False) if columns else pd.DataFrame()
