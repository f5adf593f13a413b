"""The ``hedojax`` command. A command's module, and JAX with it, is imported only when it runs."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from hedojax.cli.advice import in_flags
from hedojax.cli.arguments import module_of, parser
from hedojax.errors import HedojaxError


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # a legacy console may lack letters in users' names
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _use_cache()
            return importlib.import_module(module_of(options.command)).run(options)
        except BrokenPipeError:
            return 141
        except (HedojaxError, OSError, MemoryError) as error:
            print(f"hedojax: error: {in_flags(str(error)) or 'out of memory'}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"hedojax: warning: {in_flags(str(message))}", file=sys.stderr)


def _use_cache() -> None:
    """Keep compiled programs between runs. They are code, so the folder must be private."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        base = (
            os.environ.get("XDG_CACHE_HOME")
            or os.environ.get("LOCALAPPDATA")
            or Path.home() / ".cache"
        )
        folder = Path(base) / "hedojax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return
    if not hasattr(os, "getuid") or (found.st_uid == os.getuid() and not found.st_mode & 0o077):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
