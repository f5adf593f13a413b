"""`ex_post`: what a change between two markets was worth, with no slope of MWTP."""

import numbers
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from hedojax.analysis.change import Change
from hedojax.analysis.interface import Households
from hedojax.analysis.ranking import Ranking
from hedojax.analysis.welfare import Welfare
from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table, as_frame
from hedojax.data.formula.parse import quote
from hedojax.data.labels import show
from hedojax.data.sample import BEFORE, PerRow
from hedojax.demand.problem import Problem
from hedojax.errors import DataError, OptionError, held_warnings, warn
from hedojax.inference.dependence import ClusterOption, VcovOption
from hedojax.prices.interface import FirstStage, check_first_stage
from hedojax.refusals import Allow, overrulable
from hedojax.report import tables
from hedojax.report.calls import written_call
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress
from hedojax.workflows.appraisal.assumed import UnitElasticity
from hedojax.workflows.appraisal.inherited import Weighted, sampled
from hedojax.workflows.ex_post.cautions import caution_of_price_levels, warn_if_tastes_moved
from hedojax.workflows.ex_post.matching import Matched
from hedojax.workflows.ex_post.places import market_pairs
from hedojax.workflows.ex_post.result import ExPost, RealisedValues


@explains_calls
@overrulable
@float64
@shows_progress("Valuing")
def ex_post(
    prices: FirstStage,
    buyers: Table | None = None,
    *,
    before: Hashable,
    after: Hashable,
    households: float | None = None,
    vcov: VcovOption | None = None,
    weights: PerRow | None = None,
    weights_type: str | None = None,
    link: str | bool | None = None,
    cluster: ClusterOption = None,
    allow: Allow = (),
) -> Welfare:
    """Value the change in the amenity between two markets, such as one city in two years.

    If tastes are distributed alike in both, the buyers at one rank in the amenity are one type.
    Their two levels and gradients are two points on her MWTP curve, and the value is the area under
    the line between them. Deflate the prices first.

    Args:
        prices: a first stage for one amenity, with a price function for each market.
        buyers: one row a household, from the whole of both markets. By default the sales.
        before, after: the two markets. If markets are cities by years, give ``("Reno", 2010)`` for
            one, or just the years to compare within every city.
        households: how many live in the later market, for totals. By default its buyers.
        vcov, weights, weights_type, link, cluster: as in `appraise`.
        allow: the kinds of refusal to overrule, as their messages name them.

    Returns:
        The values of the later market's households. They leave out any change in what they pay,
        which is a transfer to owners.

    Raises:
        DataError, OptionError: with the cause and the fix.
    """
    _check(prices, households)
    (amenity,) = prices.amenities
    buyers = None if buyers is None else as_frame(buyers, "buyers")  # its warnings quote cells
    with held_warnings() as held:
        table, own_weights, frequency = Weighted.read(prices, buyers, weights, weights_type)
        problem = Problem(f"{quote(amenity)} ~ 1", table, prices, own_weights, frequency)
        if BEFORE in problem.sample.dropped:
            raise OptionError(
                "With effect=, the earlier period has no gradient of its own, which ex_post needs. "
                "Value the effect with appraise, or fit each period's prices with market=."
            )
        problem.sample.warn_of_dropped()
        markets = problem.markets
        pairs = market_pairs(markets.levels, prices.market_columns, before, after)
        sample = _in_markets(sampled(problem, vcov, cluster, link), pairs)
    texts = {warning.args[0]: type(warning) for warning in held}
    for text, category in texts.items():
        warn(text, category)

    curves = sample.curves()
    matched = _match(sample, pairs)
    later = np.isin(markets.codes, [market for _, market in pairs])
    homes = _counted(problem.households(), later * curves.weights, households)
    change = _change(homes, matched, later, amenity, f"from {show(before)} to {show(after)}")
    doubts = [*prices.doubts, *warn_if_tastes_moved(sample, matched)]
    cautions = [*doubts, *prices.cautions, *texts, *caution_of_price_levels(sample, matched)]
    options = {
        "before": before,
        "after": after,
        "households": households,
        "vcov": vcov,
        "weights": weights,
        "weights_type": weights_type,
        "link": link,
        "cluster": cluster,
    }
    values = RealisedValues(
        state=sample,
        theta=curves.theta,
        households=homes,
        change=change,
        settlement=matched,
        clip=False,
        each=homes.by_row(np.where(later, matched.values(curves, False), np.nan), np.nan),
        weights=homes.by_row(later * curves.weights, 0.0),
        cautions=list(dict.fromkeys(cautions)),
        doubts=doubts,
        facts=_facts(sample, pairs),
        call=written_call(ex_post, ["prices"] + ["buyers"] * (buyers is not None), options),
    )
    return ExPost(values)


def _check(prices: FirstStage, households: float | None) -> None:
    check_first_stage(prices)
    if len(prices.amenities) != 1:
        raise OptionError("ex_post ranks households by one amenity. Give the first stage just one.")
    if prices.discrete:
        raise OptionError(
            f"{prices.discrete[0]} takes only a few values, so a buyer's gradient is not her MWTP. "
            "Value the change with appraise."
        )
    if not prices.market_columns:
        raise OptionError(
            "ex_post needs each period's own gradient. Fit the first stage with market=, such as "
            "market='year'."
        )
    if not (
        households is None or (isinstance(households, numbers.Real) and 0 < households < np.inf)
    ):
        raise OptionError(
            f"households={households!r} must be a positive number: how many live in the later "
            "market. For a column of counts, use weights= with weights_type='fweights'."
        )


def _in_markets(sample: UnitElasticity, pairs: list[tuple[int, int]]) -> UnitElasticity:
    """With the degrees of freedom of these markets' clusters alone."""
    markets = sample.problem.markets
    among_buyers = sample.errors.dependence.among_buyers
    for market in np.ravel(pairs):
        where = f" in market {show(markets.levels[market])}"
        among_buyers[np.flatnonzero(markets.codes == market)].require_clusters(where)
    compared = among_buyers[np.flatnonzero(np.isin(markets.codes, pairs))]
    compared.check_enough()
    return UnitElasticity(sample.problem, sample.errors, compared.degrees_of_freedom())


def _match(sample: UnitElasticity, pairs: list[tuple[int, int]]) -> Matched:
    problem = sample.problem
    curves = sample.curves()
    codes = problem.markets.codes
    index = problem.prices.comparable(problem.sample, problem.amenities, problem.implicit)
    index = None if index is None else index[problem.rows]
    levels = curves.levels[:, 0]
    weights = curves.weights * np.isin(codes, pairs)
    ranking = Ranking.of(levels, levels, curves.gradients[:, 0], weights, codes, index)
    groups: dict[int, list[np.ndarray]] = {}
    for rows in ranking.households:
        groups.setdefault(int(codes[rows[0]]), []).append(rows)
    for market, own in groups.items():
        if sum(map(len, own)) < 2:
            label = show(problem.markets.levels[market])
            raise DataError(f"Market {label} has one buyer. ex_post needs the whole market's.")
    return Matched.of([(groups[earlier], groups[later]) for earlier, later in pairs], curves)


def _counted(buyers: Households, weights: np.ndarray, households: float | None) -> Households:
    """With the buyers that were dropped, and counts that add up to any ``households``."""
    buyers = replace(buyers, left_out=buyers.sample.dropped)
    if households is None:
        return buyers
    return replace(buyers, counts=buyers.by_row(weights * households / weights.sum(), 0.0))


def _change(
    homes: Households, matched: Matched, later: np.ndarray, amenity: str, when: str
) -> Change:
    sample = homes.sample.branch()
    sample.keep[homes.rows[~later]] = False  # no loss to count: the value is not theirs
    old = homes.levels - homes.by_row(matched.change_in(matched.new[:, 0]), 0.0)[:, None]
    words = f"the change in {amenity} {when}"
    return Change(sample, (amenity,), old, homes.levels, words, words)


def _facts(sample: UnitElasticity, pairs: list[tuple[int, int]]) -> dict[str, str]:
    problem = sample.problem
    sides = np.transpose(pairs)
    before, after = (np.count_nonzero(np.isin(problem.markets.codes, side)) for side in sides)
    return {
        "Prices": problem.prices.describe(),
        "Buyers": f"{before:,} before and {after:,} after, in {len(pairs):,} place(s)",
        "Dropped": tables.describe_dropped(problem.sample.dropped),
        "Errors": sample.errors.describe(),
    }
