"""The ``hedojax`` command. A command's module, and JAX with it, is imported only when it runs.

That module either makes a ``report`` to be delivered, or has a ``run`` of its own.
"""

import importlib
import sys
import warnings
from collections.abc import Sequence

from hedojax.cli import cache
from hedojax.cli.arguments import flags_of, module_of, parser
from hedojax.errors import HedojaxError, flags
from hedojax.runtime.context import setting


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # a legacy console may lack letters in users' names
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    with warnings.catch_warnings(), setting(flags, flags_of(options)):
        said: set[str] = set()
        warnings.showwarning = lambda message, *_, **__: _show_warning(str(message), said)
        try:
            cache.use()
            command = importlib.import_module(module_of(options.command))
            if hasattr(command, "run"):
                return command.run(options)
            from hedojax.cli import job

            return job.deliver(options, command.report(options))
        except BrokenPipeError:
            return 141
        except (HedojaxError, OSError, MemoryError) as error:
            message = str(error) or "out of memory"
            print(f"hedojax: error: {message}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130


def _show_warning(message: str, said: set[str]) -> None:
    if message not in said and not cache.mended(message):
        said.add(message)
        print(f"hedojax: warning: {message}", file=sys.stderr)
