"""Two-stage least squares, with instruments made from markets and attributes."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.partial_out import partial_out
from hedojax.demand.estimators.additive import MarketMoments
from hedojax.demand.estimators.cells import Cells
from hedojax.demand.estimators.interface import Identification, Kind, Solution, Test
from hedojax.demand.estimators.options import LINEAR, Options
from hedojax.demand.problem import Problem
from hedojax.errors import Caution, IdentificationWarning, NotIdentifiedError, argument
from hedojax.prices.influence import TwoStageErrors
from hedojax.refusals import refuse

_WEAK_F = 10


class FirstStep(NamedTuple):
    """The regressions of the slope terms on the instruments."""

    cells: Cells
    coef: Array
    instruments: Array  # how many, the included ones too
    explained: Array  # covariance of the slope terms that the excluded instruments explain
    total: Array  # and their whole covariance, given the included ones


class Bartik(MarketMoments[FirstStep]):
    """Instruments: market dummies and their products with the attributes (April note 12)."""

    kind = Kind("Bartik's instruments (2SLS)", LINEAR, Identification.INSTRUMENTS, regression=True)
    cubic: ClassVar[bool] = False
    sources: ClassVar[str] = "several markets, and either a common intercept or buyer attributes"

    def estimate(self, problem: Problem, options: Options) -> Solution[FirstStep]:
        solution = super().estimate(problem, options)
        excluded = self._excluded(solution)
        if excluded < self.curve.slopes:
            raise NotIdentifiedError(
                f"There are too few instruments: {max(excluded, 0)} beyond the MWTP formula's own "
                f"terms, for {self.curve.slopes} slope term(s). This method needs {self.sources}. "
                f"With known_prices, pass {argument('market')}.",
                "too few instruments",
            )
        return solution

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[FirstStep] | None = None
    ) -> Solution[FirstStep]:
        cells = Cells.of(self.curve, buyers, weights, self.markets, self.cubic)
        coef, kept = cells.regressions()
        fitted = jax.vmap(cells.fitted, (None, 0))(coef, buyers)
        second = partial_out(list(fitted.T), buyers.x, weights, buyers.group, self.intercept_count)
        actual = self.partial_out(buyers, weights)
        status = jnp.where(second.varying().all(), Status.OK.value, Status.FLAT.value)
        details = FirstStep(
            cells, coef, kept.sum(), second.covariance[:-1, :-1], actual.covariance[:-1, :-1]
        )
        return self.concentrated(actual, second.rosen_slope(), status, details)

    def moments(self, own: Parameters, buyer: Buyers, details: FirstStep) -> Parameters:
        fitted = details.cells.fitted(details.coef, buyer)[:-1]
        instrumented = fitted * self.taste(own, buyer) / own.sigma**2
        scores = self.normal_scores(own, buyer)
        return scores._replace(curve=jnp.append(instrumented, scores.curve[fitted.size :]))

    def classical_meat(self, information: np.ndarray) -> np.ndarray:
        return self.with_sigma_apart(information)

    def tests(
        self, problem: Problem, solution: Solution[FirstStep], errors: TwoStageErrors
    ) -> dict[str, Test]:
        return {"first-stage F": self._first_stage_f(problem, solution)}

    def has_weak_instruments(self, problem: Problem, solution: Solution[FirstStep]) -> bool:
        return not self._first_stage_f(problem, solution).statistic >= _WEAK_F

    def check(self, problem: Problem, solution: Solution[FirstStep]) -> list[str]:
        if not self.has_weak_instruments(problem, solution):
            return []
        f = self._first_stage_f(problem, solution).statistic
        return refuse(
            Caution(
                f"The instruments are weak: the first-stage F is {f:.3g}, below {_WEAK_F}.",
                "The slope is biased towards Rosen's, and its standard error is unreliable. With "
                f"{argument('method', 'between')}, the interval is Anderson and Rubin's, which "
                "holds.",
                "weak_instruments",
                F=f,
            ),
            IdentificationWarning,
            NotIdentifiedError,
        )

    def _first_stage_f(self, problem: Problem, solution: Solution[FirstStep]) -> Test:
        """The classical F; with several slope terms, Cragg and Donald's minimum."""
        step = solution.details
        excluded = self._excluded(solution)
        share = min(linalg.eigvalsh(step.explained, step.total)[0], 1 - 1e-15)
        df = problem.nobs - int(step.instruments)
        f = share / (1 - share) * df / excluded
        return Test(f, excluded, special.fdtrc(excluded, df, f))

    def _excluded(self, solution: Solution[FirstStep]) -> int:
        """How many instruments are not among the formula's own terms."""
        included = solution.free.curve[self.curve.slopes :].sum() + solution.free.intercept.sum()
        return int(solution.details.instruments - included)


class EHN(Bartik):
    """Instrument: E[z | x] in each market, as a cubic in the attributes."""

    kind = replace(Bartik.kind, title="Ekeland, Heckman and Nesheim's instrument (2SLS)")
    cubic = True
    sources = "a continuous buyer attribute in the formula, or several markets"

    @classmethod
    def arrange(cls, problem: Problem) -> Problem:
        """How many products serve as instruments depends on the number of columns."""
        return super().arrange(problem).unpadded()
