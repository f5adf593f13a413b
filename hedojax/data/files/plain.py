"""The quick way to read a column of numbers that could mean nothing else."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

_BLANKS = pa.array(["", "NA", "."])
_NUMBER = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?$"
_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # as a German would read it


class Plain(NamedTuple):
    """A number for each row, and the decimal mark that they show the file to use, if any."""

    values: np.ndarray
    settles: str | None


def plain_numbers(cells: pd.Series) -> Plain | None:
    """What `Numbers` would find, with no warning. None for any column that needs its care."""
    rows = pa.array(cells, pa.large_string(), from_pandas=True)
    rows = rows.combine_chunks() if isinstance(rows, pa.ChunkedArray) else rows
    if rows.null_count or not _all_match(_filled(rows[:16]), _NUMBER, if_none=True):
        return None
    coded = rows.dictionary_encode()
    blank = compute.is_in(coded.dictionary, _BLANKS).to_numpy(zero_copy_only=False)
    written = coded.dictionary.filter(~blank)
    if not _all_match(written, _NUMBER, if_none=False):
        return None
    numbers = written.cast(pa.float64()).to_numpy()
    decimals = written.filter(compute.match_substring(written, "."))
    if _all_match(decimals, _THOUSANDS, if_none=False) or len(pd.unique(numbers)) < len(numbers):
        return None
    values = np.full(len(blank), np.nan)
    values[~blank] = numbers
    if not (len(decimals) or blank.any()):
        values = values.astype(np.int64)
    return Plain(values[coded.indices.to_numpy()], "." if len(decimals) else None)


def _filled(cells: pa.Array) -> pa.Array:
    return cells.filter(compute.invert(compute.is_in(cells, _BLANKS)))


def _all_match(cells: pa.Array, pattern: str, if_none: bool) -> bool:
    if not len(cells):
        return if_none
    return bool(compute.all(compute.match_substring_regex(cells, pattern)).as_py())
