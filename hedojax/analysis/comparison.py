"""`compare`: several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.analysis.change import Amount, Policy
from hedojax.analysis.interface import Fit, FittedState
from hedojax.analysis.pairing import matching_rows
from hedojax.analysis.welfare import HouseholdValues, describe
from hedojax.arguments import explains_calls
from hedojax.errors import OptionError
from hedojax.report import figures, tables
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

_NEEDS_A_CHANGE = "Pass change=, scale= or to= to compare(), such as scale=0.7."
_NOT_FITS = "compare takes a list or dict of results of fit_mwtp or connect_the_dots."


class _Valued(NamedTuple):
    """The households that every fit values: their values (a column a fit), weights and levels."""

    first: HouseholdValues
    table: pd.DataFrame
    weights: np.ndarray
    old: np.ndarray
    new: np.ndarray

    @classmethod
    def of(cls, first: HouseholdValues, by_fit: Mapping[str, np.ndarray]) -> "_Valued":
        table = pd.DataFrame(by_fit)
        rows = table.notna().all(axis=1).to_numpy()
        change = first.change
        return cls(first, table[rows], first.weights[rows], change.old[rows], change.new[rows])

    @property
    def level(self) -> pd.Series:
        """Of the first amenity, before the change."""
        return pd.Series(self.old[:, 0], self.table.index)

    def by_level(self, bins: int) -> pd.Series:
        """Each household's quantile of that `level`."""
        return pd.qcut(self.level, bins, duplicates="drop")


@explains_calls
@float64
@shows_progress("Comparing")
def compare(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    change: Amount = None,
    scale: Amount = None,
    to: Amount = None,
    clip: bool = True,
) -> "Comparison":
    """Set estimates side by side and, given a change as in ``welfare()``, its values.

    The fits' tables must then hold the same households, in any order.

    Args:
        fits: a list of fits, or a dict from name to fit. A result of `connect_the_dots` alone is
            set beside flat, unit-elastic and Rosen's curves for the same households.
    """
    policy = Policy(change, scale, to)
    if isinstance(fits, Fit):
        return Comparison({}, _beside_rivals(fits, policy, clip))
    states = {name: fit.state for name, fit in _named(fits).items()}
    if not policy.given():
        return Comparison(states, None)
    values = {name: HouseholdValues.of(state, policy, clip) for name, state in states.items()}
    first = next(iter(values.values()))
    each = {
        name: one.each if one is first else one.each[matching_rows(first, one)]
        for name, one in values.items()
    }
    return Comparison(states, _Valued.of(first, each))


def _beside_rivals(fit: Fit, policy: Policy, clip: bool) -> _Valued:
    if not policy.given():
        raise OptionError(_NEEDS_A_CHANGE)
    values = HouseholdValues.of(fit.state, policy, clip)
    rivals = fit.state.rivals(values.change, values.clip)
    if rivals is None:
        raise OptionError(_NOT_FITS)
    return _Valued.of(values, {fit.method: values.each, **rivals})


def _named(fits: Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    each = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(each, Sequence) or not each or not all(isinstance(f, Fit) for f in each):
        raise OptionError(_NOT_FITS)
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    methods = [fit.method for fit in each]
    names = [m if methods.count(m) == 1 else f"{m} ({i})" for i, m in enumerate(methods, 1)]
    return dict(zip(names, each, strict=True))


class Comparison(tables.Printable):
    """Made by `compare`. Welfare is over the households that every fit values."""

    def __init__(self, states: Mapping[str, FittedState], valued: _Valued | None) -> None:
        self._valued = valued
        errors = {name: state.standard_errors for name, state in states.items()}
        self._se = {name: se for name, se in errors.items() if se is not None}
        self._coef = {name: state.estimates for name, state in states.items() if name in self._se}
        self._nobs = {name: state.nobs for name, state in states.items() if name in self._se}

    def coef(self) -> pd.DataFrame:
        """Estimates: a row a term, a column a fit."""
        return _side_by_side(self._coef)

    def se(self) -> pd.DataFrame:
        """Standard errors, shaped like `coef`."""
        return _side_by_side(self._se)

    def welfare(self) -> pd.DataFrame:
        """For all households, gainers and losers: the values' mean, spread and mean per unit.

        Gainers are those whose amenity moves in the direction that the first fit values on average.
        """
        valued = self._require_a_change()
        gain = valued.table.to_numpy()[:, 0]
        distance = np.zeros(len(gain))  # several amenities have no common unit
        if valued.old.shape[1] == 1:
            step = (valued.new - valued.old)[:, 0]
            gain = step * np.sign(np.sign(gain * step).sum())
            distance = np.abs(step)
        groups = {"all": np.ones(len(gain), bool), "gainers": gain > 0, "losers": gain < 0}
        rows = {}
        for group, members in groups.items():
            if members.any():
                for name in valued.table.columns:
                    values = valued.table[name].to_numpy()[members]
                    rows[group, name] = _describe(
                        values, valued.weights[members], distance[members]
                    )
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["group", "fit"])

    def bias(self, bins: int = 5) -> pd.DataFrame:
        """Each other fit's value less the first fit's: the median, by level of the amenity."""
        valued = self._require_a_change()
        groups = valued.by_level(bins)
        gaps = valued.table.iloc[:, 1:].sub(valued.table.iloc[:, 0], axis=0)
        medians = gaps.groupby(groups, observed=True).median()
        return medians.rename_axis(valued.first.change.amenities[0])

    def summary(self) -> tables.Summary:
        """Estimates over their errors, and the tables of welfare."""
        parts: list[pd.DataFrame | str] = []
        if self._coef:
            parts.append(self._estimates_over_errors().to_string())
        if self._valued:
            first = self._valued.first
            table = self.welfare()
            groups = table.index.unique("group")
            shown = table if len(groups) > 2 else table.loc[[groups[-1]]]
            parts += [f"Value of {first.change.description} ({first.unit})", shown]
            if self._valued.table.shape[1] > 1:
                parts += [f"Median difference from {self._valued.table.columns[0]}", self.bias()]
        return tables.summary("Methods compared", {}, parts)

    def plot(self, ax: figures.Canvas = None, *, bins: int = 10) -> figures.Drawn:
        """Draw each fit's median value by level of the amenity. Returns the axes."""
        valued = self._require_a_change()
        groups = valued.by_level(bins)
        x = valued.level.groupby(groups, observed=True).median()
        y = valued.table.groupby(groups, observed=True).median()
        panel = figures.panels(ax)[0]
        figures.curves(panel, {name: pd.DataFrame({"x": x, "y": y[name]}) for name in y.columns})
        change = valued.first.change
        label = f"Median value of {change.description} ({valued.first.unit})"
        return figures.finish(panel, change.amenities[0], label)

    def _require_a_change(self) -> _Valued:
        if self._valued is None:
            raise OptionError(_NEEDS_A_CHANGE)
        return self._valued

    def _estimates_over_errors(self) -> pd.DataFrame:
        coef = self.coef().map(tables.number, "ignore").fillna("")
        se = self.se().map(lambda error: f"({tables.number(error)})", "ignore").fillna("")
        cells = np.stack([coef, se], axis=1).reshape(2 * len(coef), -1)
        labels = [label for term in coef.index for label in (term, "")]
        table = pd.DataFrame(cells, labels, coef.columns)
        table.loc["buyers"] = [f"{nobs:,}" for nobs in self._nobs.values()]
        return table


def _side_by_side(columns: dict[str, pd.Series]) -> pd.DataFrame:
    return pd.concat(columns, axis=1, sort=False) if columns else pd.DataFrame()


def _describe(values: np.ndarray, weights: np.ndarray, distance: np.ndarray) -> dict[str, float]:
    """`describe`, and the mean value for each unit of ``distance`` that the amenity moves."""
    moved = distance > 0
    per_unit = np.nan
    if moved.any():
        per_unit = np.average(values[moved] / distance[moved], weights=weights[moved])
    return {**describe(values, weights), "per unit": per_unit}
