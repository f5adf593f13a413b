"""The slope with the house chosen, to set beside that of a fit which takes it as given."""

from hedojax.core import Status
from hedojax.demand.curves import Multiplicative
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.estimators.methods import set_up
from hedojax.demand.estimators.options import Options
from hedojax.demand.identification.departures.checks import evidence_of
from hedojax.demand.identification.departures.omitted import largest_missed_bias
from hedojax.demand.identification.existence import can_control
from hedojax.demand.state import CrossSection
from hedojax.errors import DataError
from hedojax.report.tables import number


def beside_house_chosen(state: CrossSection, found: bool) -> dict[str, str]:
    """A line for the default fit's summary. ``found`` says that its check has raised the alarm."""
    problem = state.problem
    default = type(state.estimator) is Likelihood and len(problem.slope_names) == 1
    if not (default and can_control(problem, state.estimator)):
        return {}
    logs = isinstance(state.estimator.curve, Multiplicative)
    options = Options("multiplicative" if logs else "linear", rest_of_house="chosen")
    controlled, estimator = set_up("ml", problem, options)
    solution = estimator.estimate(controlled, options)
    text = "the slope has no estimate"
    if solution.status == Status.OK:
        try:
            chosen = CrossSection(controlled, state.errors, estimator, solution)
            error = number(float(chosen.standard_errors.iloc[0]))
            text = f"the slope is {number(chosen.slope)} (error {error})"
        except DataError:  # too few buyers for two more terms
            pass
    text = f"with rest_of_house='chosen' {text}, against {number(state.slope)} here."
    if not found and (bias := largest_missed_bias(evidence_of(state))):
        text += f" The check on that could miss a bias of {number(float(f'{bias:.2g}'))}."
    return {"House": text}
