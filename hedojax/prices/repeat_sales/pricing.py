"""Price any table with a gradient over amenity and time, whether just fitted or loaded."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels, factorize
from hedojax.data.sample import Sample
from hedojax.prices.interface import OUTSIDE, FirstStage, ImplicitPrices
from hedojax.prices.kernel.support import Support, drop_unsupported
from hedojax.prices.market import PricedMarket
from hedojax.prices.moves import PriceChange, along_gradient, moved
from hedojax.prices.repeat_sales.surface import DatedHouses


class Reach(NamedTuple):
    """Where the repeat sales lie.

    Attributes:
        sd: the standard deviations of the amenity and of time.
        sold: the lowest and the highest of each (2 × 2), in those.
    """

    sd: np.ndarray
    sold: np.ndarray
    support: Support


class SurfacePrices(FirstStage):
    """It has one fit. ``market`` is the column of times, and each calendar year is a market."""

    annualize: float
    market: str
    reach: Reach
    kernel = True
    warns_outside = True

    def price(
        self, sample: Sample, amenities: tuple[str, ...], at: str | None = None
    ) -> ImplicitPrices:
        sd, (low, high), support = self.reach
        sample.code_yes_no(amenities)
        z = sample.numeric(amenities[0])
        time = sample.times(self.market)
        rows = np.flatnonzero(sample.keep)
        points = np.column_stack([z[rows], time[rows]])
        years = factorize(pd.Series(np.floor(time))).used(sample.keep)
        markets = Labels(years.codes, years.levels.astype(int))
        houses = DatedHouses.of(points, sd, self.annualize)
        priced = PricedMarket(self.market_fits[0], houses, rows)
        implicit = ImplicitPrices.of([priced], sample, z[:, None], markets)

        implicit.flags[OUTSIDE] = _beyond(z / sd[0], low[0], high[0])
        early_or_late = _beyond(time / sd[1], low[1], high[1])
        implicit.flags[f"a {self.market} outside the range of sales"] = early_or_late
        far = _beyond(time / sd[1], support.low[1], support.high[1])
        sample.drop(far, f"a {self.market} far outside the range of sales")
        drop_unsupported(sample, implicit, [(rows, support.check(points / sd))])
        return implicit

    def price_change(
        self, implicit: ImplicitPrices, new: np.ndarray, share: np.ndarray
    ) -> PriceChange:
        return moved(along_gradient, implicit.priced_markets, new, share)


def _beyond(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (values < low) | (values > high)
