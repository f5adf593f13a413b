"""Fit the same buyers and formula in another way, to set beside the user's fit."""

from hedojax.core import Status
from hedojax.demand.curves import Multiplicative
from hedojax.demand.estimators.methods import set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.state import CrossSection
from hedojax.errors import NotIdentifiedError


def refitted(
    state: CrossSection, method: str, rest_of_house: str = "independent"
) -> CrossSection | None:
    """Return that method's fit, in the same form and with the same errors; None if it has none."""
    logs = isinstance(state.estimator.curve, Multiplicative)
    options = Options("multiplicative" if logs else "linear", rest_of_house=rest_of_house)
    try:
        problem, estimator = set_up(method, state.problem, options)
    except NotIdentifiedError:
        return None
    solution = estimator.estimate(problem, options)
    if solution.status != Status.OK:
        return None
    return CrossSection(problem, state.errors, estimator, solution)
