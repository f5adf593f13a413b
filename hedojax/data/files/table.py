"""`read_table`, and the same for whatever a user passes in place of a frame."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from hedojax.arguments import as_path, explains_calls
from hedojax.data.names import FROM_FILE
from hedojax.errors import DataError, HedojaxError, OptionError, argument, did_you_mean, first_line
from hedojax.runtime.progress import shows_progress

if TYPE_CHECKING:
    from hedojax.data.files.cells import Style

# A pandas frame or a path; a polars frame or an Arrow table works too.
Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@explains_calls
@shows_progress("Reading")
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    names: Sequence[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    text: Sequence[str] = (),
    numeric: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, Excel, Stata, SPSS, SAS, R, Parquet or Feather, however it was saved.

    With the ``geo`` extra, it reads GeoJSON, GeoPackage, shapefiles, GeoParquet and R's sf tables
    as GeoDataFrames.

    The format, any compression and every option are worked out from the file's content. Where that
    cannot settle an option, an error or a warning names it. hedojax finds the result's columns
    whatever their letter case, spaces and underscores.

    Args:
        path: a local file, or a folder of Parquet files.
        sheet: an Excel sheet, a data frame in an .RData file or a GeoPackage's layer: its name, or
            its position from 0.
        header: the line or row that holds the column names, from 1.
        names: the columns' names, for text or a sheet that has none. With ``header``, they take
            the place of the file's own.
        encoding: of the file's text, such as ``"cp1252"``.
        sep: the character between fields.
        decimal: ``"."`` or ``","``.
        dayfirst: whether 01/02/2020 is 1 February.
        text: columns to leave as text, in which only an empty cell is missing.
        numeric: columns to read as numbers, though they are stored as text or labels, or look like
            identifiers, as 000140000 does.

    Raises:
        DataError: if the file is unreadable, ambiguous or past the limits on size.
    """
    from hedojax.data.files import cells, encodings, formats  # they import Arrow

    if decimal not in (None, ".", ","):
        raise OptionError(f"{argument('decimal', decimal)} must be '.' or ','.")
    if header is not None and not (isinstance(header, int) and header > 0):
        raise OptionError(f"{argument('header', header)} must be a line number, from 1.")
    if encoding is not None:
        encodings.check_encoding(encoding)
    style = cells.Style(decimal, dayfirst, _names(text), _names(numeric))
    if both := [name for name in style.numeric if style.keeps(name)]:
        raise OptionError(
            f"{both[0]!r} is in both {argument('text')} and {argument('numeric')}. Choose one."
        )
    file = as_path(path)
    kind = None
    try:
        with formats.unpacked(file) as content:
            kind = formats.format_of(content)
            frame = _read(content, kind, sheet, header, _names(names), encoding, sep, style)
            frame = cells.with_numeric(frame, style)
    except HedojaxError as error:
        raise type(error)(f"{file.name}: {error}") from None
    except (Warning, MemoryError):
        raise
    except FileNotFoundError:
        near = did_you_mean(file.name, os.listdir(file.parent) if file.parent.is_dir() else ())
        raise DataError(f"There is no file {os.fspath(path)!r}.{near}") from None
    except Exception as error:  # each reader has errors of its own
        cause = first_line(error).rstrip(".")
        raise DataError(
            f"Cannot read {file.name}{f' as {kind}' if kind else ''}: {cause}. If the program that "
            "made it can open it, save it from there as CSV."
        ) from error
    frame.attrs[FROM_FILE] = True
    return frame


def _read(
    file: Path,
    kind: str,
    sheet: str | int | None,
    header: int | None,
    names: Sequence[str],
    encoding: str | None,
    sep: str | None,
    style: "Style",
) -> pd.DataFrame:
    """Each reader is slow to import, so only the one that is needed is."""
    from hedojax.data.files import arrow, delimited, excel, formats, geo

    if kind == formats.TEXT:
        return delimited.read_delimited(file, header, names, encoding, sep, style)
    if kind == "Excel":
        return excel.read_excel(file, sheet, header, names, style)
    if names:
        raise OptionError(f"It is {kind}, whose columns have names. Rename them after reading.")
    if kind in arrow.FORMATS:
        table = arrow.read_arrow(file, kind)
        return geo.with_stated_geometry(arrow.from_arrow(table), table)
    if kind in geo.FORMATS:
        return geo.read_geo(file, kind, sheet, encoding)
    if kind == "R":
        from hedojax.data.files.r import read_r

        return read_r(file, sheet, encoding, style)
    from hedojax.data.files.statistical import read_statistical

    return read_statistical(file, kind, encoding, style)


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def as_frame(data: Any, role: str) -> pd.DataFrame:
    """A pandas frame from one, or from a path, a polars frame or an Arrow table."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "collect") and hasattr(data, "collect_schema"):  # a lazy polars frame
        data = data.collect()
    data = data.to_arrow() if hasattr(data, "to_arrow") else data
    if not hasattr(data, "column_names"):
        raise DataError(
            f"The {role} must be a pandas or polars frame or a path, not {type(data).__name__}."
        )
    from hedojax.data.files.arrow import from_arrow

    return from_arrow(data)
