"""The caller's own functions and constants, for use in a formula."""

import inspect
import re
import types
from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hedojax.errors import OptionError

# What a user passes as ``context``: names and their values, or how many frames above her call.
ContextOption: TypeAlias = Mapping[str, object] | int | None


def read_context(context: ContextOption) -> Mapping[str, object]:
    """The names that a formula may use besides the table's columns."""
    if context is None or isinstance(context, Mapping):
        return context or {}
    if isinstance(context, bool) or not isinstance(context, int) or context < 0:
        raise OptionError(
            f"context={context!r} must be a dict such as {{'ihs': ihs}}, or 0 for every name that "
            "the calling code can see."
        )
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("hedojax.", "contextlib")):
        frame = frame.f_back
    for _ in range(context):
        frame = frame and frame.f_back
    if frame is None:
        raise OptionError(f"context={context} reaches above the outermost call. Use 0.")
    return {**frame.f_globals, **frame.f_locals}


def mentioned(context: ContextOption, formula: str | None) -> ContextOption:
    """The argument for a record of the call, without names that the formula does not use."""
    if not isinstance(context, Mapping):
        return context
    words = set(re.findall(r"\w+", formula or ""))
    return {name: value for name, value in context.items() if name in words}


class OwnFunction:
    """A user's function, for whole columns and for JAX.

    Each is distinct, so compiled code is never reused after a value that it reads has changed.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __call__(self, *args: object, **kwargs: object) -> object:
        try:
            return self._function(*args, **kwargs)
        except TypeError:  # jax.numpy refuses a Series
            arrays = [arg.to_numpy() if isinstance(arg, pd.Series) else arg for arg in args]
            return self._function(*arrays, **kwargs)

    def for_jax(self) -> Callable[..., object]:
        """The function with ``jax.numpy`` where it names NumPy, so that it has a derivative."""
        function = self._function
        if not isinstance(function, types.FunctionType):
            return cast(Callable[..., object], _in_jax(function))
        names = {name: _in_jax(value) for name, value in function.__globals__.items()}
        closure = tuple(
            types.CellType(_in_jax(cell.cell_contents)) for cell in function.__closure__ or ()
        )
        copy = types.FunctionType(function.__code__, names, None, function.__defaults__, closure)
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy


def _in_jax(value: object) -> object:
    if isinstance(value, np.ufunc):
        return getattr(jnp, value.__name__, value)
    return jnp if value is np else value
