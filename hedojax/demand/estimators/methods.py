"""From the ``method`` argument to an estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

from hedojax.demand.estimators.assumed import Assumed
from hedojax.demand.estimators.between import Between
from hedojax.demand.estimators.closed_form import IndirectLeastSquares, KahnLang
from hedojax.demand.estimators.custom_form import CustomForm
from hedojax.demand.estimators.flexible import Flexible, GivenTastes
from hedojax.demand.estimators.gmm import GMM
from hedojax.demand.estimators.instruments import EHN, Bartik
from hedojax.demand.estimators.interface import Estimator, Kind
from hedojax.demand.estimators.inversion import Flat, Simple, UnitElasticity
from hedojax.demand.estimators.joint import JointLikelihood
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.estimators.options import LINEAR, Options
from hedojax.demand.estimators.own import OwnSlope
from hedojax.demand.estimators.public import SlopeEstimator
from hedojax.demand.estimators.rosen import Rosen
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError, NoControlError, OptionError, argument, check_option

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


_BETWEEN = "between"

# What a user passes as ``method``.
Method: TypeAlias = str | SlopeEstimator


def check_method(method: object) -> None:
    """Raise unless it names one of ours, or is the user's own."""
    if isinstance(method, SlopeEstimator):
        return
    if not isinstance(method, str):
        raise OptionError(
            f"{argument('method')} must be a name such as 'gmm', or an instance of your own "
            f"subclass of hedojax.SlopeEstimator, but it is a {type(method).__name__}."
        )
    check_option("method", method, [*METHODS, _BETWEEN])


def resolved(method: Method) -> Method:
    """The `SlopeEstimator` that a name stands for, or else the ``method`` itself."""
    return Between() if isinstance(method, str) and method == _BETWEEN else method


def name_of(method: Method) -> str:
    """Ours as it was given; the user's own by its class."""
    if type(method) is Between:
        return _BETWEEN
    return method if isinstance(method, str) else type(method).__name__


def columns_for(method: Method) -> Sequence[str]:
    """Those of the buyers that it reads besides the formula's."""
    return () if isinstance(method, str) else method.columns()


def kind_of(method: Method) -> Kind:
    """Its kind, for one amenity and the default options."""
    method = resolved(method)
    return METHODS[method].kind if isinstance(method, str) else OwnSlope.kind


def set_up(method: Method, problem: Problem, options: Options) -> tuple[Problem, Estimator]:
    """The problem as the method needs it, and the estimator for it."""
    several = len(problem.amenities) > 1
    method = resolved(method)
    if isinstance(method, str):
        chosen = METHODS[method]
        request = f"{argument('method', method)}"
    else:
        chosen = OwnSlope
        request = name_of(method)
        options = replace(options, own=method)
    if chosen is Likelihood:
        chosen = JointLikelihood if several else _likelihood_for(options)
        request += " with several amenities" if several else " with one amenity"
        if chosen is CustomForm:
            request += f" and a module as {argument('form')}"
    elif several:
        raise FormulaError(
            f"Only {argument('method', 'ml')} fits several amenities at once. Fit one at a time."
        )

    kind = chosen.kind
    if extra := [name for name in options.given() if name not in kind.options]:
        error = NoControlError if extra == ["rest_of_house"] else OptionError
        fix = (
            f"Use {argument('method', 'assumed')}"
            if extra[0] in Assumed.kind.options
            else "Leave it out"
        )
        raise error(f"{extra[0]}= does not apply to {request}. {fix}.")
    if options.placement.mixed and not kind.shards:
        raise OptionError("This second stage needs precision='double'.")
    if options.rest_of_house == "chosen" and not problem.control:
        problem = problem.with_control()
    problem = chosen.arrange(problem.with_noise(None))
    return problem, chosen.build(problem, options)


def _likelihood_for(options: Options) -> type[Estimator]:
    """The simplest likelihood for one amenity that these options allow."""
    if callable(options.form):
        return CustomForm
    if callable(options.tastes):
        return GivenTastes
    return Flexible if set(options.given()) - set(LINEAR) else Likelihood
