"""Standard errors of a second stage, through the first stage too."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core import estimating
from hedojax.core.estimating import Buyers, Parameters
from hedojax.demand import estimator as shared
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.problem import Problem
from hedojax.demand.sampling import Sampling
from hedojax.errors import DataError
from hedojax.inference.dependence import small_sample_factor
from hedojax.inference.scores import Scores

# Each intercept among one price function's buyers costs a pass over its sales.
MAX_INTERCEPTS_PER_MARKET = 64


class Uncertainty:
    """The covariance of a solution, and standard errors of averages that depend on it.

    Attributes:
        covariance: of the common parameters, then the local ones; zero for those held fixed.
        conditional: the classical covariance with the price function taken as known.
    """

    def __init__(
        self, problem: Problem, sampling: Sampling, estimator: Estimator, solution: Solution
    ) -> None:
        self._problem, self._sampling = problem, sampling
        self._estimator, self._solution = estimator, solution
        self._c, self._q = solution.parameters.common.size, solution.parameters.local.shape[1]
        self._width = len(problem.group_names) * self._q
        p = self._c + self._width
        self.free = np.append(solution.free, np.ones(self._width, bool))
        information = shared.information(estimator, solution, problem.buyers, problem.weights)
        self.information = np.asarray(information)[:p, :p]
        self.bread = _inverse(self.information, self.free)
        self._factor = self._small_sample_factor()
        # Analytic weights have no scale of their own: classical errors read them as averaging one.
        self._classical = estimator.classical_meat(self.information, self._c)
        self._classical = self._classical * problem.weights.sum() / problem.nobs
        self.conditional = self._factor * self.bread @ self._classical @ self.bread.T
        self.notes: list[str] = []
        self.covariance = self._covariance()

    def _covariance(self) -> np.ndarray:
        problem, sampling = self._problem, self._sampling
        classical = sampling.vcov.kind == "iid"
        if classical and sampling.both is None:
            return self.conditional
        if sampling.both is not None and self._most_groups() > MAX_INTERCEPTS_PER_MARKET:
            return self._common_only()
        w, c = problem.trimmed(problem.weights), self._c
        each = problem.trimmed(shared.scores(self._estimator, self._solution, problem.buyers))
        each = each * w[:, None]
        buyers = Scores.grouped(
            each[:, :c], each[:, c:], self._columns(self._groups()), self._width
        )
        meat = self._meat(buyers, None if sampling.both is None else self._sales_scores())
        if classical:
            meat += self._classical - sampling.buyers.meat(buyers)
        return self._factor * self.bread @ meat @ self.bread.T

    def _common_only(self) -> np.ndarray:
        self.notes.append(
            f"With more than {MAX_INTERCEPTS_PER_MARKET} intercepts in a market, their own errors "
            "through both stages are not computed. The other errors allow for them, and are robust."
        )
        covariance = np.full_like(self.bread, np.nan)
        directions = np.eye(len(self.bread))[: self._c]
        covariance[: self._c, : self._c] = self.of_functionals([(d, 0.0, 0.0) for d in directions])
        return covariance

    def of_functionals(self, functionals: Sequence[tuple[np.ndarray, Any, Any]]) -> np.ndarray:
        """Covariance of statistics that depend on the parameters, the buyers and their gradients.

        Each is given by its derivative in the parameters, each buyer's direct influence on it, and
        its direct derivative in each buyer's P′.
        """
        problem = self._problem
        w = problem.trimmed(problem.weights)
        buyers, cotangents = [], []
        for derivative, direct, in_gradient in functionals:
            mix = np.zeros(self._solution.parameters.flat().size)
            mix[: len(self.bread)] = derivative @ self.bread
            each, by_gradient, by_curvature = map(
                problem.trimmed, _mixed_scores(self._estimator, self._solution, problem.buyers, mix)
            )
            buyers.append(w * each + direct)
            cotangents.append(((by_gradient.T * w).T + in_gradient, (by_curvature.T * w).T))
        sales = None
        if self._sampling.both is not None:
            parts = [
                np.transpose(piece.influence([self._cut(pair, at) for pair in cotangents]))
                for piece, at in self._problem.pieces()
            ]
            sales = Scores.dense(np.concatenate(parts))
        return self._factor * self._meat(Scores.dense(np.transpose(buyers)), sales)

    def _meat(self, buyers: Scores, sales: Scores | None) -> np.ndarray:
        both = self._sampling.both
        if both is None or sales is None:
            return self._sampling.buyers.meat(buyers)
        return both.meat(buyers, sales)

    def _sales_scores(self) -> Scores:
        """Each sale's influence on the buyers' summed equations, through the prices."""
        problem, c = self._problem, self._c
        sensitivity = shared.score_sensitivity(self._estimator, self._solution, problem.buyers)
        by_gradient, by_curvature = map(np.asarray, sensitivity)
        groups, blocks = self._groups(), []
        for piece, at in self._problem.pieces():
            w, present = problem.weights[at], np.unique(groups[at])
            gradient, curvature = (
                np.take(part, at, axis=0).swapaxes(0, 1) for part in (by_gradient, by_curvature)
            )
            local = [(j, w * (groups[at] == g)) for g in present for j in range(c, c + self._q)]
            cotangents = (
                self._cut(((gradient[j].T * weight).T, (curvature[j].T * weight).T), slice(None))
                for j, weight in [*((j, w) for j in range(c)), *local]
            )
            influence = np.transpose(piece.influence(cotangents))
            columns = np.tile(self._columns(present).ravel(), (len(influence), 1))
            blocks.append(Scores.grouped(influence[:, :c], influence[:, c:], columns, self._width))
        return Scores.concatenate(blocks)

    def _cut(self, pair: tuple[np.ndarray, np.ndarray], at: Any) -> tuple[np.ndarray, np.ndarray]:
        k = len(self._problem.amenities)
        return pair[0][at].reshape(-1, k), pair[1][at].reshape(-1, k, k)

    def _groups(self) -> np.ndarray:
        return self._problem.trimmed(self._problem.buyers.group)

    def _columns(self, groups: np.ndarray) -> np.ndarray:
        return groups[:, None] * self._q + np.arange(self._q)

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


def _inverse(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Inverse of the free block, zero elsewhere. Scaled first, so that units never matter."""
    block = matrix[np.ix_(free, free)]
    size = np.abs(np.diag(block)) ** -0.5
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(free, free)] = np.linalg.inv(block * np.outer(size, size)) * np.outer(size, size)
    return inverse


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
