"""The forms in which R stores 1:n, as.character(numbers) and other packages' vectors."""

from dataclasses import replace

import numpy as np

from hedojax.data.files import limits
from hedojax.data.files.r_objects import Kind, RObject
from hedojax.errors import DataError

_VECTORS = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.TEXT)


def expanded(found: RObject, depth: int = 2) -> RObject:
    """Return it with plain vectors for its compact columns, and for its and their attributes."""
    if found.kind == Kind.COMPACT:
        plain = _from_compact(found)
        found = replace(plain, attributes=plain.attributes | found.attributes)
    if not depth:
        return found
    items = [expanded(one, depth - 1) for one in found.items]
    attributes = {name: expanded(one, 0) for name, one in found.attributes.items()}
    return replace(found, items=items, attributes=attributes)


def _from_compact(found: RObject) -> RObject:
    about, state = found.items
    form = (about.items[0].words[0][1] or b"").decode()
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = state.numbers
        limits.check_size(int(count), 0)  # a few bytes can stand for any number of rows
        numbers = first + step * np.arange(count)
        if form == "compact_intseq":
            return RObject(Kind.INTEGER, numbers.astype(np.int32))
        return RObject(Kind.DOUBLE, numbers)
    if form == "deferred_string":
        inner = expanded(state.items[0], 0)
        scipen = state.tail.numbers.sum() if state.tail else 0
        penalty = np.inf if inner.kind == Kind.INTEGER else scipen
        return RObject(Kind.TEXT, words=[(0, _written(x, penalty)) for x in inner.as_numbers()])
    if form.startswith("wrap_"):
        return replace(expanded(state.items[0], 0), attributes={})
    if form.startswith("arrow::") and state.kind in _VECTORS:
        return state
    raise DataError(f"It has a column stored as {form}, which only R can read. Save it as CSV.")


def _written(number: float, penalty: float) -> bytes | None:
    """Return it as R writes it: as 1e+05 where that is shorter by more than R's ``penalty``.

    A fraction has 15 digits. A whole number keeps all of its own, as it may be an identifier.
    """
    if np.isnan(number):
        return None
    digits = None if number % 1 == 0 else 15
    plain = np.format_float_positional(number, digits, fractional=False, trim="-")
    scientific = np.format_float_scientific(number, digits and digits - 1, trim="-")
    return (plain if len(plain) <= len(scientific) + penalty else scientific).encode()
