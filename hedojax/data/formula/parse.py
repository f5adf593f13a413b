"""Split a formula into its parts, and refuse spellings that would silently mean something else."""

import ast
import re
from dataclasses import dataclass

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from hedojax.errors import FormulaError

# A term is a product of factors. A factor is Python source, with odd column names in backticks.
Term = tuple[str, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of ``outcomes ~ terms | effects``."""

    outcomes: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: bool
    effects: tuple[tuple[str, ...], ...]  # each set of fixed effects, as the columns it crosses


def parse(formula: str) -> ParsedFormula:
    """Read ``outcome ~ terms | effects``."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x', not {type(formula).__name__}.")
    sides = _split(formula, "~")
    if len(sides) != 2 or not sides[0].strip():
        raise FormulaError(f"{formula!r} needs one '~', with the outcome on its left.")
    right, *effects = _split(sides[1], "|")
    if len(effects) > 1:
        raise FormulaError(f"{formula!r} has more than one '|'. Join fixed effects with '+'.")
    terms, intercept = parse_terms(right)
    outcomes, _ = parse_terms(sides[0])
    if not outcomes or any(len(term) > 1 for term in outcomes):
        raise FormulaError(f"Cannot read the outcome {sides[0].strip()!r}. Name a column.")
    sets = parse_groups(effects[0]) if effects else ()
    return ParsedFormula(tuple(term[0] for term in outcomes), terms, intercept, sets)


def parse_groups(text: str) -> tuple[tuple[str, ...], ...]:
    """Read ``a + b^c`` as groupings of rows, each named by the columns that it crosses."""
    return tuple(dict.fromkeys(map(_grouping, _split(text, "+"))))


def parse_terms(text: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of a right-hand side, and whether it has an intercept."""
    try:
        _refuse_arithmetic(text)
        parsed = Formula(text.strip() or "1")
    except (FormulaicError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise FormulaError(f"Cannot read {text.strip()!r}: {cause}") from None
    terms = []
    intercept = False
    for term in parsed:
        kinds = [factor.eval_method.value for factor in term.factors]
        if str(term) == "1":
            intercept = True
        elif "literal" in kinds:
            raise FormulaError(f"{text.strip()!r} has a bare number. Put arithmetic inside I(...).")
        else:
            factors = zip(term.factors, kinds, strict=True)
            terms.append(tuple(quote(f.expr) if k == "lookup" else f.expr for f, k in factors))
    return tuple(terms), intercept


def quote(column: str) -> str:
    """A column name as a factor."""
    try:
        plain = column.isidentifier() and isinstance(ast.parse(column, mode="eval").body, ast.Name)
    except SyntaxError:  # a keyword
        plain = False
    return column if plain else f"`{column}`"


def _split(text: str, separators: str) -> list[str]:
    """Split where a separator stands outside brackets and quotes."""
    parts = [""]
    depth = 0
    mark = ""  # the quote that is open
    for character in text:
        if mark:
            mark = "" if character == mark else mark
        elif character in "`'\"":
            mark = character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character in separators and depth == 0:
            parts.append("")
            continue
        parts[-1] += character
    return parts


def _grouping(text: str) -> tuple[str, ...]:
    names = []
    for part in _split(text, "^:"):
        found = re.fullmatch(r"(?:C\(\s*(?=.*\)$))?(`[^`]+`|[\w.]+)\s*\)?", part.strip())
        if not found:
            raise FormulaError(
                f"Cannot read {text.strip()!r} as fixed effects or clusters. Name columns, as in "
                "'tract', 'tract + month' or 'tract^month'."
            )
        names.append(found[1].strip("`"))
    return tuple(names)


def _refuse_arithmetic(text: str) -> None:
    """In a formula, x**2, x^2, x*x and x:x all collapse to x, and x/y is not a ratio."""
    tokens = [token.token for token in tokenize(text)]
    for i in range(1, len(tokens) - 1):
        left, operator, right = tokens[i - 1 : i + 2]
        if operator in ("**", "^"):
            opened = max((j for j in range(i) if tokens[j] == "("), default=i)
            if left == ")" and "+" in tokens[opened:i]:
                continue  # (a + b)**2 asks for interactions
            left = "".join(tokens[opened + 1 : i - 1]) if left == ")" else left
            raise FormulaError(
                f"In a formula, {left}{operator}{right} is not a power: it would mean just {left}. "
                f"Write I({left}**{right})."
            )
        if operator == "/" and not left.startswith("C("):
            raise FormulaError(f"In a formula, '/' is not division. Write I({left}/{right}).")
    for term in _split(text, "+-"):
        factors = [factor.strip() for factor in _split(term, "*:") if factor.strip()]
        if repeated := [factor for factor in factors if factors.count(factor) > 1]:
            raise FormulaError(
                f"In a formula, {repeated[0]} times itself would mean just {repeated[0]}. "
                f"Write I({repeated[0]}**2)."
            )
