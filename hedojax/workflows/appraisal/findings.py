"""The range of a change's value: from the bounds alone, and with a floor on the elasticity."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hedojax.analysis.mapping import ValueMap
from hedojax.data.locations import CoordinatesOption
from hedojax.workflows.appraisal.assumed import FLAT, STEEPEST, Line
from hedojax.workflows.appraisal.bounded import Bounded
from hedojax.workflows.appraisal.scenario import MeanValue, Scenario

MIN_ELASTICITY = 0.1
CENTRAL_ELASTICITY = 0.5
_BETWEEN = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # elasticities at which to look for a turning point
_WIDE_GAP = 0.2  # beyond it, exact assignments under steep demand give little more than staying
_NOISIER = 2  # times as wide an interval
_RENTS_IN_INCOME = 4
_NO_INCOME_EFFECT = 0.01  # of an end of the range, which is shown to two digits
_NO_SMEARING = 0.001  # a factor so near one moves no digit that is shown


class Range(NamedTuple):
    """A 95% range for mean value.

    Attributes:
        low, high: its ends.
        lines: the curves that it spans: the extreme ones, and some between.
        refuted: whether the steepest that was allowed still beat the price change.
    """

    low: float
    high: float
    lines: tuple[Line, ...]
    refuted: bool = False


class Findings:
    """What a scenario is worth at the slopes that are allowed. Each part is found on first use.

    Attributes:
        bounds: on the slope; None if they do not apply.
        slopes: the 95% interval for the slope of MWTP.
    """

    def __init__(self, scenario: Scenario, bounded: Bounded, written: "Findings | None") -> None:
        """``written`` is from the price formula as it was written, if these are not."""
        self._written = written
        self.scenario = scenario
        self.bounded = bounded
        self.bounds = bounded.bounds
        self.slopes = bounded.slopes

    @property
    def written(self) -> "Findings":
        """Those from the price formula as it was written."""
        return self._written or self

    def of(self, scenario: Scenario) -> "Findings":
        """For another view of the same change, from the same fit."""
        return Findings(scenario, self.bounded, self._written)

    @functools.cached_property
    def marginal(self) -> MeanValue | None:
        """Each household's gradient times its own home's change."""
        return None if self.scenario.discrete else self.scenario.staying().value(FLAT)

    @functools.cached_property
    def cap(self) -> MeanValue | None:
        """The price change, if the value cannot exceed it and it says more than the gradients do.

        Beyond the sales, a flexible form's price change can be mostly noise.
        """
        change = self.scenario.price_change if self.scenario.prices_cancel else None
        marginal = change and self.marginal
        if change and marginal and change.high > marginal.high:
            noisy = change.high - change.low > _NOISIER * (marginal.high - marginal.low)
            return None if noisy else change
        return change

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
        both_ways = ((step > 0).any(axis=0) & (step < 0).any(axis=0)).any()
        if value is None or (both_ways and not scenario.prices.rings):
            one_way = np.copysign(step, step.sum(axis=0))
            value = scenario.along_gradients(scenario.old + one_way)
        return value.low > 0 or value.high < 0

    @functools.cached_property
    def other_direction(self) -> float:
        """How far past zero the mean gradient's interval reaches, over the size of its estimate.

        The formula as written weights the gradients in its own way, and more precisely. Whichever
        form rules out more of the other direction decides.
        """
        scenario = self.scenario
        if scenario.discrete and (change := scenario.price_change):
            return _past_zero(change.mean, change.low, change.high)
        reaches = [0.0]
        for amenity in scenario.changed:
            estimate = scenario.sample.mean_gradient(amenity).value
            forms = (scenario.sample, self.written.scenario.sample)
            intervals = (one.interval(one.mean_gradient(amenity)) for one in forms)
            reaches.append(min(_past_zero(estimate, low, high) for low, high in intervals))
        return max(reaches)

    @functools.cached_property
    def smearing(self) -> float:
        """How many times as large values are, if buyers pay for what fitted prices leave out."""
        factors = self.scenario.smearing
        sizes = self.scenario.share * np.abs(self._at_own_prices()).sum(axis=1)
        if factors is None or not sizes.any():
            return 1.0
        matters = np.average(np.abs(factors - 1), weights=sizes) > _NO_SMEARING
        return float(np.average(factors, weights=sizes)) if matters else 1.0

    @functools.cached_property
    def range(self) -> Range:
        """From the bounds alone, over each shape of curve that prices do not refute."""
        each = [self.straight_range]
        if self.spans_both:
            each.append(self._range(self.bounded.curved))
        standing = [one for one in each if not one.refuted] or each
        lines = tuple(line for one in standing for line in one.lines)
        low = min(one.low for one in standing)
        return Range(low, max(one.high for one in standing), lines, standing[0].refuted)

    @functools.cached_property
    def straight_range(self) -> Range:
        """The part of that which straight curves give."""
        return self._range(self._straight(*map(Line, self.slopes)))

    @functools.cached_property
    def spans_both(self) -> bool:
        """Whether the `range` allows for a constant-elasticity curve too."""
        return self.bounded.sign is not None and self.scenario.suits_logs

    @functools.cached_property
    def ends(self) -> tuple[MeanValue, MeanValue]:
        """The values at the estimated bounds. Neither exceeds the price change."""
        scenario = self.scenario
        slopes = (self.bounds.lower, self.bounds.upper) if self.bounds else self.slopes
        steep, flat = map(Line, slopes)
        upper = self._upper(flat)
        if self.cap and self.cap.mean < upper.mean:
            upper = self.cap
        lower = scenario.value(steep)
        if self.cap and self.cap.mean < lower.mean:
            lower = self._lower(steep)[1]
        return min(lower, upper, key=lambda value: value.mean), upper

    def floored(self, min_elasticity: float) -> Range:
        """With the elasticity above a floor. It is `range` itself unless that narrows it."""
        floor = self.floor(min_elasticity) if min_elasticity and self.has_elasticity else None
        if floor is None or self.scenario.point(floor) <= self.range.low:
            return self.range
        flat = Line(self.slopes[1])
        floored = self._range([floor, flat] if floor.logs else self._straight(floor, flat))
        if floored.refuted or floored.low <= self.range.low:
            return self.range
        return floored._replace(high=self.range.high) if self.scenario.prices_cancel else floored

    def floor(self, elasticity: float) -> Line | None:
        """Return the steepest curve at this elasticity; None if the data show a steeper one.

        It is straight, unless that gives more than the price change, as it may to homes far from
        the means. Every household then has that elasticity at every level.
        """
        scenario = self.scenario
        line = Line(elasticity=elasticity)
        if self.bounds and scenario.slopes(line).item() > self.slopes[1]:
            return None
        lines = [line]
        if not scenario.discrete and scenario.suits_logs:
            lines.append(Line(-1 / elasticity, logs=True))
        most = self.cap.high if self.cap else np.inf
        return next((one for one in lines if scenario.staying().point(one) <= most), None)

    def is_refuted(self, line: Line, clip: bool = True) -> bool:
        """Whether the line gives clearly more than the price change, with nobody moving.

        Movers may get more only because their groups of homes are not quite alike.
        """
        cap = self.cap
        if cap is None or self.scenario.value(line, clip).low <= cap.high:
            return False
        return self.scenario.staying().value(line, clip).low > cap.high

    def central(self, min_elasticity: float = 0.0) -> Line | None:
        """The markets' own slope if they bound it, or else any assumed elasticity."""
        if self.bounded.between:
            return Line(self.bounded.between.slope)
        elasticity = max(CENTRAL_ELASTICITY, min_elasticity)
        return Line(elasticity=elasticity) if self.has_elasticity else None

    @property
    def has_elasticity(self) -> bool:
        scenario = self.scenario
        return scenario.has_elasticity and not (scenario.discrete and scenario.mostly_unpriced)

    def point(self, line: Line | None) -> float:
        """The mean value on a line, but at most the price change; NaN if there is no line."""
        if line is None:
            return np.nan
        value = self.scenario.point(line)
        return min(value, self.cap.mean) if self.cap else value

    def figure(self, min_elasticity: float = 0.0) -> float:
        """Return the mean value on the central line, or without one the most that it could be."""
        line = self.central(min_elasticity)
        return self.point(line) if line else self.ends[1].mean

    def each(self, line: Line) -> np.ndarray:
        """Each household's value, whose mean is `point`."""
        if self.cap and self.cap.mean < self.scenario.point(line):
            return self.cap.each
        return self.scenario.each(line)

    def on_map(
        self, line: Line | None, coordinates: CoordinatesOption, unit: str | None
    ) -> ValueMap:
        """`each`, or with no ``line`` the upper bounds."""
        scenario = self.scenario
        by_row = scenario.households.by_row
        each = by_row(self.ends[1].each if line is None else self.each(line), np.nan)
        weights = by_row(scenario.weights, 0.0)
        annualize = scenario.prices.annualize
        found = ValueMap.read(scenario.change.sample, each, weights, coordinates, unit, annualize)
        return found if line else found._replace(label=f"{found.label}, at most")

    def lower_limit(self, line: Line) -> float:
        """The lower 95% limit of mean value on this line."""
        scenario = self.scenario
        value = scenario.value(line)
        if self.sign_is_clear:
            return max(value.low, min(scenario.value(STEEPEST).low, value.mean))
        flat = self._upper(FLAT)
        if not self.other_direction:
            return min(value.low, flat.low)
        if line == STEEPEST:
            return -np.inf
        # The gain may be a loss, which does not stop at zero. An elasticity then gives the slope
        # that goes with that slight gradient, and not with the estimate.
        bend = scenario.value(line, clip=False).mean - flat.mean
        return min(value.low, flat.low + bend * (self.other_direction if line.elasticity else 1))

    def _straight(self, steep: Line, flat: Line) -> list[Line]:
        """Those two, and a few of the lines between them."""
        scenario = self.scenario
        lines = [Line(elasticity=one) for one in _BETWEEN] if self.has_elasticity else []
        steepest, flattest = (scenario.slopes(line)[0] for line in (steep, flat))
        return [
            steep,
            *(one for one in lines if steepest < scenario.slopes(one)[0] < flattest),
            flat,
        ]

    def values_for_range(self) -> list[tuple[Scenario, Line]]:
        """Return those that the `range` will ask for first, so that they can be found together."""
        scenario = self.scenario
        if scenario.discrete:
            return []
        lines = self._extremes(self._straight(*map(Line, self.slopes)))
        lines += self._extremes(self.bounded.curved) if self.spans_both else []
        return [(scenario.staying(), FLAT), *((scenario, line) for line in lines)]

    def _extremes(self, lines: Sequence[Line]) -> list[Line]:
        """Return the lines of least and of most value."""
        ordered = lines if self.scenario.prices_cancel else sorted(lines, key=self.scenario.point)
        return [ordered[0], ordered[-1]]

    def _range(self, lines: Sequence[Line]) -> Range:
        """Over ``lines`` from steep to flat. Value rises along them, but for some of the movers."""
        least, most = self._extremes(lines)
        upper = self._upper(most)
        usable, lower = self._lower(least)
        refuted = lower is not self.scenario.value(least)
        low = lower.low if refuted else self.lower_limit(least)
        if self.cap and lower.mean > self.cap.mean:
            low = min(low, self.cap.low)
        if self.cap and self.cap.high < upper.high:
            upper = self.cap
        if self.scenario.gap:
            staying = min(low, self.of(self.scenario.staying()).lower_limit(usable))
            # The floor is cautious already, so there a slight gap reaches only part of the way.
            way = 1 if usable.elasticity is None else min(abs(self.scenario.gap) / _WIDE_GAP, 1)
            low = staying if way == 1 or np.isinf(staying) else low + way * (staying - low)
        if self.scenario.may_be_too_low:
            upper = self.scenario.price_change or self._upper(FLAT)
        low = self._with_income_effects(min(low, self._smeared(low, lower)), lower)
        high = max(upper.high, self._smeared(upper.high, upper))
        return Range(low, high, (usable, *lines) if refuted else tuple(lines), refuted)

    def _with_income_effects(self, low: float, value: MeanValue) -> float:
        """Return the ``low`` end of this value's interval, less what income effects could take.

        They shrink a gain and deepen a loss, by about half its share of income (Willig 1976).
        """
        scenario = self.scenario
        if np.isinf(low) or not value.mean:
            return low
        used = scenario.share > 0
        each = value.each[used] * min(abs(low / value.mean), 2)
        effect = scenario.share[used] @ each**2 / (2 * _RENTS_IN_INCOME * scenario.rent)
        if effect <= _NO_INCOME_EFFECT * abs(low):
            return low
        return float(max(low - effect, 0) if low >= 0 else low - effect)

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
            if cap is None or value.mean <= cap.mean:
                break
            if tried != STEEPEST and not self.is_refuted(tried, clip):
                break
        return tried, value

    def _at_own_prices(self) -> np.ndarray:
        """Each household's value (homes × amenities), roughly."""
        scenario = self.scenario
        if scenario.discrete and scenario.price_change:
            return scenario.price_change.each[:, None]
        return scenario.gradient * (scenario.new - scenario.old)


def _past_zero(estimate: float, low: float, high: float) -> float:
    """Return how far an interval reaches to the other side of zero, in units of the estimate."""
    return max(-low / estimate, -high / estimate, 0.0) if estimate else 0.0
