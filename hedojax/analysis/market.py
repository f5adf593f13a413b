"""Households as a market that they can move within."""

import numpy as np

from hedojax.analysis.change import Change
from hedojax.analysis.interface import EstimatedCurves
from hedojax.analysis.ranking import Ranking
from hedojax.analysis.settlement import Moving, Settlement, Staying
from hedojax.data.sample import BEFORE
from hedojax.errors import DataWarning, OptionError, warn
from hedojax.report.tables import percent

NEARLY_ALL = 0.9  # of the homes
_SLIGHTLY = 0.2  # standard deviations of the amenity
_WIDELY = 0.5
_UNLIKE = 0.1  # of the value


def settle(state: EstimatedCurves, change: Change, moving: bool) -> tuple[Settlement, list[str]]:
    """Where the households live after the change, and any cautions."""
    if not isinstance(moving, bool | np.bool_):
        raise OptionError(f"moving={moving!r} must be True or False.")
    households = state.households()
    curves = state.curves()
    new = households.levels_after(change, curves)
    if not moving:
        return Staying(new), []
    if households.markets is None:
        raise OptionError(
            "moving=True is not supported with connect_the_dots, as repeat buyers are not a whole "
            "market. Use fit_mwtp."
        )
    if len(state.amenities) > 1:
        raise OptionError(
            f"moving=True is not supported with several amenities ({', '.join(state.amenities)}), "
            "as households then have no one rank. Fit the amenity that changes alone."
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
        households.by_buyer(households.markets.codes),
        index,
    )
    cautions = []
    if reason := why_not_a_market(state, change):
        cautions.append(
            f"These homes do not look like the whole market: {reason}. Households then move only "
            "among them, so the value is too low. Include the homes that the policy leaves alone."
        )
        warn(cautions[0], DataWarning)
    if index is not None:
        worth = weights * curves.gradients[:, 0] * (new - curves.levels)[:, 0]
        cautions += _caution_of_groups(ranking, index, weights, worth)
    return Moving(new, ranking, weights, not households.is_population), cautions


def _caution_of_groups(
    ranking: Ranking, index: np.ndarray, weights: np.ndarray, worth: np.ndarray
) -> list[str]:
    """Movers value a home's change at their own gradients, so at about their group's mean one.

    ``worth`` is each row's weight times its own gradient times its home's change.
    """
    gap = 0.0
    for rows in ranking.households:
        own = index[rows]
        if (own > 0).all() or (own < 0).all():
            gap += worth[rows] @ (np.average(own, weights=weights[rows]) / own - 1)
    gross = np.abs(worth).sum()
    if abs(gap) <= _UNLIKE * gross:
        return []
    return [
        "The homes that change are unlike the others that households can move among, which makes "
        f"the value too {'high' if gap > 0 else 'low'} by up to {abs(gap) / gross:.0%} of what "
        "their own gradients give. More homes in each market would allow finer groups."
    ]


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
