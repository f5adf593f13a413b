"""The left side of a price formula."""

import re

import numpy as np

from hedojax.data.formula.expression import Expression
from hedojax.data.formula.parse import ParsedFormula
from hedojax.data.sample import Sample
from hedojax.errors import DataWarning, FormulaError, warn

_NUMBER = r"[\d.]+(e[+-]?\d+)?"
_SCALED = rf"(I\()?({_NUMBER} \* )?_c0( [*/] {_NUMBER})?\)?"


class Outcome:
    """A price, perhaps rescaled, or its log. Nothing else can be turned back into money.

    Attributes:
        text: as the user wrote it.
        column: the price's column.
    """

    def __init__(self, formula: ParsedFormula, sample: Sample) -> None:
        self._expression = Expression(formula.outcomes[0], sample)
        source = self._expression.source
        self.text = self._expression.text
        self.column = self._expression.columns[0]
        self.log = bool(re.fullmatch(rf"(np\.)?log\({_SCALED}\)", source))
        if len(formula.outcomes) > 1 or not (self.log or re.fullmatch(_SCALED, source)):
            raise FormulaError(
                f"The left side, {' + '.join(formula.outcomes)}, must be a price column or its "
                "natural log, as in 'price' or 'log(price)'. Compute any other measure as a column "
                "first."
            )
        named_as_log = not self.log and re.search(r"log|ln|^l_?p", self.column.lower())
        if named_as_log and np.nanmax(sample.values(self.column), initial=0) < 25:
            warn(
                f"{self.column!r} looks like a log price, but is treated as a price in levels, so "
                "gradients are not in money. Write log(price) in the formula instead.",
                DataWarning,
            )

    def values(self, sample: Sample) -> np.ndarray:
        """For every row, dropping those where it is undefined."""
        sample.numeric(self.column)
        values = np.asarray(self._expression.evaluate(sample, np.zeros(0)), np.float64)
        sample.drop(~np.isfinite(values), f"undefined {self.text}")
        return values
