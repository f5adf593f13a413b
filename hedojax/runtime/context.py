"""Settings that hold within a block, in this thread only."""

import contextlib
import contextvars
from collections.abc import Iterator

from hedojax.generics import Item


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Item], value: Item) -> Iterator[None]:
    """Give ``variable`` this ``value`` until the block ends."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
