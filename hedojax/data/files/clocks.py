"""Dates in Stata, SPSS and SAS: numbers, with a display format that says what they count."""

import re

import numpy as np
import pandas as pd

from hedojax.data.calendar import IN_A_YEAR, first_days

_DAY = 86_400  # seconds
_SPSS = r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|NLDATM[A-Z]*|(?:[BE]|IS)8601(?:D[TNXZ]|LX)|EURDFDT"
)
_SAS_DAYS = (
    r"DATE|(?:YYMMDD|MMDDYY|DDMMYY|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]|"
    r"JULIAN|YEAR|WEEK[UVW]|NLDATE[A-Z]*|EURDF(?:DD|DE|MY|WDX|WKX)|(?:[BE]|IS)8601DA"
)
# The days before which a leap second fell. Stata's %tC counts them.
_LEAPS = pd.to_datetime(
    [f"{year}-07-01" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
    + [
        f"{year}-01-01"
        for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
    ]
).sort_values()


def as_dates(numbers: pd.Series, program: str, display: str) -> pd.Series | None:
    """None if ``display`` is not a format for dates. Stata's years are numbers already."""
    if program == "Stata":
        found = re.match("%-?(?:t([dcCwmqh])|d)", display)
        return _of_stata(numbers, found[1] or "d") if found else None
    name = re.sub(r"\d*\.?\d*$", "", display.upper())
    if program.startswith("SPSS"):
        return after("1582-10-14", numbers) if re.fullmatch(_SPSS, name) else None
    if re.fullmatch(_SAS_SECONDS, name):
        return after("1960-01-01", numbers)
    return after("1960-01-01", numbers * _DAY) if re.fullmatch(_SAS_DAYS, name) else None


def after(epoch: str, seconds: pd.Series) -> pd.Series:
    """The times that many ``seconds`` after a date, to the millisecond."""
    known = np.isfinite(seconds)
    steps = np.round(seconds.where(known, 0).to_numpy(float) * 1000).astype("timedelta64[ms]")
    return pd.Series(np.datetime64(epoch, "us") + steps, seconds.index).where(known)


def _of_stata(numbers: pd.Series, unit: str) -> pd.Series:
    if unit in IN_A_YEAR:
        starts = first_days(unit, np.floor(numbers.fillna(0).to_numpy()))
        return pd.Series(starts, numbers.index).where(numbers.notna())
    seconds = numbers * _DAY if unit == "d" else numbers / 1000
    if unit == "C":
        leaps = (_LEAPS - pd.Timestamp("1960")).total_seconds() + np.arange(1, len(_LEAPS) + 1)
        seconds = seconds - np.searchsorted(leaps, seconds, side="right")
    return after("1960-01-01", seconds)
