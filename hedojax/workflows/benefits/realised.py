"""The present value of a change that has happened."""

import numpy as np

from hedojax.analysis.mapping import ValueMap
from hedojax.data.locations import CoordinatesOption
from hedojax.workflows.benefits.terms import Terms
from hedojax.workflows.benefits.totals import Homes, Record, Total
from hedojax.workflows.ex_post.result import RealisedValues


class RealisedTotal(Total):
    """It needs no slope of MWTP, so its range is sampling error alone."""

    basis = "ex post"

    def __init__(self, name: str, values: RealisedValues, terms: Terms, cost: float) -> None:
        weights = values.households.by_buyer(values.weights)
        homes = Homes(values.households, values.change, weights / weights.sum(), values.count)
        record = Record(
            prices=values.state.prices,
            call=values.call,
            facts=values.facts,
            doubts=values.doubts,
            cautions=values.cautions,
            notes=values.cautions,
        )
        super().__init__(name, homes, record, terms, cost)
        self._values = values
        mean = self.among(np.ones(len(weights)) if self.multipliers is None else self.multipliers)
        self.central, self.low, self.high = (self.scale * one for one in mean)
        self.unfloored = (self.low, self.high)

    def each(self) -> np.ndarray:
        return self.homes.households.by_buyer(self._values.each)

    def among(self, members: np.ndarray) -> tuple[float, float, float]:
        state = self._values.state
        weights = self.homes.share * members
        mean = self._values.settlement.mean_value(state.curves(), weights / weights.sum(), False)
        return mean.value, *state.interval(mean)

    def on_map(self, coordinates: CoordinatesOption, unit: str | None) -> ValueMap:
        return self._values.on_map(coordinates, unit)
