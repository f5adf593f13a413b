"""What fixest, R and Stata call things: the names that we take, and what to write for the rest."""

import re

from hedojax.errors import FormulaError

SYNONYMS = {"ln": "log", "factor": "C"}

_LAGS = "Make the lag, lead or difference a column first."
_SEVERAL = "Fit one model at a time; hedojax.sensitivity runs several."
_INSTEAD = {
    **dict.fromkeys(["l", "L", "f", "F", "d", "D", "lag", "lead", "diff"], _LAGS),
    **dict.fromkeys(["sw", "sw0", "csw", "csw0", "mvsw"], _SEVERAL),
    "relevel": "Write i(x, ref=level).",
    "ns": "cr(x, df=4) is a natural cubic spline.",
    "s": "Write smooth(amenity) for a kernel fit of the amenity, or cr(x, df=4) for a spline.",
    "cut": "Make the bins a column first, with pd.cut or hedojax.prepare.rings.",
    "seq": "Write the numbers as a list, such as [-1, -4].",
    "bin": "Make the bins a column first, with pd.cut.",
    "interaction": "Write C(a):C(b), or a^b among the fixed effects.",
    "ifelse": "Write where(condition, a, b).",
    "asinh": "Write np.arcsinh(x).",
    "offset": "For a price per unit of size, write log(price / size) on the left.",
    "sunab": "Build the cohorts' event-time columns first.",
    "boxcox": "boxcox() is for the price, on the left. On the right, write a power: I(x**0.5).",
    "smooth": "smooth() is for the amenity, as a term of its own in the price formula.",
}


def unknown_function(text: str, name: str, known: list[str]) -> FormulaError:
    """The error for a call to ``name``. Only a slip gets a hint: a near name is another model."""
    if name in _INSTEAD:
        return FormulaError(f"In {text}, {name}() is not supported. {_INSTEAD[name]}")
    same_letters = [one for one in known if sorted(one.lower()) == sorted(name.lower())]
    hint = f" Did you mean {same_letters[0]!r}?" if same_letters else ""
    return FormulaError(
        f"{text} calls {name}(), which is unknown here.{hint} Use {', '.join(known)} or "
        f"np.<function>, or pass your own as context={{{name!r}: {name}}}."
    )


def refuse_statas_operator(name: str) -> None:
    """For a name that is no column, such as ``i.year``."""
    found = re.fullmatch(r"(i|c|ib\w+|[lLfFdD]\d*)\.(.+)", name)
    if not found:
        return
    operator, column = found.groups()
    fix = {"i": f"Write i({column}).", "c": f"Write {column}."}.get(operator, _LAGS)
    if operator.startswith("ib"):
        fix = f"Write i({column}, ref=level)."
    raise FormulaError(f"Stata's {name} is not supported. {fix}")
