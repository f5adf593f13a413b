"""Two markets' households, matched by their rank in the amenity, and the trapezoids between them.

The one at rank u is the same type in both, so her value is ½·(P′₀ + P′₁)·(z₁ − z₀). Ranks are
within groups of comparable homes, and the groups are themselves matched by rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.ranking import Steps
from hedojax.analysis.settlement import Settlement
from hedojax.analysis.statistic import Mean, Statistic

# One market's groups in order, each with its rows in order.
Ranked = Sequence[np.ndarray]


class Match(NamedTuple):
    """One place's two markets: the steps through its ``groups``, and through the ``rows`` of each.

    ``weight`` is that of all its later households.
    """

    groups: Steps
    rows: list[Steps]
    weight: float

    @classmethod
    def of(cls, earlier: Ranked, later: Ranked, weights: np.ndarray) -> "Match":
        masses = [np.array([weights[rows].sum() for rows in side]) for side in (earlier, later)]
        groups = Steps.of(*masses)
        rows = []
        for g, h in zip(groups.earlier, groups.later, strict=True):
            steps = Steps.of(weights[earlier[g]], weights[later[h]])
            rows.append(Steps(earlier[g][steps.earlier], later[h][steps.later], steps.share))
        return cls(groups, rows, float(masses[1].sum()))

    def pairs(self) -> Steps:
        """All its steps through rows, each with the weight of households that it covers."""
        shares = zip(self.rows, self.weight * self.groups.share, strict=True)
        weighted = [steps._replace(share=steps.share * weight) for steps, weight in shares]
        return _joined(weighted)


@dataclass(frozen=True)
class Matched(Settlement):
    """Values go to the later households; the earlier ones have zero.

    Attributes:
        new: each household's own level (n × 1).
        pairs: of all the ``matches`` together.
    """

    new: np.ndarray
    weights: np.ndarray
    matches: list[Match]
    pairs: Steps

    @classmethod
    def of(cls, places: Sequence[tuple[Ranked, Ranked]], curves: BuyerCurves) -> "Matched":
        matches = [Match.of(earlier, later, curves.weights) for earlier, later in places]
        pairs = _joined([match.pairs() for match in matches])
        return cls(curves.levels, curves.weights, matches, pairs)

    def change_in(self, values: np.ndarray) -> np.ndarray:
        """Each later household's value of something, less that of her earlier self."""
        return self._by_household(values[self.pairs.later] - values[self.pairs.earlier])

    def values(self, curves: BuyerCurves, clip: bool) -> np.ndarray:
        return self._by_household(_trapezoids(self.pairs, self.new[:, 0], curves.gradients[:, 0]))

    def mean_value(self, curves: BuyerCurves, share: np.ndarray, clip: bool) -> Mean:
        z, gradient = self.new[:, 0], curves.gradients[:, 0]
        relative = share / self.weights
        earlier, later, weight = self.pairs
        half = weight * relative[later] * (z[later] - z[earlier]) / 2
        in_gradient = np.bincount(earlier, half, len(z)) + np.bincount(later, half, len(z))
        of_values = Statistic(np.zeros(1), in_gradient=in_gradient)
        mean = Mean.of(self.values(curves, clip), share, of_values)

        # Any household's weight also shifts who is matched with whom.
        worth = np.concatenate([_worth(match, z, gradient, relative) for match in self.matches])
        shift = weight * worth
        return mean.plus(np.bincount(earlier, shift, len(z)) - np.bincount(later, shift, len(z)))

    def _by_household(self, by_step: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.pairs.later, self.pairs.share * by_step, len(self.new))
        return totals / self.weights


def _joined(parts: list[Steps]) -> Steps:
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def _trapezoids(steps: Steps, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    earlier, later, _ = steps
    return (gradient[earlier] + gradient[later]) * (z[later] - z[earlier]) / 2


def _worth(match: Match, z: np.ndarray, gradient: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """At each step, what one more earlier household adds to the total, against an average one.

    It is the dual price of the matching: her own group's, and then hers within that group. Each
    later household counts by her ``relative`` weight.
    """
    totals = [
        one.share @ (relative[one.later] * _trapezoids(one, z, gradient)) for one in match.rows
    ]
    of_groups = np.cumsum(np.append(0, np.diff(totals) * np.diff(match.groups.earlier)))
    of_groups -= match.groups.share @ of_groups
    within = (_within_group(steps, z, gradient, relative) for steps in match.rows)
    return np.concatenate([own + group for own, group in zip(within, of_groups, strict=True)])


def _within_group(
    steps: Steps, z: np.ndarray, gradient: np.ndarray, relative: np.ndarray
) -> np.ndarray:
    """The integral of a trapezoid's derivative in z₀, up the ranks.

    Neighbours' P′₀ differ by noise, which would pile up. So P′₀ is split into a line in z₀ and a
    remainder, whose term is integrated by parts.
    """
    earlier, later, share = steps
    centred = z[earlier] - share @ z[earlier]
    spread = share @ centred**2
    slope = share @ (centred * gradient[earlier]) / spread if np.ptp(centred) and spread else 0.0
    remainder = gradient[earlier] - share @ gradient[earlier] - slope * centred
    change = z[later] - z[earlier]
    counted = relative[later]

    def integral(values: np.ndarray, along: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(along)))

    in_level = counted * (slope * change - gradient[earlier] - gradient[later])
    by_parts = counted * remainder * change - integral(counted * remainder, change)
    worth = (integral(in_level, centred) + by_parts) / 2
    return worth - share @ worth
