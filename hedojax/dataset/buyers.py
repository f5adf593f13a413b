"""The second stage on every process's buyers, and its errors through the first."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from hedojax._placement import FIRST, WHOLE
from hedojax.core import Status
from hedojax.core.estimating import Buyers
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.dataset.market import Market, Model
from hedojax.demand import estimator as shared
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.fit import METHODS
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.demand.uncertainty import inverse
from hedojax.demand.valuation import mean_value_derivatives
from hedojax.demand.welfare import Change
from hedojax.errors import ConvergenceError, NotIdentifiedError
from hedojax.inference.dependence import small_sample_factor
from hedojax.prices.known import known_prices


class SecondStage:
    """``table`` holds ``skip`` rows of no weight, then this process's buyers, market by market."""

    def __init__(
        self, model: Model, formula: str, method: str, table: pd.DataFrame, skip: int
    ) -> None:
        self._model, self._skip = model, skip
        with processes.together():
            prices = known_prices("_gradient", "_curvature", amenity=model.amenity)
            problem = self._problem = Problem(formula, table, prices, None, False)
            self._estimator = estimator = METHODS[method].build(problem, Options())
        self._buyers = jax.tree.map(np.asarray, problem.buyers)
        size = int(processes.gathered(problem.size).max())
        buyers = (
            self._buyers
            if size == problem.size
            else jax.tree.map(lambda a: pad(a, size), self._buyers)
        )
        self._weights = pad((np.arange(len(table)) >= skip).astype(float), size, 0)
        self.nobs = int(processes.summed(len(table) - skip))
        arguments = (estimator, model.placement.narrowed(buyers), self._weights)
        found = model.placement.run(_solved, arguments, (WHOLE, FIRST, FIRST), WHOLE)
        self._solution, information = jax.tree.map(np.asarray, found)
        self._raise_unless_solved()
        common, local = estimator.names(problem)
        self.names, self._c = common + local, len(common)
        p, k = len(self.names), estimator.curve.size
        self.order = [*range(k), *range(self._c, p), *range(k, self._c)]
        free = self._solution.free[:p]
        self.collinear = ~free & np.isin(self.names, problem.attribute_names)
        self.coef = np.append(*self._solution.parameters)[:p]
        self._bread = inverse(information[:p, :p], free, False)[0]
        used = int(free[:k].sum()) + len(local)
        self._factor = small_sample_factor(self.nobs, used, None) if estimator.regression else 1.0
        self.welfare: float | None = None
        self._meat = np.zeros((p + 1, p + 1))  # the estimating equations, then mean welfare
        self._in_theta = np.zeros(p)

    def _raise_unless_solved(self) -> None:
        status, partialled = Status(int(self._solution.status)), self._solution.details
        if status is Status.NOT_CONVERGED:
            raise ConvergenceError(
                "The second stage did not converge. Check P′ and P″ for extremes."
            )
        if status is not Status.OK:
            reason = "flat likelihood" if status is Status.FLAT else "no finite maximum"
            curvature = self._buyers.curvature[self._skip : len(self._problem.rows)].sum()
            rosen, mean = (
                float(partialled.rosen_slope()[0]),
                float(processes.summed(curvature) / self.nobs),
            )
            raise NotIdentifiedError(
                f"The slope is not identified: {reason}. Rosen's slope is {rosen:.6g} and mean P″ "
                f"is {mean:.6g}. Try at='typical', another first stage or a common intercept; "
                "fit_mwtp on a subsample says more.",
                reason,
                rosen,
                mean,
            )

    def value(self, policy: dict[str, Any]) -> None:
        """Value a change, and keep what its error needs."""
        problem, curve = self._problem, self._estimator.curve
        share = self._weights[: problem.size] / self.nobs
        with processes.together():
            change = Change.read(problem.sample, problem.amenities, problem.implicit.z, **policy)
            theta = self._solution.parameters.common[: curve.size]
            arrays = (curve, theta, self._buyers, problem.shaped(change.new), share, True)
            each, in_theta, self._in_gradient = map(np.asarray, mean_value_derivatives(*arrays))
            change.require_values(
                np.where(change.sample.keep, problem.trimmed(each), np.nan), curve.undefined
            )
        self.welfare = float(processes.summed(share @ each))
        self._direct = share * (each - self.welfare)
        self._in_theta[: curve.size] = processes.summed(in_theta)

    def add_market(
        self, rows: slice, market: Market | None, table: pd.DataFrame, linked: bool
    ) -> None:
        """Count one market's buyers, at ``rows`` of the table, and its sales' influence on them."""
        at, c = np.arange(rows.start, rows.stop) + self._skip, self._c
        groups = self._buyers.group[at]
        present = np.flatnonzero(processes.summed(np.bincount(groups, minlength=len(self.names))))
        present = present[: len(present) * self._estimator.intercepts]
        columns = np.r_[:c, c + present, len(self.names)]
        each, by_gradient, by_curvature = np.zeros((3, len(columns), len(at)))
        if at.size:
            buyers = jax.tree.map(lambda a: pad(a[at], padded_size(len(at))), self._buyers)
            weights = np.ones(len(buyers.z))
            parts = shared.linearised_scores(self._estimator, self._solution, buyers, weights)
            for out, part in zip((each, by_gradient, by_curvature), parts, strict=True):
                own = np.asarray(part)[:, : len(at)]
                out[:c], out[c:-1] = own[:c], own[-1] * (groups == present[:, None])
            if self.welfare is not None:
                each[-1], by_gradient[-1] = self._direct[at], self._in_gradient[at]
        scores = each.T
        if market is not None:
            sales = market.influence(self._cotangents(market, table, by_gradient, by_curvature))
            if linked:
                own_sale = pd.Index(market.own["_row"]).get_indexer(table["_row"])
                sales = sales.copy()
                sales[own_sale[own_sale >= 0]] += scores[own_sale >= 0]
                scores = scores[own_sale < 0]
            self._meat[np.ix_(columns, columns)] += sales.T @ sales
        self._meat[np.ix_(columns, columns)] += scores.T @ scores

    def _cotangents(
        self, market: Market, table: pd.DataFrame, first: np.ndarray, second: np.ndarray
    ) -> Any:
        """Each statistic's derivative in the price function, over every process's buyers."""
        stack = jax.tree.map(lambda a: np.zeros((len(first), *np.shape(a))), market.function)
        if len(table):
            piece = market.price(Sample(table, "buyers"))[0]
            pairs = ((a[:, None], b[:, None, None]) for a, b in zip(first, second, strict=True))
            stack = jax.tree.map(lambda *each: np.stack(each), *piece.in_function(pairs))
        return jax.tree.map(lambda a: processes.summed(a) if a.size else a, stack)

    def covariance(self) -> np.ndarray:
        """Of the parameters, then mean welfare."""
        p = len(self.names)
        bread = np.block([[self._bread, np.zeros((p, 1))], [self._in_theta @ self._bread, 1]])
        return self._factor * bread @ processes.summed(self._meat) @ bread.T


@jax.jit
def _solved(estimator: Estimator, buyers: Buyers, weights: Array) -> tuple[Solution, Array]:
    solution = estimator.solve(buyers, weights)
    return solution, estimator.information(solution, buyers, weights)
