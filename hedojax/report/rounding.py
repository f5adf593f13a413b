"""Amounts of money, rounded to what their range supports."""

import math
import re
import unicodedata

from hedojax.report.tables import number

_SCALES = {1e12: " trillion", 1e9: " billion", 1e6: " million"}


def rounded(value: float, low: float, high: float) -> str:
    """To two digits of the range's width, with from two to five digits of its own."""
    if not math.isfinite(value) or value == 0:
        return number(float(value))
    return _written(value, _last_digit(value, high - low))


def span(low: float, high: float) -> str:
    """Such as "200 to 2,100"."""
    return f"{rounded(low, low, high)} to {rounded(high, low, high)}"


def money(value: float, low: float, high: float, currency: str | None) -> str:
    """`rounded`, as in "$4.2 million" or "830,000 PLN"."""
    if not math.isfinite(value):
        return number(float(value))
    amount = "0"
    if value:
        last = _last_digit(value, high - low)
        size = abs(round(value, -last))
        scale = next((scale for scale in _SCALES if size >= scale), 1)
        amount = _written(size / scale, last - round(math.log10(scale))) + _SCALES.get(scale, "")
        if low == high:  # it is exact, so zeros after the point say nothing
            amount = re.sub(r"\.0+\b|(\.\d*?[1-9])0+\b", r"\1", amount)
    sign = "-" if value < 0 else ""
    if currency and unicodedata.category(currency[-1]) == "Sc":  # a sign, and not a name
        return f"{sign}{currency}{amount}"
    return f"{sign}{amount} {currency}" if currency else f"{sign}{amount}"


def money_span(ends: tuple[float, float], low: float, high: float, currency: str | None) -> str:
    """Two amounts of `money`, as in "$3.1 to $4.2 million". An end may have no bound."""
    first, second = (money(end, low, high, currency) for end in ends)
    if math.isinf(ends[0]):
        return "unknown" if math.isinf(ends[1]) else f"at most {second}"
    if math.isinf(ends[1]):
        return f"at least {first}"
    first = first.removesuffix(f" {currency}")
    for scale in _SCALES.values():
        first = first.removesuffix(scale) if scale in second else first
    return f"{first} to {second}"


def _last_digit(value: float, width: float) -> int:
    """The power of ten of the last digit that is worth showing."""
    first = math.floor(math.log10(abs(value)))
    if not math.isfinite(width):
        return first - 1
    supported = math.floor(math.log10(width)) - 1 if width > 0 else first - 3
    return max(min(supported, first - 1), first - 4)


def _written(value: float, last: int) -> str:
    if last < -6:
        return f"{value:.2g}"
    return f"{round(value, -last):,.{max(-last, 0)}f}"
