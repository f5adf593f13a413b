"""Solve a second stage with its corrections, for buyers in memory or spread over processes."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from hedojax.demand.corrections import Corrections
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.methods import Method, resolved, set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.identification.existence import raise_unless_solved
from hedojax.demand.markets.bounding import Lines
from hedojax.demand.markets.points import MarketPoints
from hedojax.demand.noise import TooNoisyError, solve_corrected
from hedojax.demand.problem import Problem
from hedojax.demand.scatter import FEWEST_DIFFERENCES, MarketScatter
from hedojax.errors import (
    Caution,
    FormulaError,
    NoisyGradientsWarning,
    NotIdentifiedError,
    OptionError,
    argument,
    warn_and_note,
)
from hedojax.inference.ratio import SlopeRatio
from hedojax.prices.interface import FirstStage
from hedojax.prices.market import Derivatives
from hedojax.refusals import refuse


class Solved(NamedTuple):
    """A second stage, with whatever shows the errors that rows do not."""

    problem: Problem
    estimator: Estimator
    solution: Solution
    ratio: SlopeRatio | None = None
    scatter: MarketScatter | None = None


def solve(
    method: Method,
    as_read: Problem,
    options: Options,
    corrections: Corrections,
    draws: Derivatives | None = None,
) -> Solved:
    """Fit by one method. Any ``draws`` of the error in the buyers' prices are corrected for."""
    method = resolved(method)
    options = replace(options, own=None if isinstance(method, str) else method)
    if corrections.house and not callable(options.form) and as_read.rest_of_house():
        options = replace(options, rest_of_house="chosen")
    problem, estimator = set_up(method, as_read, options)
    ratio = estimator.ratio(problem, options)
    if draws is None:
        solution = estimator.estimate(problem, options)
    else:
        problem, solution = solve_corrected(problem, estimator, options, draws)
    raise_unless_solved(problem, estimator, solution)

    points = MarketPoints(as_read, estimator.curve.sign_in_logs) if corrections.markets else None
    if points and points.between.free >= FEWEST_DIFFERENCES:
        scatter = MarketScatter.of(problem, estimator, solution, options, Lines.through(points))
        return Solved(problem, estimator, solution, scatter=scatter)
    return Solved(problem, estimator, solution, ratio)


def solve_or_compare_markets(
    method: Method,
    problem: Problem,
    options: Options,
    corrections: Corrections,
    draws: Derivatives | None,
    between: Callable[[], Solved],
) -> tuple[Solved, list[str]]:
    """Return `solve`'s result, or if P″ is too noisy the one ``between`` markets; and notes."""
    prices = problem.prices
    with contextlib.suppress(TooNoisyError):
        if not (corrections.noise and prices.network):
            return solve(method, problem, options, corrections, draws), []
    cause = too_noisy(prices)
    try:
        solved = between()
    except (NotIdentifiedError, FormulaError, OptionError) as error:
        remedy = (
            f"Nor can comparing markets stand in for it: {error.note} Or try {prices.smoother()}."
        )
        finding = Caution(cause, remedy, "noisy_gradients")
        notes = refuse(finding, NoisyGradientsWarning, NotIdentifiedError)
        return solve(method, problem, options, corrections), notes
    if corrections.markets and solved.ratio:
        lines = Lines.through(MarketPoints(problem, solved.estimator.curve.sign_in_logs))
        solved = solved._replace(ratio=replace(solved.ratio, across=lines.across))
    instead = (
        "The slope here comes from differences between markets instead, as with "
        f"{argument('method', 'between')}."
    )
    return solved, warn_and_note(Caution(cause, instead), NoisyGradientsWarning)


def too_noisy(prices: FirstStage) -> str:
    """Return why the likelihood cannot follow this first stage."""
    source = "At this bandwidth, the" if prices.kernel else "The estimated"
    source = "A network's" if prices.network else source
    return f"{source} P'' is too noisy for the likelihood, whose slope would be too steep."
