"""Is there an estimate? If not, say why and what to try.

With one slope and normal tastes, the likelihood has a maximum exactly when Rosen's slope is below
mean P″.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import Partialled, partial_out
from hedojax.core.sums import total
from hedojax.data.formula.parse import quote
from hedojax.demand.curves import Multiplicative
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.joint import JointLikelihood
from hedojax.demand.estimators.terms import Terms
from hedojax.demand.identification.interval import profile_of
from hedojax.demand.influence import influence_on
from hedojax.demand.problem import Problem
from hedojax.errors import (
    Caution,
    ConvergenceError,
    DataError,
    NotIdentifiedError,
    argument,
    routine,
)
from hedojax.inference.dependence import standard_errors
from hedojax.prices.influence import TwoStageErrors
from hedojax.prices.interface import OWN_PRICE
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import FIRST, WHOLE, on_host

_REASONS = {Status.FLAT: "flat likelihood", Status.NO_MAXIMUM: "no finite maximum"}


class RosenLine(NamedTuple):
    """Rosen's regression with one common slope, and the mean of P″."""

    partialled: Partialled
    slope: Array
    mean_curvature: Array
    varies: Array  # false if the attributes and intercepts determine the amenity

    @classmethod
    def of(cls, problem: Problem) -> "RosenLine":
        """On the buyers of every process that has some."""
        fit = _line_fitter(problem.padded_groups if problem.intercepts else 0)
        return on_host(
            problem.placement.run(fit, (problem.buyers, problem.weights), (FIRST, FIRST), WHOLE)
        )

    def __str__(self) -> str:
        return f"Rosen's slope is {self.slope:.6g} and mean P'' is {self.mean_curvature:.6g}"


@functools.cache
def _line_fitter(groups: int) -> Callable[[Buyers, Array], RosenLine]:
    @compiled
    def fit(buyers: Buyers, weights: Array) -> RosenLine:
        terms = [buyers.z, buyers.gradient]
        partialled = partial_out(terms, buyers.x, weights, buyers.group, groups)
        curvature = total(buyers.curvature, weights) / partialled.mass.sum()
        return RosenLine(
            partialled, partialled.rosen_slope()[0], curvature, partialled.varying()[0]
        )

    return fit


def gap(problem: Problem, errors: TwoStageErrors) -> dict[str, float]:
    """Mean P″ less Rosen's slope, which must be positive for a maximum to exist, with its error."""
    line = RosenLine.of(problem)
    fit = jax.tree_util.Partial(_line_fitter(problem.padded_groups if problem.intercepts else 0))
    variance = errors.covariance([influence_on(problem, _gap, (fit,))])
    return {
        "rosen slope": float(line.slope),
        "mean curvature": float(line.mean_curvature),
        "gap": float(line.mean_curvature - line.slope),
        "gap se": standard_errors(variance).item(),
    }


def _gap(fit: Callable[[Buyers, Array], RosenLine], buyers: Buyers, weights: Array) -> Array:
    line = fit(buyers, weights)
    return line.mean_curvature - line.slope


def raise_unless_solved(problem: Problem, estimator: Estimator, solution: Solution) -> None:
    """Turn a solver's status into an error that names the cause and the remedies."""
    status = Status(int(solution.status))
    if status is Status.OK:
        return
    if status is Status.NOT_CONVERGED:
        raise ConvergenceError(
            "The solver stopped before the gradient and Hessian showed a maximum at which buyers' "
            "second-order conditions hold. Check P' and P'' for extreme values, or simplify the "
            "model; for a module, scale its inputs. The error's .state holds the last values.",
            Terms(problem, estimator, solution).as_stored(),
        )
    if len(problem.amenities) > 1:
        found = "a flat likelihood" if status is Status.FLAT else "no finite maximum"
        remedies = _controlling(problem, estimator) if status is Status.NO_MAXIMUM else []
        if isinstance(estimator, JointLikelihood) and estimator.crossed:
            remedies.append("cross_terms=False")
        remedies += _more_variation(problem, "markets whose gradients differ more")
        raise NotIdentifiedError(
            f"The slopes of MWTP are not identified: there is {found}. Try: {'; '.join(remedies)}; "
            "or fit each amenity alone, to see which is at fault.",
            _REASONS[status],
        )
    line = RosenLine.of(problem)
    if not line.varies:
        raise DataError(
            Caution.naming(
                f"The amenity {problem.amenities[0]!r} is constant among the buyers, or absorbed "
                "by the MWTP formula's intercepts and attributes",
                problem.sample.examples(problem.rows),
                "Remove what duplicates it, or check that the table has more buyers than "
                "parameters.",
            )
        )
    bound = None
    if status is Status.FLAT:
        message = _flat_likelihood(problem, line)
    else:
        # The bound needs every buyer in one place.
        plain = jax.process_count() == 1 and not isinstance(estimator.curve, Multiplicative)
        profile = profile_of(problem, estimator, solution) if plain else None
        bound = None if profile is None else profile.interval(-np.inf, 0.05)[1]
        message = _no_maximum(problem, estimator, line, bound)
    slopes = (float(line.slope), float(line.mean_curvature))
    raise NotIdentifiedError(message, _REASONS[status], *slopes, bound)


def can_control(problem: Problem, estimator: Estimator) -> bool:
    """Whether the control for the rest of the house applies, and is not yet in use."""
    offered = "rest_of_house" in estimator.kind.options and not problem.control
    return offered and problem.rest_of_house() is not None


def _controlling(problem: Problem, estimator: Estimator) -> list[str]:
    remedy = f"{argument('rest_of_house', 'chosen')}, since buyers choose the size of the house too"
    return [remedy] if can_control(problem, estimator) else []


def _more_variation(problem: Problem, markets: str) -> list[str]:
    remedies = [markets]
    if problem.absorbed:
        remedies.append("a common MWTP intercept instead of one per market")
    return remedies


def _flat_likelihood(problem: Problem, line: RosenLine) -> str:
    remedies = _more_variation(problem, "several markets whose gradients differ")
    if not (problem.prices.log_price or problem.prices.kernel):
        remedies.append("a curved gradient (log price, a spline or smooth())")
    return (
        f"The likelihood is flat: every slope of MWTP for {problem.amenities[0]} fits equally "
        f"well, because other parameters can make up for any change in it. {line}. This happens "
        "with one market and a linear gradient, or with market intercepts and the same P'' in "
        f"every market. Try: {'; '.join(remedies)}; or {routine('appraise')} or "
        f"{argument('method', 'flat')}, which need no slope."
    )


def _no_maximum(
    problem: Problem, estimator: Estimator, line: RosenLine, bound: float | None
) -> str:
    name = problem.amenities[0]
    evidence = str(line)
    if not isinstance(estimator.curve, Multiplicative):
        evidence += (
            "; with one slope and normal tastes a maximum exists only if the first is the smaller"
        )
    if bound is not None:
        evidence += f". Taking prices as known, the slope is below {bound:.4g} with 95% confidence"
    prices = problem.prices
    remedies = _controlling(problem, estimator)
    if prices.log_price and prices.at in OWN_PRICE and not problem.control:
        remedies.append(f"{argument('at', 'typical')} or a price in levels")
    if problem.control and not problem.absorbed and len(problem.market_names) > 1:
        remedies.append("an intercept for each market, if their tastes differ")
    if prices.smoothable and not prices.kernel:
        remedies.append(f"a kernel first stage, smooth({quote(name)})")
    remedies += _more_variation(problem, "markets whose gradients differ more")
    return (
        f"There is no finite maximum: the fit keeps improving as the slope of MWTP for {name} "
        f"falls towards -inf. {evidence}. This is a finding about the data, not a numerical "
        "failure: under the model's shapes of MWTP and of tastes, choices seem not to respond to "
        f"prices. Try: {'; '.join(remedies)}. {routine('bound_slope')} gives the slopes that the "
        f"markets allow, and {routine('appraise')} the range of values."
    )
