"""Formulas from a stranger's file. Only those that can do nothing but arithmetic are run.

Python repeats texts and lists, and raises whole numbers to any power, however long that takes. So
the check follows kinds: only numbers enter arithmetic, and lists are only options of a few calls.
"""

import ast
import contextlib
import contextvars
import copy
import re
import types
from collections.abc import Iterator, Mapping

import numpy as np

from hedojax.data.formula.rewrite import CONTRASTS
from hedojax.errors import FormulaError
from hedojax.runtime.context import setting

# What each call takes: n is a number, v is any value and o is an option. The last may repeat.
_FUNCTIONS = {name: "n" for name, one in vars(np).items() if isinstance(one, np.ufunc)}
_FUNCTIONS |= {"clip": "n", "round": "n", "interp": "no", "digitize": "no", "isin": "vo"}
_METHODS = {"abs": "n", "clip": "n", "round": "n", "between": "v", "isin": "vo"}
_CODINGS = {
    *CONTRASTS,
    *(f"contr.{one}" for one in ("treatment", "sum", "helmert", "diff", "poly")),
}
_CONSTANTS = {"np.pi", "np.e", "np.inf", "np.nan"}
_NUMBER_TYPES = r"int|float|'(u?int|float|bool)\d*'"
_ANY_TYPES = rf"{_NUMBER_TYPES}|str|'str'|'category'"
_LARGEST = 2**53  # of constants in arithmetic; up to here floats work out whole numbers exactly
_LONGEST = 200  # characters in a text, which every row may get a copy of

_remedy: contextvars.ContextVar[str | None] = contextvars.ContextVar("remedy", default=None)


class _NotPlainError(Exception):
    """Some part of a factor is more than arithmetic."""


def untrusted(remedy: str) -> contextlib.AbstractContextManager[None]:
    """Refuse every factor read within that is not plain. ``remedy`` says how to run it anyway."""
    return setting(_remedy, remedy)


def check_functions_if_untrusted(functions: Mapping[str, object]) -> None:
    """Refuse a file that names one of the user's modules, as it could call anything in there."""
    remedy = _remedy.get()
    for name, function in functions.items():
        if remedy is not None and isinstance(function, types.ModuleType):
            raise FormulaError(
                f"The file's formula reaches into the module {name}, where it could call "
                f"anything, so it has not been run. {remedy}"
            )


def check_if_untrusted(text: str, source: str) -> set[str]:
    """Refuse a stranger's factor that is not plain, given its ``source`` from a `Rewriter`.

    Returns the columns, as the source names them, that must hold numbers for it to stay plain.
    """
    remedy = _remedy.get()
    if remedy is None:
        return set()
    try:
        return set(_columns_in_arithmetic(ast.parse(source, mode="eval").body, "v"))
    except (_NotPlainError, RecursionError):
        raise FormulaError(
            f"The file's formula has {text}, which is more than columns, arithmetic and the usual "
            f"functions. It would run as Python code, so it has not been run. {remedy}"
        ) from None


def _columns_in_arithmetic(node: ast.expr, kind: str) -> Iterator[str]:
    """Yield them, and raise unless the node is a plain expression of that ``kind``."""
    if kind == "n" and _is_column(node):
        yield ast.unparse(node)
    for part, its_kind in _parts(node, kind):
        yield from _columns_in_arithmetic(part, its_kind)


def _parts(node: ast.expr, kind: str) -> list[tuple[ast.expr, str]]:
    """Return what a node is made of, with the kind that each part must have."""
    source = ast.unparse(node)
    if _is_column(node) or source in _CONSTANTS or (kind == "o" and source in _CODINGS):
        return []
    match node:
        case ast.Constant(value=str(text)) if kind != "n" and len(text) <= _LONGEST:
            return []
        case ast.Constant(value=int(whole)) if kind != "n" or abs(whole) <= _LARGEST:
            return []
        case ast.Constant(value=float() | None):
            return []
        case ast.List(elts=items) | ast.Tuple(elts=items) if kind == "o" and not _reads(node):
            return [(item, "o") for item in items]
        case ast.UnaryOp(operand=operand):
            return [(operand, "n")]
        case ast.BinOp(left=left, op=ast.Add(), right=right) if kind != "n" and _reads(node):
            return [(left, "v"), (right, "v")]  # it may join texts
        case ast.BinOp(left=left, right=right) if _is_bounded(node):
            return [(left, "n"), (right, "n")]
        case ast.Compare(left=left, comparators=others) if _reads(node):
            return [(side, "v") for side in (left, *others)]
        case ast.Call():
            return _arguments(node, kind)
    raise _NotPlainError


def _arguments(call: ast.Call, kind: str) -> list[tuple[ast.expr, str]]:
    """Return `_parts` for a call. A method's first argument is the value that it is called on."""
    name = ast.unparse(call.func).removeprefix("np.")
    arguments = list(call.args)
    result = "n" if kind == "n" else "v"
    # These hand on what they are given, and the rest always give numbers.
    signatures = {"where": f"n{result}", "_learn": "oono", **_FUNCTIONS}
    if isinstance(call.func, ast.Attribute) and _reads(call.func):
        name = call.func.attr
        arguments.insert(0, call.func.value)
        signatures = {"fillna": result, **_METHODS}
        types_allowed = _NUMBER_TYPES if kind == "n" else _ANY_TYPES
        if name == "astype" and re.fullmatch(types_allowed, ",".join(map(ast.unparse, call.args))):
            return [(call.func.value, "v"), *((word.value, "n") for word in call.keywords)]
    elif re.fullmatch(r"_f\d+", name):
        signatures = {name: "o"}
    elif name == "I" and _reads(call):
        signatures = {name: result}
    elif kind != "n":
        signatures |= {"C": "vo"} | dict.fromkeys({"_Indicators", *_CODINGS}, "o")
    if name not in signatures or any(not word.arg or word.arg[0] == "_" for word in call.keywords):
        raise _NotPlainError
    kinds = signatures[name]
    parts = [(one, kinds[min(i, len(kinds) - 1)]) for i, one in enumerate(arguments)]
    return parts + [(word.value, kinds[-1]) for word in call.keywords]


def _is_bounded(node: ast.BinOp) -> bool:
    """Whether arithmetic on constants alone stays small. Arrays have a fixed size anyway."""
    trial = copy.deepcopy(node)
    for part in ast.walk(trial):
        if isinstance(part, ast.Name):
            return True
        if isinstance(part, ast.Constant) and isinstance(part.value, int):
            part.value = float(min(part.value, 2 * _LARGEST))
    if not re.fullmatch(r"[-+*/%(). \de]+", source := ast.unparse(trial)):
        return False
    try:
        return abs(eval(source)) <= _LARGEST
    except (ArithmeticError, TypeError):
        return False


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and bool(re.fullmatch(r"_c\d+", node.id))


def _reads(node: ast.expr) -> bool:
    """Whether it uses a column."""
    return any(map(_is_column, ast.walk(node)))
