"""The periods and the areas that a before-and-after comparison runs over."""

from typing import NamedTuple

from hedojax.data.labels import Labels
from hedojax.data.periods import is_period, sale_period
from hedojax.data.sample import Sample
from hedojax.prices.linear.specification import Specification


class Timing(NamedTuple):
    """The periods' column and its levels in order; and the finest fixed effects that are areas."""

    name: str
    periods: Labels
    areas: Labels | None

    @classmethod
    def of(cls, spec: Specification, sample: Sample) -> "Timing | None":
        """None unless the regressions have fixed effects, and sales from several periods."""
        if not spec.absorbs or any(is_period(sample, name) for name in spec.split_by):
            return None
        absorbed = [name for names in spec.effects for name in names]
        own = set(spec.design.uses(spec.amenities))
        controls = [one.columns[0] for text, one in spec.design.factors.items() if text not in own]
        period = sale_period(sample, [*absorbed, *controls])
        if period is None:
            return None
        timeless = (names for names in spec.effects if not any(is_period(sample, n) for n in names))
        areas = next(timeless, None)
        return cls(*period, None if areas is None else sample.groups(areas))
