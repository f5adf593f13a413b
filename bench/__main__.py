import argparse
import importlib
import os
import platform
import subprocess
import sys

BENCHMARKS = (
    "waiting",
    "first_fit",
    "whole_appraisal",
    "first_stage",
    "event_study",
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
    "kernel_errors",
    "robinson",
    "repeat_sales",
    "monte_carlo",
    "inference",
    "checks",
    "coverage",
    "designs",
    "appraisal",
    "realistic",
    "moving",
    "network",
    "panel",
    "interpolation",
    "distance",
    "precision",
    "memory",
    "limits",
)
PEERS = ("pyfixest", "fereg", "geopandas", "shapely", "openpyxl", "python_calamine")
DEVICES = {"cpu": "cpu", "gpu": "cuda"}


def run_here(name: str, scale: float) -> None:
    """Run one benchmark, as far as it goes without a peer that is not installed."""
    try:
        importlib.import_module(f"bench.{name}").run(scale)
    except ModuleNotFoundError as error:
        if error.name not in PEERS:
            raise
        print(f"\nThe rest of {name} is skipped: {error.name} is not installed.", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the numbers of rows")
    parser.add_argument("--device", choices=DEVICES, help="by default, JAX's own choice")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    if options.here:
        run_here(options.names[0], options.scale)
        return 0

    if options.device:  # for every process below. The peers stay on the CPU.
        os.environ["JAX_PLATFORMS"] = DEVICES[options.device]
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some start others
    device = (
        "import jax; print('JAX', jax.__version__, 'on', *(d.device_kind for d in jax.devices()))"
    )
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}",
        flush=True,
    )
    found = subprocess.run([sys.executable, "-c", device], stderr=subprocess.PIPE, check=False)
    if found.returncode:
        cause = found.stderr.decode(errors="replace").strip().splitlines()[-1]
        parser.error(
            f"JAX cannot use that device. For a GPU, install the extra cuda or cuda13. {cause}"
        )
    failed = False
    for name in options.names or BENCHMARKS:  # a process each, so that "cold" means cold
        command = [sys.executable, "-m", "bench", name, "--here", "--scale", str(options.scale)]
        failed |= subprocess.run(command, check=False).returncode != 0
    return int(failed)


raise SystemExit(main())
