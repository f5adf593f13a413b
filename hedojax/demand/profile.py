"""The profile likelihood of one common slope, under normal tastes."""

import jax
import numpy as np
from jaxtyping import Array
from scipy import special

from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import Partialled
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.methods.likelihood import Likelihood
from hedojax.demand.problem import Problem

_EDGE = 1 - 1e-12


class Profile:
    """Slopes are indexed by t, from 0 (infinitely steep) to 1 (the lowest P″)."""

    def __init__(self, problem: Problem, curve: Additive, partialled: Partialled) -> None:
        self._rows = problem.trimmed(_derivatives(curve, problem.buyers)).T * [[curve.sign], [1]]
        weights = problem.trimmed(problem.weights)
        self._weights, self._sign = weights * problem.nobs / weights.sum(), curve.sign
        flip = np.array([curve.sign, 1])
        self._covariance = partialled.covariance * np.outer(flip, flip)
        self._top = (self._rows[1] / self._rows[0]).min()
        self._unit = np.sqrt(partialled.gram[-1, -1] / partialled.covariance[0, 0])

    def slope(self, t: float) -> float:
        return float(self._sign * (self._top - self._unit * (1 - t) / t if t else -np.inf))

    def index(self, slope: float) -> float:
        return float(self._unit / (self._unit + self._top - self._sign * slope))

    def level(self, t: float) -> float:
        """The log-likelihood, less a constant. It is the same at any multiple of (−slope, 1)."""
        mix = np.array([self._unit * (1 - t) - t * self._top, t])
        jacobians = self._weights @ np.log(mix @ self._rows)
        return float(jacobians - self._weights.sum() / 2 * np.log(mix @ self._covariance @ mix))

    def interval(self, slope: float, alpha: float, inflation: float = 1.0) -> tuple[float, float]:
        """The likelihood-ratio interval, with the critical value multiplied by ``inflation``."""
        from scipy.optimize import brentq

        best = self.index(slope)
        cut = self.level(best) - inflation * special.chdtri(1, alpha) / 2

        def end(limit: float) -> float:
            if self.level(limit) >= cut:
                return self.slope(limit)
            return self.slope(brentq(lambda t: self.level(t) - cut, best, limit, xtol=1e-14))

        low, high = sorted([end(0.0), end(_EDGE)])
        return low, high


def profile_of(problem: Problem, estimator: Estimator, solution: Solution) -> Profile | None:
    """The profile, if the model has one slope and normal tastes."""
    curve = estimator.curve
    if isinstance(estimator, Likelihood) and isinstance(curve, Additive) and curve.slopes == 1:
        return Profile(problem, curve, solution.details)
    return None


@jax.jit
def _derivatives(curve: Additive, buyers: Buyers) -> Array:
    return jax.vmap(curve.derivatives)(buyers)
