"""The flexible form of a formula that has been fitted, with effects for location if it has any."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedojax.data.formula.parse import ParsedFormula, quote
from hedojax.data.sample import Sample
from hedojax.errors import FormulaError, held_warnings
from hedojax.inference.dependence import Vcov
from hedojax.prices.flexible.learning import with_flexible_terms
from hedojax.prices.flexible.neighbourhoods import NEIGHBOURHOOD, Neighbourhoods, Place
from hedojax.prices.linear.estimate import regress
from hedojax.prices.linear.specification import Specification
from hedojax.prices.markets import find_markets
from hedojax.prices.result import PriceFit
from hedojax.runtime.placement import Placement

_FEWEST_CLUSTERS = 10  # neighbourhoods in each market, to cluster on them


def split_flexible(
    formula: ParsedFormula, amenities: tuple[str, ...], spelled: Callable[[str], str]
) -> tuple[ParsedFormula, tuple[str, ...]]:
    """Return the formula with a line in place of each ``flexible()``, and the amenities named."""
    named = set()

    def line(factor: str) -> str:
        if not re.search(r"\bflexible\(", factor):
            return factor
        call = re.fullmatch(r"flexible\(\s*(`[^`]+`|[\w.]+)\s*\)", factor)
        if not call or (name := spelled(call[1].strip("`"))) not in amenities:
            raise FormulaError(
                f"Cannot read {factor}. It takes an amenity's column and nothing else, as in "
                f"flexible({quote(amenities[0])}). For a curve in a control, use bs() or cr()."
            )
        named.add(name)
        return quote(name)

    terms = tuple(dict.fromkeys(tuple(map(line, term)) for term in formula.terms))
    return replace(formula, terms=terms), tuple(name for name in amenities if name in named)


class FlexibleFit(PriceFit):
    """A `PriceFit` with flexible terms. Any doubt about the ``written`` formula holds here too."""

    def __init__(self, written: PriceFit, flexible: tuple[str, ...], place: Place | None) -> None:
        """The amenities in ``flexible`` get the terms, and a ``place`` gives neighbourhoods."""
        if not written.can_be_flexible:
            raise FormulaError(
                "flexible() is not supported with smooth(), model=, before and after, rings "
                "or instruments. For a curve in the amenity, use bs() or poly()."
            )
        spec = written.spec
        sales = written.sales
        dependence = sales.dependence
        weights = sales.sample.branch().weights(sales.weights)
        weights = np.ones(len(sales.sample)) if weights is None else weights
        with held_warnings():  # about the columns and the errors, which the written formula drew
            if place is not None:
                sample = sales.sample.branch()
                found = Neighbourhoods.of(place, sample, spec.rows, dependence.counts)
                spec = _with_neighbourhoods(spec, sample, found, written.at == "smeared")
                sales = replace(sales, sample=sample)
                if (
                    not sales.clustered_by_choice
                    and min(map(len, found.centres)) >= _FEWEST_CLUSTERS
                ):
                    ways = ((NEIGHBOURHOOD,), *dependence.vcov.ways)
                    clustered = Vcov("cluster", ways).read(sample, dependence.counts)
                    # Only the sales: which neighbourhoods a policy reaches is no matter of chance.
                    sales = replace(sales, dependence=clustered, inherent=True)
            spec = with_flexible_terms(spec, flexible, weights, sales.dependence)
            regressions = regress(spec, weights, sales.dependence, Placement())
            settings = (written.market, written.annualize, written.at)
            super().__init__(written.formula, spec, sales, regressions, *settings)
        self.written = written
        if flexible == self.amenities:  # so that every appraisal shares it
            written.forms[place is not None] = self
        self.call = written.call
        self.dropped = written.sales.sample.dropped | self.dropped
        self.overruled = written.overruled
        self.doubts = written.doubts
        self.unfit_for_values = written.unfit_for_values
        self.cautions = written.cautions
        self.summary_notes = [*written.summary_notes, _NAMES]

    @property
    def has_flexible_terms(self) -> bool:
        """Whether any market was large enough for them."""
        spec = self.spec
        most = max(fit.kept[len(spec.controls) :].sum() for fit in self.market_fits)
        return bool(most > len(spec.moving.columns))

    def describe(self) -> str:
        extras = [] if "flexible(" in self.formula else ["in its flexible form"]
        if self.reader.neighbourhoods:
            clustered = self.sales.inherent and NEIGHBOURHOOD in self.sales.dependence.vcov.columns
            extras.append(f"with neighbourhood effects{' and clusters' * clustered}")
        return ", ".join([super().describe(), *extras])


_NAMES = (
    "house is an index of the rest of the house, and control 1 is the control that explains most. "
    "Single coefficients of flexible() mean little: read its gradients or its figure."
)


def _with_neighbourhoods(
    spec: Specification, sample: Sample, found: Neighbourhoods, smeared: bool
) -> Specification:
    """Return the same formula with their effects, and label the ``sample``."""
    found.label(sample, find_markets(sample, spec.split_by, spec.markets).codes)
    located = Specification(
        replace(spec.formula, effects=(*spec.formula.effects, (NEIGHBOURHOOD,))),
        sample,
        spec.amenities,
        market=spec.split_by or spec.pooled_by,
        pooled=bool(spec.pooled_by),
        outcome="log" if spec.outcome.logged else "level",
        padded=True,
        smeared=smeared,
    )
    located.reader = replace(located.reader, neighbourhoods=found)
    return located
