"""The present value of a change that has happened."""

import numpy as np

from hedojax.analysis.mapping import ValueMap
from hedojax.data.locations import CoordinatesOption
from hedojax.report.tables import critical_value
from hedojax.workflows.appraisal.scenario import ALPHA
from hedojax.workflows.benefits.terms import Terms
from hedojax.workflows.benefits.totals import Homes, Range, Record, Total
from hedojax.workflows.ex_post.result import RealisedValues


class RealisedTotal(Total):
    """It needs no slope of MWTP, so its range is sampling error alone."""

    basis = "ex post"

    def __init__(self, name: str, values: RealisedValues, terms: Terms, cost: float) -> None:
        weights = values.households.by_buyer(values.weights)
        homes = Homes(values.households, values.change, weights / weights.sum(), values.count)
        record = Record(values.state.prices, values.call, values.facts, values.doubts)
        super().__init__(name, homes, record, terms, cost)
        self._values = values
        mean = self.among(np.ones(len(weights)) if self.multipliers is None else self.multipliers)
        self.central, self.low, self.high = (self.scale * one for one in mean)
        self.unfloored = (self.low, self.high)

    def each(self) -> np.ndarray:
        return self.homes.households.by_buyer(self._values.each)

    def among(self, members: np.ndarray) -> Range:
        state = self._values.state
        weights = self.homes.share * members
        mean = self._values.settlement.mean_value(state.curves(), weights / weights.sum(), False)
        critical = float(critical_value(ALPHA, state.errors_are.df))
        margin = critical * state.standard_error(mean.statistic)
        return Range(mean.value, mean.value - margin, mean.value + margin)

    def on_map(self, coordinates: CoordinatesOption, unit: str | None) -> ValueMap:
        return self._values.on_map(coordinates, unit)

    def cautions(self) -> list[str]:
        return self._values.cautions
