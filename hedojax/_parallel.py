"""Run independent pieces of work at once, on the machine's cores or on several devices."""

import collections
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def concurrently(
    function: Callable[[T], R],
    items: Sequence[T],
    devices: Sequence[Any] | None = None,
    most: int = 8,
) -> Iterator[R]:
    """``map``, in order and in double precision, with at most ``most`` items under way.

    JAX and NumPy release the interpreter while they compute, so threads are enough. Items take
    ``devices`` in turn.
    """
    devices = devices or [jax.config.jax_default_device]

    def run(item: T, device: Any) -> R:
        with jax.enable_x64(True), jax.default_device(device):
            return function(item)

    workers = max(min(max(cores(), len(devices)), most), 1)
    if workers == 1 or len(items) < 2:
        yield from map(run, items, itertools.cycle(devices))
        return
    pending: collections.deque[Future[R]] = collections.deque()
    with ThreadPoolExecutor(workers) as pool:
        try:
            for item, device in zip(items, itertools.cycle(devices)):
                pending.append(pool.submit(run, item, device))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
