"""What does a formula leave of the differences between markets?"""

import functools

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from hedojax.demand.problem import Problem


class BetweenMarkets:
    """The buyers by market, and the formula's terms that only markets tell apart.

    Attributes:
        codes: each buyer's market.
        count: of markets.
        terms: an orthonormal basis (markets × terms) for the intercepts, and for the attributes
            that are constant within markets.
    """

    def __init__(self, problem: Problem) -> None:
        self.codes = problem.markets.codes
        self.count = len(problem.markets.levels)
        self._problem = problem
        self.terms = self._intercepts()
        if self.free:
            self.terms = linalg.orth(np.hstack([self.terms, self._constant_attributes()]))

    @property
    def free(self) -> int:
        """How many differences between markets those terms leave."""
        return self.count - self.terms.shape[1]

    @property
    def has_controls(self) -> bool:
        """Whether some attribute is constant within markets, and differs between them."""
        return bool(np.ptp(self._constant_attributes(), axis=0).any())

    @functools.cached_property
    def mass(self) -> np.ndarray:
        """Each market's share of all the weight."""
        return self._totals / self._totals.sum()

    @functools.cached_property
    def share(self) -> np.ndarray:
        """Each buyer's share of the weight in her market."""
        return self._problem.trimmed(self._problem.weights) / self._totals[self.codes]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each market's weighted mean of a value for each buyer."""
        return self._problem.pool(np.bincount(self.codes, self.share * values, self.count))

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Each market's weighted variance."""
        return self.means((values - self.means(values)[self.codes]) ** 2)

    @functools.cached_property
    def _totals(self) -> np.ndarray:
        weights = self._problem.trimmed(self._problem.weights)
        return self._problem.pool(np.bincount(self.codes, weights, self.count))

    def _intercepts(self) -> np.ndarray:
        """Markets that share any group of buyers have one intercept between them."""
        group = self._problem.trimmed(self._problem.buyers.group)
        groups = len(self._problem.group_names)
        pairs = np.flatnonzero(np.bincount(self.codes.astype(np.int64) * groups + group))
        links = (np.ones(len(pairs)), (pairs // groups, self.count + pairs % groups))
        graph = sparse.coo_array(links, shape=(self.count + groups,) * 2)
        sets, labels = connected_components(graph, directed=False)
        dummies = np.eye(sets)[labels[: self.count]]
        return dummies / np.sqrt(dummies.sum(axis=0))

    def _constant_attributes(self) -> np.ndarray:
        """Their values by market, scaled to about one."""
        x = self._problem.attributes
        example = np.zeros(self.count, int)
        example[self.codes] = np.arange(len(self.codes))
        values = x[example]
        varies = [not np.array_equal(x[:, j], values[self.codes, j]) for j in range(x.shape[1])]
        constant = values[:, self._problem.pool(np.array(varies, int)) == 0]
        return constant / np.maximum(np.abs(constant).max(axis=0), 1e-300)
