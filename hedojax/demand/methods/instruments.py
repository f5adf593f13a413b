"""Two-stage least squares, with instruments made from markets and attributes."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import linalg, special

from hedojax.core import Status
from hedojax.core.estimating import Buyers
from hedojax.core.partial_out import partial_out
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution, Test, apart, frame
from hedojax.demand.methods.cells import Cells
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import IdentificationWarning, NotIdentifiedError, _warn


class FirstStep(NamedTuple):
    cells: Cells
    coef: Array
    instruments: Array  # how many, the included ones too
    explained: Array  # covariance of the slope terms that the excluded instruments explain
    total: Array


class Bartik(Estimator):
    """Instruments: market dummies and their products with the attributes (April note 12)."""

    title = "Bartik's instruments (2SLS)"
    regression, structural = True, False
    cubic: ClassVar[bool] = False
    sources: ClassVar[str] = "several markets, and either a common intercept or buyer attributes"

    curve: Additive
    cells: int = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only(["form"], "this method")
        curve, groups, intercepts = frame(problem, options)
        return cls(curve=curve, groups=groups, intercepts=intercepts, cells=problem.split_markets())

    def estimate(self, problem: Problem, options: Options) -> Solution:
        solution = jax.tree.map(np.asarray, super().estimate(problem, options))
        excluded, m = self._excluded(solution), self.curve.slopes
        if excluded < m:
            raise NotIdentifiedError(
                f"There are too few instruments: {max(excluded, 0)} beyond the MWTP formula's own "
                f"terms, for {m} slope term(s). This method needs {self.sources}. With "
                "known_prices, pass market=.",
                "too few instruments",
            )
        return solution

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        cells = Cells.of(self.curve, buyers, weights, self.cells, self.cubic)
        coef, kept = cells.regressions(self.curve)
        fitted = jax.vmap(lambda buyer: cells.fitted(self.curve, coef, buyer))(buyers)
        groups = self.groups * self.intercepts
        second = partial_out(fitted, buyers.x, weights, buyers.group, groups)
        actual = self.partial_out(buyers, weights)
        status = jnp.where(second.varying().all(), Status.OK.value, Status.FLAT.value)
        covariances = (part.covariance[:-1, :-1] for part in (second, actual))
        details = FirstStep(cells, coef, kept.sum(), *covariances)
        return self.concentrated(actual, second.rosen_slope(), status, details)

    def moments(self, own: Array, buyer: Buyers, details: FirstStep) -> Array:
        fitted = details.cells.fitted(self.curve, details.coef, buyer)[:-1]
        instrumented = fitted * self.taste(own, buyer) / self.sigma(own) ** 2
        return self.normal_scores(own, buyer).at[: fitted.size].set(instrumented)

    def classical_meat(self, information: np.ndarray, c: int) -> np.ndarray:
        return apart(information, c - 1)

    def tests(self, problem: Problem, solution: Solution, influence: Any) -> dict[str, Test]:
        """The classical F; with several slope terms, Cragg and Donald's minimum."""
        step, excluded = solution.details, self._excluded(solution)
        share = min(linalg.eigvalsh(step.explained, step.total)[0], 1 - 1e-15)
        df = problem.nobs - int(step.instruments)
        f = share / (1 - share) * df / excluded
        return {"first-stage F": (f, excluded, special.fdtrc(excluded, df, f))}

    def check(self, problem: Problem, solution: Solution) -> list[str]:
        f = self.tests(problem, solution, None)["first-stage F"][0]
        if f >= 10:
            return []
        message = (
            f"The instruments are weak: the first-stage F is {f:.3g}, below 10. The slope is "
            "biased towards Rosen's, and its standard error is unreliable."
        )
        _warn(message, IdentificationWarning)
        return [message]

    def _excluded(self, solution: Solution) -> int:
        included = int(solution.free.sum()) - self.curve.slopes - 1
        return int(solution.details.instruments) - included


class EHN(Bartik):
    """Instrument: E[z | x] in each market, as a cubic in the attributes."""

    title = "Ekeland, Heckman and Nesheim's instrument (2SLS)"
    cubic = True
    sources = "a continuous buyer attribute in the formula, or several markets"
