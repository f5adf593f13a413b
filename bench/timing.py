"""Time a call cold and warm, and print comparisons."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Timing:
    """Seconds for the first call in the process, and the median of later ones."""

    name: str
    cold: float
    warm: float
    result: Any


def measure(name: str, work: Callable[[], Any], repeats: int = 5, times: float = 1.0) -> Timing:
    """``times`` scales up a peer that was run on a part of the work."""
    seconds, result = [], None
    for _ in range(1 + repeats):
        del result  # or two results would be alive at once
        start = time.perf_counter()
        result = work()
        seconds.append((time.perf_counter() - start) * times)
    timing = Timing(name, seconds[0], statistics.median(seconds[1:]), result)
    print(f"  {name:<58} cold {timing.cold:9.3f} s   warm {timing.warm:9.3f} s", flush=True)
    return timing


def seconds_in_a_process(*arguments: str, **environment: str) -> tuple[float, str]:
    """Wall time of a fresh Python process, and what it printed."""
    start, command = time.perf_counter(), [sys.executable, *arguments]
    done = subprocess.run(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return time.perf_counter() - start, done.stdout


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def verdict(text: str, met: bool) -> None:
    print(f"  -> {text}: {'met' if met else 'MISSED'}", flush=True)


def faster(ours: Timing, peer: Timing, target: float) -> None:
    warm, cold = peer.warm / ours.warm, peer.cold / ours.cold
    verdict(f"{warm:,.1f}x as fast warm ({cold:,.1f}x cold); target {target:g}x", warm >= target)


def at_most(ours: Timing, peer: Timing, target: float) -> None:
    warm, cold = ours.warm / peer.warm, ours.cold / peer.cold
    verdict(f"{warm:,.2f}x the time warm ({cold:,.2f}x cold); limit {target:g}x", warm <= target)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    import resource  # Windows has none, and the tests import this module

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
