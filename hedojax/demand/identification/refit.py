"""Fit the same buyers and formula in another way, to set beside the user's fit."""

from hedojax.core import Status
from hedojax.demand.estimators.methods import set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.demand.state import CrossSection
from hedojax.errors import NotIdentifiedError


def refitted(
    state: CrossSection, method: str, problem: Problem | None = None
) -> CrossSection | None:
    """Return that method's fit, in the same form and with the same errors; None if it has none.

    By default it has the same ``problem``, and so any control for the rest of the house.
    """
    options = Options("multiplicative" if state.estimator.curve.sign_in_logs else "linear")
    try:
        problem, estimator = set_up(method, problem or state.problem, options)
    except NotIdentifiedError:
        return None
    solution = estimator.estimate(problem, options)
    if solution.status != Status.OK:
        return None
    return CrossSection(problem, state.errors, estimator, solution)
