"""One scenario's benefits as a present value, whichever way they were found."""

import abc
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.analysis.change import Change
from hedojax.analysis.interface import Households
from hedojax.analysis.mapping import ValueMap
from hedojax.analysis.welfare import weighted_median
from hedojax.data.locations import CoordinatesOption
from hedojax.data.wild import without_codes
from hedojax.errors import DataError, argument
from hedojax.prices.interface import FirstStage
from hedojax.workflows.appraisal.groups import Groups
from hedojax.workflows.benefits.terms import Terms


class Homes(NamedTuple):
    """Those that are valued: each one's ``share`` of the ``number`` of households."""

    households: Households
    change: Change
    share: np.ndarray
    number: float

    @property
    def reached(self) -> np.ndarray:
        return self.households.by_buyer(self.change.reached)

    def incomes(self, column: str) -> np.ndarray:
        sample = self.change.sample
        sample.column(column, f"{argument('income')} names a column of the homes that are valued.")
        incomes = sample.values(column)
        if (bad := sample.keep & ~((incomes > 0) & np.isfinite(incomes))).any():
            raise DataError(
                f"Weights by income need {column!r} above zero, but it is not in "
                f"{sample.examples(bad, column)} of the {sample.role}. Fill those in, or set a "
                "floor."
            )
        # A household of unknown income still gains, so it counts as the median one does.
        incomes = without_codes(sample, incomes, column)
        incomes = np.where(np.isnan(incomes), np.nanmedian(incomes[sample.keep]), incomes)
        return self.households.by_buyer(np.where(sample.keep, incomes, 1.0))


class Record(NamedTuple):
    """How a value was found, and what to beware of.

    Attributes:
        doubts: what undoes its range.
        cautions: what may make the range wrong.
        notes: the cautions, and any limits.
    """

    prices: FirstStage
    call: str
    facts: dict[str, str]
    doubts: list[str]
    cautions: list[str]
    notes: list[str]


def weighted_by_income(homes: Homes, terms: Terms) -> tuple[np.ndarray | None, float]:
    """Return a `Total`'s ``multipliers`` and ``scale``."""
    scale = terms.annuity * homes.number
    if terms.income is None:
        return None, scale
    incomes = homes.incomes(terms.income)
    multipliers = (incomes / weighted_median(incomes, homes.share)) ** -terms.aversion
    return multipliers, scale * float(homes.share @ multipliers)


class Total(abc.ABC):
    """Amounts are present values, in money.

    Attributes:
        incomes, multipliers: each household's, if there are weights by income.
        scale: turns a mean value, under any such weights, into the present value of the total.
        unfloored: ``low`` and ``high`` without any floor on the elasticity.
        basis: what the ``central`` figure rests on.
    """

    low: float
    central: float
    high: float
    unfloored: tuple[float, float]
    basis: str
    is_floored = False
    moving = True
    groups: Groups | None = None

    def __init__(self, name: str, homes: Homes, record: Record, terms: Terms, cost: float) -> None:
        self.name = name
        self.homes = homes
        self.record = record
        self.terms = terms
        self.cost = cost
        self.incomes = None if terms.income is None else homes.incomes(terms.income)
        self.multipliers, self.scale = weighted_by_income(homes, terms)

    @abc.abstractmethod
    def each(self) -> np.ndarray:
        """Each household's value a year, which adds up to ``central``."""

    @abc.abstractmethod
    def among(self, members: np.ndarray) -> tuple[float, float, float]:
        """Return the central, low and high mean value a year of the households in the mask.

        The values are not weighted by income.
        """

    @abc.abstractmethod
    def on_map(self, coordinates: CoordinatesOption, unit: str | None) -> ValueMap:
        """`each`, by where they live."""

    @property
    def break_even(self) -> float:
        """The elasticity above which benefits exceed the cost; NaN if they rest on none."""
        return np.nan

    @property
    def central_is_in_range(self) -> bool:
        return bool(self.low <= self.central <= self.high)

    @property
    def share_reached(self) -> float:
        share = self.homes.share
        return float(share @ self.homes.reached / share.sum())

    def by_household(self) -> pd.DataFrame:
        """`each`, on the index of the table valued."""
        each = pd.DataFrame({self.name: self.each()})
        return self.homes.households.on_table(each, self.homes.change.sample.keep)

    def row(self) -> dict[str, float]:
        """As in `BenefitCost.table`."""
        ends = {"low": self.low, "central": self.central, "high": self.high}
        divisor = self.cost if self.cost > 0 else np.nan
        return {
            **ends,
            "break_even": self.break_even,
            "low_without_floor": self.unfloored[0],
            "high_without_floor": self.unfloored[1],
            "cost": self.cost,
            **{f"net_{name}": value - self.cost for name, value in ends.items()},
            **{f"ratio_{name}": value / divisor for name, value in ends.items()},
            "households": self.homes.number,
            "reached": self.homes.number * self.share_reached,
        }
