"""The periods and the areas that a before-and-after comparison runs over."""

from typing import NamedTuple

import numpy as np

from hedojax.data.formula.parse import Grouping
from hedojax.data.labels import Labels, combine, is_nested, variance_within
from hedojax.data.periods import in_time_order, is_period, sale_period
from hedojax.data.sample import Sample
from hedojax.prices.linear.specification import Specification

_FEWEST_AREAS = 8  # categories in a control, for it to stand for places
_FIXED_IN_CELLS = 0.05  # of the amenity's variance in an area, at most, is left within its periods


class Timing(NamedTuple):
    """The periods' column and its levels in order; and the finest fixed effects that are areas."""

    name: str
    periods: Labels
    areas: Labels | None

    @classmethod
    def of(cls, spec: Specification, sample: Sample) -> "Timing | None":
        """None unless the regressions have effects for places, and sales from several periods."""
        if any(is_period(sample, name) for name in spec.split_by):
            return None
        design = spec.design
        own = set(design.uses(spec.amenities))
        controls = {text: one.columns[0] for text, one in design.factors.items() if text not in own}
        sizes = {
            controls[text]: len(design.levels[text]) for text in controls if text in design.levels
        }
        dummies = sorted(sizes, key=lambda name: -sizes[name])
        sets = [names for names in spec.effects if names]
        dated = any(is_period(sample, name) for name in (*dummies, *sum(sets, ())))
        if dated:
            sets += [(name,) for name in dummies if sizes[name] >= _FEWEST_AREAS]
        if not sets:
            return None
        timeless = [names for names in sets if not any(is_period(sample, one) for one in names)]
        timeless = timeless or _cohorts(sample, sets)
        areas = sample.groups(timeless[0]) if timeless else None
        others = [
            name for name in (*sum(sets, ()), *controls.values()) if (name,) not in timeless[:1]
        ]
        period = sale_period(sample, others)
        if period is None and areas is not None:
            unnamed = [*timeless[1:], *((name,) for name in dummies if (name,) not in sets)]
            period = _unnamed_period(sample, spec.amenities[0], areas, unnamed)
        return period and cls(*period, areas)


def _cohorts(sample: Sample, sets: list[Grouping]) -> list[Grouping]:
    """Return the coarser of two sets of dates that cross: it dates the places, as a start does."""
    if len(sets) != 2:
        return []
    coarse, fine = sorted(sets, key=lambda names: len(sample.groups(names).levels))
    codes = (sample.groups(names).codes[sample.keep] for names in (fine, coarse))
    return [] if is_nested(*codes) else [coarse]


def _unnamed_period(
    sample: Sample, amenity: str, areas: Labels, others: list[Grouping]
) -> tuple[str, Labels] | None:
    """Return other ordered effects that, with the area, fix the amenity, as periods would."""
    keep = sample.keep
    for (name,) in [names for names in others if len(names) == 1]:
        periods = sample.labels(name).used(keep)
        order = in_time_order(sample, periods, name)
        if order is not None:
            periods = Labels(order.argsort()[periods.codes], periods.levels[order])
        if order is not None or len(periods.levels) == 2:
            kept = (Labels(one.codes[keep], one.levels) for one in (areas, periods))
            if share_within_periods(sample.values(amenity)[keep], *kept) < _FIXED_IN_CELLS:
                return name, periods
    return None


def share_within_periods(amenity: np.ndarray, areas: Labels, periods: Labels) -> float:
    """Return how much of its variance in an area is left within periods; one if it has none."""
    in_areas = variance_within(amenity, areas.codes)
    if in_areas <= 1e-12 * amenity.var():
        return 1.0
    return variance_within(amenity, combine([areas, periods]).codes) / in_areas
