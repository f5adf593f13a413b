"""Treatment that starts at different dates, for which two-way fixed effects are biased."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from hedojax.data.formula.parse import quote, written
from hedojax.data.labels import is_nested
from hedojax.data.sample import Sample
from hedojax.errors import Caution
from hedojax.prices.design.timing import Timing
from hedojax.prices.linear.named_effect import multipliers, period_factors
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification

_BY_CHANCE = 1e-4
_RISES = 0.2  # the correlation with time of a clock that counts from an event


def find_staggered(
    spec: Specification, fits: Sequence[LinearRegression], sample: Sample, timing: Timing
) -> Caution | None:
    """The sign is a period that is each site's own, or an amenity that is switched on in turn."""
    factors = period_factors(spec.design, sample, spec.amenities)
    clocks = {name for text in factors for name in spec.design.factors[text].columns}
    if _has_cohorts(spec, sample, timing, factors):
        return None
    for fit in fits:
        period = timing.periods.codes[fit.rows]
        z = np.asarray(fit.sales.z)[0, : len(fit.rows)]
        own = (sample.labels(name).codes[fit.rows][z != 0] for name in clocks)
        if any(_runs_apart(clock, period[z != 0]) for clock in own):
            return _finding(spec, timing, clocks)
        some_untreated = (z == z.min()).mean() > 0.1
        if timing.areas is not None and some_untreated:
            treated = z > z.min()
            if _switches_in_turn(treated, period, timing.areas.codes[fit.rows]):
                return _finding(spec, timing, set())
    return None


def _finding(spec: Specification, timing: Timing, clocks: set[str]) -> Caution:
    """Return it with Wooldridge's (2021) formula: an effect for each starting date and period."""
    formula = spec.formula
    design = spec.design
    own = set(design.uses(spec.amenities))
    period = timing.name if "(" in timing.name else quote(timing.name)
    treated = "treated" if clocks else quote(spec.amenities[0])
    controls = [term for term in formula.terms if not own & set(term)]
    terms = ((treated, "C(start)", f"C({period})"), *controls)
    levelled = [*formula.effects, *(design.factors[text].columns for text, *_ in controls)]
    dated = any(timing.name in names for names in levelled)
    effects = formula.effects if dated else (*formula.effects, (timing.name,))
    right = written(replace(formula, terms=terms, effects=effects, endogenous=(), instruments=()))
    made = " Make the amenity a column, treated, that is zero until then." if clocks else ""
    return Caution(
        "Treatment starts at different dates, so this regression compares houses that are newly "
        "treated with ones that already were. If the effect changes with time or differs by date, "
        "that biases it, and can reverse its sign.",
        f"Add a column, start, with each place's first treated {timing.name}, or 0 if it has "
        f"none.{made} Then fit {right!r}, whose empty cells drop out, and value the treated "
        "sales. pyfixest's did2s and lpdid also handle staggered dates.",
        "staggered",
    )


def _has_cohorts(spec: Specification, sample: Sample, timing: Timing, clocks: list[str]) -> bool:
    """Whether the effect has categories of both time and place, as starting dates are."""
    design = spec.design
    categories = [text for text in multipliers(design, spec.amenities) if text in design.levels]
    timed = any(
        text in clocks or timing.name in design.factors[text].columns for text in categories
    )
    if timing.areas is None or len(categories) < 2 or not timed:
        return False
    rows = sample.keep & (sample.values(spec.amenities[0]) != 0)
    codes = (sample.groups(design.factors[text].columns).codes[rows] for text in categories)
    return any(np.ptp(one) and is_nested(timing.areas.codes[rows], one) for one in codes)


def _runs_apart(clock: np.ndarray, period: np.ndarray) -> bool:
    """Whether "after", or the time since the event, differs among sales of one period.

    One date that falls within a period splits only that one, and a finer clock nests in them.
    """
    if is_nested(clock, period):
        return False
    # Labels may sort in any order, so each is placed by its mean period.
    placed = pd.Series(period).groupby(clock).transform("mean")
    by_period = placed.groupby(period)
    low, high = by_period.min().to_numpy(), by_period.max().to_numpy()
    is_split = high > low
    overlap = (is_split[:-1] & is_split[1:] & (high[:-1] > low[1:])).any()
    return bool(overlap and placed.std() > _RISES * period.std())


def _switches_in_turn(treated: np.ndarray, period: np.ndarray, area: np.ndarray) -> bool:
    """Whether some areas had untreated sales, and no others, after another area's start."""
    if not treated.any():
        return False
    start = np.full(area.max() + 1, period.max() + 1)
    np.minimum.at(start, area[treated], period[treated])
    count = np.bincount(area, treated)
    switching = (count > 0) & (np.bincount(area, period < start[area]) > 0)
    if switching.sum() < 2:
        return False
    since_first = np.bincount(area, period >= start[switching].min())[switching]
    since_own = np.bincount(area, period >= start[area])[switching]
    count = count[switching]
    if (count == since_own).all():  # once treated, always treated
        return bool((since_first > since_own).any())
    # Only some of an area's houses are treated. Could they all have sold so late by chance?
    fisher = -2 * count @ np.log(since_own / since_first)
    return bool(special.chdtrc(2 * len(count), fisher) < _BY_CHANCE)
