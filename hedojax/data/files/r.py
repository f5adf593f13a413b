"""The data frames in R's .rds and .RData files. Types are kept as they are stored."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hedojax.data.files import limits
from hedojax.data.files.clocks import after
from hedojax.data.files.encodings import code_pages, warn_of_guess
from hedojax.data.files.r_objects import LATIN1, NA_INTEGER, UTF8, Kind, RObject, Word, parse
from hedojax.data.names import tidy
from hedojax.errors import DataError, DataWarning, argument, did_you_mean, warn


def read_r(file: Path, sheet: str | int | None, encoding: str | None) -> pd.DataFrame:
    """The file's data frame, or the one that ``sheet`` names."""
    root, stated = parse(file.read_bytes())
    text = _Text(encoding or stated or "utf-8", forced=bool(encoding))
    frame = _expanded(_pick(root, sheet, text))
    limits.check_columns(len(frame.items))
    if not frame.items:
        return pd.DataFrame()
    text.adapt_to(frame)
    names = [tidy(str(name)) for name in text(frame.attributes["names"].words)]
    columns = [
        _column(one, text).rename(name) for name, one in zip(names, frame.items, strict=True)
    ]
    if all(column.empty for column in columns):
        raise DataError("The table is empty.")
    if nested := [str(column.name) for column in columns if column.empty]:
        warn(f"Columns of lists or matrices were left out: {', '.join(nested)}.", DataWarning)
    row_names = pd.Series(text(frame.attributes["row.names"].words), name="rownames")
    if "rownames" not in names and not all(str(name).isdigit() for name in row_names):
        columns.append(row_names)
    return pd.concat([column for column in columns if not column.empty], axis=1)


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
        candidates = code_pages(words)
        warn_of_guess(candidates, words)
        self._encoding = candidates[0]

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


def _is(found: RObject, name: str) -> bool:
    """Whether it has that class."""
    classes = found.attributes.get("class")
    return classes is not None and any(word == name.encode() for _, word in classes.words)


def _pick(root: RObject, sheet: str | int | None, text: _Text) -> RObject:
    if _is(root, "data.frame"):
        return root
    tags = root.attributes["names"].words if "names" in root.attributes else root.tags
    objects = zip(text(tags), root.items, strict=False)
    frames = {str(name): one for name, one in objects if _is(one, "data.frame")}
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


def _expanded(found: RObject, depth: int = 2) -> RObject:
    """With plain vectors for its compact columns, and for its and their attributes."""
    if found.kind == Kind.COMPACT:
        found = replace(_from_compact(found), attributes=found.attributes)
    if not depth:
        return found
    items = [_expanded(one, depth - 1) for one in found.items]
    attributes = {name: _expanded(one, 0) for name, one in found.attributes.items()}
    return replace(found, items=items, attributes=attributes)


def _from_compact(found: RObject) -> RObject:
    """R stores 1:n, as.character(numbers) and sorted vectors in forms of their own."""
    about, state = found.items
    form = (about.items[0].words[0][1] or b"").decode()
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = state.numbers
        limits.check_size(int(count), 0)  # a few bytes can stand for any number of rows
        numbers = first + step * np.arange(count)
        if form == "compact_intseq":
            return RObject(Kind.INTEGER, numbers.astype(np.int32))
        return RObject(Kind.DOUBLE, numbers)
    if form == "deferred_string":
        inner = _expanded(state.items[0], 0)
        whole = inner.kind == Kind.INTEGER
        return RObject(Kind.TEXT, words=[(0, _written(x, whole)) for x in _numbers(inner)])
    if form.startswith("wrap_"):
        return _expanded(state.items[0], 0)
    raise DataError(f"It has a column stored as {form}, which only R can read. Save it as CSV.")


def _written(number: float, whole: bool) -> bytes | None:
    """As R writes it: to 15 digits, and a double as 1e+05 where that is shorter."""
    if np.isnan(number):
        return None
    plain = np.format_float_positional(number, 15, fractional=False, trim="-")
    scientific = np.format_float_scientific(number, 14, trim="-")
    return (plain if whole else min(plain, scientific, key=len)).encode()


def _column(found: RObject, text: _Text) -> pd.Series:
    """Empty, unless there is one value a row. scale() gives a matrix of one column."""
    shape = found.attributes.get("dim")
    if found.items or (shape is not None and shape.numbers[1:].prod() != 1):
        return pd.Series()
    if _is(found, "factor"):
        return _factor(found, text)
    if _is(found, "Date"):
        return after("1970-01-01", _numbers(found) * 86_400)
    if _is(found, "POSIXct"):
        return _times(found, text)
    if _is(found, "integer64"):
        return _long_integers(found)
    values = _plain(found, text)
    missing = np.zeros(len(values), bool)  # as haven keeps SPSS's declarations
    if codes := found.attributes.get("na_values"):
        missing |= values.isin(_plain(codes, text))
    if ends := found.attributes.get("na_range"):
        missing |= values.between(*_plain(ends, text))
    return values.mask(missing) if missing.any() else values


def _plain(found: RObject, text: _Text) -> pd.Series:
    if found.kind == Kind.TEXT:
        return pd.Series(text(found.words))
    if found.kind == Kind.COMPLEX:
        return pd.Series(found.numbers)
    numbers = _numbers(found)
    if found.kind == Kind.DOUBLE or numbers.hasnans:
        return numbers
    return pd.Series(found.numbers.astype(bool) if found.kind == Kind.LOGICAL else found.numbers)


def _numbers(found: RObject) -> pd.Series:
    """R's NA is a NaN that would raise a warning in arithmetic."""
    numbers = found.numbers
    missing = np.isnan(numbers) if numbers.dtype.kind == "f" else numbers == NA_INTEGER
    return pd.Series(np.where(missing, np.nan, numbers))


def _factor(found: RObject, text: _Text) -> pd.Series:
    levels = pd.Series(text(found.attributes["levels"].words))
    values = levels.reindex(_numbers(found) - 1).reset_index(drop=True)
    distinct = levels.dropna().drop_duplicates()
    return values.astype(pd.CategoricalDtype(distinct, ordered=_is(found, "ordered")))


def _times(found: RObject, text: _Text) -> pd.Series:
    """On the clock of their own time zone, or UTC's if they name none."""
    zones = text(found.attributes["tzone"].words) if "tzone" in found.attributes else [None]
    times = after("1970-01-01", _numbers(found)).dt.tz_localize("UTC")
    return times.dt.tz_convert(zones[0] or "UTC").dt.tz_localize(None)


def _long_integers(found: RObject) -> pd.Series:
    """bit64 keeps them in the bits of doubles."""
    integers = pd.Series(found.numbers.view(np.int64))
    missing = integers == np.iinfo(np.int64).min
    return integers.astype("Int64").mask(missing) if missing.any() else integers
