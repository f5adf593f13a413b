"""Stata, SPSS and SAS files, through pyreadstat."""

import collections
import functools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from hedojax.data.files import clocks, limits
from hedojax.data.files.arrow import check_single_precision
from hedojax.data.files.cells import Style, convert
from hedojax.data.files.encodings import encoding_of
from hedojax.data.files.value_labels import without_missing_codes
from hedojax.data.names import CODES, tidy
from hedojax.errors import DataError, argument

_READERS = {
    "Stata": pyreadstat.read_dta,
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}

_Stored = tuple[pd.DataFrame, "pyreadstat.metadata_container"]


def read_statistical(file: Path, program: str, encoding: str | None, style: Style) -> pd.DataFrame:
    """``program`` is the format's name, as `format_of` gives it."""
    frame, about = _decoded(file, program, encoding)
    limits.check_columns(frame.shape[1])
    types = about.readstat_variable_types
    strings = [name for name in frame.columns if types[name] == "string"]
    codes = {}
    for name in frame.columns.difference(strings, sort=False):
        column = frame[name] = pd.to_numeric(frame[name])
        display = about.original_variable_types.get(name) or ""
        labels = about.variable_value_labels.get(name)
        if labels and not style.insists(name):
            column = frame[name] = without_missing_codes(column, labels)
        if (dates := clocks.as_dates(column.astype(float), program, display)) is not None:
            frame[name] = dates
            if re.match("%-?t[wmqh]", display):  # Stata's weeks to half-years can still be a trend
                counts = column.groupby(dates).first()
                codes[name] = {str(date): float(count) for date, count in counts.items()}
        # A variable with only a few labelled values, such as the ends of a scale, is a number.
        elif labels and column.dropna().isin(list(labels)).all():
            frame[name], codes[name] = _labelled(column, labels)
        elif types[name] == "float":
            frame[name] = column.astype(np.float32)
    frame = check_single_precision(frame)
    if strings and len(frame):
        cells = [frame[name].fillna("").astype("str").str.strip() for name in strings]
        by_line = [column.set_axis(frame.index + 1) for column in cells]
        read = convert(by_line, strings, style)
        frame[strings] = read
        frame.attrs = read.attrs
    frame.attrs[CODES] = codes
    return frame


def _labelled(
    column: pd.Series, labels: dict[float, str]
) -> tuple["pd.Categorical[str]", dict[str, float]]:
    """Categories, and the code of each. Codes that share a label stay apart, as in Stata."""
    present = np.unique(column.dropna())
    texts = [tidy(labels[code]) for code in present]
    counts = collections.Counter(texts)
    names = [
        t if t and counts[t] == 1 else f"{t} ({c:.15g})"
        for t, c in zip(texts, present, strict=True)
    ]
    codes = np.where(column.isna(), -1, np.searchsorted(present, column))
    return pd.Categorical.from_codes(codes, pd.Index(names)), dict(
        zip(names, map(float, present), strict=True)
    )


def _decoded(file: Path, program: str, encoding: str | None) -> _Stored:
    """In the file's own encoding, unless it has none or its text is not in it."""
    read = functools.partial(_READERS[program], str(file), disable_datetime_conversion=True)
    if program == "SPSS portable":  # it has a table of its characters
        return read()
    with file.open("rb") as stream:
        unicode = re.search(rb"<release>(11[89]|12)", stream.read(64))  # from Stata 14
    unstated = program == "Stata" and not unicode and not encoding
    try:
        if not unstated:
            return read(encoding=encoding)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, pyreadstat.ReadstatError) and "encoding" not in str(error):
            raise
        if encoding:
            raise DataError(
                f"Its text is not {encoding}. Give its {argument('encoding')}."
            ) from None
    stored = read(encoding="ISO-8859-1")  # every byte is a character
    words = [text.encode("latin-1") for text in _texts(stored) if not text.isascii()]
    return _decoded(file, program, encoding_of(words)) if words else stored


def _texts(stored: _Stored) -> list[str]:
    frame, about = stored
    strings = [name for name in frame if about.readstat_variable_types[name] == "string"]
    texts = [text for name in strings for text in frame[name].dropna().unique()]
    texts += [text for labels in about.variable_value_labels.values() for text in labels.values()]
    return [*texts, *frame.columns, *filter(None, about.column_labels)]
