import argparse
import importlib
import os
import platform
import subprocess
import sys

BENCHMARKS = (
    "waiting",
    "first_stage",
    "pooled",
    "instruments",
    "connected",
    "second_stage",
    "solve",
    "markets",
    "whole_process",
    "scaling",
    "bandwidth",
    "kernel",
    "robinson",
    "repeat_sales",
    "monte_carlo",
    "inference",
    "checks",
    "coverage",
    "designs",
    "appraisal",
    "moving",
    "network",
    "panel",
    "interpolation",
    "distance",
    "precision",
    "memory",
    "limits",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the numbers of rows")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    if options.here:
        importlib.import_module(f"bench.{options.names[0]}").run(options.scale)
        return 0

    device = (
        "import jax; print('JAX', jax.__version__, 'on', *(d.device_kind for d in jax.devices()))"
    )
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}",
        flush=True,
    )
    subprocess.run([sys.executable, "-c", device], check=True)
    failed = False
    for name in options.names or BENCHMARKS:  # a process each, so that "cold" means cold
        command = [sys.executable, "-m", "bench", name, "--here", "--scale", str(options.scale)]
        failed |= subprocess.run(command, check=False).returncode != 0
    return int(failed)


raise SystemExit(main())
