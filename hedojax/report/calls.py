"""A call as the user would type it, for the record of how a result was made."""

import inspect
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import numpy as np


class Name(str):
    """A variable's name, which stands in a call for a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def written_call(
    function: Callable[..., object], first: Sequence[str], options: Mapping[str, object]
) -> str:
    """``first`` is source for the positional arguments. Options at their defaults are left out."""
    parameters = inspect.signature(function).parameters
    written = {name: _source(value) for name, value in options.items()}
    given = [
        f"{name}={source}"
        for name, source in written.items()
        if source != repr(parameters[name].default)
    ]
    return f"hj.{function.__name__}({', '.join([*first, *given])})"


def _source(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source(item)}" for key, item in value.items()) + "}"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, eqx.Module):
        return f"<{type(value).__name__}>"
    if hasattr(value, "shape") or (isinstance(value, list | tuple) and len(value) > 20):
        return "<a number for each row>"
    if isinstance(value, list):
        return f"[{', '.join(map(_source, value))}]"
    return f"<{getattr(value, '__name__', 'function')}>" if callable(value) else repr(value)
