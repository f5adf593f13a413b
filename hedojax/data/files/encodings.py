"""Decode text whose encoding the file may not state."""

import codecs
import re
from collections.abc import Iterable

from hedojax.data.files.formats import SUPPORTED
from hedojax.errors import DataError, DataWarning, OptionError, argument, warn

# What spreadsheets and statistical programs write.
_UNICODE = ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
_WINDOWS = [*(f"cp{number}" for number in (*range(1250, 1257), 932, 949, 950)), "gb18030"]
_CELLS = re.compile(rb'[^\t\n,;"]+')
_HAS_LETTERS = re.compile(rb"[\x80-\xff]\D|[A-Za-z][\x80-\xff]")  # unlike a currency's sign
# Square metres, micrograms and degrees tell no language.
_MEASURES = re.compile(rb"(m|ft)[\xb2\xb3](?![a-z])|\xb5g|\xb0[CF]?")
_ENOUGH = 2**20  # bytes


def check_encoding(encoding: str) -> None:
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise OptionError(
            f"{argument('encoding', encoding)} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None


def decoded(raw: bytes, encoding: str | None) -> str:
    """Return a text file's content."""
    if encoding is None and b"\0" in raw[:4000]:  # only the wide forms of Unicode have zeros
        encoding = _detected(raw[:4000], _UNICODE)
    start = raw[:4000].decode(encoding or "latin-1", "replace").rstrip("\x00")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > 8:  # text has few control characters
        raise DataError(f"It is not {SUPPORTED}. Save it as one of those.")
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        position = error.start
    lenient = raw[: position + _ENOUGH].decode("utf-8", "replace")
    if encoding or len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        line = raw.count(b"\n", 0, position) + 1
        raise DataError(
            f"It is not {encoding or 'utf-8'} on line {line:,}. Correct that stray byte, or give "
            f"the file's {argument('encoding')}."
        )
    lines = raw.splitlines()
    return decoded(raw, encoding_of(line for line in lines if not line.isascii()))


def encoding_of(texts: Iterable[bytes]) -> str:
    """Return the encoding of these texts, with a warning if it is a guess at a code page."""
    cells = dict.fromkeys(_CELLS.findall(b"\n".join(texts)))
    foreign = [cell for cell in cells if not cell.isascii()]
    telling = [cell for cell in foreign if _HAS_LETTERS.search(_MEASURES.sub(b"", cell))]
    encoding = _detected(b" ".join(telling), ["utf-8", *_WINDOWS]) if foreign else "utf-8"
    if encoding != "utf-8":
        examples = (cell.decode(encoding, "replace")[:40] for cell in (telling or foreign)[:3])
        warn(
            f"The file is not UTF-8, and was read as {encoding}, giving "
            f"{', '.join(map(repr, examples))}. If that is wrong, give {argument('encoding')}.",
            DataWarning,
        )
    return encoding


def _detected(text: bytes, candidates: list[str]) -> str:
    import chardet  # most files never need it

    usual = "cp1252" if "cp1252" in candidates else "utf-8"
    found = chardet.detect(
        text, include_encodings=candidates, no_match_encoding=usual, empty_input_encoding=usual
    )
    return re.sub("big5.*", "cp950", codecs.lookup(found["encoding"] or usual).name)
