"""A saved fit's file: a zip of one JSON record, and NumPy arrays that the record refers to."""

import contextlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from hedojax.arguments import as_path
from hedojax.errors import DataError, HedojaxError, OptionError
from hedojax.runtime.writing import replacing_file

FORMAT = 2  # it only adds entries to format 1, which readers take as absent
# JSON with arrays among its leaves. Nothing is known of a file's types until it has been read.
Record: TypeAlias = dict[str, Any]

_RECORD = "hedojax.json"
_ARRAY = "$array"
_SUFFIX = ".hedojax"
_NAME_AT = 30  # bytes into a zip file, where its first member's name starts
_MOST_BYTES = 2**32  # unpacked
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, MemoryError)
_NONSENSE = (LookupError, TypeError, ValueError, AttributeError)


def check_destination(path: str | os.PathLike[str]) -> None:
    """Raise unless a fit may go there. A slip in the name must not cost the user her data."""
    path = as_path(path)
    if not path.parent.is_dir():
        raise OptionError(f"There is no folder {path.parent}. Create it, or give another path.")
    if not path.exists():
        return
    if path.is_dir() or not (path.suffix == _SUFFIX or not path.stat().st_size or _is_ours(path)):
        raise OptionError(
            f"{path} exists, and is not a saved fit. Give another name, such as fit{_SUFFIX}."
        )


def write_archive(path: str | os.PathLike[str], record: Record) -> None:
    """Write the record to ``path``. An earlier file there stays whole if that fails."""
    arrays: list[np.ndarray] = []

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray | jax.Array):
            raise TypeError(f"A saved fit cannot hold a {type(value).__name__}.")
        arrays.append(np.asarray(value))
        return {_ARRAY: len(arrays) - 1}

    text = json.dumps({"format": FORMAT, **record}, default=set_aside)
    with (
        replacing_file(as_path(path)) as aside,
        zipfile.ZipFile(aside, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr(_RECORD, text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> Record:
    """The record, with its arrays in place. Nothing in the file is run."""
    path = as_path(path)
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}.")
    with path.open("rb") as stream, reported_as_damage(path), zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise DataError(f"{path} unpacks to over {_MOST_BYTES:,} bytes, which no fit does.")
        text = archive.read(_RECORD)
        version = json.loads(text)["format"]
        if version > FORMAT:
            raise DataError(
                f"{path} was saved by a newer hedojax, in format {version}. This one reads "
                f"format {FORMAT}. Upgrade hedojax to load it."
            )
        if version not in range(1, FORMAT + 1):
            raise ValueError(f"there is no format {version}")

        def with_arrays(entry: Record) -> object:
            if list(entry) != [_ARRAY]:
                return entry
            content = io.BytesIO(archive.read(f"{entry[_ARRAY]}.npy"))
            return np.lib.format.read_array(content, allow_pickle=False)

        return json.loads(text, object_hook=with_arrays)


@contextlib.contextmanager
def reported_as_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong in making sense of a file into one clear error."""
    try:
        yield
    except HedojaxError:
        raise
    except (*_DAMAGE, *_NONSENSE) as error:
        raise DataError(
            f"{path} is damaged, or is not a fit that hedojax saved ({type(error).__name__}: "
            f"{error}). Copy it again, or fit again and save()."
        ) from error


def _is_ours(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(_NAME_AT + len(_RECORD))[_NAME_AT:] == _RECORD.encode()
