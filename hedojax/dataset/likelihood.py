"""The default likelihood on buyers that no process holds whole."""

import jax
import numpy as np

from hedojax.core import Status
from hedojax.data.padding import pad
from hedojax.dataset import processes
from hedojax.dataset.between import MarketMeans, Placed, SecondStage
from hedojax.dataset.request import REST
from hedojax.demand.control import Control
from hedojax.demand.corrections import Corrections
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.methods import set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.identification.existence import RosenLine, not_converged, not_identified
from hedojax.demand.markets.bounding import Lines
from hedojax.demand.noise import solve_corrected
from hedojax.demand.problem import Problem
from hedojax.demand.scatter import FEWEST_DIFFERENCES, MarketScatter
from hedojax.prices.market import Derivatives
from hedojax.runtime.placement import Placement


def solve_pooled(
    method: str,
    as_read: Problem,
    placed: Placed,
    placement: Placement,
    corrections: Corrections,
    errors: list[Derivatives],
) -> SecondStage:
    """Fit as `fit_mwtp` does. ``errors`` are draws for each market's buyers, if they are needed."""
    options = Options(placement=placement)
    problem = as_read
    if corrections.house and REST in as_read.sample:
        rest = as_read.sample.values(REST)
        control = Control.of(rest, placed.market, placed.weights, placed.markets, processes.summed)
        problem = as_read.with_control(control) if control.varies else as_read
    problem, estimator = set_up(method, problem, options)
    if corrections.noise:

        def for_every_row(*parts: np.ndarray) -> np.ndarray:
            rows = np.concatenate(parts)
            examples = np.zeros((len(placed.market) - len(rows), *rows.shape[1:]), rows.dtype)
            return pad(np.concatenate([examples, rows]), problem.size)

        draws = jax.tree.map(for_every_row, *errors)
        problem, solution = solve_corrected(problem, estimator, options, draws, processes.summed)
    else:
        solution = estimator.estimate(problem, options)
    _raise_unless_solved(problem, estimator, solution, placement)

    means = MarketMeans.of(as_read, placed) if corrections.markets else None
    if means is None or placed.markets - means.terms.shape[1] < FEWEST_DIFFERENCES:
        return SecondStage(problem, estimator, solution)
    lines = Lines.of(means.z, means.gradient, 0 * means.z, means.terms)
    scatter = MarketScatter.of(problem, estimator, solution, options, placed.market, lines)
    return SecondStage(problem, estimator, solution, scatter=scatter)


def _raise_unless_solved(
    problem: Problem, estimator: Estimator, solution: Solution, placement: Placement
) -> None:
    status = Status(int(solution.status))
    if status is Status.NOT_CONVERGED:
        raise not_converged(problem, estimator, solution)
    if status is not Status.OK:
        # The bound on the slope needs every buyer in one place.
        line = RosenLine.of(problem, placement)
        error = not_identified(problem, estimator, status, line, bound=None)
        error.add_note("fit_mwtp on a subsample says more, and has more remedies.")
        raise error
