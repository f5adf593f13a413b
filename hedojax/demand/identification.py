"""Say why a second stage has no estimate, and what to try."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from hedojax.core import Status
from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import Partialled, partial_out
from hedojax.demand.curves import Multiplicative
from hedojax.demand.estimator import Estimator, Solution, reported
from hedojax.demand.problem import Problem
from hedojax.demand.profile import profile_of
from hedojax.errors import ConvergenceError, DataError, NotIdentifiedError


def straight_line(problem: Problem) -> Partialled:
    """The cross-products behind Rosen's regression with one common slope."""
    groups = problem.padded_groups * problem.intercepts
    return jax.tree.map(np.asarray, _straight_line(problem.buyers, problem.weights, groups))


@jax.jit(static_argnums=2)
def _straight_line(buyers: Buyers, weights: Array, groups: int) -> Partialled:
    terms = jax.numpy.stack([buyers.z, buyers.gradient], axis=1)
    return partial_out(terms, buyers.x, weights, buyers.group, groups)


def raise_unless_solved(problem: Problem, estimator: Estimator, solution: Solution) -> None:
    status = Status(int(solution.status))
    if status is Status.OK:
        return
    if status is Status.NOT_CONVERGED:
        names = [name for part in estimator.names(problem) for name in part]
        values = np.append(
            reported(estimator, solution.parameters.common)[0], solution.parameters.local
        )
        raise ConvergenceError(
            "The solver stopped before the gradient and Hessian showed a maximum at which buyers' "
            "second-order conditions hold. Check P′ and P″ for extreme values, or simplify the "
            "model; for a module, scale its inputs. The error's .state holds the last values.",
            pd.Series(values[: len(names)], names),
        )
    if len(problem.amenities) > 1:
        reason = "flat likelihood" if status is Status.FLAT else "no finite maximum"
        raise NotIdentifiedError(
            f"The slopes of MWTP are not identified: there is {'a ' * (status is Status.FLAT)}"
            f"{reason}. Fit each amenity alone to see which is at fault, or try cross_terms=False, "
            "a common intercept, or markets whose gradients differ more.",
            reason,
        )
    name, line = problem.amenities[0], straight_line(problem)
    if line.covariance[0, 0] <= 1e-20 * line.squares[0]:
        raise DataError(
            f"The amenity {name!r} is constant among the buyers, or absorbed by the MWTP formula's "
            f"intercepts and attributes ({problem.sample.examples(problem.rows)}). Remove what "
            "duplicates it, or check that the table has more buyers than parameters."
        )
    rosen = float(line.covariance[0, 1] / line.covariance[0, 0])
    curvature = float(problem.mean(problem.buyers.curvature))
    evidence = f"Rosen's slope is {rosen:.6g} and mean P″ is {curvature:.6g}"
    common = "a common MWTP intercept instead of one per market; " * bool(problem.absorbed)
    if status is Status.FLAT:
        raise NotIdentifiedError(
            f"The likelihood is flat: every slope of MWTP for {name} fits equally well, because "
            "other parameters can make up for any change in it. "
            f"{evidence}. This happens with one market and a linear gradient, or "
            "with market intercepts and the same P″ in every market. Try: several markets whose "
            f"gradients differ; {common}a curved gradient (log price, a spline or smooth()); or "
            "method='flat', which needs no slope.",
            "flat likelihood",
            rosen,
            curvature,
        )
    rule = "; with one slope and normal tastes a maximum exists only if the first is the smaller"
    typical = "at='typical' or a price in levels; " * (
        getattr(problem.prices, "at", "") in ("fitted", "observed")
    )
    bound, limit = None, ""
    if isinstance(estimator.curve, Multiplicative):
        rule = ""
    elif (profile := profile_of(problem, estimator, solution)) is not None:
        bound = profile.interval(-np.inf, 0.05)[1]
        limit = f" Taking prices as known, the slope is below {bound:.4g} with 95% confidence."
    raise NotIdentifiedError(
        f"There is no finite maximum: the fit keeps improving as the slope of MWTP for {name} "
        f"falls towards −∞. {evidence}{rule}.{limit} "
        f"This is a finding about the data, not a numerical "
        f"failure: buyers' choices do not respond to the price differences that they face. Try: "
        f"{typical}a kernel first stage, smooth({name}); markets whose gradients differ more; "
        f"{common}or method='flat' as a bound on welfare.",
        "no finite maximum",
        rosen,
        curvature,
        bound,
    )
