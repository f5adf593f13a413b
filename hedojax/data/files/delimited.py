"""CSV and its relatives: find the separator, and split into text cells."""

import collections
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from hedojax.data.files import layout, limits
from hedojax.data.files.cells import Style, convert
from hedojax.data.files.encodings import decoded
from hedojax.errors import DataError, DataWarning, OptionError, argument, warn

_STRAY = 0.01  # of the lines


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    """A cell may hold a whole outline, and under the wrong separator a line is one field."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@_long_fields()
def read_delimited(
    file: Path,
    header: int | None,
    given: Sequence[str],
    encoding: str | None,
    sep: str | None,
    style: Style,
) -> pd.DataFrame:
    size = file.stat().st_size
    limits.check_size(size, size)
    text = decoded(file.read_bytes(), encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if hint := re.match(r'"?sep=(.)"?.*\n', text):  # Excel's own way of naming the separator
        sep = sep or hint[1]
        text = "\n" + text[hint.end() :]
    sep = _separator(text[: 2**22], len(given)) if sep is None else sep.replace("\\t", "\t")
    if len(sep) != 1:
        raise OptionError(f"{argument('sep', sep)} must be one character.")
    text = text if given else _with_header_ended(text, sep)
    reader = _reader(text[: 2**22], sep)
    rows = [
        (row, reader.line_num)
        for row in itertools.islice(reader, max(layout.LOOK_AHEAD, header or 0))
    ]
    at, names = layout.find_names([row for row, _ in rows], header, given)
    lines = rows[at][1] if at >= 0 else 0
    body = "".join(text.split("\n", lines)[lines:])
    columns = _regular(body, sep, len(names), lines) or _ragged(body, sep, names, lines)
    return convert(*layout.trimmed(columns, names), replace(style, commas_separate=sep == ","))


def _with_header_ended(text: str, sep: str) -> str:
    """Some exports run the first row on from the names, with no line break between."""
    rows = itertools.islice(_reader(text[: 2**22], sep), 20)
    first, *others = [row for row in rows if row] or [[]]
    widths = {len(row) for row in others}
    if len(widths) != 1 or (width := widths.pop()) < 2 or len(first) != 2 * width - 1:
        return text
    if not all(map(_is_word, first[: width - 1])) or all(map(_is_word, first)):
        return text
    name = rf'(?:"[^"\n]*"|[^"\n{re.escape(sep)}]+)'
    names = re.match(rf'(?:{name}{re.escape(sep)}){{{width - 1}}}{name}(?=")', text)
    if names is None:
        raise DataError(
            f"Line 1 has {len(first)} fields and the next lines have {width}, so the first row "
            f"seems to run on from the column names, at {first[width - 1]!r}. Break the line there."
        )
    warn("The first row ran on from the column names, and was split from them.", DataWarning)
    return f"{names[0]}\n{text[names.end() :]}"


def _reader(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=sep != "\t")


def _separator(head: str, columns: int) -> str:
    """Return the character that splits most rows into equal parts.

    A row of names must be among them, unless they all split alike, or into known ``columns``.
    """

    def evidence(sep: str) -> tuple[bool, float, bool, int]:
        rows = [row for row in itertools.islice(_reader(head, sep), layout.LOOK_AHEAD) if any(row)]
        width, count = (collections.Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        named = any(len(row) >= width - 1 and sum(map(_is_word, row)) > 1 for row in rows[:20])
        # Only a comma could be a decimal mark in every row of a single column.
        named = width == columns if columns else named or (sep != "," and count == len(rows))
        return width > 1 and named, round(count / max(len(rows), 1), 1), sep != ",", width

    scores = {sep: evidence(sep) for sep in ",;\t|"}
    best = max(scores, key=lambda sep: scores[sep])
    return best if scores[best][0] else ","


def _is_word(cell: str) -> bool:
    return cell.strip()[:1].isalpha()


def _regular(body: str, sep: str, width: int, line: int) -> list[pd.Series] | None:
    """Arrow's fast reader, which needs every row to have all its fields."""
    names = list(map(str, range(width)))
    if body.count('"') % 2 or f'{sep} "' in body:
        return None
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=sep, newlines_in_values='"' in body, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    index = pd.RangeIndex(line + 1, line + 1 + len(table))
    return [pd.Series(compute.utf8_trim_whitespace(one), index, "str") for one in table.columns]


def _ragged(body: str, sep: str, names: list[str], line: int) -> list[pd.Series]:
    """Read lines of unequal length. R leaves row labels without a name, so that is added."""
    reader = _reader(body + "\n\x00", sep)
    rows = {}
    for row in reader:
        rows[line + reader.line_num] = [cell.strip() for cell in row]
    if rows.popitem()[1] != ["\x00"]:
        raise DataError(
            f"A quotation mark opened on line {max(rows, default=line) + 1} is never closed."
        )
    full = {at: row for at, row in rows.items() if len(row) > 1}
    if (
        full
        and all(len(row) == len(names) + 1 for row in full.values())
        and all(row[-1] for row in full.values())
    ):
        labels = [row[0] for row in full.values()]
        if (
            all(map(str.isdigit, labels))
            and len(set(labels)) == len(labels)
            and body.startswith('"')
        ):
            names.insert(0, "")
    if long := [at for at, row in rows.items() if any(row[len(names) :])]:
        raise DataError(
            f"Line {long[0]} has {len(rows[long[0]])} fields for {len(names)} column names "
            f"({len(long):,} such lines). Put quotes around values that contain {sep!r}, or give "
            f"{argument('sep')}."
        )
    for at in _shifted(rows, names):
        del rows[at]
    cells = [row[: len(names)] + [""] * (len(names) - len(row)) for row in rows.values()]
    table = pd.DataFrame(cells, list(rows), range(len(names)), dtype="str")
    return [table[j] for j in table]


def _shifted(rows: dict[int, list[str]], names: list[str]) -> list[int]:
    """Return the short lines whose values may lie in the wrong columns. Many are refused.

    Some programs leave out the blank fields that end a line. That is certain only if the last field
    can belong to no later column: it is a number where those have words, or the reverse.
    """
    needed = max((j + 1 for j, name in enumerate(names) if name), default=0)
    full = [row for row in rows.values() if len(row) >= needed]

    @functools.cache
    def kinds_from(column: int) -> set[bool]:
        cells = {cell for row in full for cell in row[column:needed]}
        return {layout.is_value(cell) for cell in cells if cell}

    table = itertools.dropwhile(lambda at: layout.is_below_the_table(rows[at]), reversed(rows))
    end = next(table, 0)
    short = {
        at: row for at, row in rows.items() if at <= end and 1 < len(row) < needed and any(row[1:])
    }
    doubtful = [
        at
        for at, row in short.items()
        if not row[-1] or layout.is_value(row[-1]) in kinds_from(len(row))
    ]
    if not doubtful:
        return []
    cause = (
        f"Line {doubtful[0]} has {len(rows[doubtful[0]])} fields for {needed} column names "
        f"({len(doubtful):,} such lines), so nothing says which columns its values belong to."
    )
    if len(doubtful) > _STRAY * len(rows):
        raise DataError(
            f"{cause} Give every line all its fields. If only the last ones are blank, open the "
            "file in a spreadsheet and save it as a workbook."
        )
    warn(f"{cause} Those lines were left out.", DataWarning)
    return doubtful
