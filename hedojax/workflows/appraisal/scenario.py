"""Mean values of a change that need no estimate of the slope, with errors through both stages."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from hedojax.analysis.change import Change
from hedojax.analysis.curves import STEEP, BuyerCurves, as_limit
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.market import settle, why_not_a_market
from hedojax.analysis.settlement import Moving, Settlement, Staying
from hedojax.analysis.statistic import Mean, Statistic
from hedojax.errors import DataError, held_warnings
from hedojax.inference.dependence import standard_errors
from hedojax.prices.linear.function import HedonicFunction
from hedojax.report import tables
from hedojax.workflows.appraisal.assumed import (
    FLAT,
    STEEPEST,
    ConstantElasticity,
    Line,
    UnitElasticity,
)
from hedojax.workflows.appraisal.discrete import DiscreteDemand, Kept

ALPHA = 0.05
_MOST_TOGETHER = 2**20  # homes; with more, several means at once cost memory and save no time
_MOST_UNPRICED = 0.1  # of the households, for a mean along the price function


class MeanValue(NamedTuple):
    """Each household's value, in money per year, and their mean with its 95% interval."""

    each: np.ndarray
    mean: float
    low: float
    high: float


class Scenario:
    """A change, as it falls on some homes. Arrays have a row for each of those.

    Attributes:
        sample: the buyers behind the estimates.
        homes: those buyers, or a population.
        weights: zero for a home whose change is missing.
        share: each one's weight in a mean.
        old, new, gradient: (homes × amenities).
        why_nobody_moves: if households may move, but these homes cannot show how they would.
        cautions: about the moves.
        changed: the numbers of the amenities that change.
        discrete: the amenities that change and take only a few values.
        unpriced: mask of the homes that have no price at their new levels.
        smearing: each one's market's mean of price over fitted price, if its values lack that.
        counted: mask of the households that a total is divided by, if not all of them.
        found: each `value` so far.
    """

    def __init__(
        self, sample: UnitElasticity, homes: EstimatedCurves, change: Change, moving: bool | None
    ) -> None:
        """``moving`` is as in `appraise`."""
        self.sample = sample
        self.problem = sample.problem
        self.prices = sample.prices
        self.homes = homes
        self.households = homes.households()
        assert self.households.implicit is not None
        self._implicit = self.households.implicit
        self.change = change
        by_buyer = self.households.by_buyer
        self.old = by_buyer(change.old)
        self.new = by_buyer(change.new)
        self.reached = by_buyer(change.reached)
        self.gradient = homes.curves().gradients
        self._direction = homes.curves().direction()
        self.weights = homes.curves().weights * by_buyer(change.sample.keep)
        self.share = self.weights / self.weights.sum()
        self.why_nobody_moves = self._why_nobody_moves(moving) if moving is None or moving else ""
        if moving is None:
            moving = self.reaches_only_some
        self.settlement, self.cautions = settle(homes, change, not self.why_nobody_moves and moving)
        self.changed = np.flatnonzero((self.new != self.old).any(axis=0)).tolist()
        names = (homes.amenities[i] for i in self.changed)
        self.discrete = [name for name in names if name in self.prices.discrete]
        self.unpriced = self._unpriced()
        factors = self.prices.smearing(self._implicit)
        self.smearing = None if factors is None else by_buyer(factors)
        self.counted: np.ndarray | None = None
        self.found: dict[tuple[Line, bool], MeanValue] = {}

    @property
    def moving(self) -> bool:
        return isinstance(self.settlement, Moving)

    @property
    def reaches_only_some(self) -> bool:
        """Whether the policy changes some homes and leaves others alone."""
        left_alone = ~self.reached & (self.weights > 0)
        return bool(self.reached.any() and left_alone.any() and self.change.picks_homes)

    @property
    def gap(self) -> float:
        """`Moving.gap`. Unless it is zero, the value may be as low as if nobody moved."""
        settlement = self.settlement
        return settlement.gap if isinstance(settlement, Moving) and self.prices_cancel else 0.0

    @property
    def may_be_too_low(self) -> bool:
        """Whether moves that it cannot show may raise the value, as far as the price change."""
        return bool(self.why_nobody_moves) or self.gap < 0

    @functools.cached_property
    def rent(self) -> float:
        """The sales' mean rent, in the units of a value; infinite if it is not known."""
        functions = [fit.function for fit in self.prices.market_fits]
        prices = [one.typical.price for one in functions if isinstance(one, HedonicFunction)]
        rent = np.concatenate(prices).mean() * (self.prices.annualize or 1) if prices else 0
        return float(rent) if rent > 0 else np.inf

    @property
    def count(self) -> float:
        """How many households all the homes stand for."""
        counted = self.households.counts is not None
        return float(self.weights.sum() if counted else np.count_nonzero(self.weights))

    @property
    def share_reached(self) -> float:
        """Of the households in the mean, those whose homes change."""
        return float(self.share @ self.reached / self.share.sum())

    @property
    def has_elasticity(self) -> bool:
        """Whether an elasticity of demand says anything about this change."""
        return len(self.changed) == 1 if self.discrete else not self.sample.centred

    @property
    def prices_cancel(self) -> bool:
        """False for some of a market's movers, who also gain or lose from the new prices."""
        settlement = self.settlement
        return (
            bool(self.discrete)
            or not isinstance(settlement, Moving)
            or settlement.is_whole(self.share)
        )

    @property
    def suits_logs(self) -> bool:
        """Whether there is one amenity, whose levels stay positive. A bad may go down to zero."""
        old, new = (levels[self.weights > 0] for levels in (self.old, self.new))
        defined = (new > 0) | ((new == 0) & (self._direction == -1))
        return old.shape[1] == 1 and bool((defined & (old > 0)).all())

    def among(self, multipliers: np.ndarray) -> Self:
        """With means over some households, or under other weights. The market is the same."""
        weights = self.weights * multipliers
        return self._with(weights / weights.sum(), self.settlement)

    def per_reached(self) -> Self:
        """With totals over the number of households whose homes change, in place of means."""
        twin = self._with(self.share / (self.share @ self.reached), self.settlement)
        twin.counted = self.reached
        return twin

    def staying(self) -> Self:
        """With nobody moving."""
        return self._without_moves if self.moving else self

    @functools.cached_property
    def _without_moves(self) -> Self:
        return self._with(self.share, Staying(self.new))

    def along_gradients(self, new: np.ndarray) -> MeanValue:
        """Each household's gradient times its move to any ``new`` levels."""
        mean = self.curves(FLAT).mean_value(new, self.share, True)
        return self._with_interval(self._of_line(mean, FLAT))

    def slopes(self, line: Line) -> np.ndarray:
        """Each amenity's slope of MWTP."""
        if line.elasticity is not None:
            return self.sample.slopes / line.elasticity
        assert line.slope is not None
        return np.full(len(self.sample.slopes), max(line.slope, -STEEP))

    def curves(self, line: Line) -> BuyerCurves:
        """Every household's, through its own level and gradient."""
        curves = replace(
            self.homes.curves(), theta=self.slopes(line), estimated_direction=self._direction
        )
        return replace(curves, demand=ConstantElasticity()) if line.logs else curves

    def each(self, line: Line) -> np.ndarray:
        """Each household's value."""
        if line == STEEPEST:
            return self._at_steepest(True).each
        if self.discrete:
            return self._price_changes * self._kept(line).part
        return self.settlement.values(self.curves(line), True)

    def point(self, line: Line) -> float:
        """The mean of `each`, with no interval."""
        used = self.share > 0
        return float(self.share[used] @ self.each(line)[used])

    def value(self, line: Line, clip: bool = True) -> MeanValue:
        """The mean with its interval. At −∞ a gain is worth nothing, and a loss has no bound."""
        if (line, clip) not in self.found:
            found = self._at_steepest(clip) if line == STEEPEST else None
            found = found or self._with_interval(self.mean(line, clip))
            overflows = line.logs and not np.isfinite(found.low)
            self.found[line, clip] = self._at_steepest(clip) if overflows else found
        return self.found[line, clip]

    def mean(self, line: Line, clip: bool = True) -> Mean:
        """The mean, and how the data move it, at a finite slope."""
        if self.discrete:
            return self._discrete_mean(line, clip)
        return self._of_line(self.settlement.mean_value(self.curves(line), self.share, clip), line)

    @functools.cached_property
    def price_change(self) -> MeanValue | None:
        """The move along each home's price function; for the `unpriced`, along its tangent.

        None if too many are, or if the first stage knows only the gradients.
        """
        mean = None if self.mostly_unpriced else self.along_prices()
        return None if mean is None else self._with_interval(mean)

    @property
    def mostly_unpriced(self) -> bool:
        return bool(self.share @ self.unpriced > _MOST_UNPRICED * self.share.sum())

    def along_prices(self, part: np.ndarray | float = 1.0) -> Mean | None:
        """The mean of `price_change`, or of some ``part`` of each, and how the data move it."""
        households = self.households
        end = self.change.new.copy()
        end[households.rows[self.unpriced]] = self.old[self.unpriced]
        share = self.share * part
        found = self.prices.price_change(self._implicit, end, households.by_row(share, 0.0))
        if found is None:
            return None
        rest = self.new - households.by_buyer(end)
        each = households.by_buyer(found.each) + (self.gradient * rest).sum(axis=1)
        unmoved = np.zeros(len(self.sample.slopes))
        of_values = Statistic(unmoved, None, share[:, None] * rest, found.in_functions)
        return self._for_each_counted(Mean.of(each * part, self.share, of_values))

    def margin(self, error: float) -> float:
        """Half the width of the 95% interval that has this standard ``error``."""
        return float(tables.critical_value(ALPHA, self.homes.errors_are.df)) * error

    def _why_nobody_moves(self, moving: bool | None) -> str:
        """Buyers who all get a change are taken as a market, unless the user asks for moves."""
        if len(self.homes.amenities) > 1:
            by_default = moving is None and self.reaches_only_some
            return "With several amenities, households have no one rank" if by_default else ""
        if not (moving or self.reaches_only_some or self.households.is_population):
            return ""
        reason = why_not_a_market(self.homes, self.change)
        return f"These homes do not look like the whole market ({reason})" if reason else ""

    def _with(self, share: np.ndarray, settlement: Settlement) -> Self:
        twin = copy.copy(self)
        twin.share = share
        twin.settlement = settlement
        twin.found = {}
        vars(twin).pop("_without_moves", None)
        if share is not self.share:
            vars(twin).pop("price_change", None)
        return twin

    def _of_line(self, mean: Mean, line: Line) -> Mean:
        """Its derivatives in the line's slopes, as ones in those that are estimated."""
        in_unit_slopes = mean.statistic.in_parameters / (line.elasticity or np.inf)
        statistic = mean.statistic._replace(in_parameters=in_unit_slopes)
        return self._for_each_counted(mean._replace(statistic=statistic))

    def _for_each_counted(self, mean: Mean) -> Mean:
        return mean if self.counted is None else mean.per(self.share, self.counted)

    def _with_interval(self, mean: Mean) -> MeanValue:
        each = np.asarray(mean.each)[: len(self.share)]
        return MeanValue(each, mean.value, *self.homes.interval(mean))

    def _at_steepest(self, clip: bool) -> MeanValue:
        """Return the limit of the value as the slope falls without bound.

        A home whose own prices count the gain as a loss keeps that loss, and no more. Households
        can always stay, so moving can only remove a loss.
        """
        curves = self.curves(STEEPEST)
        step = self.new - self.old
        if self.discrete and self.price_change:
            own = self.price_change.each
            worse = step[:, self.changed] * ((self.weights * own) @ step[:, self.changed]) < 0
            losing = worse.any(axis=1) & (own != 0) if clip else self.reached
            contrary = (own < 0) & ~losing
            kept = self.along_prices(1.0 * contrary) if contrary.any() else None
            found = kept and self._with_interval(kept)
        else:
            losing = np.isneginf(as_limit(curves.values(self.settlement.new, clip)))
            if isinstance(self.settlement, Moving) and self.prices_cancel:
                losing &= np.isneginf(as_limit(self.settlement.worth(curves, clip))).any()
            contrary = (self.gradient * step < 0) & (curves.direction() * step > 0)
            found = self.along_gradients(self.old + contrary * step) if contrary.any() else None
        found = found or MeanValue(np.zeros(len(step)), 0.0, 0.0, 0.0)
        each = np.where(losing, -np.inf, found.each)
        unbounded = MeanValue(each, -np.inf, -np.inf, -np.inf)
        return unbounded if self.share @ losing else found._replace(each=each)

    def _unpriced(self) -> np.ndarray:
        sample = self.change.sample
        amenities = self.homes.amenities
        for name, levels in zip(amenities, self.change.new.T, strict=True):
            sample = sample.moved(name, levels)
        try:
            with held_warnings():  # about the columns, which were read before
                self.prices.price(sample, amenities, self._implicit.at)
        except DataError:  # none has
            return self.share > 0
        return (self.share > 0) & ~self.households.by_buyer(sample.keep)

    @functools.cached_property
    def _discrete_demand(self) -> DiscreteDemand:
        return DiscreteDemand.of(self.prices, self.discrete[0])

    @functools.cached_property
    def _price_changes(self) -> np.ndarray:
        mean = self.along_prices()
        assert mean is not None
        return np.asarray(mean.each)[: len(self.share)]

    def _market_mean(self, values: np.ndarray) -> np.ndarray:
        """For each home, the weighted mean over its market."""
        assert self.households.markets is not None
        codes = self.households.by_buyer(self.households.markets.codes)
        mass = np.bincount(codes, self.weights)
        return (np.bincount(codes, self.weights * values) / np.where(mass, mass, 1))[codes]

    def _kept(self, line: Line, clip: bool = True) -> Kept:
        """How much of each home's price change is value, for a discrete amenity."""
        if line == FLAT:
            return Kept(np.ones(len(self.share)), np.zeros(len(self.share)))
        assert line.elasticity is not None
        old = self.old[:, self.changed[0]]
        demand = self._discrete_demand
        step = demand.steps(old, self.new[:, self.changed[0]])
        shift = self._market_mean(step) if self.moving else demand.shift_if_staying(old, step)
        return demand.kept(shift, self._price_changes * step > 0, line.elasticity, clip)

    def _discrete_mean(self, line: Line, clip: bool) -> Mean:
        kept = self._kept(line, clip)
        mean = self.along_prices(kept.part)
        assert mean is not None
        if not self.moving:
            return mean
        # Each weight also moves her market's shift, which is a mean.
        step = self._discrete_demand.steps(self.old, self.new).sum(axis=1)
        relative = np.divide(self.share, self.weights, out=0 * step, where=self.weights > 0)
        in_shift = self._market_mean(relative * self._price_changes * kept.in_shift)
        return mean.plus(self.weights * in_shift * (step - self._market_mean(step)))


def value_together(wanted: Sequence[tuple[Scenario, Line]]) -> None:
    """Find each scenario's `value` on its line, for later, in one pass through the sales."""
    if not wanted or len(wanted[0][0].share) > _MOST_TOGETHER:
        return
    finite = [(scenario, line) for scenario, line in dict.fromkeys(wanted) if line != STEEPEST]
    means = {(scenario, line): scenario.mean(line) for scenario, line in finite}
    means = {key: mean for key, mean in means.items() if np.isfinite(mean.value)}
    if not means:
        return
    covariance = wanted[0][0].homes.covariance([mean.statistic for mean in means.values()])
    errors = standard_errors(np.diag(covariance))
    for ((scenario, line), mean), error in zip(means.items(), errors, strict=True):
        if np.isfinite(margin := scenario.margin(error)):
            each = np.asarray(mean.each)[: len(scenario.share)]
            ends = (mean.value - margin, mean.value + margin)
            scenario.found[line, True] = MeanValue(each, mean.value, *ends)
