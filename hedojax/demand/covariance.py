"""The sandwich covariance of a second stage, through the first stage too."""

from typing import NamedTuple

import numpy as np

from hedojax.core.arrays import Array
from hedojax.core.estimating import Parameters
from hedojax.core.maximise import FLAT
from hedojax.demand.equations import Equations
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.problem import Problem
from hedojax.errors import DataError
from hedojax.inference.dependence import Dependence
from hedojax.inference.regression import small_sample_factor
from hedojax.prices.influence import Influence, TwoStageErrors

# Each intercept among one price function's buyers costs a pass over its sales.
MAX_INTERCEPTS_PER_MARKET = 64


class Clusters(NamedTuple):
    """What small-sample corrections need to know. ``number`` is None without clustering."""

    number: int | None
    nest_intercepts: bool

    @classmethod
    def of(cls, dependence: Dependence, groups: np.ndarray) -> "Clusters":
        """For rows with this ``dependence``, whose intercepts are those of these ``groups``."""
        return cls(dependence.cluster_count(), dependence.nests(groups))


class Sandwich:
    """How a solution moves with its estimating equations.

    Matrices cover the parameters in flat order, without the padding of the intercepts.

    Attributes:
        equations: the estimator's, at the solution.
        bread: the inverse of its information; zero for parameters that are held fixed.
        redundant: mask of parameters that can move together without changing the fit.
        factor: the small-sample correction.
    """

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator,
        solution: Solution,
        information: Array,
        clusters: Clusters,
    ) -> None:
        self._problem = problem
        self._estimator = estimator
        common = solution.parameters.common
        local = solution.parameters.intercept.shape[1]
        free = np.asarray(solution.free.flat())
        self.equations = Equations(
            problem,
            estimator.equations(solution),
            solution.parameters,
            common=common,
            local=local,
            codes=problem.trimmed(problem.buyers.group),
            groups=len(problem.group_names),
            wanted=np.flatnonzero(np.append(free[:common], np.ones(local, bool))),
        )
        size = self.equations.size
        self.factor = self._small_sample_factor(solution.free, clusters)
        self._information = np.asarray(information)[:size, :size]
        singular = estimator.kind.redundant
        self.bread, self.redundant = _inverse(self._information, free[:size], singular, common)

    def around(self, meat: np.ndarray) -> np.ndarray:
        """The parameters' covariance, from that of the summed equations."""
        return self.factor * self.bread @ meat @ self.bread.T

    def classical(self) -> np.ndarray:
        """The parameters' covariance if a structural model holds and prices are known."""
        meat = self._classical_meat()
        assert meat is not None
        return self.around(meat)

    def _classical_meat(self) -> np.ndarray | None:
        meat = self._estimator.classical_meat(self._information)
        # Analytic weights have no scale of their own: classical errors read them as averaging one.
        mean_weight = self._problem.weights.sum() / self._problem.nobs
        return None if meat is None else meat * mean_weight

    def covariance(self, errors: TwoStageErrors) -> np.ndarray:
        """The parameters' covariance. Under `skips_intercepts` the intercepts' is NaN."""
        if self.skips_intercepts(errors):
            c = self.equations.common
            used = self.equations.common_in_use
            influences = map(self.influence, np.eye(c)[used])
            covariance = np.full_like(self.bread, np.nan)
            covariance[:c, :c] = 0
            covariance[np.ix_(used, used)] = self.factor * errors.covariance(influences)
            return covariance
        meat = self._classical_meat() if errors.dependence.vcov.kind == "iid" else None
        if meat is None:
            return self.around(self.equations.covariance(errors))
        if errors.priced_markets or self._problem.control:  # add what estimating them adds
            own = errors.dependence.among_buyers.meat(self.equations.scores())
            meat = meat + self.equations.covariance(errors) - own
        return self.around(meat)

    def skips_intercepts(self, errors: TwoStageErrors) -> bool:
        """Whether a market has too many intercepts to follow each through both stages."""
        if self.equations.groups <= MAX_INTERCEPTS_PER_MARKET:
            return False
        priced_markets = (
            self._problem.priced_markets if self._problem.control else errors.priced_markets
        )
        counts = (len(np.unique(self.equations.codes[priced.rows])) for priced in priced_markets)
        return any(count > MAX_INTERCEPTS_PER_MARKET for count in counts)

    def in_equations(self, in_parameters: np.ndarray) -> np.ndarray:
        """Turn a statistic's derivatives in the parameters into those in the summed equations."""
        return in_parameters @ self.bread[: len(in_parameters)]

    def influence(self, in_parameters: np.ndarray) -> Influence:
        """Return how the data move a statistic that has these derivatives in the parameters."""
        return self.equations.influence(self.in_equations(in_parameters))

    def _small_sample_factor(self, free: Parameters, clusters: Clusters) -> float:
        nobs = self._problem.nobs
        intercepts = self.equations.size - self.equations.common
        k = int(free.curve.sum()) + intercepts
        if nobs <= k + 1:
            raise DataError(
                f"There are too few buyers: {nobs:,} for {k + 1:,} parameters. Use fewer "
                "attributes or intercepts."
            )
        count = clusters.number
        if not self._estimator.kind.regression:
            return 1.0 if count is None else count / (count - 1)
        if intercepts and clusters.nest_intercepts:
            k -= intercepts - 1
        return small_sample_factor(nobs, k, count)


def _inverse(
    matrix: np.ndarray, free: np.ndarray, singular: bool, common: int
) -> tuple[np.ndarray, np.ndarray]:
    """Inverse of the free block, zero elsewhere, and a mask of what it leaves open."""
    if not singular and _has_many_separate(matrix, free, common):
        return _inverse_by_parts(matrix, free, common), np.zeros(len(free), bool)
    block = matrix[np.ix_(free, free)]
    size = np.where(np.diag(block) != 0, np.abs(np.diag(block)), 1) ** -0.5
    scale = np.outer(size, size)
    redundant = np.zeros(len(free), bool)
    if singular:
        values, vectors = np.linalg.eigh(block * scale)
        curved = values > FLAT * values[-1]
        redundant[free] = (vectors[:, ~curved] ** 2).sum(axis=1) > 1e-8
        unit = vectors[:, curved] / values[curved] @ vectors[:, curved].T
    else:
        unit = np.linalg.inv(block * scale)
    inverse = np.zeros_like(matrix)
    inverse[np.ix_(free, free)] = unit * scale
    return inverse, redundant


def _has_many_separate(matrix: np.ndarray, free: np.ndarray, common: int) -> bool:
    """Whether there are many intercepts, and the block that they form is diagonal."""
    own = matrix[common:, common:]
    diagonal = np.diag(own)
    many = len(own) > MAX_INTERCEPTS_PER_MARKET and diagonal[free[common:]].all()
    return bool(many and np.count_nonzero(own) == np.count_nonzero(diagonal))


def _inverse_by_parts(matrix: np.ndarray, free: np.ndarray, c: int) -> np.ndarray:
    """Through the Schur complement, in time that grows with the intercepts' square, not cube."""
    diagonal = np.diag(matrix)[c:]
    alone = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=free[c:])
    right = matrix[:c, c:] * alone
    below = matrix[c:, :c] * alone[:, None]
    corner, _ = _inverse(matrix[:c, :c] - right @ matrix[c:, :c], free[:c], False, c)
    inverse = np.vstack([np.eye(c), -below]) @ corner @ np.hstack([np.eye(c), -right])
    own = np.arange(c, len(matrix))
    inverse[own, own] += alone
    return inverse
