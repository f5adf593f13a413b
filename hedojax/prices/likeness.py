"""Do some homes look like the markets that the sales came from, in their levels of the amenity?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import Labels
from hedojax.inference.joint import SalesTable

_CLEARLY = 4.0  # standard errors


class Likeness(NamedTuple):
    """Homes against their own markets' sales, in those sales' standard deviations.

    Attributes:
        shift: of the homes' mean level.
        spread: the homes' standard deviation.
        shift_error, spread_error: if the homes were a random sample of the sales.
        sales: how many there are in those markets.
    """

    shift: float
    spread: float
    shift_error: float
    spread_error: float
    sales: int

    def differs(self, least: float) -> bool:
        """Whether the shift, or the loss of spread, is clearly there and at least so large."""
        shifted = abs(self.shift) > max(least, _CLEARLY * self.shift_error)
        return shifted or 1 - self.spread > max(least, _CLEARLY * self.spread_error)

    def describe(self, amenity: str) -> str:
        if abs(self.shift) > 1 - self.spread:
            side = "above" if self.shift > 0 else "below"
            return f"their {amenity} is {abs(self.shift):.2f} standard deviations {side} the sales'"
        return f"their {amenity} varies only {self.spread:.0%} as much as the sales'"


class LevelsSold(NamedTuple):
    """One amenity among the sales. Arrays have an entry for each of the ``markets``.

    Attributes:
        mean, deviation: weighted.
        sales: how many there are.
        tails: the standard deviation of a sale's squared standard score.
    """

    markets: pd.Index
    mean: np.ndarray
    deviation: np.ndarray
    sales: np.ndarray
    tails: float

    @classmethod
    def of(cls, sales: SalesTable, market_columns: Sequence[str], amenity: str) -> "LevelsSold":
        sample = sales.sample.branch()
        weights = sample.weights(sales.weights)
        markets = sample.groups(market_columns).used(sample.keep)
        codes = markets.codes[sample.keep]
        sold = sample.values(amenity)[sample.keep]
        weights = np.ones(len(sold)) if weights is None else weights[sample.keep]
        mass = np.bincount(codes, weights)
        mean = np.bincount(codes, weights * sold) / mass
        squares = (sold - mean[codes]) ** 2
        variance = np.bincount(codes, weights * squares) / mass
        tails = float(np.std(squares / np.where(variance > 0, variance, 1)[codes]))
        return cls(markets.levels, mean, np.sqrt(variance), np.bincount(codes), tails)

    def likeness(self, levels: np.ndarray, markets: Labels, weights: np.ndarray) -> Likeness | None:
        """Of homes with these ``levels``, ``markets`` and ``weights``; None if none has sales."""
        codes = markets.recode(self.markets)
        comparable = (weights > 0) & np.append(self.deviation > 0, False)[codes]
        if not comparable.any():
            return None
        if not comparable.all():
            levels, codes, weights = (values[comparable] for values in (levels, codes, weights))
        standard = (levels - self.mean[codes]) / self.deviation[codes]
        share = weights / weights.sum()
        shift = share @ standard
        spread = np.sqrt(share @ (standard - shift) ** 2)
        error = float(np.linalg.norm(share))
        sales = self.sales[np.flatnonzero(np.bincount(codes))].sum()
        return Likeness(shift, spread, error, error * self.tails / 2, int(sales))
