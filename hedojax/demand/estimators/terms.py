"""A solution's parameters as the user sees them: named, in order and in their own units."""

import jax
import numpy as np
import pandas as pd

from hedojax.core.arrays import Array
from hedojax.core.estimating import Parameters
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError
from hedojax.runtime.compiling import compiled


class Terms:
    """Shown as slopes, attributes, intercepts, and then the distribution of tastes.

    Attributes:
        index: their names.
        collinear: the attributes that other terms determine, which have no estimate.
        order: each term's position among the flat parameters.
        lost: mask of the terms that are collinear.
        common: the positions of the parameters that every buyer shares.
    """

    def __init__(self, problem: Problem, estimator: Estimator, solution: Solution) -> None:
        self._estimator = estimator
        self._parameters = solution.parameters
        names = estimator.names(problem)
        stored = [*names.slopes, *names.attributes, *names.sigma, *names.shape, *names.intercept]
        self._stored = stored
        curve = range(solution.parameters.curve.size)
        tastes = range(curve.stop, solution.parameters.common)
        intercepts = range(tastes.stop, len(stored))
        self.order = [i for i in (*curve, *intercepts, *tastes) if stored[i]]
        self.index = pd.Index([str(stored[i]) for i in self.order], name="term")
        if not self.index.is_unique:
            clash = self.index[self.index.duplicated()][0]
            raise FormulaError(
                f"The term {clash!r} has the name of a parameter. Rename that column."
            )
        kept = solution.free.curve[len(names.slopes) :]
        attributes = zip(names.attributes, kept, strict=True)
        self.collinear = [name for name, keep in attributes if name and not keep]
        self.common = [i for i in range(tastes.stop) if i < len(names.slopes) or stored[i]]
        self.lost = self.index.isin(self.collinear)
        # Most estimators show what they store, and need not compile anything to do so.
        self._transformed = type(estimator).report is not Estimator.report

    def in_order(self, flat: np.ndarray) -> np.ndarray:
        """From a value for each stored parameter to one for each term; NaN for a collinear one."""
        return np.where(self.lost, np.nan, flat[self.order])

    def shown(self, parameters: Parameters) -> np.ndarray:
        """Each term's value under ``parameters``."""
        return self.in_order(self._reported(parameters))

    def as_stored(self) -> pd.Series:
        """The solution's values in the solver's own order, with nothing left out."""
        values = self._reported(self._parameters)[: len(self._stored)]
        used = [i for i, name in enumerate(self._stored) if name]
        return pd.Series(values[used], pd.Index([self._stored[i] for i in used]))

    def estimates(self) -> pd.Series:
        """Each term's value in the solution."""
        return pd.Series(self.shown(self._parameters), self.index, name="Estimate")

    def covariance(self, stored: np.ndarray, redundant: np.ndarray) -> pd.DataFrame:
        """Of the `estimates`, from that of the stored parameters. NaN for ``redundant`` ones."""
        matrix = stored
        if self._transformed:
            matrix = stored.copy()
            jacobian = np.asarray(_report(self._estimator, self._parameters)[1])
            c = len(jacobian)
            matrix[:c] = jacobian @ matrix[:c]
            matrix[:, :c] = matrix[:, :c] @ jacobian.T
        matrix = matrix[np.ix_(self.order, self.order)]
        matrix += matrix.T
        matrix /= 2
        unknown = self.lost | redundant[self.order]
        matrix[unknown] = np.nan
        matrix[:, unknown] = np.nan
        return pd.DataFrame(matrix, self.index, self.index, copy=False)

    def _reported(self, parameters: Parameters) -> np.ndarray:
        flat = _report(self._estimator, parameters)[0] if self._transformed else parameters.flat()
        return np.asarray(flat)


@compiled
def _report(estimator: Estimator, parameters: Parameters) -> tuple[Array, Array]:
    """The parameters as they are shown, and the Jacobian of the common ones."""
    common = parameters._replace(intercept=parameters.intercept[:0])
    jacobian = jax.jacfwd(lambda flat: estimator.report(common.like(flat)).flat())(common.flat())
    return estimator.report(parameters).flat(), jacobian
