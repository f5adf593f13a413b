"""CSV and its relatives: unpack, decode, find the separator, and split into text cells."""

import bz2
import codecs
import collections
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from hedojax.data.files import layout, limits
from hedojax.data.files.cells import Style, convert
from hedojax.errors import DataError, DataWarning, OptionError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def read_delimited(
    file: Path, header: int | None, encoding: str | None, sep: str | None, style: Style
) -> pd.DataFrame:
    text = _decoded(_unpacked(file), encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if hint := re.match(r'"?sep=(.)"?.*\n', text):  # Excel's own way of naming the separator
        sep = sep or hint[1]
        text = "\n" + text[hint.end() :]
    head = text[: 2**22]
    sep = _separator(head) if sep is None else sep.replace("\\t", "\t")
    if len(sep) != 1:
        raise OptionError(f"sep={sep!r} must be one character.")
    reader = _reader(head, sep)
    rows = [
        (row, reader.line_num)
        for row in itertools.islice(reader, max(layout.LOOK_AHEAD, header or 0))
    ]
    at = layout.find_header([row for row, _ in rows], header)
    names = layout.column_names(rows[at][0])
    lines = rows[at][1]
    body = "".join(text.split("\n", lines)[lines:])
    columns = _regular(body, sep, len(names), lines) or _ragged(body, sep, names, lines)
    return convert(*layout.trimmed(columns, names), style, comma_is_likely=sep == ";")


def _unpacked(file: Path) -> bytes:
    stored = file.stat().st_size
    with file.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            members = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if len(members) != 1:
                raise DataError(
                    f"The archive holds {len(members)} files, not one table. Unpack it."
                )
            with archive.open(members[0]) as member:
                return _at_most(member, stored)
    opener = next((o for mark, o in _PACKED.items() if start.startswith(mark)), None)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        with pa.input_stream(file, compression="zstd") as stream:
            return _at_most(stream, stored)
    if opener is None:
        limits.check_size(stored, stored)
        return file.read_bytes()
    with opener(file) as stream:
        return _at_most(stream, stored)


def _at_most(stream: IO[bytes], stored: int) -> bytes:
    parts = []
    while part := stream.read(2**24):
        parts.append(part)
        limits.check_size(sum(map(len, parts)), stored)
    return b"".join(parts)


def _decoded(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    start = raw[:4000]
    if encoding is None and start.count(0) > len(start) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise OptionError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"It is not {encoding} at byte {error.start:,}. Give its encoding=."
            ) from None
        text = _in_a_code_page(raw, error.start)
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4000])) > 8:
        raise DataError("It is not CSV, Excel, Stata or Parquet. Save it as one of those.")
    return text


def _in_a_code_page(raw: bytes, position: int) -> str:
    from charset_normalizer import from_bytes

    lenient = raw[: position + 2**20].decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", lenient)) > lenient.count("\ufffd"):
        line = raw.count(b"\n", 0, position) + 1
        raise DataError(f"It is UTF-8 but for a stray byte on line {line:,}. Correct that line.")
    lines = raw[raw.rfind(b"\n", 0, position) + 1 :][: 2**20].split(b"\n")
    words = re.findall(rb"[^,;\t|]*[\x80-\xff][^,;\t|]*", b",".join(lines[:-1] or lines))
    found = list(from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=_CODE_PAGES))
    # Short Western text fits many code pages, so another must fit clearly better to win.
    western = not found or any(
        "cp1252" in m.could_be_from_charset and m.chaos <= found[0].chaos + 0.1 for m in found
    )
    name = "cp1252" if western else found[0].encoding
    try:
        text = raw.decode(name)
    except UnicodeDecodeError:
        raise DataError(
            f"It is not UTF-8 (byte {position:,}). Give its encoding=, such as 'cp850'."
        ) from None
    example = words[0].decode(name, "replace")[:40]
    warn(
        f"The file is not UTF-8, and was read as {name}, giving {example!r}. If that is wrong, "
        "give encoding=.",
        DataWarning,
    )
    return text


def _reader(text: str, sep: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=sep != "\t")


def _separator(head: str) -> str:
    """The character that splits most rows, and a row of names among them, into equal parts."""

    def evidence(sep: str) -> tuple[bool, float, bool, int]:
        rows = [row for row in itertools.islice(_reader(head, sep), layout.LOOK_AHEAD) if any(row)]
        width, count = (collections.Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        named = any(len(row) >= width - 1 and sum(map(_is_word, row)) > 1 for row in rows[:20])
        return width > 1 and named, round(count / max(len(rows), 1), 1), sep != ",", width

    scores = {sep: evidence(sep) for sep in ",;\t|"}
    best = max(scores, key=lambda sep: scores[sep])
    return best if scores[best][0] else ","


def _is_word(cell: str) -> bool:
    return cell.strip()[:1].isalpha()


def _regular(body: str, sep: str, width: int, line: int) -> list[pd.Series] | None:
    """Arrow's fast reader, which needs every row to have all its fields."""
    names = list(map(str, range(width)))
    if body.count('"') % 2 or f'{sep} "' in body:
        return None
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=sep, newlines_in_values='"' in body, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    index = pd.RangeIndex(line + 1, line + 1 + len(table))
    return [pd.Series(column, index, dtype="str").str.strip() for column in table.columns]


def _ragged(body: str, sep: str, names: list[str], line: int) -> list[pd.Series]:
    """Short rows are filled with blanks. R leaves row labels without a name, so that is added."""
    reader = _reader(body + "\n\x00", sep)
    rows = {}
    for row in reader:
        rows[line + reader.line_num] = [cell.strip() for cell in row]
    if rows.popitem()[1] != ["\x00"]:
        raise DataError(
            f"A quotation mark opened on line {max(rows, default=line) + 1} is never closed."
        )
    full = {at: row for at, row in rows.items() if len(row) > 1}
    if (
        full
        and all(len(row) == len(names) + 1 for row in full.values())
        and all(row[-1] for row in full.values())
    ):
        labels = [row[0] for row in full.values()]
        if (
            all(map(str.isdigit, labels))
            and len(set(labels)) == len(labels)
            and body.startswith('"')
        ):
            names.insert(0, "")
    if long := [at for at, row in rows.items() if any(row[len(names) :])]:
        raise DataError(
            f"Line {long[0]} has {len(rows[long[0]])} fields for {len(names)} column names "
            f"({len(long):,} such lines). Put quotes around values that contain {sep!r}, or give "
            "sep=."
        )
    needed = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if short := [at for at, row in full.items() if len(row) < needed and any(row)]:
        warn(
            f"{len(short):,} lines have fewer fields than there are names (line {short[0]}, say). "
            "Their last columns are taken as missing.",
            DataWarning,
        )
    cells = [row[: len(names)] + [""] * (len(names) - len(row)) for row in rows.values()]
    table = pd.DataFrame(cells, list(rows), range(len(names)), dtype="str")
    return [table[j] for j in table]
