"""What the user asked for, and which rows it can use."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.data.formula.design import Design
from hedojax.data.formula.parse import ParsedFormula
from hedojax.data.sample import Sample
from hedojax.dataset.source import Source
from hedojax.errors import FormulaError, OptionError
from hedojax.inference.dependence import Vcov
from hedojax.prices.linear.outcome import Outcome
from hedojax.runtime.placement import Placement

# Columns added to what is read: a row's position in its market, its P′ and P″, the rest of
# its log price, and its market's number.
ROW = "_row"
GRADIENT = "_gradient"
CURVATURE = "_curvature"
REST = "_rest"
MARKET = "_market"


@dataclass(frozen=True)
class Request:
    """The arguments of `fit_dataset`.

    Attributes:
        counted: whether the weights are frequencies.
        columns: of the buyers, that the method reads besides the formula's.
    """

    prices: ParsedFormula
    mwtp: ParsedFormula
    amenity: str
    market: str
    annualize: float
    at: str
    placement: Placement
    weights: str | None
    counted: bool
    vcov: Vcov
    columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str | None):
            raise OptionError("fit_dataset takes weights= as the name of a column in the files.")
        if self.vcov.kind not in ("hetero", "cluster"):
            raise OptionError(
                f"fit_dataset has robust and clustered errors, but not {self.vcov} ones. Use "
                "cluster= with areas, or fit_mwtp on the buyers in memory."
            )
        for formula in (self.prices, self.mwtp):
            formula.refuse_extras("by fit_dataset", "Use fit_prices, on the sales in memory.")
        left = self.prices.outcomes[0]
        if re.search(r"boxcox\(|/\s*[^\d\s.]", re.sub("`.*?`", "x", left)):
            raise FormulaError(f"{left} is not supported by fit_dataset. Use price or log(price).")

    @property
    def design_columns(self) -> list[str]:
        """Those that say how rows were sampled: any weights, and any clusters."""
        return [*filter(None, [self.weights]), *self.vcov.columns]

    @property
    def buyers_columns(self) -> list[str]:
        """Those, and the method's own."""
        return [*self.design_columns, *self.columns]

    def weights_of(self, table: pd.DataFrame) -> np.ndarray:
        """For each row of a table of usable ones."""
        if self.weights is None or not len(table):
            return np.ones(len(table))
        return Sample(table, "rows").values(self.weights)

    def by_copy(self, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Scores whose squares count each of a frequency-weighted row's copies apart."""
        return scores * weights**-0.5 if self.counted else scores

    def groupings(self, formula: ParsedFormula, source: Source) -> list[tuple[str, ...]]:
        """Everything whose levels must be coded alike in every process."""
        found = list(formula.effects)
        for factor in {factor for term in formula.terms for factor in term}:
            # The second argument of i() is a factor of its own.
            names = tuple(source.named_in(re.sub(r"^(i\(.*?),.*", r"\1", factor)))
            if re.match(r"(C|i|factor)\(", factor) or any(map(source.is_text, names)):
                found.append(names)
        return found

    def drop_unusable(self, formula: ParsedFormula, sample: Sample) -> None:
        """Drop the rows that lack something which ``formula`` needs."""
        design = Design(formula.terms, True, sample)
        for text, factor in design.factors.items():
            if "_learn(" in factor.source:
                raise FormulaError(
                    f"{text} learns from the whole sample, which no process holds. Write its "
                    "terms out, as in I(crime**2)."
                )
        sample.weights(self.weights, self.counted)
        sample.numeric(self.amenity)
        for names in formula.effects:
            sample.groups(names)
        design.learn(sample, np.zeros(len(sample), np.int32))
        if formula is self.prices:
            Outcome(formula, sample).values(sample)
