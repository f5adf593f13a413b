"""Treatment that starts at different dates, for which two-way fixed effects are biased."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from hedojax.data.labels import is_nested
from hedojax.data.sample import Sample
from hedojax.errors import IdentificationWarning, warn_and_note
from hedojax.prices.design.timing import Timing
from hedojax.prices.linear.named_effect import period_factors
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification

_BY_CHANCE = 1e-4
_NOTE = (
    "Treatment starts at different dates, so this regression compares houses that are newly "
    "treated with ones that already were. If the effect changes with time or differs by date, that "
    "biases it, and can reverse its sign. pyfixest's did2s and lpdid handle staggered dates. Here, "
    "fit one starting date at a time, against houses that are never treated."
)


def warn_if_staggered(
    spec: Specification, fits: Sequence[LinearRegression], sample: Sample, timing: Timing
) -> list[str]:
    """The sign is a period that is each site's own, or an amenity that is switched on in turn."""
    factors = period_factors(spec.design, sample, spec.amenities)
    clocks = {name for text in factors for name in spec.design.factors[text].columns}
    for fit in fits:
        period = timing.periods.codes[fit.rows]
        z = np.asarray(fit.sales.z)[0, : len(fit.rows)]
        if clocks:
            own = (sample.labels(name).codes[fit.rows][z != 0] for name in clocks)
            staggered = any(_runs_apart(clock, period[z != 0]) for clock in own)
        elif timing.areas is not None and (z == z.min()).mean() > 0.1:  # there are untreated sales
            staggered = _switches_in_turn(z > z.min(), period, timing.areas.codes[fit.rows])
        else:
            staggered = False
        if staggered:
            return warn_and_note(_NOTE, IdentificationWarning)
    return []


def _runs_apart(clock: np.ndarray, period: np.ndarray) -> bool:
    """Whether "after", or the time since the event, differs among sales of one period.

    One date that falls within a period splits only that one, and a finer clock nests in them.
    """
    if is_nested(clock, period):
        return False
    by_period = pd.Series(clock).groupby(period)
    earliest = by_period.min().to_numpy(int)
    latest = by_period.max().to_numpy(int)
    rises = (np.diff(earliest) >= 0).all() and (np.diff(latest) >= 0).all()
    overlap = (latest[:-1] > earliest[1:]).any()
    return bool(overlap and (rises or clock.max() > 1))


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
