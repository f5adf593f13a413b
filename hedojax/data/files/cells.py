"""Columns of text as numbers, dates or labels. What could be read two ways is an error."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.data.files.dates import as_dates
from hedojax.data.names import loosely, tidy
from hedojax.errors import DataError, DataWarning, warn

_MISSING = r"(?i)|\.|\.[a-z]|n/?a|nan|null|<na>|\\N|#(n/a|div/0!|value!|ref!|num!|name\?|null!)"
_NO_NUMBER = r"(?i)[$€£]? ?[-–—?]+|none|nil|missing|n\.a\.|\.\.+"  # in text these could be labels
_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:[+-]?inf(inity)?)"
_MONEY = r"(?:[A-Z]{0,2}\$|[€£¥₹]|USD|EUR|GBP|DKK|kr\.?)"
_GROUPS = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"  # the second is Indian


def _written(point: str) -> str:
    """Numbers with this decimal mark, and perhaps the other between thousands."""
    groups = _GROUPS.format(r"[, '’]" if point == "." else r"[. '’]")
    return rf"[+-]?(?:(?:\d+|{groups})(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"


@dataclass(frozen=True)
class Style:
    decimal: str | None
    dayfirst: bool | None
    text: tuple[str, ...]


@dataclass
class _Numbers:
    """A column's distinct values with signs, currency and per cent taken out."""

    digits: pd.Series
    marks: set[str]  # the decimal marks under which all of them are numbers
    hundredths: pd.Series

    @classmethod
    def of(cls, values: pd.Series) -> "_Numbers | None":
        if values.str.fullmatch(_PLAIN).all():
            commas = values.str.fullmatch(_written(",")).all()
            return cls(values, {".", ","} if commas else {"."}, values == "")
        if not values.str.contains(r"\d").all():
            return None
        values = values.map(lambda v: unicodedata.normalize("NFKC", v)).str.replace(
            "[−–]", "-", regex=True
        )
        money = values.str.contains(_MONEY).any()
        hundredths = values.str.endswith("%")
        digits = values.str.replace(rf" ?(?:{_MONEY}|%$) ?", "", regex=True)
        digits = digits.str.replace(r"^\((.*)\)$|^([^-]*)-$", r"-\1\2", regex=True)
        marks = {mark for mark in ".," if digits.str.fullmatch(_written(mark)).all()}
        if (
            money and len(marks) > 1 and digits.str.contains("[.,]").any()
        ):  # no price has 3 decimals
            marks = {"." if digits.str.contains(",").any() else ","}
        return cls(digits, marks, hundredths) if marks else None

    def read(self, mark: str) -> pd.Series:
        digits = self.digits.str.replace("[, '’+]" if mark == "." else "[. '’+]", "", regex=True)
        numbers = digits.str.replace(",", ".").astype("float64[pyarrow]").astype(float)
        return numbers.where(~self.hundredths, numbers / 100)


def convert(
    columns: list[pd.Series], names: list[str], style: Style, comma_is_likely: bool = False
) -> pd.DataFrame:
    """Text columns, indexed by line number, as a typed frame. One column can settle another."""
    coded = [_distinct(column) for column in columns]
    wanted = [loosely(name) not in map(loosely, style.text) for name in names]
    numbers = [
        _numbers_in(values) if want else None
        for (_, values), want in zip(coded, wanted, strict=True)
    ]
    settled = {next(iter(n.marks)) for n in numbers if n and len(n.marks) == 1}
    out = []
    for column, name, (codes, values), found, want in zip(
        columns, names, coded, numbers, wanted, strict=True
    ):
        if found:
            mark = _decimal_mark(found, style.decimal, settled, comma_is_likely, name, column)
            typed = found.read(mark)
            _warn_of_rounded_ids(name, found.digits, typed)
            typed = typed.reindex(values.index)
            whole = typed.notna().all() and not found.digits.str.contains(f"[{mark}eEnN]").any()
            typed = typed.astype(np.int64) if whole and not found.hundredths.any() else typed
        else:
            typed = _labels_or_dates(values, name, style) if want else values
        out.append(pd.Series(typed.array.take(codes), name=name))
    return pd.concat(out, axis=1)


def _distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's code, and the tidied values, with NaN for the usual spellings of missing."""
    codes, found = pd.factorize(column)
    values = pd.Series(found, dtype="str")
    if (odd := values.str.contains(r"[^!-&(-<>-~]")).any():  # spaces, quotes, or beyond ASCII
        # Spreadsheets guard text as '007 or ="007".
        guarded = r"""^'([-+=]?\d[^']*)$|^="(.*)"$"""
        tidied = values[odd].map(lambda value: re.sub(guarded, r"\1\2", tidy(value)))
        values = values.mask(odd, tidied)
    return codes, values.mask(values.str.fullmatch(_MISSING))


def _numbers_in(values: pd.Series) -> _Numbers | None:
    values = values.dropna()
    if values.str.contains("[０-９]").any():  # versions of pandas differ on whether \d finds these
        values = values.str.normalize("NFKC")
    real = values[~values.str.fullmatch(_NO_NUMBER)]
    if real.empty != values.empty or real.str.fullmatch(r"0\d+|\d{16,}").any():  # ids stay text
        return None
    return _Numbers.of(real)


def _decimal_mark(
    found: _Numbers,
    given: str | None,
    settled: set[str],
    comma_is_likely: bool,
    name: str,
    column: pd.Series,
) -> str:
    if len(found.marks) == 1:
        mark = next(iter(found.marks))
        if given in (None, mark):
            return mark
        raise DataError(f"Column {name!r} has {mark!r} as its decimal mark, but decimal={given!r}.")
    doubtful = found.digits[found.digits.str.contains("[.,]")]
    if given or doubtful.empty:
        return given or "."
    if len(settled) == 1:
        return next(iter(settled))
    example = doubtful.iloc[0]
    if not settled and not comma_is_likely and not doubtful.str.contains(",").any():
        return "."
    line = column.str.contains(example, regex=False).idxmax()
    raise DataError(
        f"Column {name!r} is ambiguous: {example!r} (line {line}) could be "
        f"{re.sub('[.,]', '', example)} or {example.replace(',', '.')}. Say which mark starts the "
        "decimals: decimal='.' or decimal=',' (--decimal)."
    )


def _warn_of_rounded_ids(name: str, digits: pd.Series, numbers: pd.Series) -> None:
    if (
        len(digits)
        and digits.str.fullmatch(r"\d[.,]\d{1,5}E\+[1-9]\d").all()
        and numbers.min() >= 1e10
    ):
        warn(
            f"Column {name!r} holds values such as {digits.iloc[0]}. If it is an identifier, a "
            "spreadsheet has rounded its last digits away: export it again, formatted as text.",
            DataWarning,
        )


def _labels_or_dates(values: pd.Series, name: str, style: Style) -> pd.Series:
    known = values.dropna()
    if known.str.fullmatch("(?i)true|false").all():
        truth = (known.str.lower() == "true").reindex(values.index)
        return truth if len(known) == len(values) else truth.astype(float)
    dates = as_dates(known[~known.str.fullmatch(_NO_NUMBER)], name, style.dayfirst)
    return values if dates is None else dates.reindex(values.index)
