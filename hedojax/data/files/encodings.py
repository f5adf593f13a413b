"""Decode text whose encoding the file may not state."""

import codecs
import re
from collections.abc import Iterable

from hedojax.data.files.formats import SUPPORTED
from hedojax.errors import DataError, DataWarning, OptionError, argument, warn

WESTERN = "cp1252"

_WINDOWS = [*(f"cp{number}" for number in (*range(1250, 1257), 932, 949, 950)), "gb18030"]
_WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
_WESTERN_ODDS = 2  # a pound sign alone is as good Polish or Russian, but far more often Western
_MOST_CANDIDATES = 6


def check_encoding(encoding: str) -> None:
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise OptionError(
            f"{argument('encoding', encoding)} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None


def decoded(raw: bytes, encoding: str | None) -> str:
    """A text file's content."""
    if encoding is None and b"\0" in raw[:4000]:  # only the wide forms of Unicode have zeros
        import chardet

        encoding = chardet.detect(
            raw[:4000], include_encodings=["utf-8", *_WIDE], no_match_encoding="utf-8"
        )["encoding"]
    start = raw[:4000].decode(encoding or "latin-1", "replace").rstrip("\x00")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start)) > 8:  # text has few control characters
        raise DataError(f"It is not {SUPPORTED}. Save it as one of those.")
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        position = error.start
    if encoding:
        raise DataError(
            f"It is not {encoding} at byte {position:,}. Give its {argument('encoding')}."
        )

    lenient = raw[: position + 2**20].decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        line = raw.count(b"\n", 0, position) + 1
        raise DataError(f"It is UTF-8 but for a stray byte on line {line:,}. Correct that line.")
    lines = raw[raw.rfind(b"\n", 0, position) + 1 :][: 2**20].split(b"\n")
    whole_lines = b",".join(lines[:-1] or lines)
    # A bar can be the second byte of a Chinese or Japanese character.
    words = [
        word for word in re.split(rb"[,;\t]|(?<![\x80-\xff])\|", whole_lines) if not word.isascii()
    ]
    candidates = code_pages(words)
    try:
        text = raw.decode(candidates[0])
    except UnicodeDecodeError:
        raise DataError(
            f"It is not UTF-8 (byte {position:,}). Give its {argument('encoding')}, such as "
            "'cp850'."
        ) from None
    warn_of_guess(candidates, words)
    return text


def code_pages(words: Iterable[bytes]) -> list[str]:
    """Those in which these words could be written, the likeliest first."""
    import chardet  # most files never need it

    found = chardet.detect_all(
        b" ".join(dict.fromkeys(words)), ignore_threshold=True, include_encodings=_WINDOWS
    )
    odds = {_as_on_windows(one["encoding"] or WESTERN): one["confidence"] for one in found}
    odds[WESTERN] = _WESTERN_ODDS * odds.get(WESTERN, 0)
    return sorted(odds, key=lambda name: -odds[name])


def _as_on_windows(encoding: str) -> str:
    return re.sub("big5.*", "cp950", codecs.lookup(encoding).name)


def warn_of_guess(candidates: list[str], words: list[bytes]) -> None:
    """Show a word as the first code page reads it, and as the others would."""
    word = max(words[:20], key=lambda one: sum(byte > 127 for byte in one))
    readings: dict[str, str] = {}
    for name in candidates:
        readings.setdefault(word.decode(name, "replace").strip()[:40], name)
    chosen, *others = list(readings)[:_MOST_CANDIDATES]
    rivals = ", ".join(f"{readings[text]} ({text!r})" for text in others)
    warn(
        f"The file is not UTF-8, and was read as {candidates[0]}, giving {chosen!r}. If that is "
        "wrong, give "
        f"{argument('encoding')}.{f' Other candidates are {rivals}.' if rivals else ''}",
        DataWarning,
    )
