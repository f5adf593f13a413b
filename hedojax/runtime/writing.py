"""The one way to write files: aside first, and then into place, so that a failure loses nothing."""

import contextlib
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to. If the block ends well, that file takes the place of ``path``."""
    target = Path(path).resolve()
    with replacing_files(target.parent) as aside:
        yield aside / target.name


@contextlib.contextmanager
def replacing_files(folder: Path, stale: Collection[str] = ()) -> Iterator[Path]:
    """Yield an empty folder. If the block ends well, all of its files move into ``folder``.

    The files named in ``stale`` are removed in the same step. After any failure or interruption,
    the folder has either all its old files or all the new ones.
    """
    with scratch_beside(folder) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(os.listdir(new))
        for name in names:
            with (new / name).open("r+b") as written:
                os.fsync(written.fileno())  # a full disk may show only now
            if (folder / name).exists():
                shutil.copymode(folder / name, new / name)
        moves = [(new / name, folder / name) for name in names]
        if len({*names, *stale}) > 1:  # the old go first, so that even a crash never mixes them
            earlier = [name for name in {*names, *stale} if os.path.lexists(folder / name)]
            moves = [(folder / name, old / name) for name in earlier] + moves
        folder.mkdir(parents=True, exist_ok=True)
        with _uninterrupted():
            _move_all_or_none(moves)


def scratch_beside(folder: Path) -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder on the same disk: in ``folder``, or the first above that exists."""
    folder = folder.resolve()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    return tempfile.TemporaryDirectory(prefix=".hedojax-", dir=nearest)


def _move_all_or_none(moves: list[tuple[Path, Path]]) -> None:
    """Undo the earlier moves if one fails, as it does on Windows for a file that is open."""
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            os.replace(source, target)
            undo.callback(os.replace, target, source)
        undo.pop_all()


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and requests to stop until the block ends. Only one thread gets them."""
    held: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    stops = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    numbers = [one for one in stops if signal.getsignal(one) is not None]  # or C code handles it
    handlers = {one: signal.signal(one, lambda number, _: held.append(number)) for one in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrived in held:
            signal.raise_signal(arrived)
