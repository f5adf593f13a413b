"""The few things that processes must agree on. With one process each is a no-op."""

import contextlib
import io
import re
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils
from numpy.typing import ArrayLike

from hedojax.errors import DataError, HedojaxError, first_line


def gathered(array: ArrayLike) -> np.ndarray:
    """Every process's array, stacked."""
    array = np.asarray(array)
    if jax.process_count() == 1:
        return array[None]
    try:
        return np.asarray(multihost_utils.process_allgather(array))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("Gloo|NCCL|DEADLINE_EXCEEDED|UNAVAILABLE", str(error)):
            raise
        raise HedojaxError(
            f"Process {jax.process_index()} lost contact with the others, so one has probably died "
            "(out of memory, perhaps). Its own log has the cause. Start them all again. JAX says: "
            f"{first_line(error)[:200]}"
        ) from None


def summed(array: ArrayLike) -> np.ndarray:
    """Every process's array, added up."""
    return gathered(array).sum(axis=0)


def gathered_bytes(content: bytes) -> list[bytes]:
    sizes = gathered(len(content))
    size = 1 << int(sizes.max()).bit_length()  # few sizes, so few compilations
    parts = gathered(np.frombuffer(content.ljust(size), np.uint8))
    return [part[:n].tobytes() for part, n in zip(parts, sizes, strict=True)]


def pooled(frame: pd.DataFrame) -> pd.DataFrame:
    """Every process's rows, in the same order for all."""
    if jax.process_count() == 1:
        return frame
    parts = [pd.read_parquet(io.BytesIO(b)) for b in gathered_bytes(frame.to_parquet(index=False))]
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If this block, which must not communicate, fails in one process, raise in all of them."""
    try:
        yield
    except Exception as error:
        gathered_bytes(f"{type(error).__name__}: {error}".encode())
        raise
    for number, message in enumerate(gathered_bytes(b"")):
        if message:
            raise DataError(f"Process {number} stopped with {message.decode()}")
