"""Pad rows to a few sizes, so that similar problems share one compiled program."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_SMALLEST = 1024


def padded_size(n: int, smallest: int = _SMALLEST) -> int:
    """A power of two while that is cheap; beyond 32,768, one of eight sizes per doubling."""
    power = max(1 << max(int(n) - 1, 0).bit_length(), smallest)
    step = power if power <= 2**15 else power // 16
    return -(-max(int(n), 1) // step) * step


def shared_sizes(counts: Sequence[int]) -> list[int]:
    """A padded size for each market. Markets share a size unless the padding would cost more."""
    own = np.array([padded_size(n) for n in counts])
    sizes, markets = np.unique(own, return_counts=True)
    compilation = max(sum(counts) // 4, 100_000)  # its cost, in rows
    below = np.append(0, np.cumsum(markets))
    best: list[tuple[int, list[int]]] = [(0, [])]
    for j, size in enumerate(sizes.tolist()):
        cost, chosen = min(
            (c + size * (below[j + 1] - below[i]), s) for i, (c, s) in enumerate(best)
        )
        best.append((cost + compilation, [*chosen, size]))
    chosen = best[-1][1]
    return [chosen[i] for i in np.searchsorted(chosen, own)]


def aligned(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def pad(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """Extend the first axis with ``fill``, or with copies of the first row, which are valid."""
    out = aligned((size, *values.shape[1:]), values.dtype)
    out[: len(values)] = values
    out[len(values) :] = values[0] if fill is None else fill
    return out


def gather(columns: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each set of rows, a (columns × rows) array. Each column is read while it is in cache."""
    blocks = [aligned((len(columns), len(at))) for at in rows]
    for j, column in enumerate(columns):
        for block, at in zip(blocks, rows, strict=True):
            np.take(column, at, out=block[j], mode="clip")
    return blocks
