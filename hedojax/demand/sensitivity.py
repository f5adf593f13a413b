"""`sensitivity`: the same question under many specifications."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.files.table import Table, as_frame
from hedojax.demand.fit import fit_mwtp
from hedojax.errors import (
    ConvergenceError,
    DataError,
    HedojaxWarning,
    NotIdentifiedError,
    OptionError,
)
from hedojax.prices.base import FirstStage
from hedojax.prices.fit import fit_prices
from hedojax.report import figures, tables
from hedojax.report.progress import progress_bar

_NUMBERS = [
    "slope",
    "se",
    "low",
    "high",
    "welfare",
    "welfare se",
    "rosen slope",
    "mean curvature",
    "nobs",
]


def sensitivity(
    sales: Table,
    buyers: Table | None = None,
    *,
    prices: Any,
    mwtp: Any,
    amenity: str,
    market: str | None = None,
    annualize: float = 1.0,
    vcov: Any = "hetero",
    change: Any = None,
    scale: Any = None,
    to: Any = None,
    progress: bool | None = None,
) -> "Sensitivity":
    """Fit every second stage on every first stage. One with no estimate is a row, not an error.

    Args:
        sales, buyers: the tables; by default the sales are the buyers too.
        prices: a list of first stages, or a dict of them by name. Each is a formula, a dict of
            arguments to `fit_prices` such as ``{"formula": …, "at": "typical"}``, or a fitted one.
        mwtp: the same for second stages: formulas, or dicts of arguments to `fit_mwtp`.
        amenity, market, annualize: for every first stage that does not give its own.
        vcov: for every second stage that does not give its own.
        change, scale, to: a change to value, as in ``welfare()``.
        progress: show a bar; by default only on a terminal or in a notebook.
    """
    firsts, seconds = _listed(prices, "prices"), _listed(mwtp, "mwtp")
    sales = as_frame(sales, "sales")
    buyers = sales if buyers is None else as_frame(buyers, "buyers")
    shared = {"amenity": amenity, "market": market, "annualize": annualize}
    policy = {
        k: v for k, v in {"change": change, "scale": scale, "to": to}.items() if v is not None
    }

    def estimates(row: dict[str, Any], first: FirstStage, second: dict[str, Any]) -> None:
        fit = fit_mwtp(data=buyers, prices=first, **{"vcov": vcov, **second})
        row |= {"status": "ok", "nobs": fit.nobs}
        if amenity in fit.coef():
            row |= {"slope": fit.coef()[amenity], "se": fit.se()[amenity]}
            has_profile = fit._profile() is not None
            row["low"], row["high"] = (
                fit.profile_interval() if has_profile else fit.confint().loc[amenity]
            )
        if policy:
            value = fit.welfare(**policy)
            row |= {"welfare": value.mean, "welfare se": value.se}

    rows = {}
    with progress_bar(len(firsts) * len(seconds), "Specifications", progress) as bar:
        for name, first in firsts.items():
            common: dict[str, Any] = {"notes": []}
            if not isinstance(first, FirstStage):
                first = _attempt(common, fit_prices, data=sales, **{**shared, **first})
            for other, second in seconds.items():
                row = rows[name, other] = {**common, "notes": list(common["notes"])}
                if first is not None:
                    _attempt(row, estimates, row, first, second)
                bar.update()
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(
        columns=["status", *_NUMBERS, "notes"]
    )
    table = table.assign(notes=table["notes"].str.join(" ")).rename_axis(["prices", "mwtp"])
    return Sensitivity(table, amenity, figures.money(annualize))


def _attempt(row: dict[str, Any], function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call ``function``, writing into ``row`` its warnings and any finding that stopped it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HedojaxWarning)
        try:
            return function(*args, **kwargs)
        except NotIdentifiedError as error:
            row |= {"status": error.reason, "rosen slope": error.rosen_slope}
            row["mean curvature"] = error.mean_curvature
            if error.upper_bound is not None:
                row |= {"low": -np.inf, "high": error.upper_bound}
        except (ConvergenceError, DataError) as error:
            row.setdefault("status", "failed")
            row["notes"].append(str(error))
        finally:
            row["notes"] += [
                str(w.message) for w in caught if issubclass(w.category, HedojaxWarning)
            ]
    return None


def _listed(given: Any, argument: str) -> dict[str, Any]:
    """Specifications by name, each a dict of arguments or a fitted first stage."""
    if isinstance(given, str | FirstStage) or (isinstance(given, Mapping) and "formula" in given):
        given = [given]
    names = list(given) if isinstance(given, Mapping) else [None] * len(given)
    listed: dict[str, Any] = {}
    for name, one in zip(
        names, given.values() if isinstance(given, Mapping) else given, strict=True
    ):
        one = {"formula": one} if isinstance(one, str) else one
        if isinstance(one, FirstStage):
            name = name or one._describe()
        elif isinstance(one, Mapping) and "formula" in one:
            options = [f"{key}={value!r}" for key, value in one.items() if key != "formula"]
            name = name or ", ".join([one["formula"], *options])
        else:
            raise OptionError(f"Each of {argument}= must be a formula, or a dict with a 'formula'.")
        listed[name if name not in listed else f"{name} ({len(listed) + 1})"] = one
    if not listed:
        raise OptionError(f"{argument}= is empty.")
    return listed


class Sensitivity(tables.Printable):
    """Made by `sensitivity`.

    Attributes:
        table: a row a specification. ``low`` and ``high`` are the slope's 95% interval, from the
            profile likelihood where there is one. ``notes`` holds its warnings and errors.
    """

    def __init__(self, table: pd.DataFrame, amenity: str, unit: str) -> None:
        self.table, self._amenity, self._unit = table, amenity, unit

    def _labels(self) -> tuple[list[str], list[dict[str, str]]]:
        """Short names such as "P2 M1" for the rows, and a key to each stage's."""
        keys = [
            {name: f"{letter}{i}" for i, name in enumerate(self.table.index.unique(level), 1)}
            for level, letter in enumerate("PM")
        ]
        return [f"{keys[0][first]} {keys[1][second]}" for first, second in self.table.index], keys

    def summary(self) -> tables.Summary:
        """The table, with a key to the specifications and their notes."""
        labels, keys = self._labels()
        table = self.table.set_axis(labels)
        facts = {short: str(name) for key in keys for name, short in key.items()}
        notes = [
            f"{(table['status'] != 'ok').sum()} of {len(table)} specifications have no estimate."
        ]
        notes += [f"{label}: {note}" for label, note in table["notes"].items() if note]
        shown = table[["status", *_NUMBERS[:6]]].dropna(axis=1, how="all")
        return tables.summary(f"Sensitivity of MWTP for {self._amenity}", facts, [shown], notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the specification curves of slope and welfare, with 95% intervals.

        ``ax`` is one or two axes. Rows are labelled as in `summary`. Returns the axes.
        """
        table = self.table.set_axis(self._labels()[0]).sort_values("slope", na_position="first")
        margin = tables.critical_value(0.05) * table["welfare se"]
        curves = [
            (table["slope"], table["low"], table["high"], f"Slope of MWTP for {self._amenity}")
        ]
        if table["welfare"].notna().any():
            value = table["welfare"]
            curves.append((value, value - margin, value + margin, f"Mean value ({self._unit})"))
        axes = figures.panels(ax, len(curves))
        for each, (estimate, low, high, label) in zip(axes, curves, strict=False):
            figures.intervals(each, estimate, low, high, table["status"])
            figures.finish(each, label, "Specification")
        return np.array(axes) if len(axes) > 1 else axes[0]
