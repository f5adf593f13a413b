"""The result of `ex_post`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.analysis.welfare import HouseholdValues, Welfare
from hedojax.errors import OptionError
from hedojax.report import figures


@dataclass(frozen=True)
class RealisedValues(HouseholdValues):
    """Of the later households. The change runs from each one's earlier self to her own level.

    Attributes:
        doubts: the cautions that undo the interval.
        facts: the models and the samples, for a page.
        call: Python.
    """

    doubts: list[str]
    facts: dict[str, str]
    call: str

    def outside(self) -> np.ndarray:
        """None: both ends of every change are observed."""
        return np.zeros(len(self.each), bool)

    def describe_curves(self) -> str:
        return "straight between the two markets' households of one rank, who have the same tastes"

    def incidence(self, anchor: str) -> pd.DataFrame:
        raise OptionError("ex_post does not split the value between tenants and owners.")

    def draw_area(self, ax: figures.Canvas, amenity: str | None) -> figures.Drawn:
        raise OptionError("ex_post estimates no curve to draw. Use kind='distribution'.")


class ExPost(Welfare):
    """A `Welfare` that `benefit_cost` can read."""

    def __init__(self, values: RealisedValues) -> None:
        super().__init__(values)
        self.state = values
        self.prices = values.state.prices

    def total(self, households: float | None = None, alpha: float = 0.05) -> pd.Series:
        """As in `Welfare.total`. The default is any ``households`` that `ex_post` was given."""
        if households is None and self.state.households.counts is not None:
            households = self.state.count
        return super().total(households, alpha)
