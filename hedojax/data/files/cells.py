"""Columns of text as numbers, dates or labels. What could be read two ways is never silent."""

import collections
import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.data.calendar import period_starts
from hedojax.data.files.dates import as_dates
from hedojax.data.files.numbers import NO_NUMBER, Numbers, merges_values
from hedojax.data.names import CODES, DIGITS, LOST, MIXED, PERIODS, loosely, tidy
from hedojax.errors import DataError, DataWarning, argument, warn

_MISSING = r"(?i)|\.|\.[a-z]|n/?a|nan|null|<na>|\\N|#(n/a|div/0!|value!|ref!|num!|name\?|null!)"
_COULD_BE_A_LABEL = r"(?i)n/?a|nan|null"


@dataclass(frozen=True)
class Style:
    """The arguments of `read_table` that bear on cells, and whether commas separate them."""

    decimal: str | None
    dayfirst: bool | None
    text: tuple[str, ...]
    numeric: tuple[str, ...] = ()
    commas_separate: bool = False

    def keeps(self, name: str) -> bool:
        """Whether the user wants this column left as text."""
        return loosely(name) in map(loosely, self.text)

    def insists(self, name: str) -> bool:
        """Whether the user wants it as numbers."""
        return loosely(name) in map(loosely, self.numeric)


class _Column:
    """A column's distinct ``values``, by their first line, and each row's code among them.

    Attributes:
        notes: what goes into the frame's ``attrs``.
        settles: the decimal mark that the column shows the file to use, if it does.
    """

    def __init__(self, cells: pd.Series, name: str, style: Style) -> None:
        self.name = name
        self.notes: dict[str, object] = {}
        self.codes, found = pd.factorize(cells)
        first = np.flatnonzero(np.diff(np.maximum.accumulate(self.codes), prepend=-1))
        self.written = _tidied(pd.Series(found, cells.index[first], dtype="str"))
        blank = "" if style.keeps(name) else _MISSING
        self.values = self.written.mask(self.written.str.fullmatch(blank))
        self.numbers = None if style.keeps(name) else Numbers.of(self.values, style.insists(name))
        if style.insists(name) and self.numbers is None:
            known = self.values.dropna()
            line = next((i for i in known.index if not Numbers.of(known[[i]], True)), None)
            cause = "mixes decimal marks" if line is None else f"has {known[line]!r} on line {line}"
            raise DataError(
                f"{argument('numeric')} names column {name!r}, but it {cause}. Correct that."
            )
        self.settles = self.numbers.settles if self.numbers else None

    def by_row(self, values: pd.Series) -> pd.Series:
        """From a value for each distinct cell, or for some."""
        return pd.Series(values.reindex(self.values.index).array.take(self.codes), name=self.name)

    @functools.cached_property
    def lost(self) -> np.ndarray:
        """Mask of the values that were read as missing, but could be labels."""
        return (self.values.isna() & self.written.str.fullmatch(_COULD_BE_A_LABEL)).to_numpy(bool)


def convert(cells: list[pd.Series], names: list[str], style: Style) -> pd.DataFrame:
    """Text columns, indexed by line number, as a typed frame. One column can settle another."""
    columns = [_Column(one, name, style) for one, name in zip(cells, names, strict=True)]
    marks = collections.Counter(column.settles for column in columns)
    settling = [column.numbers for column in columns if column.settles]
    padded = any(numbers and numbers.is_padded for numbers in settling)
    typed = []
    for column in columns:
        by_others = marks - collections.Counter([column.settles])
        typed.append(column.by_row(_typed(column, style, set(filter(None, by_others)), padded)))
    _warn_of_lost_labels(columns)
    frame = pd.concat(typed, axis=1)
    for column in columns:
        for key, note in column.notes.items():
            frame.attrs.setdefault(key, {})[column.name] = note
    return frame


def with_numeric(frame: pd.DataFrame, style: Style) -> pd.DataFrame:
    """For a format that stores types: the columns of text or labels that ``numeric=`` names."""
    for name in [name for name in frame.columns if style.insists(str(name))]:
        column = frame[name]
        if isinstance(column, pd.DataFrame) or column.dtype.kind != "O":
            continue
        if codes := frame.attrs.get(CODES, {}).pop(name, None):  # Stata's or SPSS's labels
            frame[name] = column.astype(object).map(codes).astype(float)
            continue
        cells = column.astype(object).fillna("").astype("str").str.strip()
        by_line = cells.set_axis(range(1, len(cells) + 1))
        frame[name] = convert([by_line], [name], style).iloc[:, 0].to_numpy()
    return frame


def _typed(column: _Column, style: Style, settled: set[str], padded: bool) -> pd.Series:
    if style.keeps(column.name):
        return column.values
    if (numbers := _as_numbers(column, style, settled, padded)) is not None:
        return numbers
    if (others := _as_dates_or_truth(column, style)) is not None:
        return others
    known = column.values.dropna()
    if pd.to_numeric(known, errors="coerce").count() == len(known):
        column.notes[DIGITS] = known.iloc[0]
    elif column.lost.any():
        column.notes[LOST] = column.written[column.lost].iloc[0]
    return column.values


def _warn_of_lost_labels(columns: list[_Column]) -> None:
    shares = {one: one.lost[one.codes].mean() for one in columns if LOST in one.notes}
    named = [
        f"{column.name!r} ({column.notes[LOST]} in {share:.0%})"
        for column, share in shares.items()
        if share > 0.5
    ]
    if named:
        warn(
            f"Most rows of these columns of labels were read as missing: {', '.join(named)}. If "
            f"that is a real label, name the column in {argument('text')}.",
            DataWarning,
        )


def _tidied(values: pd.Series) -> pd.Series:
    odd = values.str.contains(r"[^!-&(-<>-~]")  # spaces, quotes, or beyond ASCII
    if not odd.any():
        return values
    guarded = r"""^'([-+=]?\d[^']*)$|^="(.*)"$"""  # spreadsheets guard text as '007 or ="007"
    return values.mask(odd, values[odd].map(lambda value: re.sub(guarded, r"\1\2", tidy(value))))


def _as_numbers(column: _Column, style: Style, settled: set[str], padded: bool) -> pd.Series | None:
    found = column.numbers
    if found is None:
        return None
    mark = found.decimal_mark(column.name, style.decimal, settled, padded, style.commas_separate)
    plain = found.plain(mark)
    numbers = found.read(plain)
    if mixed := found.mixed_units(numbers, style.insists(column.name)):
        cause = f"Column {column.name!r} mixes {mixed}, so it is not one column of numbers."
        if style.insists(column.name):
            raise DataError(f"{cause} Put its values in one unit.")
        warn(f"{cause} It is left as text until you put its values in one unit.", DataWarning)
        column.notes[MIXED] = mixed
        return None
    if not style.insists(column.name):
        # Money and measures are never identifiers.
        if not found.has_units and merges_values(plain, numbers):
            column.notes[DIGITS] = plain.iloc[0]
            return plain
        found.warn_of_guesses(column.name, numbers)
    whole = len(numbers) == len(column.values) and found.is_whole(plain)
    return numbers.astype(np.int64) if whole else numbers


def _as_dates_or_truth(column: _Column, style: Style) -> pd.Series | None:
    known = column.values.dropna()
    if known.str.fullmatch("(?i)true|false").all():
        truth = known.str.lower() == "true"
        return truth if len(known) == len(column.values) else truth.astype(float)
    known = known[~known.str.fullmatch(NO_NUMBER)]
    starts = period_starts(known)
    if starts is None:
        return as_dates(known, column.name, style.dayfirst)
    column.notes[PERIODS] = dict(zip(map(str, starts), known, strict=True))
    return starts
