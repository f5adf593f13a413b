"""Tell a file's format from its content, once any compression is undone."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from hedojax.data.files import geo, limits
from hedojax.errors import DataError

TEXT = "text"
SUPPORTED = "CSV, Excel, Stata, SPSS, SAS, R, Parquet or Feather"

_ZIP = b"PK\x03\x04"
_LAYERS = 3  # a zipped .rds has two

# How each format starts.
_READ = {
    "Parquet": rb"PAR1[^\t\n\r -~]",  # a column could be called PAR1
    "Feather": rb"(?:ARROW1|FEA1)\x00",
    "Arrow stream": rb"\xff\xff\xff\xff",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{0,400}(?:SPSS PORT FILE|SPSSPORT)",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|B\n[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}",
    "Excel": rb"\xd0\xcf\x11\xe0",
    **geo.FORMATS,
}
_NOT_READ = {
    "an SQLite database": rb"SQLite format 3",
    "an Access database": rb"\x00\x01\x00\x00Standard ",
    "a dBase table": rb"[\x03\x30\x31\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\x00\x00",
    "a SAS catalog of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an encrypted SPSS file": rb".{8}ENCRYPTEDSAV",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an ORC file": rb"ORC.{0,60}[\x00-\x08]",
    "an Avro file": rb"Obj\x01",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a PDF": rb"%PDF-",
    "a 7z, RAR or tar archive": rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]",
    "a web page or XML": rb"(?:\xef\xbb\xbf)?\s*<(?i:!doctype|html|table|\?xml)",
    "JSON": rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"]*"\s*:',
}


@contextlib.contextmanager
def unpacked(file: Path) -> Iterator[Path]:
    """The file itself, or if it is compressed, a temporary one with its content."""
    if file.is_dir() or not _is_packed(file):
        yield file
        return
    stored = file.stat().st_size
    with tempfile.TemporaryDirectory(prefix="hedojax-") as scratch:
        if shapefile := _unpacked_shapefile(file, Path(scratch)):
            yield shapefile
            return
        for layer in range(_LAYERS):
            inner = Path(scratch) / str(layer)
            with _content(file) as source:
                _copy(source, inner, stored)
            file = inner
            if not _is_packed(file):
                break
        yield file


def format_of(file: Path) -> str:
    """`TEXT`, or the name of another format that can be read. Suffixes often mislead."""
    if file.is_dir():
        return "Parquet"
    start = _start(file)
    if not start:
        raise DataError("The file is empty.")
    if start.startswith(_ZIP):
        return "Excel"
    for name, pattern in _READ.items():
        if re.match(pattern, start, re.DOTALL):
            return name
    for name, pattern in _NOT_READ.items():
        if re.match(pattern, start, re.DOTALL):
            raise DataError(f"It is {name}, which is not supported. Export it as {SUPPORTED}.")
    return TEXT


def _copy(source: IO[bytes], file: Path, stored: int) -> None:
    with file.open("wb") as target:
        while part := source.read(2**24):
            limits.check_size(target.tell() + len(part), stored)
            target.write(part)


def _unpacked_shapefile(file: Path, folder: Path) -> Path | None:
    """It is several files with one stem, and so usually comes zipped."""
    if not _start(file).startswith(_ZIP):
        return None
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if "__MACOSX" not in name]
        stems = [name[:-4].lower() for name in names if name.lower().endswith(".shp")]
        if len(stems) != 1:
            return None
        for member in names:
            stem, _, suffix = member.lower().rpartition(".")
            if stem == stems[0] and suffix in ("shp", "shx", "dbf", "prj", "cpg"):
                with archive.open(member) as source:
                    _copy(source, folder / f"layer.{suffix}", file.stat().st_size)
    return folder / "layer.shp"


def _start(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(512)


def _is_packed(file: Path) -> bool:
    start = _start(file)
    if not start.startswith(_ZIP):
        return bool(re.match(rb"\x1f\x8b|BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd", start))
    with zipfile.ZipFile(file) as archive:
        return not {"[Content_Types].xml", "content.xml"} & set(archive.namelist())


def _content(file: Path) -> IO[bytes]:
    """Open what a compressed file holds."""
    start = _start(file)
    if start.startswith(_ZIP):
        with zipfile.ZipFile(file) as archive:
            members = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if len(members) != 1:
                raise DataError(
                    f"The archive holds {len(members)} files, not one table. Unpack it."
                )
            return archive.open(members[0])  # it keeps the file open until it is closed itself
    openers = {b"\x1f": gzip.GzipFile, b"B": bz2.BZ2File, b"\xfd": lzma.LZMAFile}
    opener = openers.get(start[:1])
    return cast(IO[bytes], opener(file) if opener else pa.input_stream(file, compression="zstd"))
