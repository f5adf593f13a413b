"""Formats that store types: Parquet, Stata and Excel."""

import collections
import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hedojax.data.files import layout, limits
from hedojax.data.files.cells import Style, convert
from hedojax.data.labels import lost_digits
from hedojax.data.names import CODES, tidy
from hedojax.errors import DataError, did_you_mean


def read_parquet(file: Path) -> pd.DataFrame:
    from pyarrow import parquet

    return from_arrow(parquet.read_table(file))


def from_arrow(table: pa.Table) -> pd.DataFrame:
    for j, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            table = table.set_column(
                j, field.name, table[j].cast(pa.float64() if field.type.scale else pa.int64())
            )
    frame = table.to_pandas(date_as_object=False, split_blocks=True)
    frame = frame.reset_index(drop=not any(frame.index.names))
    return _checked(frame.rename(columns=lambda name: tidy(str(name))))


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    for name in frame.select_dtypes("float32"):
        if frame[name].median() > 2**24 and lost_digits(frame[name]):
            frame[name] = frame[name].astype(float)  # so that it is not reported twice
    return frame


def read_stata(file: Path, encoding: str | None, style: Style) -> pd.DataFrame:
    import pyreadstat

    frame, about = pyreadstat.read_dta(str(file), dates_as_pandas_datetime=True, encoding=encoding)
    codes = {}
    for name, stored in about.readstat_variable_types.items():
        column = frame[name]
        labels = about.variable_value_labels.get(name)
        if stored == "string":
            text = column.fillna("").astype("str").str.strip().set_axis(column.index + 1)
            frame[name] = convert([text], [name], style)[name]
        elif column.dtype.kind != "M":
            column = frame[name] = pd.to_numeric(column)
            # A variable with only a few labelled values, such as 99 for "refused", is a number.
            if labels and column.dropna().isin(list(labels)).all():
                frame[name], codes[name] = _labelled(column, labels)
            elif stored == "float":
                frame[name] = column.astype(np.float32)
    frame = _checked(frame)
    frame.attrs[CODES] = codes
    return frame


def _labelled(
    column: pd.Series, labels: dict[float, str]
) -> tuple["pd.Categorical[str]", dict[str, float]]:
    """Codes that share a label stay apart, as they do in Stata."""
    present = np.unique(column.dropna())
    texts = [tidy(labels[code]) for code in present]
    counts = collections.Counter(texts)
    names = [
        t if t and counts[t] == 1 else f"{t} ({c:g})" for t, c in zip(texts, present, strict=True)
    ]
    codes = np.where(column.isna(), -1, np.searchsorted(present, column))
    return pd.Categorical.from_codes(codes, pd.Index(names)), dict(
        zip(names, map(float, present), strict=True)
    )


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
    lines = range(at + 2, len(rows) + 1)
    table = pd.DataFrame(rows[at + 1 :], lines, range(len(names)), dtype=object)
    cells = [
        table[j].map(lambda v: v.strip() if isinstance(v, str) else v).astype(object) for j in table
    ]
    columns, names = layout.trimmed(cells, names)
    is_text = [column.map(lambda v: isinstance(v, str)).to_numpy(bool) for column in columns]
    texts = [c.where(mask, "").astype("str") for c, mask in zip(columns, is_text, strict=True)]
    read = convert(texts, names, style)
    parts = [_merged(c, is_text[j], read.iloc[:, j], style) for j, c in enumerate(columns)]
    return pd.concat(parts, axis=1)


def _merged(column: pd.Series, is_text: np.ndarray, read: pd.Series, style: Style) -> pd.Series:
    """A column's typed cells together with what its text cells were read as."""
    if is_text.all():
        return read
    merged = column.reset_index(drop=True).mask(is_text, read.astype(object))
    merged.name = read.name
    kind = pd.api.types.infer_dtype(merged.dropna())
    if kind in ("date", "datetime"):
        return pd.to_datetime(merged)
    if (
        kind in ("floating", "integer", "mixed-integer-float", "boolean")
        and read.name not in style.text
    ):
        numbers = merged.astype(float)
        whole = ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()
        return numbers.astype(bool if kind == "boolean" else np.int64) if whole else numbers

    def written(value: object) -> str:
        if isinstance(value, datetime.date):
            return value.isoformat()
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    # Before pandas 3, astype writes a missing value out as "nan".
    return merged.map(written, "ignore").astype("str").where(merged.notna())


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
            f"Several sheets hold tables: {[s.name for s in tables]}. Pick one with sheet= "
            "(--sheet)."
        )
    return tables[0]


def _check_workbook(file: Path) -> None:
    """The reader holds every cell up to the last one in use, however far away that is."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        limits.check_size(
            sum(member.file_size for member in archive.infolist()), file.stat().st_size
        )
        for name in (n for n in archive.namelist() if re.search(r"worksheets/[^/]+\.xml$", n)):
            with archive.open(name) as member:
                last = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4096))
            if last:
                width = sum((letter - 64) * 26**i for i, letter in enumerate(last[1][::-1]))
                if width * int(last[2]) > limits.MAX_SHEET_CELLS:
                    raise DataError(
                        f"A sheet runs to cell {(last[1] + last[2]).decode()}, past the limit of "
                        f"{limits.MAX_SHEET_CELLS:,} cells. Delete stray cells, or save it as CSV."
                    )
