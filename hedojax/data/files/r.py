"""The data frames in R's .rds and .RData files. Types are kept as they are stored."""

import re
import zoneinfo
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hedojax.data.files import limits
from hedojax.data.files.cells import Style
from hedojax.data.files.clocks import after
from hedojax.data.files.encodings import encoding_of
from hedojax.data.files.geo import can_hold_geometry
from hedojax.data.files.r_compact import expanded
from hedojax.data.files.r_geometry import geometry_of, with_geometry
from hedojax.data.files.r_objects import LATIN1, UTF8, Kind, RObject, Word, parse
from hedojax.data.files.value_labels import without_missing_codes
from hedojax.data.names import tidy
from hedojax.errors import DataError, DataWarning, argument, did_you_mean, warn

_FURTHEST_EAST = pd.Timedelta(hours=13)  # New Zealand in summer
_CLOCKS_CHANGE = 2  # hours, with summer time, and a change of zone


def read_r(file: Path, sheet: str | int | None, encoding: str | None, style: Style) -> pd.DataFrame:
    """The file's data frame, or the one that ``sheet`` names."""
    root, stated = parse(file.read_bytes())
    text = _Text(encoding or stated or "utf-8", forced=bool(encoding))
    frame = expanded(_pick(root, sheet, text))
    limits.check_columns(len(frame.items))
    if not frame.items:
        return pd.DataFrame()
    text.adapt_to(frame)
    names = [tidy(str(name)) for name in text(frame.attributes["names"].words)]
    shapes = {
        j for j, one in enumerate(frame.items) if one.has_class("sfc") and can_hold_geometry()
    }
    columns = [
        geometry_of(one).rename(name)
        if j in shapes
        else _column(one, name, text, style).rename(name)
        for j, (name, one) in enumerate(zip(names, frame.items, strict=True))
    ]
    if all(column.empty for column in columns):
        raise DataError("The table is empty.")
    if nested := [str(column.name) for column in columns if column.empty]:
        warn(f"Columns of lists or matrices were left out: {', '.join(nested)}.", DataWarning)
    row_names = text(frame.attributes["row.names"].words)
    if "rownames" not in names and row_names != [str(j + 1) for j in range(len(row_names))]:
        columns.append(pd.Series(row_names, name="rownames"))
    table = pd.concat([column for column in columns if not column.empty], axis=1)
    if not shapes:
        return table
    active = frame.attributes.get("sf_column")
    return with_geometry(table, str(text(active.words)[0]) if active else names[min(shapes)])


class _Text:
    """Decodes strings. Unless the ``encoding`` is ``forced``, one marked with its own has that."""

    def __init__(self, encoding: str, forced: bool) -> None:
        self._encoding = encoding
        self._marks = 0 if forced else UTF8 | LATIN1

    def adapt_to(self, frame: RObject) -> None:
        """Guess at another encoding if the frame's text is not in this one."""
        unmarked = (word for flags, word in _words(frame) if word and not flags & self._marks)
        words = [word for word in unmarked if not word.isascii()]
        if not words or "\ufffd" not in b" ".join(words).decode(self._encoding, "replace"):
            return
        if not self._marks:  # the user forced the encoding
            raise DataError(f"Its text is not {self._encoding}. Give its {argument('encoding')}.")
        self._encoding = encoding_of(words)

    def __call__(self, words: Sequence[Word]) -> list[str | None]:
        distinct = {word: self._decoded(*word) for word in set(words)}
        return [distinct[word] for word in words]

    def _decoded(self, flags: int, word: bytes | None) -> str | None:
        if word is None or word.isascii():
            return None if word is None else word.decode("ascii")
        own = {UTF8: "utf-8", LATIN1: "latin-1"}.get(flags & self._marks, self._encoding)
        return word.decode(own, "replace")


def _words(found: RObject) -> Iterator[Word]:
    """Those in an object's values, names and levels."""
    yield from found.words
    for part in (*found.items, *found.attributes.values()):
        yield from _words(part)


def _pick(root: RObject, sheet: str | int | None, text: _Text) -> RObject:
    if root.has_class("data.frame"):
        return root
    tags = expanded(root.attributes["names"]).words if "names" in root.attributes else root.tags
    objects = zip(text(tags), root.items, strict=False)
    frames = {str(name): one for name, one in objects if one.has_class("data.frame")}
    names = list(frames)
    if not names:
        raise DataError("It holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    if sheet is None and len(names) > 1:
        raise DataError(
            f"It holds several data frames: {names}. Pick one with {argument('sheet')}."
        )
    if not isinstance(sheet, str) and 0 <= (sheet or 0) < len(names):
        return frames[names[sheet or 0]]
    if sheet not in frames:
        raise DataError(
            f"It has no data frame {sheet!r}.{did_you_mean(sheet, names)} It has {names}."
        )
    return frames[str(sheet)]


def _column(found: RObject, name: str, text: _Text, style: Style) -> pd.Series:
    """Empty, unless there is one value a row. scale() gives a matrix of one column."""
    shape = found.attributes.get("dim")
    if found.items or (shape is not None and shape.numbers[1:].prod() != 1):
        return pd.Series()
    if found.has_class("factor"):
        return _factor(found, text)
    if found.has_class("Date"):
        return after("1970-01-01", found.as_numbers() * 86_400)
    if found.has_class("POSIXct"):
        return _times(found, name, text)
    if found.has_class("integer64"):
        return _long_integers(found)
    values = _plain(found, text)
    missing = np.zeros(len(values), bool)  # as haven keeps SPSS's declarations
    if codes := found.attributes.get("na_values"):
        missing |= values.isin(_plain(codes, text))
    if ends := found.attributes.get("na_range"):
        missing |= values.between(*_plain(ends, text))
    values = values.mask(missing) if missing.any() else values
    labels = found.attributes.get("labels")
    if labels and "names" in labels.attributes and labels.numbers.size and not style.insists(name):
        texts = map(str, text(labels.attributes["names"].words))
        return without_missing_codes(
            values.rename(name), dict(zip(labels.as_numbers(), texts, strict=True))
        )
    return values


def _plain(found: RObject, text: _Text) -> pd.Series:
    if found.kind == Kind.TEXT:
        return pd.Series(text(found.words))
    if found.kind == Kind.COMPLEX:
        return pd.Series(found.numbers)
    numbers = found.as_numbers()
    if found.kind == Kind.DOUBLE or numbers.hasnans:
        return numbers
    return pd.Series(found.numbers.astype(bool) if found.kind == Kind.LOGICAL else found.numbers)


def _factor(found: RObject, text: _Text) -> pd.Series:
    levels = pd.Series(text(found.attributes["levels"].words))
    values = levels.reindex(found.as_numbers() - 1).reset_index(drop=True)
    distinct = levels.dropna().drop_duplicates()
    return values.astype(pd.CategoricalDtype(distinct, ordered=found.has_class("ordered")))


def _times(found: RObject, name: str, text: _Text) -> pd.Series:
    """Return them on the clock of their own time zone, or of the computer that saved them."""
    zone = text(found.attributes["tzone"].words)[0] if "tzone" in found.attributes else None
    times = after("1970-01-01", found.as_numbers())
    if zone in zoneinfo.available_timezones():
        return times.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    # R reads "GMT+1" as POSIX does, an hour west of Greenwich, and a name that it lacks as UTC.
    if zone and (fixed := re.fullmatch(r"[A-Za-z]+(?:([-+]?)(\d+)(?::(\d\d))?)?", zone)):
        west = pd.Timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return times + west if fixed[1] == "-" else times - west
    # The file does not record that computer's zone. Dates show it, as they are all its midnights.
    dates = (times + _FURTHEST_EAST).dt.floor("D")
    hours = (dates - times).dt.total_seconds().dropna() / 3600
    if not hours.any():
        return times
    midnights = not (4 * hours % 1).any() and hours.max() - hours.min() <= _CLOCKS_CHANGE
    reading = "on UTC's clock, where some may fall on another day"
    if midnights:
        reading = f"as the dates that begin then at UTC{hours.min():+g}"
    warn(
        f"Column {name!r} names no time zone, so its times were read {reading}. If that is wrong, "
        "set the zone in R, or save the column as Date.",
        DataWarning,
    )
    return dates if midnights else times


def _long_integers(found: RObject) -> pd.Series:
    """bit64 keeps them in the bits of doubles."""
    integers = pd.Series(found.numbers.view(np.int64))
    missing = integers == np.iinfo(np.int64).min
    return integers.astype("Int64").mask(missing) if missing.any() else integers
