"""Say what is wrong with a call's arguments, in place of Python's bare TypeError."""

import functools
import inspect
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import get_args

from hedojax.errors import CallError, HedojaxError, did_you_mean
from hedojax.generics import P, Result

# What fixest, pyfixest and Stata call our arguments.
_OURS = {
    "fml": "formula",
    "split": "market",
    "by": "market",
    "se": "vcov",
    "vce": "vcov",
    "robust": "vcov",
    "df": "data",
}
_IN_FORMULA = {
    **dict.fromkeys(["absorb", "fixef", "fe"], "Fixed effects follow '|' in the formula."),
    **dict.fromkeys(["instruments", "iv"], "Write '... | crime ~ instrument' in the formula."),
    "subset": "Select the rows first.",
}
_KINDS = {
    str: "text, such as a column's name",
    bool: "True or False",
    int: "a whole number",
    float: "a number",
}


def explains_calls(function: Callable[P, Result]) -> Callable[P, Result]:
    """If a call fails with one of Python's own errors, name the argument that caused it."""
    signature = inspect.signature(function)
    parameters = signature.parameters.values()
    flags = {one.name for one in parameters if one.annotation in (bool, bool | None)}

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Result:
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            message = _misnamed(signature, args, kwargs) or f"{str(error).capitalize()}."
            raise CallError(f"{function.__name__}: {message}") from None
        for name in flags.intersection(given):
            if isinstance(given[name], str):  # "no" would count as true
                raise CallError(f"{function.__name__}: {name}= must be True or False, not text.")
        try:
            return function(*args, **kwargs)
        except (TypeError, ValueError) as error:
            if isinstance(error, HedojaxError) or not (cause := _mistyped(signature, given)):
                raise
            raise CallError(f"{function.__name__}: {cause}") from error

    return wrapped


def _mistyped(signature: inspect.Signature, given: Mapping[str, object]) -> str | None:
    """The first argument that is a table where none is taken, or not of its one plain type."""
    for name, value in given.items():
        annotation = signature.parameters[name].annotation
        allowed = set(get_args(annotation) if isinstance(annotation, UnionType) else [annotation])
        plain = allowed - {NoneType}
        got = f"but it is a {type(value).__name__}."
        if value is not None and plain <= set(_KINDS) and not _is_any(value, plain):
            return f"{name}= must be {' or '.join(sorted(map(_KINDS.__getitem__, plain)))}, {got}"
        if hasattr(value, "iloc") and not _takes_tables(str(annotation)):
            return f"{name}= takes no column or table, {got}"
    return None


def _takes_tables(annotation: str) -> bool:
    return "Callable" not in annotation and bool(re.search("Table|Frame|Array|Any", annotation))


def _is_any(value: object, kinds: set[type]) -> bool:
    if isinstance(value, str):
        return str in kinds
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    return is_number and kinds != {str}


def _misnamed(
    signature: inspect.Signature, args: Sequence[object], kwargs: Mapping[str, object]
) -> str | None:
    names = list(signature.parameters)
    for name in kwargs:
        if name not in names:
            hint = (
                f" Use {_OURS[name]}=." if _OURS.get(name) in names else did_you_mean(name, names)
            )
            hint = f" {_IN_FORMULA[name]}" if name in _IN_FORMULA else hint
            return f"{name}= is not supported.{hint} The arguments are {', '.join(names)}."
    by_name = [n for n, one in signature.parameters.items() if one.kind is one.KEYWORD_ONLY]
    if by_name and len(args) > len(names) - len(by_name):
        return f"Give {by_name[0]} and what follows it by name, as in {by_name[0]}=..."
    return None


def as_path(path: object) -> Path:
    """Return the user's name for a file, with any ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise CallError(f"path must be a file's name, not a {type(path).__name__}.")
    return Path(path).expanduser()
