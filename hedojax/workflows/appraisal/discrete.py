"""Demand for an amenity that takes only a few values.

No household has a slope, but the market does: more of them choose it as its premium falls. So the
households who get it value it at the premium, and then at less and less along that line.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hedojax.analysis.change import Change
from hedojax.prices.interface import FirstStage


def across_rings(change: Change, prices: FirstStage) -> Change:
    """A home that stays in its ring is not reached. No named ring lies beyond the last."""
    if prices.rings is None:
        return change
    new = change.new
    if coding := prices.codings.get(prices.amenities[0]):
        new = np.clip(new, 0, len(coding) - 1)
    stays = prices.rings.same_ring(change.old[:, 0], new[:, 0])
    return replace(change, new=np.where(stays[:, None], change.old, new))


class Kept(NamedTuple):
    """For each home.

    Attributes:
        part: of its price change that is value.
        in_shift: that part's derivative in the shift of the mean level.
    """

    part: np.ndarray
    in_shift: np.ndarray


class DiscreteDemand(NamedTuple):
    """The sales' levels of one amenity.

    Attributes:
        base: what the elasticity is of: the mean level, or of two levels the rarer one's share, so
            that their coding does not matter.
        lowest, share_lowest: if there are two levels, the lower one and its share of the sales.
        rings: whether the two levels are the outermost ring and all the others. A move outwards
            then counts as one from the lower level to the higher.
    """

    base: float
    lowest: float | None
    share_lowest: float
    rings: bool = False

    @classmethod
    def of(cls, prices: FirstStage, amenity: str) -> "DiscreteDemand":
        assert prices.sales is not None
        sample = prices.sales.sample.branch()
        weights = sample.weights(prices.sales.weights)
        weights = None if weights is None else weights[sample.keep]
        sold = sample.values(amenity)[sample.keep]
        if prices.rings:
            outermost = prices.rings.same_ring(sold, np.full(len(sold), np.inf))
            share = float(np.average(~outermost, weights=weights))
            return cls(min(share, 1 - share), 0.0, share, rings=True)
        levels = np.unique(sold)
        if len(levels) != 2:
            return cls(abs(np.average(sold, weights=weights)), None, np.nan)
        share = float(np.average(sold == levels[0], weights=weights))
        return cls(min(share, 1 - share) * np.ptp(levels), levels[0], share)

    def steps(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Each home's change, in the units of ``base``."""
        return np.sign(new - old) if self.rings else new - old

    def shift_if_staying(self, old: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The move along the line whose mean is a random household's value of her own ``step``."""
        if self.lowest is None:
            return step
        from_lowest = step > 0 if self.rings else old == self.lowest
        return step * np.where(from_lowest, self.share_lowest, 1 - self.share_lowest)

    def kept(
        self, shift: np.ndarray, likes_more: np.ndarray, elasticity: float, clip: bool
    ) -> Kept:
        """For a ``shift`` in the mean level. With ``clip`` the line stops at zero."""
        rate = np.where(likes_more, 1, -1) / (elasticity * self.base)
        fall = rate * shift  # in the premium, as a share of it
        beyond = np.maximum(fall * clip, 1)
        part = np.where(beyond > 1, 1 / (2 * beyond), 1 - fall / 2)
        return Kept(part, -rate / (2 * beyond**2))
