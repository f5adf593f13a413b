"""The columns of a regression, learned on one table and repeatable on another."""

import functools
import itertools
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms.contrasts import TreatmentContrasts

from hedojax.data.formula.coding import code
from hedojax.data.formula.expression import Categories, Expression, Indicators, numeric_columns
from hedojax.data.formula.limits import check_columns
from hedojax.data.formula.parse import Term
from hedojax.data.sample import Sample
from hedojax.errors import Caution, CollinearityWarning, DataError, FormulaError, warn_and_note

# A factor's float64 columns by suffix or, under the suffix "", each row's category code.
Factor: TypeAlias = dict[str, np.ndarray]
Evaluated: TypeAlias = dict[str, Factor]  # by the factor's text
_Raw: TypeAlias = Factor | Categories  # before categories are matched to the design's levels
_Ranked: TypeAlias = tuple[frozenset[str], list[tuple[str, bool]]]

_LISTED = 20  # columns in a warning


@dataclass(frozen=True)
class Part:
    """One factor's share of a column: a numeric column's suffix, or a number for each category.

    A numeric column is counted from its ``origin``.
    """

    factor: str
    pick: str | np.ndarray
    origin: float = 0.0

    def values(self, evaluated: Evaluated) -> np.ndarray:
        """A number for each row."""
        factor = evaluated[self.factor]
        if not isinstance(self.pick, str):
            return self.pick.take(factor[""])
        return factor[self.pick] - self.origin if self.origin else factor[self.pick]


@dataclass(frozen=True)
class Column:
    """A column of the regression: the product of its parts.

    Attributes:
        term: the factors of the term that it belongs to.
        base: whether it is for a level that the user chose as the base. If the other levels'
            columns determine it, it is the one to leave out.
    """

    name: str
    parts: tuple[Part, ...]
    term: frozenset[str]
    base: bool = False

    def values(self, evaluated: Evaluated) -> np.ndarray:
        """A number for each row."""
        return product(self.parts, evaluated)


def product(parts: Iterable[Part], evaluated: Evaluated) -> np.ndarray:
    """The parts multiplied together, row by row."""
    return functools.reduce(np.multiply, (part.values(evaluated) for part in parts))


def without_levels(name: str) -> str:
    """Return a column's name for a note, without its category's label, which may name one row."""
    return re.sub(r"\[(?!\d{1,2}\]$).*\]", "[...]", re.sub(r"::.*", "::...", name))


def warn_of_collinear(names: Sequence[str], others: str) -> list[str]:
    """Warn of these columns, which were left out, and return the note for a summary."""
    start = f"Dropped as collinear with other terms or {others}"
    terms = "; ".join(dict.fromkeys(map(without_levels, names)))
    listed = "; ".join(names[:_LISTED])
    if len(names) > _LISTED:
        listed += f"; and {len(names) - _LISTED:,} more"
    caution = Caution(f"{start}: {terms}.", with_rows=f"{start}: {listed}.")
    return warn_and_note(caution, CollinearityWarning)


class Design:
    """A formula's terms as named columns, without the intercept.

    formulaic supplies the algebra, the transforms and the contrasts. The columns are built here,
    one at a time, because a full model matrix costs more than the regression.

    Attributes:
        levels: of each factor that is made of categories.
        suffixes: those of each other factor's columns, as in `Factor`.
        bases: the base of any such factor, unless the formula chooses one.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        intercept: bool,
        sample: Sample,
        context: Mapping[str, object] | None = None,
        categories: Container[str] = (),
    ) -> None:
        """The columns named in ``categories`` are that, even if they now hold numbers."""
        self._categories = categories
        self.terms = tuple(terms)
        self.intercept = intercept
        self.factors = {text: Expression(text, sample, context) for term in terms for text in term}
        self.levels: dict[str, pd.Index] = {}
        self.suffixes: dict[str, list[str]] = {}
        self.bases: dict[str, object] = {}
        self.columns: list[Column] = []

    def uses(self, names: Iterable[str]) -> list[str]:
        """The factors that read any of these columns of the table."""
        names = set(names)
        return [text for text, factor in self.factors.items() if names & set(factor.columns)]

    @property
    def logged(self) -> set[str]:
        """The columns of the table that enter only through logs."""
        by_kind: dict[bool, set[str]] = {True: set(), False: set()}
        for factor in self.factors.values():
            by_kind[bool(re.search(r"\blog(10|2|1p)?\(", factor.source))] |= set(factor.columns)
        return by_kind[True] - by_kind[False]

    def learn(self, sample: Sample, markets: np.ndarray) -> Evaluated:
        """Fix transforms (market by market), categories and columns from the rows in use."""
        while True:
            for factor in self.factors.values():
                factor.learned.clear()
            rows = np.count_nonzero(sample.keep)
            raw = {text: self._evaluate(text, sample, markets) for text in self.factors}
            # Knots and means must not depend on rows that a later factor dropped.
            stale = any(factor.learned for factor in self.factors.values())
            if not stale or np.count_nonzero(sample.keep) == rows:
                break
        categories = {text: v for text, v in raw.items() if isinstance(v, Categories)}
        for text, value in categories.items():
            found = value.labels.used(sample.keep).levels
            self.levels[text] = found if value.levels is None else pd.Index(value.levels)
        self.suffixes = {text: list(v) for text, v in raw.items() if not isinstance(v, Categories)}
        self.columns = self._expand(raw, len(sample))
        return {text: self._encode(text, value, sample) for text, value in raw.items()}

    def apply(self, sample: Sample, markets: np.ndarray, factors: Iterable[str]) -> Evaluated:
        """Evaluate some factors on other rows, as they were learned."""
        return {t: self._encode(t, self._evaluate(t, sample, markets), sample) for t in factors}

    def count_from(self, text: str, origin: float, terms: Container[frozenset[str]]) -> None:
        """In the columns of these ``terms``, count a numeric factor from ``origin``."""
        for j, column in enumerate(self.columns):
            if column.term in terms:
                parts = (replace(p, origin=origin) if p.factor == text else p for p in column.parts)
                self.columns[j] = replace(column, parts=tuple(parts))

    def check_row_wise(
        self, sample: Sample, markets: np.ndarray, evaluated: Evaluated, factors: Iterable[str]
    ) -> None:
        """Refuse a factor such as ``I(x - x.mean())``, which means another thing on other rows."""
        kept = np.flatnonzero(sample.keep)
        for text in factors:
            if not _calls_something(self.factors[text].source):
                continue
            for row in kept[:: max(len(kept) // 5, 1)]:
                value = self._evaluate(text, sample, markets, np.array([row]))
                if isinstance(value, Categories):
                    same = value.labels.recode(self.levels[text])[0] == evaluated[text][""][row]
                else:
                    whole = [column[row] for column in evaluated[text].values()]
                    alone = np.concatenate(list(value.values()))
                    same = np.allclose(alone, whole, rtol=1e-9, atol=1e-12 * np.abs(whole).max())
                if not same:
                    raise FormulaError(
                        f"{text} depends on other rows of the table, so it cannot be evaluated for "
                        "one house. Use center() or scale(), or compute it as a column first."
                    )

    def _evaluate(
        self, text: str, sample: Sample, markets: np.ndarray, rows: np.ndarray | None = None
    ) -> _Raw:
        factor = self.factors[text]
        subset: np.ndarray | slice = slice(None) if rows is None else rows
        known = text in self.levels or factor.columns[0] in self._categories
        if factor.source == "_c0" and (known or sample.is_category(*factor.columns)):
            value = factor.evaluate(sample, markets, "C(_c0)", subset)
        else:
            value = factor.evaluate(sample, markets, rows=subset)
        if hasattr(value, "dtype") and value.dtype.kind in "OU":
            value = Categories(value)
        if isinstance(value, Categories):
            labels = value.labels
            if rows is None:
                sample.drop(labels.codes < 0, f"undefined {text}")
            return value._replace(values=labels)
        columns = numeric_columns(value)
        if rows is None and factor.source != "_c0":
            for column in columns.values():
                if column.shape != (len(sample),):
                    raise FormulaError(f"{text} does not give one number for each row.")
                sample.drop(~np.isfinite(column), f"undefined {text}")
        return {key: np.atleast_1d(column) for key, column in columns.items()}

    def _encode(self, text: str, value: _Raw, sample: Sample) -> Factor:
        if isinstance(value, Categories) != (text in self.levels):
            raise DataError(
                f"{text} holds numbers in one table and text in the other. Make them agree."
            )
        if not isinstance(value, Categories):
            return value
        codes = value.labels.recode(self.levels[text])
        sample.drop(codes < 0, f"a level of {text} that the fit does not have")
        return {"": codes}

    def _expand(self, raw: dict[str, _Raw], rows: int) -> list[Column]:
        terms = self._ranked_terms(raw)
        sizes = {text: len(self.levels.get(text, value)) for text, value in raw.items()}
        widths = ([sizes[text] for text, _ in factors] for _, factors in terms)
        count = sum(int(np.prod(each, dtype=float)) for each in widths)
        if sizes:
            largest = max(sizes, key=lambda text: sizes[text])
            fix = f"Absorb identifiers instead: '| {self.factors[largest].columns[0]}'."
            cause = f"{largest} alone has {sizes[largest]:,}"
            if largest not in self.levels:
                cause, fix = f"it has {len(terms):,} terms", "Use fewer."
            check_columns(count, rows, cause, fix)
        columns = []
        for term, factors in terms:
            choices = [self._parts(text, raw[text], reduced) for text, reduced in factors]
            for backwards in itertools.product(*reversed(choices)):  # first factor varies fastest
                names, parts, bases = zip(*reversed(backwards), strict=True)
                columns.append(Column(":".join(names), parts, term, any(bases)))
        return columns

    def _ranked_terms(self, raw: dict[str, _Raw]) -> list[_Ranked]:
        """Each term, and products of its factors with whether each gives up a level for rank."""
        if not self.levels:
            return [(frozenset(term), [(text, False) for text in term]) for term in self.terms]
        for term in self.terms:
            self._refuse_crossed_categories(term, raw)
        texts = list(self.factors)
        alias = {text: f"f{i}" for i, text in enumerate(texts)}
        kinds = tuple(isinstance(value, Categories) and not value.settled for value in raw.values())
        terms = [":".join(alias[text] for text in term) for term in self.terms]
        formula = " + ".join(["1" if self.intercept else "0", *terms])
        return [
            (frozenset(texts[i] for i in term), [(texts[i], reduced) for i, reduced in factors])
            for term, factors in _full_rank(formula, kinds)
        ]

    def _refuse_crossed_categories(self, term: Term, raw: dict[str, _Raw]) -> None:
        """fixest and pyfixest leave out different columns for ``i()`` of two categories."""
        for text, partner in itertools.pairwise(term):
            coding = getattr(raw[text], "contrasts", None)
            if isinstance(coding, Indicators) and coding.crossed and partner in self.levels:
                raise FormulaError(
                    f"{text} is not supported, as {partner} holds categories. Make it a 0/1 "
                    "column, or cross the two as in i(a, ref=1):i(b, ref='no')."
                )

    def _parts(self, text: str, value: _Raw, reduced: bool) -> list[tuple[str, Part, bool]]:
        """A name and a part for each of the factor's columns, and whether it is a chosen base."""
        label = text.strip("`") if self.factors[text].source == "_c0" else text
        if not isinstance(value, Categories):
            return [(label + suffix, Part(text, suffix), False) for suffix in value]
        contrasts = value.contrasts
        if contrasts is None and text in self.bases:
            contrasts = TreatmentContrasts(self.bases[text])
        coded = code(label, self.levels[text], contrasts, reduced)
        return [(one.name, Part(text, one.values), one.base) for one in coded]


@functools.lru_cache
def _full_rank(
    formula: str, categorical: tuple[bool, ...]
) -> list[tuple[list[int], list[tuple[int, bool]]]]:
    """`Design._ranked_terms` for a formula in f0, f1, …, with the factors' numbers.

    Only the kinds of factor matter, so formulaic can decide on a stand-in of two rows.
    """
    stand_in = {f"f{i}": ["a", "b"] if kind else [0.0, 1.0] for i, kind in enumerate(categorical)}
    structure = Formula(formula).get_model_matrix(pd.DataFrame(stand_in)).model_spec.structure
    return [
        (
            [int(factor.expr[1:]) for factor in one.term.factors],
            [(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors],
        )
        for one in structure
        for scoped in one.scoped_terms
        if scoped.factors
    ]


def _calls_something(source: str) -> bool:
    """Whether a factor is more than a column, a function of one, or its categories."""
    if "np." in source or "_f0" in source:
        return True
    return not source.endswith(("(_c0)", "_c0")) or source.count("(") > 1
