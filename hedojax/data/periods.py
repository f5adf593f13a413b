"""Which columns say when a house sold, and in what order.

A name can raise a doubt, but only content settles which rows are later.
"""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from hedojax.data.discrete import yes_or_no
from hedojax.data.formula.basis import probe
from hedojax.data.labels import Labels, show
from hedojax.data.sample import Sample

_CALENDAR = r"years?|yr|fy|date|period|time|t|wave|quarter|qtr|month|mo|week|yq|ym|yearqtr"
_RELATIVE = r"after|post|before|pre|elapsed|event|rel|relative|y\d\d(\d\d)?"
_OF_THE_HOUSE = (
    r"buil|blt|constr|remod|renov|birth|born|age|(?<!s)old|travel|commut|driv|walk|code|zip"
)
_STAGES = ("before|pre|prior|early|earlier|baseline", "during|interim", "after|post|late|later")
_OF_THE_SALE = r"sales?|sold|of|transaction|transfer|purchase|deed|closing|contract"
_OF_ANOTHER_EVENT = r"market|list(ed|ing)?|assess(ed|ment)?|apprais(ed|al)|tax|since|until"
_NUMBERS = (r"(?:^-)?\d+", r"[-+]?\d+")  # the dash in "wave-2" is no sign, unless another has none
_CENTURY = 100
_APART = 0.15  # between mean ranks in time; before and after one date are 0.5 apart
_ERRORS = 2  # of each mean, which must not explain that
_ENOUGH = 20_000  # rows
_YEARS = (1900, 2100)
_SEASONS = 12
_MOST_COLUMNS = 200
_MOST_STAGES = len(_STAGES)


def is_period(sample: Sample, name: str) -> bool:
    """Whether a column holds dates, periods, or a dummy for some of them."""
    if _is_calendar(sample, name):
        return not _is_season(name, sample.labels(name, drop=False).levels)
    if _has_word(name, _RELATIVE):
        return True
    if not _has_few_values(sample, name):
        return False
    labels = sample.labels(name, drop=False)
    said = len(labels.levels) > 1 and _by_words(labels.levels) is not None
    return said or _by_dates(sample, labels, name) is not None


def is_stage(sample: Sample, name: str) -> bool:
    """Whether a column's name or labels say that it parts the sales before and after a change."""
    if not _has_few_values(sample, name):
        return False
    levels = sample.labels(name, drop=False).levels
    return len(levels) > 1 and (_has_word(name, _RELATIVE) or _by_words(levels) is not None)


def may_be_period(sample: Sample, name: str, any_labels: bool = False) -> bool:
    """Whether a column is a period, or could be one in a table with no dates to tell.

    That takes two values that name nothing, such as 0 and 1 or T0 and T1. With ``any_labels``, any
    two or three values do.
    """
    if is_period(sample, name):
        return True
    if not _has_few_values(sample, name) or sale_period(sample, ()) is not None:
        return False
    levels = sample.labels(name, drop=False).levels
    unnamed = levels.dtype.kind != "O" or None not in map(yes_or_no, levels)
    unnamed = unnamed or _by_numbers(levels) is not None
    return len(levels) > 1 if any_labels else len(levels) == 2 and unnamed


def in_time_order(sample: Sample, labels: Labels, name: str) -> np.ndarray | None:
    """Return the positions of the levels from the earliest on, if anything shows that.

    They are made from the column ``name``. Numbers, dates and ordered categories are in order.
    """
    levels = labels.levels
    if (order := _by_words(levels)) is not None:
        return order
    if levels.dtype.kind != "O" or isinstance(levels, pd.PeriodIndex | pd.IntervalIndex):
        is_dummy = len(levels) == 2 and levels[0] == 0
        counts_down = not (is_dummy or _dates_sales(sample, name)) and is_reversed(sample, labels)
        return levels.argsort()[::-1] if counts_down else levels.argsort()
    if (order := _by_dates(sample, labels, name)) is not None:
        return order
    if getattr(sample.column(name).dtype, "ordered", False):
        return np.arange(len(levels))
    if None not in (answers := list(map(yes_or_no, levels))):
        return np.argsort(np.array(answers))
    return _by_numbers(levels)


def is_reversed(sample: Sample, labels: Labels) -> bool:
    """Whether the table's dates show that the higher levels are the earlier ones."""
    order = _by_dates(sample, labels, "")
    if order is None:
        return False
    return bool(np.corrcoef(order.argsort(), labels.levels.argsort().argsort())[0, 1] < -0.5)


def comes_first(sample: Sample, marked: np.ndarray, names: Iterable[str]) -> bool:
    """Whether the ``marked`` rows seem to be the first sales. The columns ``names`` mark them."""
    period = sale_period(sample, ())
    if period is None:
        return any(
            _has_word(name, _STAGES[0]) and _is_dummy(sample, name, marked) for name in names
        )
    dates = period[1].codes
    earliest = dates[marked & sample.keep].min(initial=dates.max()) == dates[sample.keep].min()
    return earliest and is_reversed(sample, Labels(marked.astype(np.int32), pd.RangeIndex(2)))


def _is_dummy(sample: Sample, name: str, marked: np.ndarray) -> bool:
    """Whether the column is 1 in exactly the ``marked`` rows, and otherwise 0."""
    return bool((sample.column(name) == marked)[sample.keep].all())


def _by_numbers(levels: pd.Index) -> np.ndarray | None:
    """Return the order of labels that differ only in their numbers, as "wave 2" and "2019Q3" do."""
    texts = list(map(show, levels))
    for number in _NUMBERS:
        if len({re.sub(number, "", text) for text in texts}) == 1 < len(texts):
            found = [sorted(re.findall(number, one), key=lambda n: len(n) != 4) for one in texts]
            if len(set(map(len, found))) > 1:
                return None
            numbers = np.array(found, float).T
            short_years = all(len(digits) == 2 for digits, *_ in found)
            if short_years and np.diff(np.sort(numbers[0])).max(initial=0) > _CENTURY / 2:
                return None  # FY03 may follow FY98
            return np.lexsort(numbers[::-1])
    return None


def _has_few_values(sample: Sample, name: str) -> bool:
    return sample.column(name).iloc[_probe(sample)].nunique() <= _MOST_STAGES


def _by_words(levels: pd.Index) -> np.ndarray | None:
    """Return the order of labels such as "pre", "during" and "post"."""
    if levels.dtype.kind != "O" or len(levels) > len(_STAGES):
        return None
    stages = [
        [i for i, words in enumerate(_STAGES) if _has_word(show(level), words)] for level in levels
    ]
    known = all(len(one) == 1 for one in stages) and len(set(np.ravel(stages))) == len(levels)
    return np.argsort(np.ravel(stages)) if known else None


def _by_dates(sample: Sample, labels: Labels, name: str) -> np.ndarray | None:
    """Return the order of the levels' mean dates, if those differ far more than by chance."""
    rows = np.flatnonzero(sample.keep & (labels.codes >= 0))
    rows = rows[:: len(rows) // _ENOUGH + 1]
    for other in _calendar_columns(sample):
        dates = pd.Series(_in_order(sample, other).codes[rows])
        ranks = dates.where(dates >= 0).rank(pct=True).groupby(labels.codes[rows])
        means = ranks.mean().reindex(range(len(labels.levels)))
        chance = _ERRORS * ranks.count().clip(lower=1) ** -0.5 / np.sqrt(12)
        if other != name and (means - chance).max() - (means + chance).min() > _APART:
            return np.argsort(means.to_numpy())
    return None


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
    return (name for name in names if isinstance(name, str) and _dates_sales(sample, name))


def _dates_sales(sample: Sample, name: str) -> bool:
    """Whether a column orders the sales in time, as seasons and time on the market do not."""
    if not _is_calendar(sample, name) or _has_word(name, _OF_ANOTHER_EVENT):
        return False
    column = sample.column(name)
    if column.dtype.kind not in "iuf" or column.iloc[_probe(sample)].min() > _YEARS[0]:
        return True
    is_plain = all(_has_word(word, f"{_CALENDAR}|{_OF_THE_SALE}") for word in _words(name))
    return is_plain and not _is_season(name, sample.labels(name, drop=False).levels)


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


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _has_word(name: str, words: str) -> bool:
    parts = _words(name)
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


def _probe(sample: Sample) -> np.ndarray:
    return np.unique(probe(len(sample)))
