"""`sensitivity`: the same question under many specifications."""

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hedojax.analysis.change import Amount, Policy
from hedojax.analysis.interface import FAILED, SOLVED
from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table, as_frame
from hedojax.demand.fit import fit_mwtp
from hedojax.demand.identification.interval import has_profile
from hedojax.demand.result import MWTPFit
from hedojax.errors import (
    ConvergenceError,
    DataError,
    NoControlError,
    NotIdentifiedError,
    OptionError,
    held_warnings,
)
from hedojax.inference.dependence import VcovOption
from hedojax.prices.fit import fit_prices
from hedojax.prices.interface import FirstStage
from hedojax.prices.markets import MarketOption
from hedojax.refusals import Allow, overrulable
from hedojax.report import figures, tables
from hedojax.runtime.progress import progress_bar

Arguments: TypeAlias = Mapping[str, Any]  # to fit_prices or fit_mwtp
Stage: TypeAlias = str | Arguments | FirstStage
Stages: TypeAlias = Stage | Sequence[Stage] | Mapping[str, Stage]

_SHOWN = ["slope", "se", "low", "high", "welfare", "welfare se"]
_ENDS = ["welfare low", "welfare high"]
_COLUMNS = ["status", *_SHOWN, *_ENDS, "rosen slope", "mean curvature", "nobs", "notes"]


@dataclass
class _Row:
    """One specification's results, by column."""

    values: dict[str, object] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Write down the block's warnings, and any finding that stops it."""
        with held_warnings() as held:
            try:
                yield
            except NotIdentifiedError as error:
                self.values |= {
                    "status": error.reason,
                    "rosen slope": error.rosen_slope,
                    "mean curvature": error.mean_curvature,
                }
                self.notes += [str(error)] if error.finding else []
                if error.upper_bound is not None:
                    self.values |= {"low": -np.inf, "high": error.upper_bound}
            except NoControlError as error:
                self.values["status"] = "does not apply"
                self.notes.append(str(error))
            except (ConvergenceError, DataError) as error:
                self.values.setdefault("status", FAILED)
                self.notes.append(str(error))
        self.notes += map(str, held)

    def enter(self, fit: MWTPFit, amenity: str, policy: Policy) -> None:
        """Write down a fit's slope and its value of any change."""
        self.values |= {"status": SOLVED, "nobs": fit.nobs}
        if amenity in fit.coef():
            self.values |= {"slope": fit.coef()[amenity], "se": fit.se()[amenity]}
            profiled = has_profile(fit.state.estimator) and not fit.state.slope_interval
            low, high = fit.profile_interval() if profiled else fit.confint().T[amenity]
            self.values |= {"low": low, "high": high}
        if policy.given():
            value = fit.welfare(policy.change, scale=policy.scale, to=policy.to)
            self.values |= {"welfare": value.mean, "welfare se": value.se}
            self.values |= zip(_ENDS, value.confint(), strict=True)


@explains_calls
@overrulable
def sensitivity(
    sales: Table,
    buyers: Table | None = None,
    *,
    prices: Stages,
    mwtp: Stages,
    amenity: str,
    market: MarketOption = None,
    annualize: float = 1.0,
    vcov: VcovOption | None = None,
    change: Amount = None,
    scale: Amount = None,
    to: Amount = None,
    progress: bool | None = None,
    rest_of_house: str | Sequence[str] | None = None,
    allow: Allow = (),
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
        rest_of_house: for every second stage that does not give its own. With
            ``["independent", "chosen"]``, each is fitted both ways.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    firsts = _named(prices, "prices")
    seconds = _with_rest_of_house(_named(mwtp, "mwtp"), rest_of_house)
    named = [stage for stage, given in (("prices", prices), ("mwtp", mwtp)) if _has_names(given)]
    sales = as_frame(sales, "sales")
    buyers = sales if buyers is None else as_frame(buyers, "buyers")
    shared: Arguments = {"amenity": amenity, "market": market, "annualize": annualize}
    policy = Policy(change, scale, to)

    rows = {}
    with progress_bar(len(firsts) * len(seconds), "Specifications", progress) as bar:
        for first_name, first in firsts.items():
            common = _Row()
            if not isinstance(first, FirstStage):
                with common.recording():
                    first = fit_prices(data=sales, **{**shared, **first})
            for second_name, second in seconds.items():
                row = copy.deepcopy(common)
                if isinstance(first, FirstStage):
                    with row.recording():
                        fit = fit_mwtp(data=buyers, prices=first, **{"vcov": vcov, **second})
                        row.enter(fit, amenity, policy)
                rows[first_name, second_name] = {**row.values, "notes": " ".join(row.notes)}
                bar.update()
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=_COLUMNS)
    table = table.rename_axis(["prices", "mwtp"])
    return Sensitivity(table, amenity, figures.money(annualize), named)


def _has_names(given: Stages) -> bool:
    return isinstance(given, Mapping) and "formula" not in given


def _named(given: Stages, argument: str) -> dict[str, Arguments | FirstStage]:
    """Specifications by name, each a dict of arguments or a fitted first stage."""
    entries: list[tuple[str | None, Stage]]
    if isinstance(given, str | FirstStage) or (isinstance(given, Mapping) and "formula" in given):
        entries = [(None, given)]
    elif isinstance(given, Mapping):
        entries = list(given.items())
    else:
        entries = [(None, stage) for stage in given]
    if not entries:
        raise OptionError(f"{argument}= is empty.")

    named: dict[str, Arguments | FirstStage] = {}
    for name, stage in entries:
        stage = {"formula": stage} if isinstance(stage, str) else stage
        if isinstance(stage, FirstStage):
            name = name or stage.describe()
        elif isinstance(stage, Mapping) and "formula" in stage:
            options = [f"{key}={value!r}" for key, value in stage.items() if key != "formula"]
            name = name or ", ".join([stage["formula"], *options])
        else:
            raise _not_a_formula(argument)
        named[f"{name} ({len(named) + 1})" if name in named else name] = stage
    return named


def _with_rest_of_house(
    seconds: dict[str, Arguments | FirstStage], rest_of_house: str | Sequence[str] | None
) -> dict[str, Arguments]:
    """Each second stage under each of those choices, unless it makes its own."""
    choices = list(rest_of_house) if isinstance(rest_of_house, list | tuple) else [rest_of_house]
    if not choices:
        raise OptionError("rest_of_house= is empty.")
    stages: dict[str, Arguments] = {}
    for name, second in seconds.items():
        if isinstance(second, FirstStage):
            raise _not_a_formula("mwtp")
        if "rest_of_house" in second:
            stages[name] = second
            continue
        for choice in choices:
            label = name if choice in (None, "independent") else f"{name}, rest_of_house={choice!r}"
            stages[label] = {**second, "rest_of_house": choice}
    return stages


def _not_a_formula(argument: str) -> OptionError:
    return OptionError(f"Each of {argument}= must be a formula, or a dict with a 'formula'.")


class Sensitivity(tables.Printable):
    """Made by `sensitivity`.

    Attributes:
        table: a row a specification. ``low`` and ``high`` are the slope's 95% interval, and
            ``welfare low`` and ``welfare high`` the value's. ``notes`` holds its warnings and
            errors.
    """

    def __init__(self, table: pd.DataFrame, amenity: str, unit: str, named: list[str]) -> None:
        self.table = table
        self._named = named  # the stages whose specifications have the user's own names
        self._amenity = amenity
        self._unit = unit

    def summary(self) -> tables.Summary:
        """The table, with a key to the specifications and their notes."""
        table = self._labelled()
        key = [*self._short_names("prices", "P").items(), *self._short_names("mwtp", "M").items()]
        facts = {short: str(name) for name, short in key if short != str(name)}
        failures = (table["status"] != SOLVED).sum()
        notes = [f"{failures} of {len(table)} specifications have no estimate."]
        notes += [f"{label}: {note}" for label, note in table["notes"].items() if note]
        shown = table[["status", *_SHOWN]].dropna(axis=1, how="all")
        return tables.summary(f"Sensitivity of MWTP for {self._amenity}", facts, [shown], notes)

    def plot(self, ax: figures.Canvas = None) -> figures.Drawn:
        """Draw the specification curves of slope and welfare, with 95% intervals.

        ``ax`` is one or two axes. Rows are labelled as in `summary`. Returns the axes.
        """
        table = self._labelled().sort_values("slope", na_position="first")
        curves = {
            f"Slope of MWTP for {self._amenity}": (table["slope"], table["low"], table["high"])
        }
        value = table["welfare"]
        if value.notna().any():
            curves[f"Mean value ({self._unit})"] = (
                value,
                table["welfare low"],
                table["welfare high"],
            )
        axes = figures.panels(ax, len(curves))
        for panel, (label, (estimate, low, high)) in zip(axes, curves.items(), strict=False):
            figures.intervals(panel, estimate, low, high, table["status"])
            figures.finish(panel, label, "Specification")
        return figures.drawn(axes)

    def _short_names(self, stage: str, letter: str) -> dict[str, str]:
        names = self.table.index.unique(stage)
        if stage in self._named:
            return {name: str(name) for name in names}
        return {name: f"{letter}{i}" for i, name in enumerate(names, 1)}

    def _labelled(self) -> pd.DataFrame:
        """The table, with rows under the user's names, or else as "P2 M1" and so on."""
        firsts = self._short_names("prices", "P")
        seconds = self._short_names("mwtp", "M")
        rows = self.table.index.tolist()
        between = " / " if self._named else " "
        labels = [between.join([firsts[first], seconds[second]]) for first, second in rows]
        return self.table.set_axis(labels)
