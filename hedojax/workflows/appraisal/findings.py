"""The range of a change's value: from the bounds alone, and with a floor on the elasticity."""

import functools
from typing import NamedTuple

import numpy as np

from hedojax.demand.bounds.result import SlopeBounds
from hedojax.demand.problem import Problem
from hedojax.errors import ConvergenceError
from hedojax.prices.influence import TwoStageErrors
from hedojax.workflows.appraisal.assumed import FLAT, STEEPEST, Line
from hedojax.workflows.appraisal.scenario import MeanValue, Scenario

MIN_ELASTICITY = 0.1
CENTRAL_ELASTICITY = 0.5
_BETWEEN = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # elasticities at which to look for a turning point
_NO_SMEARING = 0.001  # a factor so near one moves no digit that is shown


class Bounded(NamedTuple):
    """The ``bounds`` on the slope; or None, with a ``note`` on why they do not apply."""

    bounds: SlopeBounds | None
    note: str = ""

    @classmethod
    def of(cls, problem: Problem, errors: TwoStageErrors) -> "Bounded":
        if len(problem.amenities) > 1:
            note = "Markets bound the slope of one amenity at a time, so any slope is allowed."
            return cls(None, note)
        if problem.prices.discrete:
            return cls(None)
        if len(problem.slope_names) > 1:
            term = problem.slope_names[-1]
            return cls(
                None, f"Markets bound one common slope, so with {term} any slope is allowed."
            )
        try:
            return cls(SlopeBounds(problem, errors))
        except ConvergenceError as error:
            return cls(None, f"{error} Until then any slope is allowed.")


class Range(NamedTuple):
    """A 95% range for mean value.

    Attributes:
        low, high: its ends.
        steep, flat: the lines that it spans.
        refuted: whether the steep one was asked to be flatter, but then beat the price change.
    """

    low: float
    high: float
    steep: Line
    flat: Line
    refuted: bool = False


class Findings:
    """What a scenario is worth at the slopes that are allowed. Each part is found on first use.

    Attributes:
        bounds: on the slope; None if they do not apply.
        slopes: the 95% interval for the slope of MWTP.
    """

    def __init__(self, scenario: Scenario, bounded: Bounded) -> None:
        self.scenario = scenario
        self.bounded = bounded
        self.bounds = bounded.bounds
        self.slopes = self.bounds.confint() if self.bounds else (-np.inf, 0.0)

    def of(self, scenario: Scenario) -> "Findings":
        """For another view of the same change, from the same fit."""
        return Findings(scenario, self.bounded)

    @functools.cached_property
    def marginal(self) -> MeanValue | None:
        """Each household's gradient times its own home's change."""
        return None if self.scenario.discrete else self.scenario.staying().value(FLAT)

    @property
    def cap(self) -> MeanValue | None:
        """The price change, if the value cannot exceed it."""
        return self.scenario.price_change if self.scenario.prices_cancel else None

    @functools.cached_property
    def gainers_and_losers(self) -> tuple[float, float]:
        """The shares of households whose own prices make it a gain, and a loss."""
        share = self.scenario.share / self.scenario.share.sum()
        worth = self._at_own_prices()
        return float(share @ (worth > 0).any(axis=1)), float(share @ (worth < 0).any(axis=1))

    @functools.cached_property
    def sign_is_clear(self) -> bool:
        """Whether moving everybody the same way has a mean value that is clearly not zero."""
        scenario = self.scenario
        step = (scenario.new - scenario.old) * (scenario.share > 0)[:, None]
        if not step.any():
            return True
        value = scenario.price_change if scenario.discrete else self.marginal
        if value is None or ((step > 0).any(axis=0) & (step < 0).any(axis=0)).any():
            one_way = np.copysign(step, step.sum(axis=0))
            value = scenario.along_gradients(scenario.old + one_way)
        return value.low > 0 or value.high < 0

    @functools.cached_property
    def smearing(self) -> float:
        """How many times as large values are, if buyers pay for what fitted prices leave out."""
        factors = self.scenario.smearing
        sizes = self.scenario.share * np.abs(self._at_own_prices()).sum(axis=1)
        if factors is None or not sizes.any() or np.abs(factors - 1).max() < _NO_SMEARING:
            return 1.0
        return float(np.average(factors, weights=sizes))

    @functools.cached_property
    def range(self) -> Range:
        """From the bounds alone."""
        return self._range(*map(Line, self.slopes))

    @functools.cached_property
    def ends(self) -> tuple[MeanValue, MeanValue]:
        """The values at the estimated bounds. Neither exceeds the price change."""
        scenario = self.scenario
        slopes = (self.bounds.lower, self.bounds.upper) if self.bounds else self.slopes
        steep, flat = map(Line, slopes)
        upper = self._upper(flat)
        if self.cap and self.cap.mean < upper.mean:
            upper = self.cap
        lower = self._lower(steep)[1] if self.range.refuted else scenario.value(steep)
        return min(lower, upper, key=lambda value: value.mean), upper

    def floored(self, min_elasticity: float) -> Range:
        """With the elasticity above a floor. It is `range` itself unless that narrows it."""
        floor = Line(elasticity=min_elasticity)
        if not min_elasticity or not self.allows(floor):
            return self.range
        floored = self._range(floor, self.range.flat)
        return self.range if floored.refuted else floored

    def allows(self, line: Line) -> bool:
        """Whether a line of some elasticity has a value, and a slope within the bounds."""
        scenario = self.scenario
        if not self.has_elasticity:
            return False
        steepest, flattest = self.slopes
        return self.bounds is None or steepest <= scenario.slopes(line).item() <= flattest

    @property
    def has_elasticity(self) -> bool:
        scenario = self.scenario
        return scenario.has_elasticity and not (scenario.discrete and scenario.mostly_unpriced)

    def point(self, elasticity: float) -> float:
        """The mean value at an elasticity, but at most the price change; NaN if there is none."""
        if not self.has_elasticity:
            return np.nan
        value = self.scenario.point(Line(elasticity=elasticity))
        return min(value, self.cap.mean) if self.cap else value

    def lower_limit(self, line: Line) -> float:
        """The lower 95% limit of mean value on this line."""
        scenario = self.scenario
        if not self.sign_is_clear:  # a gain may then be a loss, which does not stop at zero
            return scenario.value(line, clip=False).low
        value = scenario.value(line)
        return max(value.low, min(scenario.value(STEEPEST).low, value.mean))

    def lines_between(self, steep: Line, flat: Line) -> list[Line]:
        """Those two, and a few of the lines between them."""
        scenario = self.scenario
        lines = [Line(elasticity=one) for one in _BETWEEN] if self.has_elasticity else []
        steepest, flattest = (scenario.slopes(line)[0] for line in (steep, flat))
        return [
            steep,
            *(one for one in lines if steepest < scenario.slopes(one)[0] < flattest),
            flat,
        ]

    def _range(self, steep: Line, flat: Line) -> Range:
        """Value rises with the slope, but for some of a market's movers."""
        least, most = steep, flat
        if not self.scenario.prices_cancel:
            lines = sorted(self.lines_between(steep, flat), key=self.scenario.point)
            least, most = lines[0], lines[-1]
        upper = self._upper(most)
        usable, lower = self._lower(least)
        refuted = lower is not self.scenario.value(least)
        low = lower.low if refuted else self.lower_limit(least)
        if self.cap and (lower.mean > self.cap.mean or not self.sign_is_clear):
            low = min(low, self.cap.low)
        if self.cap and self.cap.high < upper.high:
            upper = self.cap
        low = min(low, self._smeared(low, lower))
        high = max(upper.high, self._smeared(upper.high, upper))
        return Range(low, high, usable if refuted else steep, flat, refuted)

    def _smeared(self, end: float, value: MeanValue) -> float:
        """An ``end`` of this value's interval, with each market's prices smeared."""
        scenario = self.scenario
        if scenario.smearing is None or self.smearing == 1 or end == 0 or np.isinf(end):
            return end
        used = scenario.share > 0
        uneven = (scenario.smearing - self.smearing)[used] * value.each[used]
        return float(self.smearing * end + scenario.share[used] @ uneven)

    def _upper(self, line: Line) -> MeanValue:
        scenario = self.scenario
        if not scenario.discrete:
            return scenario.value(line)
        unlimited = MeanValue(np.full(len(scenario.share), np.inf), np.inf, np.inf, np.inf)
        return scenario.price_change or unlimited

    def _lower(self, line: Line) -> tuple[Line, MeanValue]:
        """The line's value, or if the price change refutes that, one that assumes less.

        MWTP is first let change sign, as at a bliss point, and then be of any steepness.
        """
        cap = self.cap
        for tried, clip in ((line, True), (line, False), (STEEPEST, True), (STEEPEST, False)):
            value = self.scenario.value(tried, clip)
            by_chance = tried != STEEPEST and cap is not None and value.low <= cap.high
            if cap is None or value.mean <= cap.mean or by_chance:
                break
        return tried, value

    def _at_own_prices(self) -> np.ndarray:
        """Each household's value (homes × amenities), roughly."""
        scenario = self.scenario
        if scenario.discrete and scenario.price_change:
            return scenario.price_change.each[:, None]
        return scenario.gradient * (scenario.new - scenario.old)
