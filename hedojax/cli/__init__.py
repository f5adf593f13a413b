"""The ``hedojax`` command. A command's module, and JAX with it, is imported only when it runs."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from hedojax import __version__
from hedojax.errors import HedojaxError


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return importlib.import_module(f"hedojax.cli.{options.command}").run(options)
        except HedojaxError as error:
            print(f"hedojax: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"hedojax: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hedojax", description="Willingness to pay for large changes in local amenities."
    )
    parser.add_argument("--version", action="version", version=f"hedojax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="fit a simulated city and value a 30%% fall in crime")
    demo.add_argument("--n", type=int, default=200_000, help="number of sales (default 200,000)")
    demo.add_argument("--seed", type=int, default=0)

    replicate = commands.add_parser("replicate", help="redo the papers' Monte Carlo tables")
    replicate.add_argument("--replications", type=int, default=1000, help="of each design")
    replicate.add_argument("--seed", type=int, default=0)
    return parser
