"""The left side of a price formula."""

import re

import numpy as np

from hedojax.core.box_cox import HIGHEST, LOWEST
from hedojax.data.formula.basis import probe
from hedojax.data.formula.design import Design
from hedojax.data.formula.expression import Expression
from hedojax.data.formula.parse import ParsedFormula
from hedojax.data.sample import Sample
from hedojax.errors import Caution, DataError, FormulaError, OptionError, argument
from hedojax.refusals import refuse

_NUMBER = r"[\d.]+(e[+-]?\d+)?"
_PRICE = rf"({_NUMBER} \* )?_c0( [*/] {_NUMBER})?"
_SCALED = rf"(I\()?{_PRICE}\)?"
_LOG = rf"(np\.)?log\((I\()?{_PRICE}( / _c1)?\)?\)"
_BOX_COX = rf"boxcox\((?P<price>.+?)(, *((lam|lmbda|power) *= *)?(?P<power>-?{_NUMBER}|None))?\)"

_LARGEST_LOG = 25  # of a price in any currency
# From the 1st to the 99th percentile, prices differ by at least the first factor, and their logs by
# at most the second number.
_NARROWEST_RATIO = 2.5
_WIDEST_LOGS = 5


class Outcome:
    """A price, perhaps rescaled; its log, perhaps per unit of size; or its Box–Cox transform.

    Nothing else can be turned back into money. ``stored`` is the user's ``outcome=``.

    Attributes:
        text: as the user wrote it.
        column: the price's column.
        logged: whether that column holds logs.
        log: whether `values` are logs, as they are for Box–Cox.
        size: the column that the price is divided by, if any.
        power: Box–Cox's λ, or where its search starts if it is ``estimated``.
    """

    def __init__(self, formula: ParsedFormula, sample: Sample, stored: str | None = None) -> None:
        self.text = " + ".join(formula.outcomes)
        transform = re.fullmatch(_BOX_COX, self.text)
        self.estimated = bool(transform and transform["power"] in (None, "None"))
        self.power = None
        if transform:
            self.power = 0.0 if self.estimated else float(transform["power"])
            if not LOWEST <= self.power <= HIGHEST:
                raise FormulaError(
                    f"In boxcox(), lambda must lie between {LOWEST:g} and {HIGHEST:g}."
                )
        elif len(formula.outcomes) > 1 or "boxcox(" in self.text:
            raise self._not_money()
        left = f"log({transform['price']})" if transform else self.text
        self._expression = Expression(left, sample)
        self.column, *others = self._expression.columns
        self.size = others[0] if others else None
        source = self._expression.source
        takes_log = bool(re.fullmatch(_LOG, source))
        if not (takes_log or re.fullmatch(_SCALED, source)) or (transform and self.size):
            raise self._not_money()

        self.logged = stored == "log" and not takes_log
        self.log = takes_log or self.logged
        if stored == "log" and transform:
            raise OptionError("boxcox() needs a price in levels. Make it one, with np.exp.")
        if self.logged and np.nanmax(sample.values(self.column), initial=0) > 2 * _LARGEST_LOG:
            raise DataError(
                f"{argument('outcome', 'log')} says that {self.column!r} holds logs, but its "
                f"values are far too large. Leave the option out, and write log({self.column}) in "
                "the formula."
            )
        if stored is None:
            refuse_if_logged(sample, self.column, takes_log)

    def values(self, sample: Sample) -> np.ndarray:
        """For every row, dropping those where it is undefined."""
        sample.numeric(self.column)
        values = np.asarray(self._expression.evaluate(sample, np.zeros(0)), np.float64)
        sample.drop(~np.isfinite(values), f"undefined {self.text}")
        return values

    def log_size(self, sample: Sample) -> list[np.ndarray]:
        """What turns the `values` into a whole house's: one column, or none."""
        if self.size is None:
            return []
        size = sample.numeric(self.size)
        sample.drop(size <= 0, f"undefined {self.text}")
        return [np.log(np.where(size > 0, size, 1))]

    def _not_money(self) -> FormulaError:
        return FormulaError(
            f"The left side, {self.text}, is not supported. It must be a price column, its "
            "natural log, log(price / size), boxcox(price) or boxcox(price, 0.5), which stands "
            "for the square root. For a column that holds logs, pass "
            f"{argument('outcome', 'log')}."
        )


def refuse_if_logged(sample: Sample, name: str, takes_log: bool = False, remedy: str = "") -> None:
    """Refuse a column of prices that seems to hold their logs."""
    values = sample.values(name)[probe(len(sample))]
    values = values[np.isfinite(values)]
    if not values.size or values.max() > _LARGEST_LOG:
        return
    named = not takes_log and re.search(r"log|ln|^l_?p", name.lower())
    if named or _looks_logged(values):
        effect = "its log is taken again" if takes_log else "is treated as a price in levels"
        refuse(
            Caution.naming(
                f"{name!r} looks like a log price, but {effect}, so gradients are not in money",
                f"its values run from about {values.min():.3g} to {values.max():.3g}",
                remedy
                or (
                    f"If it holds natural logs, put {name} alone on the left and pass "
                    f"{argument('outcome', 'log')}. If it does not, pass "
                    f"{argument('outcome', 'level')}."
                ),
                "log_price",
            )
        )


def default_at(formula: ParsedFormula) -> str:
    """Return the default of ``at``. Only a log has one factor that undoes its shortfall."""
    return "fitted" if formula.outcomes[0].startswith("boxcox(") else "smeared"


def logged_columns(design: Design, outcome: Outcome) -> set[str]:
    """Those that a price formula reads only through logs."""
    in_logs = outcome.log and not outcome.logged
    return design.logged | ({outcome.column, outcome.size or outcome.column} if in_logs else set())


def _looks_logged(values: np.ndarray) -> bool:
    """Whether small ``values`` are spread as logs of prices are, or are logs of round numbers."""
    low, upper, high = np.quantile(values, [0.01, 0.75, 0.99])
    narrow = low > 2 and high < _NARROWEST_RATIO * low
    below_one = upper < 0 < low + 8  # as for prices in millions
    if high - low < _WIDEST_LOGS and (narrow or below_one):
        return True
    digits = 10 ** (3 + np.unique(values) / np.log(10) % 1)  # four before the point
    whole = digits.round()
    return len(np.unique(whole)) >= 10 and bool(np.mean(np.abs(digits - whole) < 0.02) > 0.5)
