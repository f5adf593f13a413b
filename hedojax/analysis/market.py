"""Households as a market that they can move within."""

import numpy as np

from hedojax.analysis.change import Change
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.ranking import Ranking
from hedojax.analysis.settlement import Moving, Settlement, Staying
from hedojax.data.sample import BEFORE
from hedojax.errors import Caution, DataError, OptionError, argument, routine
from hedojax.report.tables import percent

NEARLY_ALL = 0.9  # of the homes
_SLIGHTLY = 0.2  # standard deviations of the amenity
_WIDELY = 0.5
_GATHERED = 0.3  # standard deviations of the index within groups
_CLEARLY = 3  # standard errors
_LEAST_INDEX = 0.25  # of its group's mean
_ALIKE = 1e-6  # a spread in the index that is rounding error
_UNLIKE = 0.1  # of the value


def settle(state: EstimatedCurves, change: Change, moving: bool) -> tuple[Settlement, list[str]]:
    """Where the households live after the change, and any cautions."""
    if not isinstance(moving, bool | np.bool_):
        raise OptionError(f"{argument('moving', moving)} must be True or False.")
    households = state.households()
    curves = state.curves()
    new = curves.after(households.by_buyer(change.old), households.by_buyer(change.new))
    if not moving:
        return Staying(new), []
    if households.markets is None:
        raise OptionError(
            f"{argument('moving', True)} is not supported with connect_the_dots, as repeat buyers "
            "are not a whole market. Use fit_mwtp."
        )
    if len(state.amenities) > 1:
        raise OptionError(
            f"{argument('moving', True)} is not supported with several amenities "
            f"({', '.join(state.amenities)}), as households then have no one rank. Fit the "
            "amenity that changes alone."
        )
    if reason := why_not_a_market(state, change):
        raise DataError(
            "Households move within the whole market, and these homes do not look like it: "
            f"{reason}. Include the homes that the policy leaves alone, or use "
            f"{routine('appraise')}, whose range then runs from staying up to the price change."
        )
    assert households.implicit is not None
    weights = curves.weights * households.by_buyer(change.sample.keep)
    index = state.prices.comparable(households.sample, state.amenities, households.implicit)
    index = None if index is None else households.by_buyer(index)
    ranking = Ranking.of(
        curves.levels[:, 0],
        new[:, 0],
        curves.gradients[:, 0],
        weights,
        # Homes whose gradient is zero by construction are unlike all the others.
        2 * households.by_buyer(households.markets.codes) + (curves.gradients[:, 0] == 0),
        index,
    )
    gap = 0.0
    if index is not None and not state.prices.discrete:
        worth = weights * curves.gradients[:, 0] * (new - curves.levels)[:, 0]
        gap = _gap_from_groups(ranking, index, weights, worth)
    caution = Caution(
        "The homes that change are unlike the others that households can move among, which "
        f"may make the value with moving too {'high' if gap > 0 else 'low'}.",
        "The interval allows for that, and so reaches down to the value if nobody moves.",
    )
    settlement = Moving(new, ranking, weights, not households.is_population, gap)
    return settlement, [caution] if gap else []


def _gap_from_groups(
    ranking: Ranking, index: np.ndarray, weights: np.ndarray, worth: np.ndarray
) -> float:
    """Return `Moving.gap`. Movers value a home's change at about their group's mean gradient.

    ``worth`` is each row's weight times its own gradient times its home's change. The homes are
    unlike their groups if that gap is large, or if they gather at one end of their groups: moving
    to them then changes the rest of the house too, at a cost that the groups leave out.
    """
    worth = worth / (np.abs(worth).sum() or 1)
    size = np.abs(worth)
    gap = shift = 0.0
    for rows in filter(lambda rows: size[rows].any(), ranking.households):
        share = weights[rows] / weights[rows].sum()
        excess = index[rows] / (share @ index[rows] or np.inf) - 1
        # A noisy index near zero must not make a home's change worth without limit.
        gap -= worth[rows] @ (excess / np.maximum(1 + excess, _LEAST_INDEX))
        shift += size[rows] @ (excess - share @ excess) / max(np.sqrt(share @ excess**2), _ALIKE)
    gathered = abs(shift) > max(_GATHERED, _CLEARLY * np.linalg.norm(size))
    return float(gap) if gathered or abs(gap) > _UNLIKE else 0.0


def why_not_a_market(state: EstimatedCurves, change: Change) -> str | None:
    """Any sign that the homes are only those that the policy reaches.

    A market-wide policy changes every home too, so that alone is none.
    """
    households = state.households()
    markets = households.markets
    assert markets is not None
    amenity = state.amenities[0]
    levels = households.levels[:, 0]
    weights = households.by_row(state.curves().weights, 0.0) * change.sample.keep
    reached = weights @ change.reached / weights.sum()
    nearly_all = reached >= NEARLY_ALL
    changes = f"the policy changes {percent(reached)} of them"
    sold = state.prices.levels_sold.get(amenity)
    found = sold.likeness(levels, markets, weights) if sold else None
    if found is None:
        span = households.span
        narrow = span is not None and np.ptp(levels[weights > 0]) < np.ptp(span) / 2
        return f"{changes}, and they span little of {amenity}" if nearly_all and narrow else None
    if found.differs(_SLIGHTLY if nearly_all else _WIDELY):
        return f"{changes}, and {found.describe(amenity)}"
    count = np.count_nonzero(weights) if households.counts is None else weights.sum()
    only_later = households.implicit is not None and BEFORE in households.implicit.flags
    if nearly_all and count < found.sales / 2 and not only_later:
        return f"{changes}, and they number {count:,.0f} against {found.sales:,} sales"
    return None
