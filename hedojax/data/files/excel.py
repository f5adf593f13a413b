"""Workbooks, in which each cell has its own type."""

import datetime
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.files import layout, limits
from hedojax.data.files.cells import Style, convert
from hedojax.data.files.numbers import merged_pair, warn_of_merging
from hedojax.errors import DataError, argument, did_you_mean


def read_excel(
    file: Path, sheet: str | int | None, header: int | None, style: Style
) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    _check_workbook(file)
    with file.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        rows = _pick(book, sheet).to_python(skip_empty_area=False)
    at = layout.find_header(rows[: max(layout.LOOK_AHEAD, header or 0)], header)
    names = layout.column_names(rows[at])
    lines = [i + 1 for i in range(at + 1, len(rows)) if rows[i].count("") < len(names)]
    table = pd.DataFrame([rows[line - 1] for line in lines], lines, range(len(names)), object)
    cells = [
        table[j].map(lambda v: v.strip() if isinstance(v, str) else v).astype(object) for j in table
    ]
    columns, names = layout.trimmed(cells, names)
    is_text = [column.map(lambda v: isinstance(v, str)).to_numpy(bool) for column in columns]
    texts = [c.where(mask, "").astype("str") for c, mask in zip(columns, is_text, strict=True)]
    read = convert(texts, names, replace(style, stored_as_text=True))
    parts = [_merged(c, is_text[j], read.iloc[:, j], style) for j, c in enumerate(columns)]
    frame = pd.concat(parts, axis=1)
    frame.attrs = read.attrs
    return frame


def _merged(column: pd.Series, is_text: np.ndarray, read: pd.Series, style: Style) -> pd.Series:
    """A column's typed cells together with what its text cells were read as."""
    if is_text.all():
        return read
    name = str(read.name)
    cells = column.reset_index(drop=True).rename(name)
    merged = cells.mask(is_text, read.astype(object))
    kind = "string" if style.keeps(name) else pd.api.types.infer_dtype(merged.dropna())
    if kind in ("date", "datetime"):
        return pd.to_datetime(merged)
    if kind not in ("floating", "integer", "mixed-integer-float", "boolean"):
        # Before pandas 3, astype writes a missing value out as "nan".
        return merged.map(_written, "ignore").astype("str").where(merged.notna())
    numbers = merged.astype(float)
    if read.notna().any() and not style.insists(name):
        _warn_if_text_joins_a_number(cells, is_text, numbers)
    whole = ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()
    return numbers.astype(bool if kind == "boolean" else np.int64) if whole else numbers


def _warn_if_text_joins_a_number(cells: pd.Series, is_text: np.ndarray, numbers: pd.Series) -> None:
    """Excel makes a number of the identifier 12.1, while 12.10 must be typed as text."""
    plain = cells.map(_written)
    rows = ~is_text | plain.str.fullmatch(r"-?\d+\.\d+")
    if pair := merged_pair(plain[rows], numbers[rows]):
        warn_of_merging(str(cells.name), pair)


def _written(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _pick(book: Any, sheet: str | int | None) -> Any:
    names = book.sheet_names
    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        if name not in names:
            raise DataError(
                f"There is no sheet {sheet!r}.{did_you_mean(sheet, names)} It has {names}."
            )
        return book.get_sheet_by_name(name)
    shown = [
        about.name for about in book.sheets_metadata if str(about.visible).endswith(".Visible")
    ]
    sheets = [book.get_sheet_by_name(name) for name in shown or names]
    tables = [s for s in sheets if s.width > 1 and s.height > 1] or sheets[:1]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold tables: {[s.name for s in tables]}. Pick one with "
            f"{argument('sheet')}."
        )
    return tables[0]


def _check_workbook(file: Path) -> None:
    """The reader holds every cell up to the last one in use, however far away that is."""
    if not zipfile.is_zipfile(file):
        if "EncryptedPackage".encode("utf-16-le") in file.read_bytes():
            raise DataError("The workbook has a password. Save a copy without one.")
        return
    with zipfile.ZipFile(file) as archive:
        limits.check_size(
            sum(member.file_size for member in archive.infolist()), file.stat().st_size
        )
        for name in (n for n in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", n)):
            with archive.open(name) as member:
                last = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if last:
                corner = (last[1] + last[2]).decode()
                width = sum((letter - 64) * 26**i for i, letter in enumerate(last[1][::-1]))
                limits.check_sheet(width * int(last[2]), archive.getinfo(name).file_size, corner)
