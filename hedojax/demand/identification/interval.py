"""How far from its estimate could the slope lie? The profile likelihood, under normal tastes."""

import jax
import numpy as np
from scipy import special

from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import Partialled
from hedojax.demand.curves import Additive
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.problem import Problem
from hedojax.runtime.compiling import compiled

_EDGE = 1 - 1e-12


class Profile:
    """The log-likelihood at each value of one common slope, with the rest at their best.

    Slopes are indexed by t, from 0 (infinitely steep) to 1 (the lowest P″).
    """

    def __init__(self, problem: Problem, curve: Additive, partialled: Partialled) -> None:
        flip = np.array([curve.sign, 1])
        weights = problem.trimmed(problem.weights)
        self._sign = curve.sign
        self._weights = weights * problem.nobs / weights.sum()
        self._derivatives = problem.trimmed(_derivatives(curve, problem.buyers)).T * flip[:, None]
        self._covariance = np.asarray(partialled.covariance) * np.outer(flip, flip)
        self._top = (self._derivatives[1] / self._derivatives[0]).min()
        self._unit = float(partialled.slope_unit())

    def slope(self, t: float) -> float:
        """The slope whose index is t."""
        below_top = self._unit * (1 - t) / t if t else np.inf
        return float(self._sign * (self._top - below_top))

    def index(self, slope: float) -> float:
        """The inverse of `slope`."""
        return float(self._unit / (self._unit + self._top - self._sign * slope))

    def level(self, t: float) -> float:
        """The summed `core.log_likelihood`, with the rest at their best, less a constant.

        It is the same at any multiple of (−slope, 1).
        """
        mix = np.array([self._unit * (1 - t) - t * self._top, t])
        jacobians = self._weights @ np.log(mix @ self._derivatives)
        return float(jacobians - self._weights.sum() / 2 * np.log(mix @ self._covariance @ mix))

    def interval(self, slope: float, alpha: float, inflation: float = 1.0) -> tuple[float, float]:
        """The likelihood-ratio interval, with the critical value multiplied by ``inflation``."""
        from scipy.optimize import brentq

        best = self.index(slope)
        cut = self.level(best) - allowed_fall(alpha, inflation)

        def end(limit: float) -> float:
            if self.level(limit) >= cut:
                return self.slope(limit)
            return self.slope(brentq(lambda t: self.level(t) - cut, best, limit, xtol=1e-14))

        low, high = sorted([end(0.0), end(_EDGE)])
        return low, high


def allowed_fall(alpha: float, inflation: float) -> float:
    """How far below its maximum the log-likelihood is at the ends of a 1 − alpha interval."""
    return inflation * special.chdtri(1, alpha) / 2


def has_profile(estimator: Estimator) -> bool:
    """Whether the model has one slope and normal tastes."""
    return isinstance(estimator, Likelihood) and estimator.curve.slopes == 1


def profile_of(problem: Problem, estimator: Estimator, solution: Solution) -> Profile | None:
    """The profile, if the estimator `has_profile`."""
    if has_profile(estimator) and isinstance(estimator.curve, Additive):
        return Profile(problem, estimator.curve, solution.details)
    return None


@compiled
def _derivatives(curve: Additive, buyers: Buyers) -> Array:
    return jax.vmap(curve.derivatives)(buyers)
