"""Formulas from a stranger's file. Only those that can do nothing but arithmetic are run."""

import ast
import contextlib
import contextvars
import re

import numpy as np

from hedojax.data.formula.rewrite import CONTRASTS, ELEMENTWISE
from hedojax.errors import FormulaError
from hedojax.runtime.context import setting

_NAMES = {"I", "C", "_learn", "_Indicators", "int", "float", "str", *ELEMENTWISE, *CONTRASTS}
_OF_NUMPY = {"where", "clip", "round", "isin", "interp", "digitize", "pi", "e", "inf", "nan"}
_OF_NUMPY |= {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly"}
_METHODS = {"abs", "astype", "between", "clip", "fillna", "isin", "round"}
_SYNTAX = (ast.Call, ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.Compare, ast.Load)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop)
_LARGEST_POWER = 400  # of one constant to another; Python would work out any, however long it took

_remedy: contextvars.ContextVar[str | None] = contextvars.ContextVar("remedy", default=None)


def untrusted(remedy: str) -> contextlib.AbstractContextManager[None]:
    """Refuse every factor read within that is not plain. ``remedy`` says how to run it anyway."""
    return setting(_remedy, remedy)


def check_if_untrusted(text: str, source: str) -> None:
    """For a factor's ``text``, and its ``source`` as a `Rewriter` left it."""
    remedy = _remedy.get()
    if remedy is not None and not _is_plain(ast.parse(source, mode="eval").body):
        raise FormulaError(
            f"The file's formula has {text}, which is more than columns, arithmetic and the usual "
            f"functions. It would run as Python code, so it has not been run. {remedy}"
        )


def _is_plain(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return node.id in _NAMES or bool(re.fullmatch(r"_[cf]\d+", node.id))
    if isinstance(node, ast.Attribute):
        owner = ast.unparse(node.value)
        if owner in ("np", "contr"):
            return node.attr in (_OF_NUMPY if owner == "np" else _CONTRASTS)
        return node.attr in _METHODS and _is_plain(node.value)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_") and _is_plain(node.value)
    allowed = _is_bounded(node) if isinstance(node, ast.BinOp) else isinstance(node, _SYNTAX)
    parts = ast.iter_child_nodes(node)
    return (allowed or isinstance(node, _OPERATORS)) and all(map(_is_plain, parts))


def _is_bounded(node: ast.BinOp) -> bool:
    """Whether it neither repeats a list or a text, nor makes a whole number without end."""
    sides = (node.left, node.right)
    if any(isinstance(side, ast.List | ast.Tuple) or _is_text(side) for side in sides):
        return False
    if not isinstance(node.op, ast.Pow | ast.LShift) or re.search(r"\b_c\d", ast.unparse(node)):
        return True
    try:
        return abs(float(ast.unparse(node.right))) <= _LARGEST_POWER and _is_number(node.left)
    except ValueError:
        return False


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)


def _is_number(node: ast.expr) -> bool:
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant)
