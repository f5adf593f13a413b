"""Identifiers (markets, tracts, clusters) as integer codes."""

import contextlib
import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.data.calendar import as_dates
from hedojax.errors import Caution, DataWarning, warn

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")
_PADDED_INTEGER = re.compile(r"0\d+")
_GLANCE = 4096  # rows that often settle a question about all of them
_SMALL_TABLE = 1024  # entries that a hash table starts with, so that it stays in cache


@dataclass(frozen=True)
class Labels:
    """Each row's position in ``levels``, or −1 where it has none."""

    codes: np.ndarray
    levels: pd.Index

    def used(self, keep: np.ndarray) -> "Labels":
        """Without the levels that no kept row has."""
        return self if keep.all() else self.among(keep)

    def among(self, keep: np.ndarray) -> "Labels":
        """The same, for levels that came from another table."""
        present = np.bincount(self.codes[keep], minlength=len(self.levels)) > 0
        position = np.append(np.where(present, np.cumsum(present) - 1, -1), -1)
        return Labels(position.astype(np.int32)[self.codes], self.levels[present])

    def in_order_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These rows' codes, numbered afresh as they first occur, and what each number was."""
        codes, first_seen = pd.factorize(self.codes[rows], size_hint=_SMALL_TABLE)
        return codes.astype(np.int32), first_seen

    def recode(self, levels: pd.Index) -> np.ndarray:
        """Each row's position in another table's ``levels``, or −1."""
        if self.levels is levels:
            return self.codes
        return np.append(match(self.levels, levels), -1).astype(np.int32).take(self.codes)


def factorize(column: pd.Series) -> Labels:
    """Sorted levels. 1994, 1994.0 and "1994" are one level; blanks and infinities are missing."""
    if (direct := _by_counting(column)) is not None:
        return direct
    codes, levels = pd.factorize(column, size_hint=_SMALL_TABLE)
    first = np.arange(len(levels))  # each level's first spelling
    if isinstance(levels, pd.CategoricalIndex):
        rank = np.asarray(levels.codes)
        levels = pd.Index(levels.to_numpy())
    elif levels.dtype == object:
        levels = levels.infer_objects()
        rank = np.asarray(levels.astype(str) if levels.dtype == object else levels)
    else:
        rank = np.asarray(levels)
    if levels.dtype.kind == "f":
        first[np.isinf(levels.to_numpy(float))] = -1
    elif levels.dtype.kind == "O" and len(levels):
        seen: dict[Hashable, int] = {"": -1}
        first = np.array([seen.setdefault(_key(level), i) for i, level in enumerate(levels)])
        _warn_of_merged(column.name, levels, first)
    distinct = np.flatnonzero(first == np.arange(len(levels)))
    order = distinct[np.argsort(rank[distinct], kind="stable")]
    position = np.full(len(levels) + 1, -1, np.int32)
    position[order] = np.arange(len(order))
    return Labels(position[np.append(first, -1)].take(codes), levels[order])


def _warn_of_merged(name: Hashable, levels: pd.Index, first: np.ndarray) -> None:
    """Texts such as "12.0" and "12.00" are one number, but could be two identifiers."""
    for i in np.flatnonzero((first >= 0) & (first != np.arange(len(first)))).tolist():
        one, other = levels[int(first[i])], levels[i]
        if isinstance(one, str) and isinstance(other, str) and one.strip() != other.strip():
            cause = f"Column {name!r} has two spellings of a number, which count as one level"
            remedy = "If they differ, put a letter before each."
            return warn(Caution.naming(cause, f"both {one!r} and {other!r}", remedy), DataWarning)


def lost_digits(column: pd.Series) -> bool:
    """Warn if a column is an identifier too long for the single precision that it is stored in."""
    lost = str(column.dtype).lower() == "float32" and column.abs().max() > 2**24
    if lost:
        warn(
            Caution(
                f"Column {column.name!r} is stored as float32, which keeps only 7 digits.",
                "If it is an identifier, different ones may have merged: store it as text, long "
                "or double.",
            ),
            DataWarning,
        )
    return bool(lost)


def warn_of_spellings(name: str, levels: pd.Index) -> None:
    """Categories such as "white" and "WHITE" are probably one. Identifiers may differ so little."""
    if levels.dtype.kind != "O" or len(levels) > 1000:
        return
    seen: dict[str, object] = {}
    for level in levels:
        if isinstance(level, str) and not re.search(r"\d", level):
            first = seen.setdefault(
                unicodedata.normalize("NFKC", level).casefold().rstrip(".,;"), level
            )
            if first is not level:
                cause = f"Column {name!r} has labels that look the same, and they stay apart"
                examples = f"both {first!r} and {level!r}"
                remedy = "If they are the same, spell them alike."
                return warn(Caution.naming(cause, examples, remedy), DataWarning)


def _by_counting(column: pd.Series) -> Labels | None:
    """Integers in a short range, such as years, need no hash table."""
    if column.dtype != np.int64 or not len(column):
        return None
    values = column.to_numpy()
    low = int(values.min())
    high = int(values.max())
    if high - low > len(values):
        return None
    offset = values - low
    present = np.zeros(high - low + 1, bool)
    present[offset] = True
    codes = offset.astype(np.int32)
    if not present.all():
        codes = (np.cumsum(present, dtype=np.int32) - 1).take(offset)
    return Labels(codes, pd.Index(np.flatnonzero(present) + low))


def combine(parts: Sequence[Labels]) -> Labels:
    """One level for each combination that occurs."""
    if len(parts) == 1:
        return parts[0]
    valid = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0))
    joint = np.zeros(len(valid), np.int64)
    for part in parts:
        pairs = joint.astype(np.int64) * len(part.levels) + part.codes[valid]
        counted = _by_counting(pd.Series(pairs, copy=False))
        joint, found = (
            (counted.codes, counted.levels) if counted else pd.factorize(pairs, sort=True)
        )
    example = np.zeros(len(found), np.int64)
    example[joint] = valid
    codes = np.full(len(parts[0].codes), -1, np.int32)
    codes[valid] = joint
    levels = [part.levels.to_flat_index() for part in parts]  # a part may be a combination
    combinations = [part.codes[example] for part in parts]
    return Labels(codes, pd.MultiIndex(levels, combinations))  # type: ignore[arg-type]


def match(levels: pd.Index, known: pd.Index) -> np.ndarray:
    """Position of each level in ``known``, or −1, however either table spells it."""
    if isinstance(levels, pd.MultiIndex) and isinstance(known, pd.MultiIndex):
        codes = [
            match(own, other)[code]
            for own, other, code in zip(levels.levels, known.levels, levels.codes, strict=True)
        ]
        return pd.MultiIndex.from_arrays(known.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
    if levels.dtype == known.dtype and levels.dtype.kind != "O":
        return known.get_indexer(levels)
    if {levels.dtype.kind, known.dtype.kind} == {"M", "O"}:  # one table has its dates as text
        with contextlib.suppress(ValueError, TypeError):
            levels, known = as_dates(levels), as_dates(known)
    exact = {_key(level): i for i, level in enumerate(known)}
    # "06001" is 6001 read as text, unless that would make two known levels one.
    loose: dict[Hashable, int] = {}
    for key, i in exact.items():
        loose[_unpadded(key)] = -1 if _unpadded(key) in loose else i
    keys = map(_key, levels)
    return np.array([exact.get(key, loose.get(_unpadded(key), -1)) for key in keys], np.int64)


def rows_by_code(codes: np.ndarray, keep: np.ndarray) -> list[np.ndarray]:
    """The kept rows' positions for each code, in their original order."""
    positions = None if keep.all() else np.flatnonzero(keep)
    codes = codes if positions is None else codes[positions]
    if codes.size and not codes.any():
        return [np.arange(len(codes)) if positions is None else positions]
    counts = np.bincount(codes)
    small = codes.astype(np.int16) if len(counts) < 2**15 else codes  # 16 bits get a radix sort
    order = np.argsort(small, kind="stable")
    return np.split(order if positions is None else positions[order], np.cumsum(counts)[:-1])


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that share an ``inner`` code always share an ``outer`` one."""
    if len(inner) > _GLANCE:
        if not is_nested(inner[:_GLANCE], outer[:_GLANCE]):
            return False
        if np.array_equal(inner, outer):
            return True
    example = np.zeros(inner.max(initial=0) + 1, outer.dtype)
    example[inner] = outer
    return np.array_equal(example[inner], outer)


def variance_within(values: np.ndarray, codes: np.ndarray) -> float:
    """Return the values' variance about the mean for each code; infinite if no code repeats."""
    counts = np.bincount(codes)
    left = values - (np.bincount(codes, values) / np.maximum(counts, 1))[codes]
    degrees = len(values) - int(np.count_nonzero(counts))
    return float(left @ left) / degrees if degrees else np.inf


def even_spread(count: int, most: int) -> np.ndarray:
    """All the codes below ``count``, or ``most`` of them at even steps."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def show(level: object) -> str:
    """A level as a person would write it."""
    if isinstance(level, tuple):
        return ", ".join(map(show, level))
    return str(level if isinstance(level, bool | np.bool_) else _key(level))


def _key(level: object) -> Hashable:
    if isinstance(level, str):
        text = level.strip()
        if not _PLAIN_NUMBER.fullmatch(text):
            return text
        whole, _, fraction = text.partition(".")
        if not fraction.strip("0"):
            return int(whole)
        return float(text) if repr(float(text)) == text else text
    if isinstance(level, numbers.Integral):
        return int(level)
    if isinstance(level, float | np.floating):
        return int(level) if level.is_integer() else float(str(level))
    return level


def _unpadded(key: Hashable) -> Hashable:
    return int(key) if isinstance(key, str) and _PADDED_INTEGER.fullmatch(key) else key
