"""``effect=``: which of the amenity's terms are its effect. The others are then controls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hedojax.data.formula.design import Column, Design, Evaluated, product
from hedojax.data.formula.parse import Term, parse_terms, quote, written_term
from hedojax.data.periods import is_period
from hedojax.data.sample import Sample
from hedojax.errors import (
    Caution,
    FormulaError,
    IdentificationWarning,
    OptionError,
    argument,
    warn_and_note,
)


class NamedEffect(NamedTuple):
    """The terms as the user wrote them, their ``columns`` by name, and the ``periods`` in those."""

    written: tuple[str, ...]
    columns: tuple[str, ...]
    periods: tuple[str, ...]

    @classmethod
    def read(
        cls, effect: str | Sequence[str], design: Design, sample: Sample, amenities: Sequence[str]
    ) -> "NamedEffect":
        """Each entry is some of the formula's terms, or a coefficient's name."""
        written = tuple(effect) if isinstance(effect, list | tuple) else (effect,)
        texts = tuple(text for text in written if isinstance(text, str) and text.strip())
        if not texts or texts != written:
            raise OptionError(
                f"{argument('effect')} must be a term such as 'km:after', or a list of them."
            )
        columns = [one for text in texts for one in _columns_of(text, design, amenities)]
        factors = {part.factor for column in columns for part in column.parts}
        for name in amenities:
            if not factors & set(design.uses([name])):
                raise FormulaError(
                    f"{argument('effect')} has no term in the amenity {name!r}. Add one."
                )
        periods = [text for text in period_factors(design, sample, amenities) if text in factors]
        return cls(texts, tuple(dict.fromkeys(one.name for one in columns)), tuple(periods))

    def is_absent(self, design: Design, evaluated: Evaluated) -> np.ndarray | bool:
        """Mask of the rows whose period makes all of its columns zero."""
        absent: np.ndarray | bool = True
        for column in design.columns:
            if column.name in self.columns:
                timed = [part for part in column.parts if part.factor in self.periods]
                absent = absent & (product(timed, evaluated) == 0 if timed else False)
        return absent


def period_factors(design: Design, sample: Sample, amenities: Sequence[str]) -> list[str]:
    """The factors that multiply an amenity, and are made from a period."""
    own = set(design.uses(amenities))
    partners = (text for term in _terms_in(design, amenities) for text in term if text not in own)
    return [
        text
        for text in dict.fromkeys(partners)
        if any(is_period(sample, name) for name in design.factors[text].columns)
    ]


def warn_of_earlier_gap(design: Design, sample: Sample, amenities: Sequence[str]) -> list[str]:
    """For a formula with no ``effect``, in which an amenity is both alone and times a period."""
    periods = set(period_factors(design, sample, amenities))
    for name in amenities:
        terms = _terms_in(design, [name])
        timed = [written_term(term) for term in terms if periods & set(term)]
        alone = [written_term(term) for term in terms if not periods & set(term)]
        if timed and alone:
            others = [written_term(t) for t in _terms_in(design, amenities) if t not in terms]
            return warn_and_note(
                Caution(
                    f"Values include the term {alone[0]}, which in a before-and-after study is "
                    "the gap that was already there.",
                    "To value only the change, pass "
                    f"{argument('effect', ' + '.join(timed + others))}. If every term is the "
                    f"effect of {name}, as when each period is a market, pass "
                    f"{argument('effect', ' + '.join(alone + timed + others))}.",
                ),
                IdentificationWarning,
            )
    return []


def warn_of_unnamed(effect: NamedEffect, design: Design, amenities: Sequence[str]) -> list[str]:
    """Of a term in the amenity and the same period that the ``effect`` leaves out."""
    named = {column.term for column in design.columns if column.name in effect.columns}
    left = [
        written_term(term)
        for term in _terms_in(design, amenities)
        if set(effect.periods) & set(term) and frozenset(term) not in named
    ]
    if not left:
        return []
    return warn_and_note(
        f"{argument('effect')} leaves out {' and '.join(left)}, so no value counts that part of "
        "the change.",
        IdentificationWarning,
    )


def _terms_in(design: Design, amenities: Sequence[str]) -> list[Term]:
    own = set(design.uses(amenities))
    return [term for term in design.terms if own & set(term)]


def _columns_of(text: str, design: Design, amenities: Sequence[str]) -> list[Column]:
    """Those that use an amenity: ``km*after`` also has ``after`` alone."""
    terms = _terms_in(design, amenities)
    own = [column for column in design.columns if column.term in map(frozenset, terms)]
    if named := [column for column in own if column.name == text.strip()]:
        return named
    # A ring such as I(km < 1) is a column, in backticks, if it is the amenity.
    spelled = {name: quote(name) for name in amenities}
    wanted = {frozenset(spelled.get(one, one) for one in term) for term in parse_terms(text)[0]}
    found = [column for column in own if column.term in wanted]
    if not found or not wanted <= set(map(frozenset, design.terms)):
        raise FormulaError(
            f"{argument('effect', text)} is not among the formula's terms in "
            f"{' and '.join(amenities)}. Choose from "
            f"{', '.join(repr(written_term(term)) for term in terms)}."
        )
    return found
