"""Dates as years, and a date's year, quarter or month as a column of its own."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

PARTS = ("year", "quarter", "month", "yearquarter", "yearmonth")
_STATA = {"yofd": "year", "qofd": "yearquarter", "mofd": "yearmonth"}
_PERIODS = {"Y": "year", "Q": "yearquarter", "M": "yearmonth"}

IN_A_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}  # periods, by Stata's letter
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_YEAR = r"(?P<year>1[6-9]\d\d|2[01]\d\d)"
_TYPED = (
    rf"{_YEAR}[ :/-]?(?P<unit>[hqmw])(?P<number>\d\d?)",
    rf"(?P<unit>[hq])(?P<number>\d)[ /-]{_YEAR}",
    rf"{_YEAR}[/-](?P<number>\d\d)",
    rf"(?P<number>\d\d)[/-]{_YEAR}",
    rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[ -]{_YEAR}",
)


class DatePart(NamedTuple):
    """One of `PARTS`, of the dates in ``column``."""

    part: str
    column: str

    @classmethod
    def named(cls, name: object) -> "DatePart | None":
        """From ``year(date)``, or Stata's or pandas' way to say it. None for any other name."""
        text = str(name).replace("`", "").strip()
        if found := re.fullmatch(r"(\w+)\(\s*(.+?)\s*\)", text):
            part = _STATA.get(found[1], found[1])
            return cls(part, found[2]) if part in PARTS else None
        if found := re.fullmatch(r"(.+)\.dt\.(year|quarter|month)", text):
            return cls(found[2], found[1])
        if found := re.fullmatch(r"(.+)\.dt\.to_period\(['\"]([YQM])['\"]\)", text):
            return cls(_PERIODS[found[2]], found[1])
        return None

    def of(self, levels: pd.Index) -> pd.Index:
        """Whole numbers, or text such as "1994Q1" and "1994-01", which sorts in time."""
        dates = as_dates(levels)
        if self.part == "yearquarter":
            return dates.to_period("Q").astype(str)
        if self.part == "yearmonth":
            return dates.to_period("M").astype(str)
        return pd.Index(np.asarray(getattr(dates, self.part), np.int64))


def first_days(unit: str, count: np.ndarray) -> np.ndarray:
    """Of periods that are counted from the first of 1960, as Stata counts them."""
    years, within = np.divmod(count.astype(np.int64), IN_A_YEAR[unit])
    start = np.datetime64("1960") + years
    if unit == "w":  # the 52nd runs to the end of the year
        return (start.astype("datetime64[D]") + 7 * within).astype("datetime64[us]")
    return (start.astype("datetime64[M]") + 12 // IN_A_YEAR[unit] * within).astype("datetime64[us]")


def period_starts(values: pd.Series) -> pd.Series | None:
    """The first days of periods typed as 1989q1, 2017-01 or Jan 2017; None unless all are."""
    first = str(values.iloc[0]).lower() if len(values) else ""
    pattern = next((one for one in _TYPED if re.fullmatch(one, first)), None)
    if pattern is None:
        return None
    parts = values.astype(str).str.lower().str.extract(f"^{pattern}$")
    units = set(parts["unit"]) if "unit" in parts else {"m"}
    if parts["year"].hasnans or len(units) > 1:
        return None
    unit = units.pop()
    year = parts["year"].astype(int)
    if "month" in parts:
        number = parts["month"].map(_MONTHS.index) + 1
    else:
        number = parts["number"].astype(int)
    fiscal = pattern == _TYPED[2] and len(values) > 1 and (number == (year + 1) % 100).all()
    if fiscal or not number.between(1, IN_A_YEAR[unit]).all():  # 2009-10 and 2010-11 are years
        return None
    count = (year - 1960) * IN_A_YEAR[unit] + number - 1
    return pd.Series(first_days(unit, count.to_numpy()), values.index)


def as_dates(levels: pd.Index) -> pd.DatetimeIndex:
    """From dates, periods, ISO text, or numbers such as 19940131. Raises ValueError otherwise."""
    if levels.dtype.kind == "O" and (starts := period_starts(levels.to_series())) is not None:
        return pd.DatetimeIndex(starts)
    if isinstance(levels, pd.PeriodIndex):
        levels = levels.to_timestamp()
    if not isinstance(levels, pd.DatetimeIndex):
        numbers = pd.to_numeric(levels.to_series(), errors="coerce")
        if not numbers.hasnans:
            if numbers.max() < 18_000_000:
                raise ValueError("it holds plain numbers")
            levels = pd.Index(numbers.astype(int).astype(str))
        levels = pd.to_datetime(levels, format="ISO8601")
    return levels.tz_localize(None)


def as_years(levels: pd.Index) -> np.ndarray:
    """Numbers as they are, and dates as fractional years."""
    if not isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex):
        numbers = pd.to_numeric(levels.to_series(), errors="coerce")
        if not numbers.hasnans and numbers.max() < 18_000_000:
            return numbers.to_numpy(np.float64)
    dates = as_dates(levels).to_numpy("datetime64[s]")
    year = dates.astype("datetime64[Y]")
    start = year.astype(dates.dtype)
    end = (year + 1).astype(dates.dtype)
    return 1970 + year.astype(int) + (dates - start) / (end - start)


def recoded(column: pd.Series, known: Mapping[str, object]) -> pd.Series | None:
    """Dates as the file had them: a period's text or its number. None if any is not ``known``."""
    if column.dtype.kind != "M":
        return None
    codes, dates = pd.factorize(column)
    if not all(str(date) in known for date in dates):
        return None
    values = pd.Series([known[str(date)] for date in dates]).array
    return pd.Series(values.take(codes, allow_fill=True), column.index, name=column.name)
