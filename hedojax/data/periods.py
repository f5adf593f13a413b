"""Which columns say when a house sold. No argument names them, so this goes by name and content."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from hedojax.data.formula.basis import probe
from hedojax.data.labels import Labels, show
from hedojax.data.sample import Sample

_CALENDAR = r"years?|yr|fy|date|period|time|t|wave|quarter|qtr|month|mo|week|yq|ym|yearqtr"
_RELATIVE = r"after|post|before|pre|elapsed|event|rel|relative|y\d\d(\d\d)?"
_OF_THE_HOUSE = r"buil|blt|constr|remod|renov|birth|born|age|old|travel|commut|driv|walk|code|zip"
_YEARS = (1900, 2100)
_SEASONS = 12
_MOST_COLUMNS = 200
_SPELLINGS = 16  # more than the two values of a dummy could have


def is_period(sample: Sample, name: str) -> bool:
    """Whether a column holds dates, periods, or a dummy for some of them."""
    if _is_calendar(sample, name) or _has_word(name, _RELATIVE):
        return True
    some = sample.column(name).iloc[_probe(sample)]
    values = set(map(show, some.dropna().unique()[:_SPELLINGS]))
    if len(values) != 2:
        return False
    if all(_has_word(value, _RELATIVE) for value in values):
        return True
    dates = (_in_order(sample, other).codes for other in _calendar_columns(sample))
    return any(_splits(codes[_probe(sample)], (some == some.iloc[0]).to_numpy()) for codes in dates)


def sale_period(sample: Sample, preferred: Iterable[str]) -> tuple[str, Labels] | None:
    """A column that orders the sales in time, with its levels in that order. Dates become years."""
    preferred = list(preferred)
    candidates = itertools.chain(
        (name for name in preferred if _is_calendar(sample, name)),
        _calendar_columns(sample),
        (name for name in preferred if is_period(sample, name)),
    )
    for name in candidates:
        if sample.column(name).dtype.kind == "M" and name not in preferred:
            name = f"year({name})"
        labels = _in_order(sample, name)
        if (labels.codes[sample.keep] < 0).any():
            continue
        labels = labels.used(sample.keep)
        if len(labels.levels) > 1 and not _is_season(name, labels.levels):
            return name, labels
    return None


def _calendar_columns(sample: Sample) -> Iterator[str]:
    names = sample.frame.columns[:_MOST_COLUMNS].drop_duplicates(keep=False)
    return (name for name in names if isinstance(name, str) and _is_calendar(sample, name))


def _is_calendar(sample: Sample, name: str) -> bool:
    if re.search(_OF_THE_HOUSE, name.lower()):
        return False
    column = sample.column(name)
    is_dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    if sample.date_part(name) or is_dated:
        return True
    if column.dtype.kind not in "iuf":
        return _has_word(name, _CALENDAR)
    values = column.iloc[_probe(sample)].dropna().to_numpy(float)
    if not values.size or not np.isfinite(values).all():
        return False
    are_years = _YEARS[0] < values.min() and values.max() < _YEARS[1]
    whole = not (values % 1).any()
    if _has_word(name, _CALENDAR):
        return whole or are_years
    return whole and are_years and 0 < np.ptp(values) <= 50  # longer, and they are years built


def _has_word(name: str, words: str) -> bool:
    parts = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    spellings = {*parts, *(part.rstrip("0123456789") for part in parts)}
    return any(re.fullmatch(rf"(sale)?({words})(sold)?", one) for one in spellings)


def _is_season(name: str, levels: pd.Index) -> bool:
    small = levels.dtype.kind in "iuf" and levels.max() <= _SEASONS
    return bool(small and _has_word(name, "month|mo|quarter|qtr"))


def _in_order(sample: Sample, name: str) -> Labels:
    """In the alphabet, "after" comes before "before"."""
    labels = sample.labels(name, drop=False)
    if len(labels.levels) == 2 and _has_word(show(labels.levels[0]), "after|post"):
        return Labels(np.where(labels.codes < 0, -1, 1 - labels.codes), labels.levels[::-1])
    return labels


def _splits(dates: np.ndarray, marked: np.ndarray) -> bool:
    """Whether the ``marked`` rows all come before the others, or all after."""
    first, second = dates[marked], dates[~marked]
    if not (first.size and second.size):
        return False
    return bool(first.max() < second.min() or second.max() < first.min())


def _probe(sample: Sample) -> np.ndarray:
    return np.unique(probe(len(sample)))
