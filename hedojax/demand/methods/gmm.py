"""GMM on E[ν | market, x] = 0 and equal variance of ν across markets. It assumes no density."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from hedojax.core import Status, estimating
from hedojax.core.concave import feasible_slopes
from hedojax.core.estimating import Buyers
from hedojax.core.maximise import Objective, newton
from hedojax.core.sums import group_totals, take
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution, Test, frame
from hedojax.demand.influence import Equations, Influence
from hedojax.demand.methods.cells import Cells, generalised_inverse
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import NotIdentifiedError

_MAX_TESTED = 4000  # conditions; their covariance matrix is dense


class Weighting(NamedTuple):
    cells: Cells
    group: Array  # each market's intercept
    jacobian: Float[Array, "cells conditions own"]
    mix: Float[Array, "cells own conditions"]
    kept: Array


class GMM(Estimator):
    """Conditions are in ν/σ, or a slope near P″ would win just by making ν small.

    The second step's weights are efficient if ν is independent of market and attributes.
    """

    title = "GMM (no assumption of normality)"

    curve: Additive
    cells: int = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only(["form"], "method='gmm'")
        curve, groups, intercepts = frame(problem, options)
        if (cells := problem.split_markets()) < 2:
            raise NotIdentifiedError(
                "GMM has too few instruments: it compares markets, and there is only one. Use "
                "method='ml' or 'ehn' with a curved gradient. With known_prices, pass market=.",
                "too few instruments",
            )
        return cls(curve=curve, groups=groups, intercepts=intercepts, cells=cells)

    def conditions(self, own: Array, buyer: Buyers, cells: Cells) -> Array:
        u = self.taste(own, buyer) / self.sigma(own)
        return jnp.append(u * cells.row(self.curve, buyer)[: -self.curve.slopes - 1], u**2 - 1)

    def moments(self, own: Array, buyer: Buyers, details: Weighting) -> Array:
        conditions = self.conditions(own, buyer, details.cells)
        return (take(details.mix, buyer.market) * conditions[None]).sum(axis=1)

    def _market_means(self, own: Array, gram: Array, cells: Cells) -> Array:
        """A market's mean of `conditions`, from its cross-products."""
        m, k = self.curve.slopes, self.curve.size
        unused = jnp.zeros(cells.centre.size - k - 1, own.dtype)
        loading = jnp.concatenate([-own[m:k], unused, -own[:m], jnp.ones(1, own.dtype)])
        constant = loading @ cells.centre - (own[-1] if self.intercepts else 0)
        u = jnp.append(constant, loading * cells.spread) / self.sigma(own)
        return jnp.append(gram[: -m - 1] @ u, u @ gram @ u - 1)

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        cells, m = Cells.of(self.curve, buyers, weights, self.cells), self.curve.slopes
        group = jnp.zeros(self.cells, jnp.int32).at[buyers.market].set(buyers.group)
        partialled = self.partial_out(buyers, weights)
        derivatives = jax.vmap(self.curve.derivatives)(buyers)
        by_market = group_totals(derivatives * weights[:, None], buyers.market, self.cells)
        unit = jnp.sqrt(partialled.gram[-1, -1] / partialled.covariance[0, 0])
        template = self.concentrated(partialled, jnp.zeros_like(by_market[0, :m]), 0)
        like = template.parameters.like

        def each_market(function: Any, point: Array) -> Array:
            common, local = like(point)
            return jax.vmap(lambda g, gram: function(jnp.append(common, local[g]), gram, cells))(
                group, cells.gram
            )

        def value(weighting: Array, point: Array) -> Array:
            means = each_market(self._market_means, point)
            return -jnp.einsum("c,ci,cij,cj->", cells.mass, means, weighting, means) / 2

        def step(point: Array, weighting: Array) -> tuple[Array, Array]:
            def slopes(point: Array) -> tuple[Array, Array, Array]:
                information = -jax.hessian(value, 1)(weighting, point)
                return (
                    jax.grad(value, 1)(weighting, point),
                    information,
                    jnp.abs(jnp.diag(information)),
                )

            def mean_slope(point: Array) -> Array:
                return point[:m] @ by_market[:, :m].sum(axis=0) / by_market[:, 0].sum() / unit

            rows = (weights > 0).sum()
            objective = Objective(
                functools.partial(value, weighting), slopes, template.free, mean_slope, rows
            )
            return newton(objective, point)

        def shape_of_tastes(point: Array) -> Array:
            nu = estimating.by_row(self.taste, like(point), buyers)
            nu = nu - jnp.average(nu, weights=weights)
            raw = jnp.stack([jnp.average(nu**j, weights=weights) for j in (2, 3, 4)])
            return raw[1:] / raw[0] ** jnp.array([1.5, 2])

        def refine(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            point, status = step(state[0], _weighting(cells, m, state[2])[0])
            return point, status, shape_of_tastes(point), state[2]

        # Equal variances have a second root among the markets' P″, so start well clear of it.
        def candidate(room: Array) -> Array:
            slopes = feasible_slopes(by_market.T, cells.mass, room * unit, clearance=0)
            return self.concentrated(partialled, slopes, 0).parameters.flat()

        normal = jnp.array([0.0, 3.0])
        starts = jax.vmap(candidate)(jnp.geomspace(0.03, 100, 25))
        levels = jax.vmap(functools.partial(value, _weighting(cells, m, normal)[0]))(starts)
        state = (starts[jnp.nanargmax(levels)], template.status, normal, normal)
        point, status, _, shape = jax.lax.fori_loop(0, 2, refine, state)
        maximising = jnp.all((by_market @ jnp.append(-point[:m], 1) > 0) | (cells.mass == 0))
        status = jnp.where(
            maximising | (status != Status.OK.value), status, Status.NOT_CONVERGED.value
        )
        weighting, kept = _weighting(cells, m, shape)
        jacobian = each_market(jax.jacfwd(self._market_means), point)
        details = Weighting(cells, group, jacobian, -jacobian.mT @ weighting, kept)
        return Solution(like(point), template.free, status, details)

    def tests(self, problem: Problem, solution: Solution, influence: Influence) -> dict[str, Test]:
        """Hansen's J, at the efficient step under the fit's own errors, first stage included."""
        details, (common, local) = solution.details, solution.parameters
        if details.kept.size > _MAX_TESTED:
            return {}
        market, kept = problem.trimmed(problem.buyers.market), details.kept.ravel()
        rows, linearised = (
            functools.partial(f, self, solution) for f in (_conditions, _linearised)
        )
        each, equations = rows(problem.buyers), Equations(rows, linearised, 0, market, self.cells)
        meat = influence.of_equations(equations)[np.ix_(kept, kept)]
        weighted = problem.trimmed(each).T * problem.trimmed(problem.weights)
        totals = np.transpose([np.bincount(market, row, self.cells) for row in weighted]).ravel()
        own = details.jacobian * details.cells.mass[:, None, None]
        intercepts = (
            own[..., common.size :] * np.eye(len(local))[details.group][:, None, : local.size]
        )
        jacobian = np.concatenate([own[..., : common.size], intercepts], axis=2).reshape(
            kept.size, -1
        )
        jacobian = jacobian[np.ix_(kept, solution.free)]
        df, size = len(jacobian) - jacobian.shape[1], np.abs(np.diag(meat)) ** -0.5
        values, vectors = np.linalg.eigh(meat * np.outer(size, size))
        if df < 1 or values[0] < 1e-12:  # exactly identified, or too few clusters
            return {"over-identification": (np.nan, df, np.nan)}
        whiten = (vectors * size[:, None]).T / np.sqrt(values)[:, None]
        explained = np.linalg.qr(whiten @ jacobian)[0].T @ whiten @ totals[kept]
        statistic = ((whiten @ totals[kept]) ** 2).sum() - explained @ explained
        return {"over-identification": (statistic, df, special.chdtrc(df, statistic))}


def _weighting(cells: Cells, slopes: int, shape: Array) -> tuple[Array, Array]:
    """Inverse covariance of each market's conditions, given the skewness and kurtosis of ν."""

    def one_market(gram: Array) -> tuple[Array, Array]:
        cross = shape[0] * gram[:1]
        corner = (shape[1] - 1) * gram[:1, :1]
        return generalised_inverse(jnp.block([[gram, cross.T], [cross, corner]]))

    return jax.vmap(one_market)(cells.gram[:, : -slopes - 1, : -slopes - 1])


def _row(estimator: GMM, solution: Solution) -> estimating.RowFunction:
    return functools.partial(estimator.conditions, cells=solution.details.cells)


@jax.jit
def _conditions(estimator: GMM, solution: Solution, buyers: Buyers) -> Array:
    return estimating.by_row(_row(estimator, solution), solution.parameters, buyers)


@jax.jit
def _linearised(estimator: GMM, solution: Solution, buyers: Buyers, weights: Array) -> Any:
    return estimating.linearised(_row(estimator, solution), solution.parameters, buyers, weights)
