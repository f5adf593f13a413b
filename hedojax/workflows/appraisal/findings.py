"""What the bounds alone say about the value of a change."""

from dataclasses import dataclass

import numpy as np

from hedojax.analysis.signs import caution_of_signs
from hedojax.demand.bounds.result import SlopeBounds
from hedojax.demand.identification.departures.finding import Finding
from hedojax.demand.identification.departures.shared_levels import (
    compare_with_levels,
    has_shared_levels,
)
from hedojax.errors import ConvergenceError, DataWarning, ExtrapolationWarning, warn
from hedojax.report.tables import percent
from hedojax.workflows.appraisal.scenario import MeanValue, Scenario

_MOST_UNPRICED = 0.1  # of the buyers, for a mean along the price function


@dataclass(frozen=True)
class Range:
    """Bounds on mean value.

    Attributes:
        lower, upper: the values at the estimated bounds.
        low, high: the 95% range.
    """

    lower: MeanValue
    upper: MeanValue
    low: float
    high: float


class Findings:
    """Constructing it warns of whatever bears on the range.

    Attributes:
        discrete: the amenities that change and take only a few values.
        marginal, price_change: None where there is none.
        bounds: on the slope; None if they do not apply.
        price_note, bounds_note: why there is none, or how it was reached.
        gainers, losers: the shares of households whose own prices make it a gain, or a loss.
        sign_is_clear: whether the first stage shows that people like, or dislike, the amenity.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        problem = scenario.problem
        step = scenario.new - scenario.old
        changed = [name for name, one in zip(problem.amenities, step.T, strict=True) if one.any()]
        self.discrete = [name for name in changed if name in problem.prices.discrete]
        self.marginal = None if self.discrete else scenario.at_slope(0.0)
        self.price_change, self.price_note = self._along_prices()
        self.bounds, self.bounds_note = self._bound_slope()

        if self.discrete and self.price_change:
            worth = self.price_change.each[:, None]
        else:
            worth = scenario.gradient * step
        self.gainers = float(scenario.share @ (worth > 0).any(axis=1))
        self.losers = float(scenario.share @ (worth < 0).any(axis=1))
        self.sign_is_clear = self._sign_is_clear()
        self.range = self._discrete_range() if self.discrete else self._range()
        self._warn()

    @property
    def slopes(self) -> tuple[float, float]:
        """The 95% interval for the slope of MWTP."""
        return self.bounds.confint() if self.bounds else (-np.inf, 0.0)

    def lower_limit(self, slope: float) -> float:
        """The lower 95% limit of mean value at this slope."""
        if not self.sign_is_clear:  # a gain may then be a loss, which does not stop at zero
            return self.scenario.at_slope(slope, clip=False).low
        return max(self.scenario.at_slope(slope).low, -np.inf if self.losers else 0.0)

    def _along_prices(self) -> tuple[MeanValue | None, str]:
        scenario = self.scenario
        unpriced = scenario.unpriced()
        count = f"{unpriced.sum():,} of {np.count_nonzero(scenario.share):,} houses"
        if scenario.share @ unpriced > _MOST_UNPRICED:
            return None, f"The first stage has no price at the new level for {count}."
        value = scenario.along_prices(unpriced)
        if value is None:
            return None, "Only the gradients are known. Give known_prices the price function=."
        if unpriced.any():
            return value, f"For {count} the new level has no price, so they follow the tangent."
        return value, ""

    def _bound_slope(self) -> tuple[SlopeBounds | None, str]:
        problem = self.scenario.problem
        if len(problem.amenities) > 1:
            return (
                None,
                "Markets bound the slope of one amenity at a time, so any slope is allowed.",
            )
        if problem.prices.discrete:
            return None, ""
        if len(problem.slope_names) > 1:
            term = problem.slope_names[-1]
            return None, f"Markets bound one common slope, so with {term} any slope is allowed."
        try:
            return SlopeBounds(problem, self.scenario.errors), ""
        except ConvergenceError as error:
            return None, f"{error} Until then any slope is allowed."

    def _sign_is_clear(self) -> bool:
        """Whether moving everybody the same way has a mean value that is clearly not zero."""
        scenario = self.scenario
        step = scenario.new - scenario.old
        if not step.any():
            return True
        value = self.price_change if self.discrete else self.marginal
        if value is None or ((step > 0).any(axis=0) & (step < 0).any(axis=0)).any():
            one_way = np.copysign(step, step.sum(axis=0))
            value = scenario.at_slope(0.0, new=scenario.old + one_way)
        return value.low > 0 or value.high < 0

    def _range(self) -> Range:
        """Value rises with the slope, and is at most the price change."""
        scenario = self.scenario
        assert self.marginal is not None
        marginal = self.marginal

        def at(slope: float) -> MeanValue:
            return scenario.at_slope(slope) if slope else marginal

        lower, upper = map(
            at, (self.bounds.lower, self.bounds.upper) if self.bounds else self.slopes
        )
        steepest, flattest = self.slopes
        low = self.lower_limit(steepest)
        high = at(flattest).high
        cap = self.price_change
        if cap and cap.mean >= lower.mean:  # if not, prices turn round where MWTP is held at zero
            upper = min(upper, cap, key=lambda value: value.mean)
            high = min(high, cap.high)
        return Range(lower, upper, low, high)

    def _discrete_range(self) -> Range:
        scenario = self.scenario
        upper = self.price_change or MeanValue(np.full(len(scenario.share), np.inf), *[np.inf] * 3)
        worth = upper.each if self.price_change else scenario.at_slope(-np.inf).each
        least = -np.inf if self.losers else 0.0
        lower = MeanValue(np.where(worth < 0, -np.inf, 0), least, least, least)
        return Range(lower, upper, least if self.sign_is_clear else -np.inf, upper.high)

    def _shared_levels(self) -> Finding | None:
        """Every interval is too narrow if the amenity is measured by tract and not clustered."""
        problem = self.scenario.problem
        if len(problem.amenities) > 1 or problem.prices.discrete or not has_shared_levels(problem):
            return None
        influence = self.scenario.marginal_influence()
        if not np.asarray(influence.buyers).any():
            return None
        return compare_with_levels(problem, self.scenario.errors, influence, "the mean value")

    def _warn(self) -> None:
        scenario = self.scenario
        amenities = scenario.problem.amenities
        for caution in caution_of_signs(scenario.given().curves(), amenities):
            warn(caution, DataWarning)
        if finding := self._shared_levels():
            warn(finding.message, finding.category)
        for name in self.discrete:
            i = amenities.index(name)
            sales = scenario.problem.prices.sales
            assert sales is not None
            sold = np.unique(sales.sample.values(name)[sales.sample.keep])
            if share := scenario.share @ ~np.isin(scenario.new[:, i], sold):
                warn(
                    f"For {percent(share)} of households the new {name} is a level that no house "
                    f"in the sales has (they run from {sold[0]:g} to {sold[-1]:g}), so only the "
                    "formula prices it. To give everybody one level, use to=.",
                    ExtrapolationWarning,
                )
