"""From the ``method`` argument to an estimator."""

from hedojax.demand.estimators.assumed import Assumed
from hedojax.demand.estimators.closed_form import IndirectLeastSquares, KahnLang
from hedojax.demand.estimators.custom_form import CustomForm
from hedojax.demand.estimators.flexible import Flexible, GivenTastes
from hedojax.demand.estimators.gmm import GMM
from hedojax.demand.estimators.instruments import EHN, Bartik
from hedojax.demand.estimators.interface import Estimator
from hedojax.demand.estimators.inversion import Flat, Simple, UnitElasticity
from hedojax.demand.estimators.joint import JointLikelihood
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.estimators.options import LINEAR, Options
from hedojax.demand.estimators.rosen import Rosen
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError, NoControlError, OptionError

METHODS: dict[str, type[Estimator]] = {
    "ml": Likelihood,
    "gmm": GMM,
    "ils": IndirectLeastSquares,
    "nls": KahnLang,
    "bartik": Bartik,
    "ehn": EHN,
    "rosen": Rosen,
    "flat": Flat,
    "simple": Simple,
    "unit_elastic": UnitElasticity,
    "assumed": Assumed,
}


def set_up(
    method: str, problem: Problem, options: Options, roomy: bool = True
) -> tuple[Problem, Estimator]:
    """The problem as the method needs it, and the estimator for it.

    Unless ``roomy``, the arrays' widths are the formula's own, whatever the number of buyers.
    """
    several = len(problem.amenities) > 1
    chosen = METHODS[method]
    request = f"method={method!r}"
    if chosen is Likelihood:
        chosen = JointLikelihood if several else _likelihood_for(options)
        request += " with several amenities" if several else " with one amenity"
        if chosen is CustomForm:
            request += " and a module as form="
    elif several:
        raise FormulaError("Only method='ml' fits several amenities at once. Fit one at a time.")

    kind = chosen.kind
    if extra := [name for name in options.given() if name not in kind.options]:
        error = NoControlError if extra == ["rest_of_house"] else OptionError
        fix = "Use method='assumed'" if extra[0] in Assumed.kind.options else "Leave it out"
        raise error(f"{extra[0]}= does not apply to {request}. {fix}.")
    if options.placement.mixed and not kind.shards:
        raise OptionError("This second stage needs precision='double'.")
    if options.rest_of_house == "chosen":
        problem = problem.with_control()
    if kind.compares_markets:
        problem = problem.with_markets_split()
    problem = problem.with_room(roomy and kind.roomy)
    return problem, chosen.build(problem, options)


def _likelihood_for(options: Options) -> type[Estimator]:
    """The simplest likelihood for one amenity that these options allow."""
    if callable(options.form):
        return CustomForm
    if callable(options.tastes):
        return GivenTastes
    return Flexible if set(options.given()) - set(LINEAR) else Likelihood
