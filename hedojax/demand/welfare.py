"""A change in the amenity, and its value to each household."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.labels import rows_by_code
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError, _check_option
from hedojax.report import figures, tables

_MAX_GROUPS_WITH_ERRORS = 30  # each costs a pass through both stages
_KINDS: dict[str, tuple[str, Any]] = {
    "change": ("changed by", np.add),
    "scale": ("times", np.multiply),
    "to": ("set to", lambda _, new: new),
}


@dataclass(frozen=True)
class Change:
    """Amenity levels before and after (rows × amenities), and the rows that have both."""

    sample: Sample
    amenities: tuple[str, ...]
    old: np.ndarray
    new: np.ndarray
    description: str

    @classmethod
    def read(
        cls,
        sample: Sample,
        amenities: tuple[str, ...],
        old: np.ndarray,
        change: Any,
        scale: Any,
        to: Any,
    ) -> "Change":
        given = {
            k: v for k, v in {"change": change, "scale": scale, "to": to}.items() if v is not None
        }
        if len(given) != 1:
            raise OptionError("Give exactly one of change=, scale= and to=, such as scale=0.7.")
        ((kind, amount),) = given.items()
        if not isinstance(amount, Mapping):
            if len(amenities) > 1 and kind != "scale":
                raise OptionError(
                    f"Name the amenities that change: {kind}={{{amenities[0]!r}: …}}."
                )
            amount = dict.fromkeys(amenities, amount)
        sample, new, parts = sample.branch(), old.copy(), []
        for name, value in amount.items():
            _check_option("amenity", name, amenities)
            i, number = amenities.index(name), _amount(sample, value, kind)
            verb, apply = _KINDS[kind]
            new[:, i] = apply(old[:, i], number)
            shown = "an array" if np.ndim(number) else f"{number:g}"
            parts.append(f"{name} {verb} {value if isinstance(value, str) else shown}")
        sample.warn_of_dropped()
        return cls(
            sample, amenities, old, np.where(sample.keep[:, None], new, old), ", ".join(parts)
        )

    def require_values(self, values: np.ndarray, why_not: str) -> None:
        if (undefined := self.sample.keep & ~np.isfinite(values)).any():
            raise DataError(
                f"There is no value of {self.description} for {undefined.sum():,} "
                f"{self.sample.role} ({self.sample.examples(undefined)}): {why_not}."
            )


def _amount(sample: Sample, value: Any, kind: str) -> Any:
    if isinstance(value, str):
        return sample.numeric(value)
    if np.ndim(value):
        values = sample.aligned(value, kind)
        sample.drop(~np.isfinite(values), f"missing or infinite {kind}")
        return values
    if not np.isfinite(value):
        raise DataError(f"{kind}={value} must be a finite number or a column name.")
    if kind == "scale" and value < 0:
        raise OptionError(f"scale={value} would flip the amenity's sign. A 30% fall is scale=0.7.")
    return float(value)


class Welfare:
    """The value of a change, in money per household and year. Gains are positive.

    Attributes:
        by_household: each household's value, on the table's index; NaN for rows not in use.
        mean, median, iqr: over households, weighted as in the fit.
        outside_range: the share whose new level lies outside the range of the data.
        dropped: rows in the fit that have no value, counted by reason.
    """

    def __init__(
        self,
        change: Change,
        values: np.ndarray,
        weights: np.ndarray,
        clip: bool,
        unit: str,
        standard_error: Callable[[np.ndarray], float],
        draw: Callable[..., Any],
    ) -> None:
        self._change, self._weights, self._clip, self._unit = change, weights, clip, unit
        self._standard_error, self._draw = standard_error, draw
        observed = change.old[weights > 0]
        self._outside = ((change.new < observed.min(0)) | (change.new > observed.max(0))).any(
            axis=1
        )
        self._rows = np.flatnonzero(change.sample.keep)
        self._values = np.where(change.sample.keep, values, np.nan)
        self.by_household = pd.Series(self._values, change.sample.frame.index, name="value")
        self.mean = float(np.average(values[self._rows], weights=weights[self._rows]))
        self.outside_range = float(
            np.average(self._outside[self._rows], weights=weights[self._rows])
        )
        self.dropped = change.sample.dropped

    @functools.cached_property
    def se(self) -> float:
        """Standard error of ``mean``, counting what the fit's own errors count."""
        return self._error(self._rows)

    @property
    def median(self) -> float:
        return float(self._describe(self._rows)["median"])

    @property
    def iqr(self) -> float:
        quartiles = self._describe(self._rows)
        return float(quartiles["75%"] - quartiles["25%"])

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """The distribution of values, overall or for each level of the column ``by``.

        ``outside range`` is the share of changes that leave the range of the data. With more than
        30 groups, ``se`` is left as NaN.
        """
        if by is None:
            table = pd.DataFrame([self._describe(self._rows)], ["all"])
            table.insert(2, "se", self.se)
            return table
        sample = self._change.sample
        labels = sample.labels(by, drop=False)
        codes = np.where(labels.codes < 0, len(labels.levels), labels.codes)
        found = zip([*labels.levels, "missing"], rows_by_code(codes, sample.keep), strict=False)
        groups = {level: rows for level, rows in found if rows.size}
        table = pd.DataFrame(map(self._describe, groups.values()), pd.Index(list(groups), name=by))
        few = len(groups) <= _MAX_GROUPS_WITH_ERRORS
        table.insert(2, "se", [self._error(rows) if few else np.nan for rows in groups.values()])
        return table

    def plot(
        self, ax: Any = None, *, kind: str = "distribution", amenity: str | None = None
    ) -> Any:
        """Draw the ``"distribution"`` of values, or the ``"area"`` under a typical buyer's curve.

        Returns the axes. ``amenity`` picks one of several, for the area.
        """
        _check_option("kind", kind, ["distribution", "area"])
        if kind == "area":
            return self._draw(ax, amenity, 0.05)
        ax = figures.panels(ax)[0]
        figures.histogram(ax, self._values[self._rows], self._weights[self._rows])
        return figures.finish(
            ax, f"Value of {self._change.description} ({self._unit})", "Households (%)"
        )

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        return self._text()._repr_html_()

    def _text(self) -> tables.Summary:
        facts = {
            "Unit": f"{self._unit}, per household; gains are positive",
            "MWTP": "held at zero once it reaches zero" if self._clip else "may change sign",
            "Dropped": tables.describe_dropped(self.dropped),
        }
        notes = [
            f"{tables.percent(self.outside_range)} of the changes leave the range of the data, "
            "where only the form of the curve sets their value."
        ] * (self.outside_range > 0)
        return tables.summary(
            f"Value of {self._change.description}", facts, [self.summary()], notes
        )

    def _error(self, rows: np.ndarray) -> float:
        share = np.zeros(len(self._weights))
        share[rows] = self._weights[rows] / self._weights[rows].sum()
        return self._standard_error(share)

    def _describe(self, rows: np.ndarray) -> dict[str, Any]:
        weights = self._weights[rows]
        outside = np.average(self._outside[rows], weights=weights)
        return {**describe(self._values[rows], weights), "outside range": outside}


def describe(values: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    """Count, mean, standard deviation and quartiles."""
    mean = np.average(values, weights=weights)
    options: Any = {} if np.ptp(weights) == 0 else {"weights": weights, "method": "inverted_cdf"}
    quartiles = np.quantile(values, [0.25, 0.5, 0.75], **options)
    return {
        "households": len(values),
        "mean": mean,
        "sd": np.sqrt(np.average((values - mean) ** 2, weights=weights)),
        **dict(zip(["25%", "median", "75%"], quartiles, strict=True)),
    }
