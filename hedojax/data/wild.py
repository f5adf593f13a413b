"""Values that look like mistakes: codes for "missing", and numbers far from all the others."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from hedojax.data.names import among
from hedojax.data.sample import Sample
from hedojax.errors import DataError, DataWarning, ExtrapolationWarning, warn
from hedojax.runtime.parallel import concurrently

# Surveys and monitors write 99, -9999, 9998 or 999.9 for a value that they do not have.
_NINES = [round(10**n - less, 2) for n in range(2, 13) for less in (3, 2, 1, 0.1, 0.01)]
_CODES = np.array([-9, *_NINES, *np.negative(_NINES)])
_FAR = 30  # times the distance from the 1st to the 99th percentile
_PROBE = 1024  # rows that show whether a column needs a closer look
_MANY_ROWS = 2**17
_OTHER_UNITS = 2  # times the end of the sales' range


class Wild(NamedTuple):
    """A column that has such values, whether they look like a code, and the words for them."""

    column: str
    is_code: bool
    text: str


def warn_of_wild(
    sample: Sample, logged: Container[str] = (), known: Container[str] = ()
) -> list[Wild]:
    """Among the columns and rows in use, but for those already ``known``. No row is dropped.

    A column that enters only ``logged`` is judged by its logs.
    """
    names = [name for name in sample.read_as_numeric if name not in known]
    threads = 8 if len(sample) > _MANY_ROWS else 1
    each = concurrently(lambda name: _examine(sample, name, name in logged), names, most=threads)
    found = [wild for wild in each if wild]
    for wild in found:
        warn(wild.text, DataWarning)
    return found


def bulk(values: np.ndarray) -> np.ndarray:
    """Return the ends of the range that holds all but one in a thousand on each side."""
    return np.quantile(values[:: len(values) // _MANY_ROWS + 1], [0.001, 0.999])


def check_units(sample: Sample, sold: Mapping[str, np.ndarray]) -> None:
    """Compare the median of each column in use with the `bulk` of the same column's sales."""
    for name, (low, high) in sold.items():
        if low == high or among(name, sample.read_as_numeric) not in sample.read_as_numeric:
            continue
        values = sample.numeric(name)[sample.keep]
        median = np.median(values[:: len(values) // _PROBE + 1])
        found = (
            f"The median {name!r} of the {sample.role} is {median:,.4g}, but nearly all the sales "
            f"lie between {low:,.4g} and {high:,.4g}"
        )
        if 0 < median < low / _OTHER_UNITS or 0 < high < median / _OTHER_UNITS:
            raise DataError(
                f"{found}, so they cannot be priced. Put both tables in the same units."
            )
        if not low <= median <= high:
            warn(f"{found}. Only the formula prices them; check the units.", ExtrapolationWarning)


def _examine(sample: Sample, name: str, logged: bool) -> Wild | None:
    values = sample.numeric(name)
    values = values if sample.keep.all() else values[sample.keep]
    ends = np.array([values.min(), values.max()])
    odd = _codes(values, ends)
    is_code = bool(odd.any())
    if not is_code:
        odd = _far(values, ends, logged and ends[0] > 0)
    if not odd.any():
        return None
    rows = sample.examples(np.flatnonzero(sample.keep)[odd], name)
    rest = f"the rest lie between {values[~odd].min():,.6g} and {values[~odd].max():,.6g}"
    rows = f"{odd.sum():,} of the {sample.role} ({rows})"
    if is_code:
        text = f"{name!r} looks like a code for a missing value in {rows}; {rest}. It counts as a "
        text += "number, and can decide the result. If it is a code, replace it with NaN."
    else:
        text = f"{name!r} has an extreme outlier in {rows}; {rest}. That is most of its variance, "
        text += "and can decide the result. Correct it, leave it out, or take the column's log."
    return Wild(name, is_code, text)


def _codes(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Mask of the codes that lie further from all the other values than those are spread."""
    if not np.isin(ends, _CODES).any():
        return np.zeros(0, bool)
    coded = np.isin(values, _CODES)
    rest = values[~coded]
    if not rest.size or not (span := np.ptp(rest)):
        return np.zeros(0, bool)
    return coded & ((values > rest.max() + span) | (values < rest.min() - span))


def _far(values: np.ndarray, ends: np.ndarray, logs: bool) -> np.ndarray:
    """Mask of the values far outside the percentiles, if they hold most of the variance."""
    scaled = np.log if logs else np.asarray
    probe = values[:: max(len(values) // _PROBE, 1)]
    # The probe's quartiles lie well within the percentiles, in any order of the rows.
    low, high = np.quantile(scaled(probe), [0.25, 0.75])
    if np.ptp(scaled(ends)) <= _FAR * (high - low):
        return np.zeros(0, bool)
    values = scaled(values)
    # Small tables have no percentiles, so the fences leave at least one value out at each end.
    tail = min(max(len(values) // 100, 1), len(values) // 2)
    low, high = np.partition(values, [tail, -1 - tail])[[tail, -1 - tail]]
    far = np.maximum(low - values, values - high) > _FAR * (high - low)
    squares = (values - values.mean()) ** 2
    return far if high > low and squares[far].sum() > squares.sum() / 2 else np.zeros(0, bool)
