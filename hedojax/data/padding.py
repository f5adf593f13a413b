"""Pad rows and columns to a few sizes, so that similar problems share one compiled program."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import DTypeLike

from hedojax.core.arrays import Array
from hedojax.runtime.compiling import SMALL
from hedojax.runtime.parallel import concurrently

_SMALLEST = 1024
_MOST_PADDING = 2**17  # rows, over all markets
_IN_CACHE = 8192  # rows


def padded_size(n: int, smallest: int = _SMALLEST, finely: bool = False) -> int:
    """A power of two while that is cheap. Beyond 32,768, or ``finely``, eight sizes a doubling."""
    power = max(1 << max(int(n) - 1, 0).bit_length(), smallest)
    step = power if power <= (2**12 if finely else 2**15) else power // 16
    return -(-max(int(n), 1) // step) * step


def padded_count(groups: int) -> int:
    """For groups whose covariance is dense, so that doubling many would cost too much."""
    return min(padded_size(groups, 16), -(-groups // 256) * 256)


def spare_columns(count: int, rows: int, step: int) -> int:
    """How many columns of zeros bring ``count`` to a multiple of ``step``.

    Many ``rows`` get none: there it would cost more to carry the zeros than to compile again.
    """
    if rows > SMALL:
        return 0
    return -count % step if count else step


def shared_sizes(counts: Sequence[int]) -> list[int]:
    """A padded size for each market. Markets share a size unless the padding would cost more."""
    # Many markets are each padded less, so that padding never fills memory.
    smallest = max(min(_SMALLEST, _MOST_PADDING >> len(counts).bit_length()), 8)
    finely = sum(counts) > _MOST_PADDING
    own = np.array([padded_size(n, smallest, finely) for n in counts])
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


def empty_aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def pad(values: Array, size: int, fill: float | None = None) -> np.ndarray:
    """Extend the first axis with ``fill``, or with copies of the first row, which are valid."""
    out = empty_aligned((size, *values.shape[1:]), values.dtype)
    out[: len(values)] = values
    out[len(values) :] = values[0] if fill is None else fill
    return out


def side_by_side(columns: Sequence[np.ndarray], size: int) -> np.ndarray:
    """A (size × columns) array, padded with copies of the first row."""
    out = empty_aligned((size, len(columns)))
    if not columns:
        return out
    n = len(columns[0])
    for start in range(0, n, _IN_CACHE):
        rows = slice(start, min(start + _IN_CACHE, n))
        for j, column in enumerate(columns):
            out[rows, j] = column[rows]
    out[n:] = out[0]
    return out


def gather(
    sets: Sequence[Sequence[np.ndarray]], rows: Sequence[np.ndarray], sizes: Sequence[int]
) -> list[list[np.ndarray]]:
    """For each market's ``rows``, a (columns × size) array from each set of columns.

    Columns are read once, in order, and dealt out: picking each market's rows would miss the cache.
    """
    columns = [column for each in sets for column in each]
    ends = np.cumsum([len(each) for each in sets])[:-1]
    blocks = {}
    for size in set(sizes):
        markets = [m for m, own in enumerate(sizes) if own == size]
        out = empty_aligned((len(markets), len(columns), size))
        _deal(columns, [rows[m] for m in markets], out)
        for m, block in zip(markets, out, strict=True):
            block[:, len(rows[m]) :] = block[:, :1]
            blocks[m] = np.split(block, ends)
    return [blocks[m] for m in range(len(rows))]


def _deal(columns: Sequence[np.ndarray], rows: list[np.ndarray], out: np.ndarray) -> None:
    """Fill ``out`` (markets × columns × size). Each market's ``rows`` are in ascending order."""
    n = len(columns[0])
    used: np.ndarray | slice = slice(None)
    target: np.ndarray | slice = slice(n)
    if len(rows[0]) < n:
        places = np.full(n, -1)
        for i, own in enumerate(rows):
            places[own] = np.arange(len(own)) + i * out[0].size
        used = slice(None) if places.min() >= 0 else np.flatnonzero(places >= 0)
        target = places[used]

    def deal(j: int) -> None:
        out.reshape(-1)[j * out.shape[2] :][target] = columns[j][used]

    list(concurrently(deal, range(len(columns)), most=8 if sum(map(len, rows)) > 2**17 else 1))


def on_device(values: Array) -> jax.Array:
    """NumPy rows, padded with zeros and put on the device. A JAX array is so already."""
    if isinstance(values, jax.Array):
        return values
    return jax.device_put(pad(values, padded_size(len(values)), 0))
