"""Evaluate one factor of a formula, such as ``log(lot_sqft)``, on a table."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hedojax.data.labels import Labels, factorize, rows_by_code
from hedojax.data.sample import Sample
from hedojax.errors import FormulaError, HedojaxError, did_you_mean

# Transforms that learn something from the data (knots, means), which new rows must reuse.
LEARNED = {n: TRANSFORMS[n] for n in ("poly", "bs", "cr", "cs", "center", "scale", "standardize")}
ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum", "where")


class Categories(NamedTuple):
    """What ``C(...)`` returns."""

    values: Labels | pd.Series | np.ndarray
    contrasts: object = None  # anything that formulaic takes
    levels: list[object] | None = None

    @property
    def labels(self) -> Labels:
        """``values`` as codes."""
        return self.values if isinstance(self.values, Labels) else factorize(pd.Series(self.values))


_NAMESPACE: dict[str, object] = {
    "np": np,
    "C": Categories,
    **{name: getattr(np, name) for name in ELEMENTWISE},
    **{n: TRANSFORMS[n] for n in ("I", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")},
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
        if self.name == "bs":  # rows beyond the knots are flagged, not refused
            kwargs = {"extrapolation": "extend", **kwargs}
        return numeric_columns(LEARNED[self.name](values, *args, **kwargs, _state=self._state))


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
        learned: state by transform number and market.
    """

    def __init__(self, text: str, sample: Sample) -> None:
        self.text = text
        rewriter = _Rewriter(text, sample)
        self.source = ast.unparse(rewriter.visit(rewriter.tree))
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
            usable = sample.keep[rows] & np.isfinite(values)
            out: dict[str, np.ndarray] = {}
            for market, at in enumerate(rows_by_code(markets[rows], usable)):
                if not at.size:
                    continue
                span = (values[at].min(), values[at].max())
                fresh = Learned(name, (args, kwargs), span)
                learned = self.learned.setdefault((slot, market), fresh)
                for key, column in learned(values[at]).items():
                    out.setdefault(key, np.full(len(values), np.nan))[at] = column
            return out.get("", out) if out else np.full(len(values), np.nan)

        try:
            with np.errstate(all="ignore"):  # log(0) and the like are counted by the caller
                return eval(source, {**_NAMESPACE, "_learn": transform, **inputs})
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
        if not sample.is_category(name):
            return pd.Series(sample.numeric(name)[rows], copy=False)
        sample.labels(name)
        return sample.column(name).iloc[rows].reset_index(drop=True)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, text: str, sample: Sample) -> None:
        self.text = text
        self.sample = sample
        self.columns: list[str] = []
        self.slots = 0
        source = re.sub(r"`([^`]+)`", lambda found: f"Q({found[1]!r})", text)
        try:
            self.tree = ast.parse(source, mode="eval")
        except SyntaxError as error:
            raise FormulaError(f"Cannot read {text}: {error.msg}.") from None

    def _column(self, name: str) -> ast.Name:
        self.sample.column(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_c{self.columns.index(name)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        known = node.id in ("np", "contr", "int", "float", "Sum", "Helmert", "Diff")
        return node if known and node.id not in self.sample else self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)  # R's column names, such as lot.size
        return self._column(dotted) if dotted in self.sample else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FormulaError(f"In {self.text}, '^' is not a power. Write '**'.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if name not in _NAMESPACE and name not in LEARNED:
            functions = ["I", "C", *ELEMENTWISE, *LEARNED]
            raise FormulaError(
                f"{self.text} calls {name}(), which is unknown here."
                f"{did_you_mean(name, functions)} Use {', '.join(functions)} or np.<function>."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in LEARNED:
            self.slots += 1
            node.args[:0] = [ast.Constant(self.slots - 1), ast.Constant(name)]
            node.func = ast.Name("_learn", ast.Load())
        return node
