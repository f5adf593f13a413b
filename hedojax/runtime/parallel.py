"""Run independent pieces of work at once, on the machine's cores or on several devices."""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax

from hedojax.generics import Item, Result


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def concurrently(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    devices: Sequence[jax.Device] = (),
    most: int = 8,
) -> Iterator[Result]:
    """``map``, in order and in double precision, with at most ``most`` items under way.

    JAX and NumPy release the interpreter while they compute, so threads are enough. Items take
    ``devices`` in turn.
    """
    devices = devices or [jax.default_device.value]
    run = functools.partial(_on_device, function)
    workers = min(max(cores(), len(devices)), most)
    if workers < 2 or len(items) < 2:
        yield from map(run, itertools.cycle(devices), items)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    with ThreadPoolExecutor(workers) as pool:
        try:
            for item, device in zip(items, itertools.cycle(devices)):
                pending.append(pool.submit(contextvars.copy_context().run, run, device, item))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def meanwhile(function: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Run ``function``, in double precision, alongside the block. It is done when that ends."""
    device = jax.default_device.value
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(contextvars.copy_context().run, _on_device, function, device)


def _on_device(function: Callable[..., Result], device: jax.Device, *args: object) -> Result:
    """Call ``function`` in double precision. A new thread inherits none of JAX's settings."""
    with jax.enable_x64(True), jax.default_device(device):
        return function(*args)
