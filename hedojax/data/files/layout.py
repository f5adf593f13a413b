"""Find the table among a file's titles, blank rows and footnotes."""

import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.data.files.limits import check_columns
from hedojax.data.files.numbers import MONEY, WHOLE
from hedojax.data.names import tidy
from hedojax.errors import DataError, DataWarning, argument, warn, worded

LOOK_AHEAD = 200  # rows
_VALUE = re.compile(
    rf"[\s+(−-]*{MONEY}?[\s+(−-]*[.,]?\d[\d.,\s'’/:-]*{WHOLE}?([eE][+-]?\d+)?[\s%)]*{MONEY}?"
)
_NOTE = r"(?i)(sources?|notes?)\b.*|.*:"
_TOTAL = r"(?i)(grand )?(totals?|sum|average|mean):?"


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date, and not words."""
    return bool(_VALUE.fullmatch(cell))


def _filled(row: Sequence[object]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def find_names(
    rows: Sequence[Sequence[object]], header: int | None, given: Sequence[str]
) -> tuple[int, list[str]]:
    """Return the position of the last row above the data, or −1, and the columns' names.

    Any that are ``given`` are for a file with none, or take the place of those at ``header``.
    """
    if not given:
        at = _find_header(rows, header)
        return at, _column_names(rows[at])
    width = max((j + 1 for row in rows for j, cell in enumerate(row) if cell != ""), default=0)
    if not width <= len(given) <= max(map(len, rows), default=0):
        raise DataError(
            f"{worded('names=', '--columns')} has {len(given)} names, but the rows have {width} "
            "fields."
        )
    return -1 if header is None else _find_header(rows, header), _column_names(given)


def _find_header(rows: Sequence[Sequence[object]], given: int | None) -> int:
    """The position of the row of names: the fullest of the all-text rows above the data."""
    if given is not None:
        if given > len(rows):
            raise DataError(f"{argument('header', given)} lies past the first {len(rows)} rows.")
        return given - 1
    cells = [[] if (row and str(row[0]).startswith("# ")) else _filled(row) for row in rows]
    if not any(cells):
        raise DataError("The file holds no table.")
    width = np.median([len(row) for row in [row for row in cells if row][-50:]])

    @functools.cache  # in a wide file, only the first few rows are worth a look
    def values(i: int) -> int:
        return sum(bool(_VALUE.fullmatch(cell)) for cell in cells[i])

    wide = [i for i, row in enumerate(cells) if len(row) > width / 2]
    data = next(
        (i for i in wide if values(i) > 0 and any(j < i and not values(j) for j in wide)), len(rows)
    )
    # A row with a name for nearly every column wins over a units row below or a title above.
    names = [i for i in wide if i < data and not values(i)]
    if names and not any(values(i) > len(cells[i]) / 2 for i in wide if i < names[0]):
        return max(names[:5], key=lambda i: (len(set(cells[i])), -i))
    first = wide[0]
    years = all(re.fullmatch(r"\d{4}(\.0)?", c) for c in cells[first] if _VALUE.fullmatch(c))
    if not years or values(first) == len(cells[first]):
        examples = [cell for cell in cells[first] if _VALUE.fullmatch(cell)][:3]
        raise DataError(
            f"Row {first + 1} holds values such as {examples}, not column names. Give the row "
            f"that has them as {argument('header')}, or if none does, give them as "
            f"{worded('names=', '--columns')}."
        )
    return first


def _column_names(row: Sequence[object]) -> list[str]:
    check_columns(len(row), f"Check {argument('sep')}, or save only those that you need.")
    return [tidy(f"{cell:.15g}" if isinstance(cell, float) else str(cell)) for cell in row]


def is_below_the_table(row: Sequence[object]) -> bool:
    """Whether one of the last rows is a total or a note, in whatever column it starts."""
    cells = _filled(row)
    if not cells or re.fullmatch(_TOTAL, cells[0]):
        return True
    if len(cells) == len(row) or any(map(_VALUE.fullmatch, cells)):
        return False
    alone = len(cells) == 1 and (len(row) > 2 or len(cells[0].split()) > 3)
    return alone or bool(re.fullmatch(_NOTE, cells[0]))


def trimmed(columns: list[pd.Series], names: list[str]) -> tuple[list[pd.Series], list[str]]:
    """Without blank rows and columns, repeated headers, or notes and totals below the table.

    Each column is indexed by line number, and is blank where it holds "".
    """
    filled = [(column != "").to_numpy() for column in columns]
    used = [j for j, name in enumerate(names) if name or filled[j].any()]
    columns = [columns[j] for j in used]
    names = [names[j] or f"column_{j + 1}" for j in used]
    filled = [filled[j] for j in used]
    count = np.sum(filled, axis=0)
    index = columns[0].index
    other = np.zeros(len(index), bool)
    for i in np.flatnonzero((columns[-1] == names[-1]).to_numpy()):
        other[i] = all(c.iloc[i] in (name, "") for c, name in zip(columns, names, strict=True))
    if len(index) > 2:  # a row of units: words above columns of numbers
        top, *below = ([_VALUE.fullmatch(str(c.iloc[i])) for c in columns] for i in (0, 1, 2))
        words = [mask[0] and all(under) for mask, *under in zip(filled, *below, strict=True)]
        other[0] |= not any(top) and sum(words) > 1
    for i in np.flatnonzero(count)[::-1][:LOOK_AHEAD]:
        if not is_below_the_table([column.iloc[i] for column in columns]):
            break
        other[i] = True
    if other.any():
        shown = ", ".join(map(str, index[other][:5]))
        warn(
            f"{other.sum():,} rows are headers, units, notes or totals, and were left out (lines "
            f"{shown}).",
            DataWarning,
        )
    keep = (count > 0) & ~other
    if not keep.any():
        raise DataError("The table is empty: it has column names but no rows.")
    return (columns if keep.all() else [column[keep] for column in columns]), names
