"""The statistics behind `diagnose`: what pins the slope down, and how firmly."""

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from hedojax.core import Status, estimating
from hedojax.core.estimating import Buyers
from hedojax.data.labels import rows_by_code
from hedojax.demand import estimator as shared
from hedojax.demand.curves import Multiplicative
from hedojax.demand.estimator import Estimator, Solution, Test
from hedojax.demand.identification import straight_line
from hedojax.demand.influence import Influence
from hedojax.demand.methods.gmm import GMM
from hedojax.demand.methods.likelihood import Likelihood
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.demand.sampling import Sampling
from hedojax.demand.uncertainty import Uncertainty
from hedojax.errors import NotIdentifiedError
from hedojax.inference.dependence import standard_errors


@dataclass(frozen=True)
class Solved:
    """An estimator that has a solution on a fit's buyers."""

    problem: Problem
    estimator: Estimator
    solution: Solution
    uncertainty: Uncertainty

    @classmethod
    def like(cls, fit: Any, kind: type[Estimator]) -> "Solved | None":
        """``kind`` on the fit's data and formula, or None if it has no estimate."""
        if type(fit._estimator) is kind:
            return cls(fit._problem, fit._estimator, fit._solution, fit._uncertainty)
        problem, sampling = copy.copy(fit._problem), fit._sampling
        logs = isinstance(fit._estimator.curve, Multiplicative)
        options = Options("multiplicative" if logs else "linear")
        try:
            estimator = kind.build(problem, options)
        except NotIdentifiedError:
            return None
        solution = jax.tree.map(np.asarray, estimator.estimate(problem, options))
        if solution.status != Status.OK:
            return None
        return cls(
            problem, estimator, solution, Uncertainty(problem, sampling, estimator, solution)
        )

    @property
    def slope(self) -> float:
        return float(self.solution.parameters.common[0])

    def slope_influence(self) -> tuple[np.ndarray, Any]:
        return self.uncertainty.linearised((np.ones(1), 0.0, 0.0))

    def tastes(self) -> np.ndarray:
        return self.problem.trimmed(
            shared.tastes(self.estimator, self.solution, self.problem.buyers)
        )


def gap(problem: Problem, sampling: Sampling) -> dict[str, float]:
    """Mean P″ less Rosen's slope, which must be positive for a maximum to exist, with its error."""
    line, buyers = straight_line(problem), jax.tree.map(problem.trimmed, problem.buyers)
    left = np.column_stack([buyers.z, buyers.gradient]) - buyers.x @ line.coef
    z, gradient = (left - line.intercept[buyers.group] if problem.intercepts else left).T
    rosen, curvature = line.covariance[0, 1] / line.covariance[0, 0], problem.mean(buyers.curvature)
    share = problem.trimmed(problem.weights) / problem.weights.sum()
    pull = share * z / line.covariance[0, 0]
    each = share * (buyers.curvature - curvature) - pull * (gradient - rosen * z)
    error = standard_errors(Influence(problem, sampling).of_sums([each], [(-pull, share)])).item()
    return {
        "rosen slope": rosen,
        "mean curvature": curvature,
        "gap": curvature - rosen,
        "gap se": error,
    }


def share_between_markets(ml: Solved) -> float:
    """The part of the slope's efficient score that markets' means and variances of ν explain."""
    problem, nu = ml.problem, ml.tastes()
    root = np.sqrt(problem.trimmed(problem.weights))
    score, u = ml.slope_influence()[0] / root, nu / np.sqrt(problem.mean(nu**2))
    x, market = problem.trimmed(problem.buyers.x), problem.trimmed(problem.buyers.market)

    def unexplained(rows: Any) -> float:
        conditions = np.column_stack([u[rows] ** 2 - 1, u[rows], u[rows, None] * x[rows]])
        conditions *= root[rows, None] / np.maximum(
            np.abs(conditions).max(axis=0, initial=0), 1e-300
        )
        return ((score[rows] - conditions @ np.linalg.lstsq(conditions, score[rows])[0]) ** 2).sum()

    by_market = sum(map(unexplained, rows_by_code(market, market >= 0)))
    return float(np.clip(1 - by_market / unexplained(slice(None)), 0, 1))


def normality(ml: Solved) -> Test:
    """A Wald test of zero skewness and excess kurtosis that allows for every estimate behind ν."""
    problem, p = ml.problem, len(ml.uncertainty.bread)
    share = problem.weights / problem.weights.sum()
    each, (in_parameters, in_gradient) = _shape_moments(
        ml.estimator, ml.solution, problem.buyers, share
    )
    means = share @ np.asarray(each)
    functionals = [
        (
            np.asarray(in_parameters)[j, :p],
            problem.trimmed(share * (column - means[j])),
            problem.trimmed(pull),
        )
        for j, (column, pull) in enumerate(
            zip(np.asarray(each).T, np.asarray(in_gradient), strict=True)
        )
    ]
    statistic = means @ np.linalg.solve(ml.uncertainty.of_functionals(functionals), means)
    return statistic, 2, special.chdtrc(2, statistic)


def hausman(ml: Solved, gmm: Solved) -> Test:
    """Whether two slopes differ, from the difference of their influence functions."""
    difference = jax.tree.map(np.subtract, ml.slope_influence(), gmm.slope_influence())
    variance = ml.uncertainty.influence.of_sums([difference[0]], [difference[1]]).item()
    if not variance > 1e-10 * ml.uncertainty.covariance[0, 0]:  # the two are one estimator here
        return 0.0, 1, 1.0
    statistic = (ml.slope - gmm.slope) ** 2 / (ml.uncertainty.factor * variance)
    return statistic, 1, special.chdtrc(1, statistic)


def closest_buyers(ml: Solved, count: int = 5) -> tuple[pd.DataFrame, float]:
    """The buyers whose P″ is nearest the slope, the slope without each, and that without the 1%."""
    problem, curve = ml.problem, ml.estimator.curve
    slopes = problem.trimmed(
        shared.slopes(curve, ml.solution.parameters.common[: curve.size], problem.buyers)
    )
    z, curvature = map(problem.trimmed, (problem.buyers.z, problem.buyers.curvature))
    order = np.argsort(curvature - slopes, kind="stable")

    def without(rows: np.ndarray) -> float:
        weights = problem.weights.copy()
        weights[rows] = 0
        solution = shared.solve(ml.estimator, problem.buyers, weights, None)
        return (
            -np.inf
            if solution.status == Status.NO_MAXIMUM
            else float(solution.parameters.common[0])
        )

    at = order[:count]
    columns = {
        problem.amenities[0]: z[at],
        "P″": curvature[at],
        "P″ − slope": (curvature - slopes)[at],
    }
    columns["slope without her"] = np.array([without(i) for i in at])
    table = pd.DataFrame(columns, problem.sample.frame.index[problem.rows[at]])
    return table, without(order[: max(len(order) // 100, 1)])


def companions(fit: Any) -> tuple[Solved | None, Solved | None]:
    return Solved.like(fit, Likelihood), Solved.like(fit, GMM)


@jax.jit
def _shape_moments(estimator: Estimator, solution: Solution, buyers: Buyers, share: Array) -> Any:
    def hermite(own: Array, buyer: Buyers) -> Array:
        u = estimator.taste(own, buyer) / estimator.sigma(own)
        return jnp.stack([u**3 - 3 * u, u**4 - 6 * u**2 + 3])

    def means(flat: Array, gradient: Array) -> tuple[Array, Array]:
        each = estimating.by_row(
            hermite, solution.parameters.like(flat), buyers._replace(gradient=gradient)
        )
        return share @ each, each

    derivatives, each = jax.jacrev(means, (0, 1), has_aux=True)(
        solution.parameters.flat(), buyers.gradient
    )
    return each, derivatives
