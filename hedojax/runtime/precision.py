"""Double precision for frame-level calls, without touching JAX's global setting."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def _double_precision() -> Iterator[None]:
    with jax.enable_x64(True):
        yield


float64 = _double_precision()
"""A decorator that runs a function with 64-bit JAX, in this thread only."""
