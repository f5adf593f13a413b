"""Compile quickly for small jobs, and thoroughly for large ones.

On a few thousand sales, XLA takes far longer to optimise a program than to run it. The choice rests
on sizes alone, never on timings, so on a CPU the same call gives the same digits.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator

import jax

from hedojax.core.sums import on_cpu
from hedojax.generics import P, Result
from hedojax.runtime.context import setting

SMALL = 2**16  # rows, over all calls
_MOST_CALLS = 64
_MOST_COLUMNS = 64  # with that many rows

# These compile about five times as fast, and give code that runs about half as fast.
_QUICK: dict[str, int | bool | str] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}

_calls = contextvars.ContextVar("calls", default=1)


def compiled(function: Callable[P, Result], static: tuple[str, ...] = ()) -> Callable[P, Result]:
    """`jax.jit`, for a function whose work is in proportion to its arguments' longest axis.

    ``static`` names its static arguments.
    """
    of_kind = functools.cache(functools.partial(program, function, static=static))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Result:
        return of_kind(is_small((args, kwargs)))(*args, **kwargs)

    return call


def program(
    function: Callable[P, Result], small: bool, static: tuple[str, ...] = ()
) -> Callable[P, Result]:
    """Return `jax.jit` of the function, with the options that suit a ``small`` job or a large."""
    options = _quick_options() if small else None
    return jax.jit(function, static_argnames=static, compiler_options=options)


def compiled_for(*static: str) -> Callable[[Callable[P, Result]], Callable[P, Result]]:
    """`compiled`, as a decorator that names the static arguments."""
    return functools.partial(compiled, static=static)


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Count every call within as that many, as in a loop over markets or draws."""
    with setting(_calls, _calls.get() * max(times, 1)):
        yield


def rows_in_all(rows: int) -> int:
    """Of a call on that many, however often it is `repeated`."""
    return rows * _calls.get()


def is_small(arguments: object) -> bool:
    """Whether a call on this tree of arrays, however often it is `repeated`, is a small job."""
    if _calls.get() > _MOST_CALLS:
        return False
    most = SMALL // _calls.get()
    for leaf in jax.tree.leaves(arguments):
        # Only an outermost program can have options of its own.
        if isinstance(leaf, jax.core.Tracer):
            return False
        shape = getattr(leaf, "shape", ())
        if max(shape, default=0) > most or math.prod(shape) > most * _MOST_COLUMNS:
            return False
    return True


@functools.cache
def _quick_options() -> dict[str, int | bool | str]:
    """Those that this version of XLA has. They are all for a CPU."""
    if not on_cpu():
        return {}
    options = dict(_QUICK)
    while options:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            break
        except jax.errors.JaxRuntimeError as error:
            known = {name: one for name, one in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return options
