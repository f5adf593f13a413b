"""Terms that leave out a base period, so that they may give only changes in the gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hedojax.data.formula.basis import probe, responses
from hedojax.data.formula.parse import written_term
from hedojax.errors import Caution, IdentificationWarning, argument, warn
from hedojax.prices.linear.checks import absorbing_set
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification


class Changes(NamedTuple):
    """How many ``periods`` are compared with the base, and what that means for values."""

    periods: int
    text: str


def changes_only(spec: Specification, fits: Sequence[LinearRegression]) -> Changes | None:
    """If fixed effects absorb a continuous amenity, and its terms are zero in some base.

    Only the user knows whether that base had no gradient, which she says with ``effect=``.
    """
    if spec.effect or not (spec.absorbs and spec.moving.has_inputs):
        return None
    for name in _flat_somewhere(spec, fits[0]):
        areas = absorbing_set(spec, 0, spec.amenities.index(name))
        if name in spec.discrete or areas is None:
            continue
        kept = fits[0].kept[len(spec.controls) :]
        columns = [one for one, keep in zip(spec.moving.columns, kept, strict=True) if keep]
        terms = [term for term in spec.design.terms if frozenset(term) in {c.term for c in columns}]
        text = Caution(
            f"These coefficients are only changes in the gradient, since {name} is fixed "
            f"within each {'^'.join(areas)} and the base has a gradient of zero by "
            "construction.",
            f"If {name} truly had no effect at the base, as before a site was announced, pass "
            f"{argument('effect', ' + '.join(map(written_term, terms)))}. If it had, the "
            "gradient's level is unknown, and there is nothing to value: use coarser fixed "
            "effects.",
        )
        warn(text, IdentificationWarning)
        own = set(spec.design.uses([name]))
        crossed = {str([part for part in one.parts if part.factor not in own]) for one in columns}
        return Changes(len(crossed), text)
    return None


def warn_of_base(spec: Specification, fits: Sequence[LinearRegression]) -> list[str]:
    """An event study's base has no gradient. That is its design, but it is no market's price."""
    indicators = any(text.startswith("i(") for text in spec.moving.factors)
    omitted = fits[0].omitted[len(spec.controls) :].any()
    if spec.effect or spec.moving.rings or not (indicators or omitted):
        return []
    names = _flat_somewhere(spec, fits[0])
    if not names:
        return []
    note = Caution(
        f"The gradient in {names[0]} is zero at the omitted base, by construction.",
        "Value it only for houses at other levels, where it is the difference from the base "
        f"if fixed effects absorb {names[0]} itself.",
    )
    if names[0] not in spec.discrete:  # a second stage would take that zero for a price
        warn(note, IdentificationWarning)
    return [note]


def _flat_somewhere(spec: Specification, fit: LinearRegression) -> list[str]:
    """The amenities in which some sales have no gradient, whatever the coefficients."""
    sales = fit.sales
    at = probe(len(fit.rows))
    moves = responses(sales.basis, np.asarray(sales.z)[:, at], np.asarray(sales.inputs)[:, at])
    flat = ~moves[..., fit.kept[len(spec.controls) :]].any(axis=2)
    return [
        name for name, rows in zip(spec.amenities, np.transpose(flat), strict=True) if rows.any()
    ]
