"""The slope with the house chosen, to set beside that of a fit which takes it as given."""

import contextlib

from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.identification.departures.checks import evidence_of
from hedojax.demand.identification.departures.omitted import largest_missed_bias
from hedojax.demand.identification.existence import can_control
from hedojax.demand.identification.refit import refitted
from hedojax.demand.state import CrossSection
from hedojax.errors import DataError
from hedojax.report.tables import number


def beside_house_chosen(state: CrossSection, found: bool) -> dict[str, str]:
    """A line for the default fit's summary. ``found`` says that its check has raised the alarm."""
    problem = state.problem
    default = type(state.estimator) is Likelihood and len(problem.slope_names) == 1
    if not (default and can_control(problem, state.estimator)):
        return {}
    text = "the slope has no estimate"
    with contextlib.suppress(DataError):  # too few buyers for two more terms
        if chosen := refitted(state, "ml", rest_of_house="chosen"):
            error = number(float(chosen.standard_errors.iloc[0]))
            text = f"the slope is {number(chosen.slope)} (error {error})"
    text = f"with rest_of_house='chosen' {text}, against {number(state.slope)} here."
    if not found and (bias := largest_missed_bias(evidence_of(state))):
        text += f" The check on that could miss a bias of {number(float(f'{bias:.2g}'))}."
    return {"House": text}
