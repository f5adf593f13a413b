"""Evaluate one factor of a formula, such as ``log(lot_sqft)``, on a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hedojax.data.formula.limits import check_columns
from hedojax.data.formula.plain import check_if_untrusted
from hedojax.data.formula.rewrite import CONTRASTS, ELEMENTWISE, Rewriter
from hedojax.data.labels import Labels, factorize, rows_by_code
from hedojax.data.sample import Sample
from hedojax.errors import FormulaError, HedojaxError


class Indicators(NamedTuple):
    """How ``i()`` codes its categories: a column for each but ``ref``, one level or a list."""

    label: str
    ref: object
    crossed: bool  # with a second argument


class Categories(NamedTuple):
    """What ``C(...)`` returns."""

    values: Labels | pd.Series | np.ndarray
    contrasts: object = None  # `Indicators`, or anything that formulaic takes
    levels: list[object] | None = None

    @property
    def labels(self) -> Labels:
        """``values`` as codes."""
        return self.values if isinstance(self.values, Labels) else factorize(pd.Series(self.values))

    @property
    def settled(self) -> bool:
        """Whether ``i()`` has fixed the columns, whatever the other terms are."""
        coding = self.contrasts
        return isinstance(coding, Indicators) and (coding.crossed or coding.ref is not None)


_NAMESPACE: dict[str, object] = {
    "np": np,
    "C": Categories,
    "_Indicators": Indicators,
    **{name: getattr(np, name) for name in ELEMENTWISE},
    **{n: TRANSFORMS[n] for n in ("I", *CONTRASTS)},
}


@dataclass
class Learned:
    """A learned transform's state in one market, and the range of values it saw."""

    name: str
    options: tuple[tuple[object, ...], dict[str, object]]
    span: tuple[float, float]
    _state: dict[str, Any] = field(default_factory=dict)

    @property
    def knots(self) -> np.ndarray | None:
        """A spline's knots, with repeats; None for other transforms."""
        return np.asarray(self._state["knots"], float) if "knots" in self._state else None

    def __call__(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The transform's columns. This is the only use of formulaic's private ``_state``."""
        args, kwargs = self.options
        if self.name == "bs" and kwargs.get("extrapolation", "raise") == "raise":
            kwargs = kwargs | {"extrapolation": "extend"}  # rows beyond the knots are flagged
        return numeric_columns(TRANSFORMS[self.name](values, *args, **kwargs, _state=self._state))


def _columns_asked(name: str, args: tuple[object, ...], options: Mapping[str, object]) -> float:
    """About how many a spline or a polynomial would have: its df, degree or number of knots."""
    if name not in ("poly", "bs", "cr", "cs"):
        return 1
    given = [*args[:3], *(options.get(key) for key in ("df", "degree", "knots"))]
    sizes = (one if isinstance(one, int | float) else np.size(np.array(one)) for one in given)
    return float(max(sizes))


def numeric_columns(value: object) -> dict[str, np.ndarray]:
    """A factor's float64 columns by suffix: ``""`` for a single one, else ``"[1]"`` and so on."""
    names = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return {
            key if isinstance(key, str) else f"[{key}]": np.asarray(column, np.float64)
            for key, column in value.items()
        }
    array = np.asarray(value, np.float64)
    if array.ndim == 2:
        return {f"[{n}]": array[:, j] for j, n in enumerate(names or range(array.shape[1]))}
    return {"": array}


class Expression:
    """A factor whose columns are renamed ``_c0, _c1, …`` and whose learned transforms are numbered.

    Attributes:
        text: the factor as the user wrote it.
        source: the rewritten Python.
        columns: the columns behind ``_c0, _c1, …``.
        functions: the caller's own, behind ``_f0, _f1, …``.
        constants, function_names: what it takes from the caller's context, by name.
        learned: state by transform number and market.
    """

    def __init__(
        self, text: str, sample: Sample, context: Mapping[str, object] | None = None
    ) -> None:
        self.text = text
        rewriter = Rewriter(text, sample, context or {})
        self.source = rewriter.source
        self._numbers_only = check_if_untrusted(text, self.source)
        self.constants = rewriter.constants
        self.function_names = rewriter.function_names
        self.functions = tuple(rewriter.functions)
        self.columns = tuple(rewriter.columns)
        self.learned: dict[tuple[int, int], Learned] = {}
        if not self.columns:
            raise FormulaError(f"{text} uses no column of the {sample.role}.")

    def evaluate(
        self,
        sample: Sample,
        markets: np.ndarray,
        source: str | None = None,
        rows: np.ndarray | slice = slice(None),
    ) -> Any:
        """Whatever the user's Python gives, for the factor or a piece of its ``source``.

        Transforms learn on first use, separately in each of the ``markets`` (a code a row).
        """
        source = source or self.source
        used = map(int, re.findall(r"\b_c(\d+)\b", source))
        inputs = {f"_c{i}": self._read(sample, i, source, rows) for i in used}

        def transform(
            slot: int, name: str, argument: pd.Series, *args: object, **kwargs: object
        ) -> np.ndarray | dict[str, np.ndarray]:
            values = np.asarray(argument, np.float64)
            asked = _columns_asked(name, args, kwargs)
            check_columns(asked, len(values), f"{self.text} asks for them", "Ask for fewer.")
            usable = sample.keep[rows] & np.isfinite(values)
            out: dict[str, np.ndarray] = {}
            for market, at in enumerate(rows_by_code(markets[rows], usable)):
                if not at.size:
                    continue
                span = (values[at].min(), values[at].max())
                fresh = Learned(name, (args, kwargs), span)
                learned = self.learned.setdefault((slot, market), fresh)
                for key, column in learned(values[at]).items():
                    if key not in out:
                        out[key] = np.full(len(values), np.nan)
                    out[key][at] = column
            return out.get("", out) if out else np.full(len(values), np.nan)

        own = {f"_f{i}": function for i, function in enumerate(self.functions)}
        try:
            with np.errstate(all="ignore"):  # log(0) and the like are counted by the caller
                return eval(source, {**_NAMESPACE, "_learn": transform, **own, **inputs})
        except HedojaxError:
            raise
        except Exception as error:
            for name in self.columns:
                if sample.is_category(name) and not source.startswith("C("):
                    sample.values(name)  # names the text that broke the arithmetic
            raise FormulaError(f"Cannot evaluate {self.text}: {error}") from error

    def _read(
        self, sample: Sample, i: int, source: str, rows: np.ndarray | slice
    ) -> Labels | pd.Series:
        name = self.columns[i]
        if re.match(rf"C\(_c{i}[,)]", source):  # identifiers stay as stored, not as float64
            labels = sample.labels(name)
            return Labels(labels.codes[rows], labels.levels)
        if f"_c{i}" in self._numbers_only or not sample.is_category(name):
            if source == "_c0":
                sample.warn_if_identifier(name)
            return pd.Series(sample.numeric(name)[rows], copy=False)
        sample.labels(name)
        return sample.column(name).iloc[rows].reset_index(drop=True)
