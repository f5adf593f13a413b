"""R's serialisation format, as "R Internals" §1.8 describes it. No R code is ever run.

The libraries that read it either make a Python object of every string, which takes minutes on a
large table, or stop at objects that workspaces often hold, or lose attributes.
"""

import codecs
import enum
import re
import struct
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

NA_INTEGER = -(2**31)
UTF8 = 8 << 12  # among a string's flags
LATIN1 = 4 << 12
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10

# A string's flags, and its bytes unless it is missing.
Word = tuple[int, bytes | None]


class Kind(enum.IntEnum):
    """The types that need more than their number."""

    SYMBOL = 1
    PAIRS = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    WORD = 9
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    TEXT = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    COMPACT = 238  # "ALTREP": its items are its class and its state
    REPEAT = 243
    REPEATED = 244
    REFERENCE = 255


_LINKED = {Kind.PAIRS, Kind.CLOSURE, Kind.PROMISE, Kind.CALL, Kind.DOTS}
_CONSTANTS = {241, 242, 250, 251, 252, 253, 254}  # NULL, the global environment and the like
_BY_NAME = {247, 248, 249}  # packages and namespaces
_CODE_WITH_ATTRIBUTES = {239, 240}
_CODE = {Kind.PAIRS, Kind.CALL, Kind.REPEAT, Kind.REPEATED, *_CODE_WITH_ATTRIBUTES}


@dataclass
class RObject:
    """It holds ``numbers``, ``words`` or ``items``. A list of pairs has tags, and a tail."""

    kind: int
    numbers: np.ndarray = field(default_factory=lambda: np.zeros(0))
    words: list[Word] = field(default_factory=list)
    items: list["RObject"] = field(default_factory=list)
    tags: list[Word] = field(default_factory=list)
    attributes: dict[str, "RObject"] = field(default_factory=dict)
    tail: "RObject | None" = None

    def has_class(self, name: str) -> bool:
        """Whether that is among its classes."""
        classes = self.attributes.get("class")
        return classes is not None and any(word == name.encode() for _, word in classes.words)

    def as_numbers(self) -> pd.Series:
        """Return its numbers with NaN for R's NA, which would raise a warning in arithmetic."""
        numbers = self.numbers
        missing = np.isnan(numbers) if numbers.dtype.kind == "f" else numbers == NA_INTEGER
        return pd.Series(np.where(missing, np.nan, numbers))


def parse(content: bytes) -> tuple[RObject, str | None]:
    """Return an unpacked .rds or .RData file's object, and its encoding if it states one."""
    if content.startswith(b"RD"):
        content = content[content.index(b"\n") + 1 :]
    source = _Lines(content) if content.startswith(b"A") else _Bytes(content)
    version, _, _ = source.integers(3)
    encoding = source.text(source.integer()).decode("ascii") if version > 2 else None
    return _Reader(source).object(), encoding


class _Bytes:
    """The usual form, which is big-endian; or that of a little-endian machine."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._at = 2
        self._order = ">" if content.startswith(b"X") else "<"

    def integer(self) -> int:
        return int.from_bytes(self.text(4), "big" if self._order == ">" else "little", signed=True)

    def integers(self, count: int) -> np.ndarray:
        return np.frombuffer(self.text(4 * count), f"{self._order}i4").astype(np.int32)

    def doubles(self, count: int) -> np.ndarray:
        return np.frombuffer(self.text(8 * count), f"{self._order}f8").astype(np.float64)

    def raw(self, count: int) -> None:
        self.text(count)

    def text(self, length: int) -> bytes:
        found = self._content[self._at : self._at + length]
        if len(found) != length:
            raise EOFError("the file ends too soon")
        self._at += length
        return found

    def words(self, count: int) -> list[Word]:
        """Most of a large file's time goes here, so it calls nothing that it can avoid."""
        content, at = self._content, self._at
        header = struct.Struct(f"{self._order}ii").unpack_from
        words: list[Word] = []
        for _ in range(count):
            flags, length = header(content, at)
            start = at + 8
            at = start + length if length > 0 else start
            words.append((flags, content[start:at] if length >= 0 else None))
        self.text(at - self._at)
        return words


class _Lines:
    """What ``ascii = TRUE`` writes: a value a line."""

    def __init__(self, content: bytes) -> None:
        self._lines = iter(content.splitlines()[1:])

    def integer(self) -> int:
        line = self._line()
        return NA_INTEGER if line == "NA" else int(line)

    def integers(self, count: int) -> np.ndarray:
        return np.array([self.integer() for _ in range(count)], np.int32)

    def doubles(self, count: int) -> np.ndarray:
        lines = (self._line().replace("NA", "nan") for _ in range(count))
        return np.array([float.fromhex(line) if "x" in line else float(line) for line in lines])

    def raw(self, count: int) -> None:
        for _ in range(count):
            self._line()

    def text(self, length: int) -> bytes:
        escaped = re.sub(r"\\(.)", lambda one: "?" if one[1] == "?" else one[0], self._line())
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")

    def words(self, count: int) -> list[Word]:
        words: list[Word] = []
        for _ in range(count):
            flags, length = self.integer(), self.integer()
            words.append((flags, self.text(length) if length >= 0 else None))
        return words

    def _line(self) -> str:
        line = next(self._lines, None)
        if line is None:
            raise EOFError("the file ends too soon")
        return line.decode("ascii")


class _Reader:
    """Functions and environments are read only to get past them."""

    def __init__(self, source: _Bytes | _Lines) -> None:
        self._source = source
        self._references: list[RObject] = []

    def object(self, flags: int | None = None) -> RObject:
        source = self._source
        flags = source.integer() if flags is None else flags
        found = RObject(flags & 0xFF)
        if found.kind == Kind.REFERENCE:
            return self._references[(flags >> 8 or source.integer()) - 1]
        if found.kind in _LINKED:
            return self._linked(found, flags)
        if found.kind in {Kind.SYMBOL, Kind.ENVIRONMENT, Kind.POINTER, Kind.WEAK_REFERENCE}:
            self._references.append(found)
        if found.kind not in _CONSTANTS:
            self._fill(found)
        if flags & _HAS_ATTRIBUTES or found.kind in (Kind.ENVIRONMENT, Kind.COMPACT):
            pairs = self.object()
            names = ((name or b"").decode("latin-1") for _, name in pairs.tags)
            found.attributes = dict(zip(names, pairs.items, strict=False))
        return found

    def _fill(self, found: RObject) -> None:
        source = self._source
        match found.kind:
            case Kind.LOGICAL | Kind.INTEGER:
                found.numbers = source.integers(self._length())
            case Kind.DOUBLE:
                found.numbers = source.doubles(self._length())
            case Kind.COMPLEX:
                found.numbers = source.doubles(2 * self._length()).view(complex)
            case Kind.TEXT:
                found.words = source.words(self._length())
            case Kind.SYMBOL:
                found.words = source.words(1)
            case Kind.LIST | Kind.EXPRESSION:
                found.items = self._objects(self._length())
            case Kind.COMPACT | Kind.POINTER:
                found.items = self._objects(2)
            case Kind.RAW:
                source.raw(self._length())
            case Kind.SPECIAL | Kind.BUILTIN | Kind.WORD:
                if (length := source.integer()) >= 0:
                    source.text(length)
            case Kind.ENVIRONMENT:
                source.integer()  # whether it is locked
                self._objects(3)
            case Kind.BYTECODE:
                source.integer()  # how many of its parts are repeated
                self._skip_bytecode()
            case kind if kind in _BY_NAME:
                source.words(source.integers(2)[1])
                self._references.append(found)
            case kind if kind not in (Kind.WEAK_REFERENCE, Kind.S4):
                raise ValueError(f"it holds an object of unknown type {kind}")

    def _objects(self, count: int) -> list[RObject]:
        return [self.object() for _ in range(count)]

    def _length(self) -> int:
        length = self._source.integer()
        if length == -1:  # it needs two numbers
            length = self._source.integer() << 32 | self._source.integer() & 0xFFFFFFFF
        return length

    def _linked(self, found: RObject, flags: int) -> RObject:
        """In a loop, as each pair holds all the later ones."""
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.object()
            tag = self.object().words if flags & _HAS_TAG else []
            found.tags.append(tag[0] if tag else (0, None))
            found.items.append(self.object())
            flags = self._source.integer()
        found.tail = self.object(flags)
        return found

    def _skip_bytecode(self) -> None:
        self.object()
        for _ in range(self._source.integer()):
            kind = self._source.integer()
            if kind == Kind.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        source = self._source
        while kind in _CODE and kind != Kind.REPEAT:
            if kind == Kind.REPEATED:
                kind = source.integers(2)[1]
            self._objects(2 if kind in _CODE_WITH_ATTRIBUTES else 1)
            self._skip_code(source.integer())
            kind = source.integer()
        if kind == Kind.REPEAT:
            source.integer()
        else:
            self.object()
