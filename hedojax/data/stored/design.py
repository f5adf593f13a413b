"""What a formula's terms learned from a table, as a record, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from hedojax.core.arrays import Array
from hedojax.data.formula.basis import Piecewise
from hedojax.data.formula.design import Column, Design, Part
from hedojax.data.formula.expression import Expression, Learned
from hedojax.data.formula.plain import check_functions_if_untrusted
from hedojax.data.names import FROM_FILE
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.data.stored.archive import Record
from hedojax.data.stored.disclosure import widened
from hedojax.data.stored.tables import labels_from, labels_record
from hedojax.errors import OptionError
from hedojax.runtime.compiling import compiled

_ROWS = 128  # more than the longest list that a formula may hold


@dataclass(kw_only=True)
class _Tabulated(Learned):
    """A learned transform as polynomials, which do not depend on formulaic's version."""

    suffixes: list[str]
    polynomials: Piecewise
    breaks: np.ndarray | None

    @property
    def knots(self) -> np.ndarray | None:
        return self.breaks

    def __call__(self, values: np.ndarray) -> dict[str, np.ndarray]:
        padded = _mapped(self.polynomials, pad(values, padded_size(len(values))))
        columns = np.asarray(padded)[: len(values)].reshape(len(values), -1)
        return dict(zip(self.suffixes, columns.T, strict=True))


def design_record(design: Design) -> Record:
    """The factors as the user wrote them, with their levels and transforms, and the columns."""
    return {
        "intercept": design.intercept,
        "terms": [list(term) for term in design.terms],
        "factors": [_factor_record(design, factor) for factor in design.factors.values()],
        "columns": [
            {
                "name": column.name,
                "parts": [[part.factor, part.pick, part.origin] for part in column.parts],
                "term": sorted(column.term),
                "base": column.base,
            }
            for column in design.columns
        ],
    }


def design_from(record: Record, context: Mapping[str, object]) -> Design:
    """The reverse of `design_record`. ``context`` has any functions of the user's own."""
    factors = record["factors"]
    if missing := [name for one in factors for name in one["functions"] if name not in context]:
        raise OptionError(
            f"The formula calls your own {missing[0]}, and a saved fit holds no code. Pass it, as "
            f"in hedojax.load(path, context={{{missing[0]!r}: {missing[0]}}}). Unless you trust "
            "the file, each function must be named in that way."
        )
    names = {name: context[name] for one in factors for name in one["functions"]}
    check_functions_if_untrusted(names)
    names |= {name: value for one in factors for name, value in one["constants"]}
    sample = stand_in([name for one in factors for name in one["columns"]])
    design = Design(list(map(tuple, record["terms"])), record["intercept"], sample, names)
    for one in factors:
        text = one["text"]
        if one["levels"] is None:
            design.suffixes[text] = one["suffixes"]
        else:
            design.levels[text] = labels_from(one["levels"])
        for learned in one["learned"]:
            design.factors[text].learned[learned["slot"], learned["market"]] = _tabulated(learned)
    for one in record["columns"]:
        parts = tuple(
            Part(text, pick if isinstance(pick, str) else np.asarray(pick, float), *origin)
            for text, pick, *origin in one["parts"]
        )
        design.columns.append(Column(one["name"], parts, frozenset(one["term"]), one["base"]))
    return design


def stand_in(columns: Sequence[str]) -> Sample:
    """A table with these columns, against which a formula can be read without being run."""
    frame = pd.DataFrame(dict.fromkeys(columns, np.zeros(_ROWS)))
    frame.attrs[FROM_FILE] = True  # the formula may spell a name as the user's file allowed
    sample = Sample(frame, "saved fit")
    sample.all_spelled(columns)
    return sample


def _factor_record(design: Design, factor: Expression) -> Record:
    levels = design.levels.get(factor.text)
    return {
        "text": factor.text,
        "columns": list(factor.columns),
        "constants": list(factor.constants.items()),
        "functions": factor.function_names,
        "levels": None if levels is None else labels_record(levels),
        "suffixes": design.suffixes.get(factor.text),
        "learned": [
            {"slot": slot, "market": market, **_learned_record(learned)}
            for (slot, market), learned in factor.learned.items()
        ],
    }


def _learned_record(learned: Learned) -> Record:
    if learned.knots is None:  # a polynomial is the same on any span
        learned = replace(learned, span=tuple(widened(np.array(learned.span))))
    polynomials = Piecewise.copy_of(learned)
    return {
        "name": learned.name,
        "span": list(learned.span),
        "knots": learned.knots,
        "suffixes": list(learned(np.array(learned.span))),
        "edges": polynomials.edges,
        "polynomials": polynomials.coef,
    }


def _tabulated(record: Record) -> _Tabulated:
    low, high = record["span"]
    return _Tabulated(
        record["name"],
        ((), {}),
        (low, high),
        suffixes=record["suffixes"],
        polynomials=Piecewise(record["edges"], record["polynomials"]),
        breaks=record["knots"],
    )


@compiled
def _mapped(polynomials: Piecewise, values: Array) -> Array:
    return jax.vmap(polynomials)(values)
