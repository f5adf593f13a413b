"""Keep compiled programs between runs of the command."""

import contextlib
import os
import re
import sys
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_NAME = "hedojax"


def use() -> None:
    """They are code, so the folder must be private."""
    if "jax" in sys.modules or _FOLDER in os.environ:
        return
    try:
        base = (
            os.environ.get("XDG_CACHE_HOME")
            or os.environ.get("LOCALAPPDATA")
            or Path.home() / ".cache"
        )
        folder = Path(base) / _NAME
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return
    if not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o077):
        os.environ[_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mended(warning: str) -> bool:
    """If JAX's ``warning`` is of a damaged entry, remove it: JAX never overwrites one.

    The warning names only the program, so its entries for other sizes of data go too.
    """
    damaged = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    folder = Path(os.environ.get(_FOLDER, ""))
    if not damaged or folder.name != _NAME:  # a folder that the user chose may hold others' work
        return False
    with contextlib.suppress(OSError):
        entries = list(folder.glob(f"{damaged[1]}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
        return bool(entries)
    return False
