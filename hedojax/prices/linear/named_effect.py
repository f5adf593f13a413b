"""``effect=``: which of the amenity's terms are its effect. The others are then controls."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hedojax.data.formula.design import Column, Design
from hedojax.data.formula.parse import Term, parse_terms, quote, written_term
from hedojax.data.periods import is_period, is_stage, may_be_period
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
    """The terms as the user wrote them, and their ``columns`` by name."""

    written: tuple[str, ...]
    columns: tuple[str, ...]

    @classmethod
    def read(
        cls, effect: str | Sequence[str], design: Design, amenities: Sequence[str]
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
        return cls(texts, tuple(dict.fromkeys(one.name for one in columns)))


def multipliers(design: Design, amenities: Sequence[str]) -> list[str]:
    """Return the factors that multiply an amenity in some term."""
    own = set(design.uses(amenities))
    partners = (text for term in _terms_in(design, amenities) for text in term if text not in own)
    return list(dict.fromkeys(partners))


def period_factors(
    design: Design,
    sample: Sample,
    amenities: Sequence[str],
    test: Callable[[Sample, str], bool] = is_period,
) -> list[str]:
    """Return those `multipliers` that are made from a period, by this ``test`` of a column."""
    return [
        text
        for text in multipliers(design, amenities)
        if any(test(sample, name) for name in design.factors[text].columns)
    ]


def find_old_gap(
    design: Design, sample: Sample, amenities: Sequence[str], discrete: bool, markets: int
) -> Caution | None:
    """Return a finding if, with no ``effect``, an amenity is both alone and times a period.

    In a table with no dates, any 0/1 column could be that period, and beside a ``discrete`` amenity
    so could any few labels. In several ``markets`` with a continuous one, they describe the house.
    """
    cross_sections = markets > 1 and not discrete
    test = is_period if cross_sections else functools.partial(may_be_period, any_labels=discrete)
    periods = set(period_factors(design, sample, amenities, test))
    stages = period_factors(design, sample, amenities, is_stage) if discrete else []
    for name in amenities:
        terms = _terms_in(design, [name])
        timed = [written_term(term) for term in terms if periods & set(term)]
        alone = [written_term(term) for term in terms if not periods & set(term)]
        if alone and any(
            not _is_each_period(design, term, periods) for term in terms if periods & set(term)
        ):
            others = [written_term(t) for t in _terms_in(design, amenities) if t not in terms]
            return Caution(
                f"Values would include the term {alone[0]}, which in a before-and-after study is "
                "the gap that was already there.",
                f"To value only the change, pass {argument('effect', ' + '.join(timed + others))}. "
                f"If every term is the effect of {name}, as when {min(periods)} marks a market or "
                f"a kind of house, pass {argument('effect', ' + '.join(alone + timed + others))}.",
                "old_gap",
            )
        for stage in stages if not alone else []:
            is_factor = stage in design.levels and _is_each_period(design, terms[0], {stage})
            if is_factor or _is_never_zero(design, sample, stage):
                return Caution(
                    f"{timed[0]} also has an effect of {name} before the change, which is the gap "
                    "that was already there, and values would include it.",
                    f"Write {quote(name)}*{stage}, and pass {argument('effect', timed[0])}.",
                    "old_gap",
                )
    return None


def _is_never_zero(design: Design, sample: Sample, factor: str) -> bool:
    """Whether the factor is a plain column of numbers, such as 1 and 2, that has no zero."""
    name = design.factors[factor].columns[0]
    is_plain = factor == quote(name) and factor not in design.levels
    return is_plain and bool(sample.values(name)[sample.keep].all())


def _is_each_period(design: Design, term: Term, periods: set[str]) -> bool:
    """Whether the term has a column for every period, so that none is the others' base."""
    parts = [part for one in design.columns if one.term == frozenset(term) for part in one.parts]
    for text in periods.intersection(term):
        picks = np.array([part.pick for part in parts if part.factor == text])
        if text not in design.levels or not np.any(picks, axis=0).all():
            return False
    return True


def warn_of_unnamed(
    effect: NamedEffect, periods: Sequence[str], design: Design, amenities: Sequence[str]
) -> list[str]:
    """Warn of a term in the amenity and all of those ``periods`` that the ``effect`` leaves out."""
    named = {column.term for column in design.columns if column.name in effect.columns}
    switches = {text for text in periods if all(text in term for term in named)}
    left = [
        written_term(term)
        for term in _terms_in(design, amenities)
        if switches and switches <= set(term) and frozenset(term) not in named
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
