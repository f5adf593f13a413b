"""Rewrite one factor of a formula as Python that names nothing of the user's."""

import ast
import numbers
import re
import types
from collections.abc import Mapping

import numpy as np

from hedojax.data.calendar import PARTS, DatePart
from hedojax.data.formula.context import OwnFunction
from hedojax.data.formula.limits import too_deep
from hedojax.data.formula.spellings import SYNONYMS, refuse_statas_operator, unknown_function
from hedojax.data.sample import Sample
from hedojax.errors import FormulaError

# Transforms that learn something from the data (knots, means), which new rows must reuse.
LEARNED = ("poly", "bs", "cr", "cs", "center", "scale", "standardize")
ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum", "where")
CONTRASTS = ("contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")

_BARE = ("np", "contr", "int", "float", "str", "Sum", "Helmert", "Diff")  # names, if not columns
_LONGEST_LIST = 100  # of knots, say; anything longer is a column that lies outside the table


class Rewriter(ast.NodeTransformer):
    """Columns become ``_c0, _c1, …`` and the caller's functions ``_f0, _f1, …``.

    Attributes:
        source: the rewritten factor. Learned transforms are numbered calls of ``_learn``.
        columns, functions: what those names stand for.
        constants, function_names: what it takes from the caller's context.
    """

    def __init__(self, text: str, sample: Sample, context: Mapping[str, object]) -> None:
        self.columns: list[str] = []
        self.functions: list[OwnFunction] = []
        self.constants: dict[str, object] = {}
        self.function_names: list[str] = []
        self._text = text
        self._sample = sample
        self._context = context
        self._slots = 0
        source = re.sub(r"`([^`]+)`", lambda found: f"Q({found[1]!r})", text)
        try:
            self._whole = ast.parse(source, mode="eval").body
            self.source = ast.unparse(self.visit(self._whole))
        except RecursionError:
            raise too_deep(text) from None
        except SyntaxError as error:
            raise FormulaError(f"Cannot read {text}: {error.msg}.") from None

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._sample:
            return self._column(node.id)
        if node.id in _BARE:
            return node
        return self._constant(node.id) if node.id in self._context else self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = _written(node)  # R's column names, such as lot.size, and date.dt.year
        if dotted in self._sample:
            return self._column(dotted)
        if isinstance(node.value, ast.Name) and node.value.id not in self._sample:
            refuse_statas_operator(dotted)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise FormulaError(f"In {self._text}, '^' is not a power. Write '**'.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        own = self._own_function(name)
        if own is None and DatePart.named(_written(node)):
            return self._column(_written(node))
        if own is None and name == "c" and not node.keywords:  # R's vector
            return self.visit(ast.List(node.args, ast.Load()))
        if own is None and name == "i":
            return self._indicators(node)
        if own is None and not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        name = SYNONYMS.get(name, name)
        if own is not None:
            self.functions.append(own)
            self.function_names.append(ast.unparse(node.func).split(".")[0])
            name = f"_f{len(self.functions) - 1}"
        elif name in LEARNED:
            node.args[:0] = [ast.Constant(self._slots), ast.Constant(name)]
            self._slots += 1
            name = "_learn"
        elif name not in ("I", "C", *ELEMENTWISE, *CONTRASTS):
            known = ["I", "C", "i", *SYNONYMS, *ELEMENTWISE, *LEARNED, *PARTS]
            raise unknown_function(self._text, name, known)
        node.func = ast.Name(name, ast.Load())
        return node

    def _column(self, name: str) -> ast.Name:
        if name not in self._sample:
            refuse_statas_operator(name)
        self._sample.column(name)
        name = self._sample.spelled(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_c{self.columns.index(name)}", ast.Load())

    def _own_function(self, dotted: str) -> OwnFunction | None:
        """The caller's function of this name, which may lie in one of her modules."""
        first, *rest = dotted.split(".")
        found = self._context.get(first)
        if found is np or (rest and not isinstance(found, types.ModuleType)):
            return None
        for name in rest:
            found = getattr(found, name, None)
        return OwnFunction(found) if callable(found) else None

    def _constant(self, name: str) -> ast.expr:
        """A value of the caller's, written out, so that later changes to it are hers alone."""
        values = np.asarray(self._context[name], object)
        short = values.size <= min(_LONGEST_LIST, max(len(self._sample) - 1, 1))
        if not (short and all(isinstance(one, str | numbers.Real) for one in values.flat)):
            raise FormulaError(
                f"In {self._text}, {name} is neither a column of the {self._sample.role} nor a "
                "number, text or short list. If it has a value for each row, put it in the table."
            )
        items = [one.item() if isinstance(one, np.generic) else one for one in values.flat]
        self.constants[name] = items if values.ndim else items[0]
        constants: list[ast.expr] = [ast.Constant(one) for one in items]
        return ast.List(constants, ast.Load()) if values.ndim else constants[0]

    def _indicators(self, node: ast.Call) -> ast.Call:
        """``i(year, near, ref=1999)`` as categories. `parse` has made ``near`` another factor."""
        options = {word.arg: word.value for word in node.keywords}
        if node is not self._whole or not 1 <= len(node.args) <= 3:
            raise FormulaError(
                f"Cannot read {self._text}. Write i(year), i(year, ref=1999) or "
                "i(year, near, ref=1999) as a factor of its own."
            )
        if extra := set(options) - {"ref", "var", "var2"}:
            raise FormulaError(
                f"In {self._text}, {min(map(str, extra))}= is not supported. Give ref= one level "
                "or a list, and make any bins a column first."
            )
        categories, *rest = node.args
        crossed = bool(set(options) - {"ref"})
        is_vector = bool(rest) and ast.unparse(rest[0]).startswith("c(")
        if rest and not (is_vector or isinstance(rest[0], ast.Constant | ast.UnaryOp | ast.List)):
            crossed = True
            del rest[0]
        ref = options.get("ref", rest[0] if rest else ast.Constant(None))
        label = ast.Constant(_written(categories).replace("`", ""))
        arguments = [self.visit(categories)]
        coding = [label, self.visit(ref), ast.Constant(crossed)]
        arguments.append(ast.Call(ast.Name("_Indicators", ast.Load()), coding, []))
        return ast.Call(ast.Name("C", ast.Load()), arguments, [])


def _written(node: ast.expr) -> str:
    """Source, with odd column names back in their backticks."""
    return re.sub(r"\bQ\((['\"])(.*?)\1\)", r"`\2`", ast.unparse(node))
