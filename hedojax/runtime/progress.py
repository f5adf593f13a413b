"""Signs of progress, on standard error. Only the outermost piece of work shows any."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hedojax.runtime.context import setting

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0  # seconds; quicker work shows nothing
TICK = 0.25

_under_way = contextvars.ContextVar("under_way", default=False)
_line: contextvars.ContextVar["tqdm | None"] = contextvars.ContextVar("line", default=None)


@contextlib.contextmanager
def progress_bar(total: int, label: str, show: bool | None) -> Iterator["tqdm"]:
    """With ``show=None`` it appears only on a terminal or in a notebook, and only if slow."""
    from tqdm import tqdm

    if show is None and "ipykernel" not in sys.modules and not _on_a_terminal():
        show = False
    delay = 0 if show else DELAY
    bar = tqdm(total=total, desc=label, disable=show is False, delay=delay, leave=False)
    with bar, setting(_under_way, True):
        yield bar


@contextlib.contextmanager
def shows_progress(label: str) -> Iterator[None]:
    """On a terminal, a slow call shows this ``label``, its time so far and its latest `step`."""
    if _under_way.get() or not _on_a_terminal():
        yield
        return
    from tqdm import tqdm

    # The cursor goes back to the line's start, so that a warning is written over it.
    layout = "{desc}: {elapsed}{postfix}\r"
    line = tqdm(desc=label, bar_format=layout, delay=DELAY, leave=False, miniters=0, mininterval=0)
    done = threading.Event()

    def tick() -> None:
        while not done.wait(TICK):
            line.update(0)

    # A thread keeps the time, since compiling and long sums have no steps to count.
    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    with line, setting(_line, line), setting(_under_way, True):
        try:
            yield
        finally:
            done.set()
            clock.join()


def step(text: str) -> None:
    """Say what the call that `shows_progress` is doing now."""
    if (line := _line.get()) is not None:
        line.set_postfix_str(text, refresh=False)


def _on_a_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
