"""Dates, however they are spelt."""

import re

import pandas as pd

from hedojax.errors import DataError, argument, worded

_TIME = r"(?:,?[ T]\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?)?"
_ZONE = r"(?<=\d) ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}"
_YEAR_LAST = rf"(\d{{1,2}})[-/.] ?(\d{{1,2}})[-/.] ?(?:\d{{4}}|\d\d){_TIME}"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_DAY_AND_MONTH = rf"(?:{_DAY}[ .-]*{_MONTH}[ ,-]*|{_MONTH} {_DAY},? )"
_NAMED = rf"(?i:(?:[a-z]+day, )?{_DAY_AND_MONTH}(?:\d{{4}}|\d\d)){_TIME}"


def as_dates(values: pd.Series, name: str, dayfirst: bool | None) -> pd.Series | None:
    """The dates, on their own local clocks; or None unless every value is one."""
    if values.empty or not re.match(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}", values.iloc[0]):
        return None
    values = values.astype(object).map(lambda v: re.sub(_ZONE, "", v) if ":" in v else v)
    if not values.str.fullmatch(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}").all():
        return None
    parts = values.str.extract(f"^{_YEAR_LAST}$").dropna().astype(int)
    if (parts > 31).any(axis=None) or (parts == 0).any(axis=None):  # parcel numbers, perhaps
        return None
    day_leads, month_leads = ((parts[j] > 12).any() for j in (0, 1))
    if (day_leads and month_leads) or (
        month_leads if dayfirst else day_leads and dayfirst is False
    ):
        examples = [values.at[parts[j].idxmax()] for j in (0, 1) if (parts[j] > 12).any()]
        raise DataError(
            f"Column {name!r} cannot be read in one order of day and month: it has "
            f"{' and '.join(examples)}. Correct it or {argument('dayfirst')}, or keep it with "
            f"{argument('text', [name])}."
        )
    if dayfirst is None and not (day_leads or month_leads) and (parts[0] != parts[1]).any():
        example = values.at[(parts[0] != parts[1]).idxmax()]
        raise DataError(
            f"Column {name!r} is ambiguous: in {example!r} the day or the month could come first. "
            f"Say which: {worded('dayfirst=True or False', '--dayfirst or --monthfirst')}."
        )
    short = values.index.isin(parts.index)
    dates = pd.concat(
        pd.to_datetime(values[rows], format="mixed", dayfirst=first, errors="coerce").astype(
            "datetime64[us]"
        )
        for rows, first in ((short, bool(dayfirst or day_leads)), (~short, False))
    )
    if dates.isna().any():
        raise DataError(
            f"Column {name!r} holds dates, but {values.at[dates.isna().idxmax()]!r} is not one. "
            f"Correct it, or keep the column with {argument('text', [name])}."
        )
    # A two-digit year that would lie in the future belongs to the last century.
    two_digits = ~values.str.contains(r"\d{4}") & (
        dates > pd.Timestamp.now() + pd.DateOffset(years=1)
    )
    return dates.mask(two_digits, dates - pd.DateOffset(years=100))
