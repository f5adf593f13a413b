"""Workbooks, in which each cell has its own type."""

import datetime
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.files import layout, limits
from hedojax.data.files.cells import Style, convert
from hedojax.data.files.numbers import merges_values
from hedojax.data.names import DIGITS
from hedojax.errors import DataError, argument, did_you_mean

_DECIMAL = r"-?\d+(\.\d+)?"


def read_excel(
    file: Path, sheet: str | int | None, header: int | None, given: Sequence[str], style: Style
) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    _check_workbook(file)
    with file.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        rows = _pick(book, sheet).to_python(skip_empty_area=False)
    at, names = layout.find_names(rows[: max(layout.LOOK_AHEAD, header or 0)], header, given)
    lines = [i + 1 for i in range(at + 1, len(rows)) if rows[i].count("") < len(names)]
    table = pd.DataFrame([rows[line - 1] for line in lines], lines, range(len(names)), object)
    cells = [
        table[j].map(lambda v: v.strip() if isinstance(v, str) else v).astype(object) for j in table
    ]
    columns, names = layout.trimmed(cells, names)
    is_text = [column.map(lambda v: isinstance(v, str)).to_numpy(bool) for column in columns]
    texts = [c.where(mask, "").astype("str") for c, mask in zip(columns, is_text, strict=True)]
    read = convert(texts, names, style)
    parts = [_merged(c, is_text[j], read.iloc[:, j], style) for j, c in enumerate(columns)]
    frame = pd.concat(parts, axis=1)
    frame.attrs = read.attrs
    for part, as_read in zip(parts, read.dtypes, strict=True):
        # Its text cells alone were numbers, so it is text only to keep identifiers apart.
        if part.dtype.kind == "O" and as_read.kind in "if" and _are_decimals(part):
            frame.attrs.setdefault(DIGITS, {})[part.name] = part.dropna().iloc[0]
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
    # Excel makes a number of the identifier 12.1, while 12.10 must be typed as text.
    if read.notna().any() and not style.insists(name):
        plain = cells.map(_written).where(merged.notna())
        rows = ~is_text | plain.str.fullmatch(_DECIMAL, na=False)
        if merges_values(plain[rows], numbers[rows]):
            return plain.astype("str").where(merged.notna())
    whole = ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()
    return numbers.astype(bool if kind == "boolean" else np.int64) if whole else numbers


def _are_decimals(texts: pd.Series) -> bool:
    return bool(texts.count() and texts.dropna().str.fullmatch(_DECIMAL).all())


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
        return book.get_sheet_by_name(name, load_merged_cells=False)
    shown = [
        about.name for about in book.sheets_metadata if str(about.visible).endswith(".Visible")
    ]
    sheets = [book.get_sheet_by_name(name, load_merged_cells=False) for name in shown or names]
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
