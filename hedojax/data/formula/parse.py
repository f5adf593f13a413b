"""Split a formula into its parts, and refuse spellings that would silently mean something else."""

import ast
import math
import re
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from hedojax.data.calendar import DatePart
from hedojax.data.formula.context import ContextOption, read_context
from hedojax.data.formula.limits import MAX_COLUMNS, check_columns, too_deep
from hedojax.errors import FormulaError

# A term is a product of factors. A factor is Python source, with odd column names in backticks.
Term = tuple[str, ...]

# The columns whose combinations form groups of rows.
Grouping = tuple[str, ...]

_IV = "'log(price) ~ sqft | tract | crime ~ instrument'"


class Slope(NamedTuple):
    """A coefficient on ``column`` for each group, as in ``tract[year]``."""

    groups: Grouping
    column: str

    def __str__(self) -> str:
        return f"{'^'.join(self.groups)}[{self.column}]"


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of ``outcomes ~ terms | effects | endogenous ~ instruments``.

    Attributes:
        terms: with the endogenous ones last.
        slopes: their groups are among the ``effects``.
        context: the caller's functions and constants.
    """

    outcomes: tuple[str, ...]
    terms: tuple[Term, ...]
    intercept: bool
    effects: tuple[Grouping, ...]
    slopes: tuple[Slope, ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    context: Mapping[str, object] = field(default_factory=dict)

    def respelled(self, spelled: Callable[[str], str]) -> "ParsedFormula":
        """With the fixed effects' columns spelled as they are elsewhere in the same call."""
        effects = [tuple(map(spelled, names)) for names in self.effects]
        slopes = [
            Slope(tuple(map(spelled, one.groups)), spelled(one.column)) for one in self.slopes
        ]
        return replace(self, effects=tuple(dict.fromkeys(effects)), slopes=tuple(slopes))

    def with_column(self, name: str) -> "ParsedFormula":
        """With any factor that is written as ``name`` read as a column of that name."""

        def renamed(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(tuple(quote(name) if f == name else f for f in term) for term in terms)

        return replace(self, terms=renamed(self.terms), endogenous=renamed(self.endogenous))

    def refuse_extras(self, where: str, advice: str) -> None:
        """For a model that takes neither instruments nor varying slopes."""
        if self.endogenous:
            raise FormulaError(f"Instruments are not supported {where}. {advice}")
        if self.slopes:
            raise FormulaError(
                f"Varying slopes such as {self.slopes[0]} are not supported {where}. Write a term "
                f"for them: C({self.slopes[0].groups[0]}):{self.slopes[0].column}."
            )


def parse(formula: str, context: ContextOption = None) -> ParsedFormula:
    """Read ``outcome ~ terms | effects | endogenous ~ instruments``. The last two are optional."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula is a string such as 'y ~ x', not {type(formula).__name__}. It comes first, "
            "before the data."
        )
    model, *extras = _split(formula, "|")
    sides = _split(model, "~")
    if len(sides) != 2 or not sides[0].strip():
        raise FormulaError(
            f"{formula!r} needs one '~' before any '|', with the outcome on its left. Instruments "
            f"come last: {_IV}."
        )
    instrumented = extras.pop() if extras and len(_split(extras[-1], "~")) > 1 else None
    if len(extras) > 1 or any(len(_split(part, "~")) > 1 for part in extras):
        raise FormulaError(
            f"{formula!r} has a '|' too many, or in the wrong place. Join fixed effects with '+', "
            f"and put any instruments last: {_IV}."
        )
    terms, intercept = parse_terms(sides[1])
    effects, slopes = _effects(extras[0]) if extras else ((), ())
    endogenous, instruments = _instrumented(instrumented, terms) if instrumented else ((), ())
    return ParsedFormula(
        outcomes=_outcomes(sides[0]),
        terms=terms + endogenous,
        intercept=intercept,
        effects=effects,
        slopes=slopes,
        endogenous=endogenous,
        instruments=instruments,
        context=read_context(context),
    )


def parse_groups(text: str, table: Container[str] = ()) -> tuple[Grouping, ...]:
    """Read an argument such as ``a + b^c`` as groupings of rows.

    Outside a formula, a name needs no backticks if it is made of words or the ``table`` has it.
    """

    def is_name(part: str) -> bool:
        return part.strip() in table or bool(re.fullmatch(r"[\w. ]+", part))

    def grouping(way: str) -> Grouping:
        parts = [way] if is_name(way) else _split(way, "^:")
        names = ((part.strip(" `"),) if is_name(part) else _grouping(part) for part in parts)
        return tuple(name for each in names for name in each)

    return tuple(dict.fromkeys(map(grouping, [text] if is_name(text) else _split(text, "+"))))


def parse_terms(text: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of a right-hand side, and whether it has an intercept."""
    text = re.sub(r"\bas\.factor\(", "factor(", text)  # Python cannot read R's name
    if len(_split(text, "#")) > 1:
        raise FormulaError(
            f"Stata's # in {text.strip()!r} is not supported. Write a:b for a#b and a*b for a##b, "
            "with i(year) for i.year, and I(x**2) for c.x#c.x."
        )
    if re.search(r"(^|\+)\s*(\([^()=<>!]+=[^=]|[(\[][^()]+~)", text):  # Stata's and linearmodels'
        raise FormulaError(f"Cannot read {text.strip()!r}. Instruments come last: {_IV}.")
    try:
        _refuse_arithmetic(text)
        fix = "Name the interactions that you need, or write (a + b + c)**2 for all the pairs."
        # The count ignores terms that repeat, so the exact check comes later.
        if (count := _most_terms(text)) > 2 * MAX_COLUMNS:
            check_columns(count, 0, "'*' crosses every subset of its factors", fix)
        parsed = Formula(text.strip() or "1")
    except RecursionError:
        raise too_deep(text) from None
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
            texts = [quote(f.expr) if k == "lookup" else f.expr for f, k in factors]
            terms.append(tuple(part for text in texts for part in _with_partner(text)))
    return tuple(terms), intercept


def _most_terms(text: str) -> float:
    """An upper bound on how many terms a right-hand side expands to."""
    text = text.strip().replace("**", "^")
    if len(parts := _split(text, "+-")) > 1:
        return sum(map(_most_terms, parts))
    if len(parts := _split(text, "*/")) > 1:
        return math.prod(1 + _most_terms(part) for part in parts) - 1
    if len(parts := _split(text, ":")) > 1:
        return math.prod(map(_most_terms, parts))
    if len(parts := _split(text, "^")) == 2 and parts[1].strip().isdigit():
        count = int(min(_most_terms(parts[0]), 10**6))
        return sum(math.comb(count, k) for k in range(1, min(int(parts[1]), 40) + 1))
    return _most_terms(text[1:-1]) if text.startswith("(") and text.endswith(")") else 1.0


def quote(column: str) -> str:
    """A column name as a factor."""
    column = column.strip("`")
    try:
        plain = column.isidentifier() and isinstance(ast.parse(column, mode="eval").body, ast.Name)
    except SyntaxError:  # a keyword
        plain = False
    return column if plain else f"`{column}`"


def written(formula: ParsedFormula) -> str:
    """The reverse of `parse`."""

    def joined(terms: Iterable[Term]) -> str:
        return " + ".join(map(written_term, terms))

    def absorbed(groups: Grouping) -> str:
        names = "^".join(name if DatePart.named(name) else quote(name) for name in groups)
        slopes = [quote(slope.column) for slope in formula.slopes if slope.groups == groups]
        return f"{names}[{', '.join(slopes)}]" if slopes else names

    right = joined(term for term in formula.terms if term not in formula.endogenous) or "1"
    parts = [f"{' + '.join(formula.outcomes)} ~ {right}{'' if formula.intercept else ' - 1'}"]
    if formula.effects:
        parts.append(" + ".join(map(absorbed, formula.effects)))
    if formula.endogenous:
        parts.append(f"{joined(formula.endogenous)} ~ {joined(formula.instruments)}")
    return " | ".join(parts)


def written_term(term: Term) -> str:
    """As in a formula, where ``i(year, near)`` holds its own partner."""
    partners = {partner for text in term for partner in _with_partner(text)[1:]}
    return ":".join(text for text in term if text not in partners)


def _outcomes(text: str) -> tuple[str, ...]:
    if len(_split(text, "-")) > 1:
        raise FormulaError(
            f"In {text.strip()!r}, '-' would remove a term and not subtract it. For a price per "
            "unit of size, write log(price / size)."
        )
    outcomes, _ = parse_terms(re.sub(r"\blambda\s*=", "lam=", text))  # a keyword in Python
    if not outcomes or any(len(term) > 1 for term in outcomes):
        raise FormulaError(f"Cannot read the outcome {text.strip()!r}. Name a column.")
    return tuple(term[0] for term in outcomes)


def _instrumented(
    text: str, exogenous: tuple[Term, ...]
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The endogenous terms and the instruments."""
    sides = [parse_terms(side)[0] for side in _split(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"Cannot read {text.strip()!r}. It needs endogenous terms, one '~' and instruments, as "
            "in 'crime + I(crime**2) ~ wind + I(wind**2)'."
        )
    endogenous, instruments = sides
    clashes = [
        (endogenous, exogenous, "both a control and instrumented. Remove it from the controls"),
        (instruments, exogenous, "both a control and an instrument. Remove it from one"),
        (instruments, endogenous, "its own instrument. Make it a control, or find another"),
    ]
    for terms, others, what in clashes:
        for term in terms:
            if set(term) in map(set, others):
                raise FormulaError(f"{':'.join(term)} is {what}.")
    return endogenous, instruments


def _with_partner(factor: str) -> Term:
    """``i(year, near)`` is the product of its own indicators and ``near``."""
    call = re.fullmatch(r"i\((.*)\)", factor, re.DOTALL)
    for position, argument in enumerate(_split(call[1], ",") if call else ()):
        keyword = re.match(r"\s*(\w+)\s*=(?!=)", argument)
        if (keyword[1] in ("var", "var2")) if keyword else position == 1:
            partner = argument[keyword.end() if keyword else 0 :].strip()
            if re.fullmatch(r"-?[\d.]+|['\"\[].*|c\(.*", partner):  # fixest takes it as the base
                break
            if not re.fullmatch(r"`[^`]+`|[\w.]+(\(.*\))?", partner):
                partner = f"I({partner})"
            return (factor, *parse_terms(partner)[0][0])
    return (factor,)


def _effects(text: str) -> tuple[tuple[Grouping, ...], tuple[Slope, ...]]:
    """The sets of fixed effects, and their varying slopes."""
    effects = []
    slopes = []
    for part in _split(text, "+"):
        found = re.fullmatch(r"(.+?)\[(.*)\]", part.strip())
        groups = _grouping(found[1] if found else part)
        effects.append(groups)
        if not found:
            continue
        if found[2].startswith("["):
            raise FormulaError(
                f"Slopes without intercepts, as in {part.strip()}, are not supported among the "
                f"fixed effects. Write the term C({found[1]}):{found[2].strip('[]')}."
            )
        slopes += [Slope(groups, _column_in(one, part)) for one in _split(found[2], ",")]
    return tuple(dict.fromkeys(effects)), tuple(dict.fromkeys(slopes))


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


def _grouping(text: str) -> Grouping:
    names = []
    for part in _split(text, "^:"):
        categories = re.fullmatch(r"(?:C|i|factor|as\.factor)\((.*)\)", part.strip())
        names.append(_column_in(categories[1] if categories else part, text))
    return tuple(names)


def _column_in(part: str, whole: str) -> str:
    """The column, or part of a date, that a piece of some fixed effects or clusters names."""
    part = part.strip()
    if not (re.fullmatch(r"`[^`]+`|[\w.]+", part) or DatePart.named(part)):
        raise FormulaError(
            f"Cannot read {whole.strip()!r} as fixed effects or clusters. Name columns, as in "
            "'tract', 'tract + month', 'tract^month', 'year(date)' or '`Zip Code`'."
        )
    return part.replace("`", "")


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
