"""Standard errors of a second stage, through the first stage too."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core import estimating
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.maximise import FLAT
from hedojax.demand import estimator as shared
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.influence import Cotangent, Equations, Influence
from hedojax.demand.methods.iterative import Iterative
from hedojax.demand.problem import Problem
from hedojax.demand.sampling import Sampling
from hedojax.errors import DataError
from hedojax.inference.dependence import small_sample_factor

# Each intercept among one price function's buyers costs a pass over its sales.
MAX_INTERCEPTS_PER_MARKET = 64

# A statistic's derivative in the parameters, each buyer's direct influence on it, and its direct
# derivative in each buyer's P′.
Functional = tuple[np.ndarray, Any, Any]


class Uncertainty:
    """The covariance of a solution, and standard errors of averages that depend on it.

    Attributes:
        covariance: of the common parameters, then the local ones; zero for those held fixed.
        conditional: the classical covariance with the price function taken as known.
        redundant: mask of parameters that can move together without changing the fit.
    """

    def __init__(
        self, problem: Problem, sampling: Sampling, estimator: Estimator, solution: Solution
    ) -> None:
        self._problem, self._sampling = problem, sampling
        self._estimator, self._solution = estimator, solution
        self.influence = Influence(problem, sampling)
        self._c = solution.parameters.common.size
        self._width = len(problem.group_names) * solution.parameters.local.shape[1]
        p = self._c + self._width
        self.free = solution.free[:p]
        self.factor = self._small_sample_factor()
        information = shared.information(estimator, solution, problem.buyers, problem.weights)
        self.information = np.asarray(information)[:p, :p]
        singular = isinstance(estimator, Iterative) and estimator.may_be_redundant
        self.bread, self.redundant = inverse(self.information, self.free, singular)
        # Analytic weights have no scale of their own: classical errors read them as averaging one.
        self._classical = estimator.classical_meat(self.information, self._c)
        self._classical = self._classical * problem.weights.sum() / problem.nobs
        self.conditional = self.factor * self.bread @ self._classical @ self.bread.T
        self.notes: list[str] = []
        self.covariance = self._covariance()

    def _covariance(self) -> np.ndarray:
        problem, sampling = self._problem, self._sampling
        classical = sampling.vcov.kind == "iid"
        if classical and sampling.both is None:
            return self.conditional
        if sampling.both is not None and self._most_groups() > MAX_INTERCEPTS_PER_MARKET:
            return self._common_only()
        equations = Equations(
            functools.partial(shared.scores, self._estimator, self._solution),
            functools.partial(shared.linearised_scores, self._estimator, self._solution),
            self._c,
            self._groups(),
            len(problem.group_names),
        )
        meat = self.influence.of_equations(equations, less_buyers=classical)
        meat = meat + self._classical if classical else meat
        return self.factor * self.bread @ meat @ self.bread.T

    def _common_only(self) -> np.ndarray:
        self.notes.append(
            f"With more than {MAX_INTERCEPTS_PER_MARKET} intercepts in a market, their own errors "
            "through both stages are not computed. The other errors allow for them, and are robust."
        )
        covariance = np.full_like(self.bread, np.nan)
        directions = np.eye(self._c, len(self.bread))
        covariance[: self._c, : self._c] = self.of_functionals([(d, 0.0, 0.0) for d in directions])
        return covariance

    def inflation(self) -> float:
        """The first slope's variance, over what the likelihood alone would make it."""
        return float(self.covariance[0, 0] / self.conditional[0, 0])

    def of_functionals(self, functionals: Sequence[Functional]) -> np.ndarray:
        """Covariance of statistics of the parameters, the buyers and their gradients."""
        each, cotangents = zip(*map(self.linearised, functionals), strict=True)
        return self.factor * self.influence.of_sums(each, cotangents)

    def linearised(self, functional: Functional) -> tuple[np.ndarray, Cotangent]:
        """Each buyer's whole influence on a statistic, and its derivatives in her P′ and P″."""
        problem, (derivative, direct, in_gradient) = self._problem, functional
        w = problem.trimmed(problem.weights)
        mix = np.zeros(self._solution.free.size)
        mix[: len(self.bread)] = derivative @ self.bread[: len(derivative)]
        each, by_gradient, by_curvature = map(
            problem.trimmed, _mixed_scores(self._estimator, self._solution, problem.buyers, mix)
        )
        return w * each + direct, ((by_gradient.T * w).T + in_gradient, (by_curvature.T * w).T)

    def _groups(self) -> np.ndarray:
        return self._problem.trimmed(self._problem.buyers.group)

    def _most_groups(self) -> int:
        if len(self._problem.group_names) <= MAX_INTERCEPTS_PER_MARKET:
            return len(self._problem.group_names)
        groups = self._groups()
        return max(len(np.unique(groups[at])) for _, at in self._problem.pieces())

    def _small_sample_factor(self) -> float:
        problem, clusters = self._problem, self._sampling.clusters
        k = int(self.free[: self._estimator.curve.size].sum()) + self._width
        if problem.nobs <= k + 1:
            raise DataError(
                f"There are too few buyers: {problem.nobs:,} for {k + 1:,} parameters. Use fewer "
                "attributes or intercepts."
            )
        if self._estimator.regression:
            nested = self._sampling.buyers.nests(self._groups())
            return small_sample_factor(problem.nobs, k - nested * max(self._width - 1, 0), clusters)
        return 1.0 if clusters is None else clusters / (clusters - 1)


def inverse(matrix: np.ndarray, free: np.ndarray, singular: bool) -> tuple[np.ndarray, np.ndarray]:
    """Inverse of the free block, zero elsewhere, and a mask of what it leaves open."""
    block = matrix[np.ix_(free, free)]
    size = np.where(np.diag(block) != 0, np.abs(np.diag(block)), 1) ** -0.5
    scale, redundant = np.outer(size, size), np.zeros(len(free), bool)
    result = np.zeros_like(matrix)
    if singular:
        values, vectors = np.linalg.eigh(block * scale)
        curved = values > FLAT * values[-1]
        redundant[free] = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-8
        unit = vectors[:, curved] / values[curved] @ vectors[:, curved].T
    else:
        unit = np.linalg.inv(block * scale)
    result[np.ix_(free, free)] = unit * scale
    return result, redundant


@jax.jit
def _mixed_scores(
    estimator: Estimator, solution: Solution, buyers: Buyers, mix: Array
) -> tuple[Array, Array, Array]:
    """One combination of each buyer's equations, and its derivatives in her P′ and P″."""
    weights: Parameters = solution.parameters.like(mix)

    def mixed(own: Array, buyer: Buyers) -> Array:
        return jnp.sum(weights.of(buyer) * estimator.moments(own, buyer, solution.details))

    sensitivity = estimating.price_sensitivity(mixed, solution.parameters, buyers)
    return estimating.by_row(mixed, solution.parameters, buyers), *sensitivity
