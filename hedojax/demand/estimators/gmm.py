"""GMM on E[ν | market, x] = 0 and equal variance of ν across markets. It assumes no density."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from scipy import special

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.concave import feasible_slopes
from hedojax.core.estimating import Buyers, Parameters, by_row, from_blocks
from hedojax.core.maximise import Objective, newton
from hedojax.core.sums import group_totals, take
from hedojax.demand.equations import Equations
from hedojax.demand.estimators.additive import MarketMoments, least_squares_given
from hedojax.demand.estimators.cells import Cells, generalised_inverse
from hedojax.demand.estimators.interface import Estimator, Identification, Kind, Solution, Test
from hedojax.demand.estimators.options import LINEAR, Options
from hedojax.demand.problem import Problem
from hedojax.errors import NotIdentifiedError, argument, routine
from hedojax.inference.dependence import Dependence
from hedojax.prices.influence import TwoStageErrors

_MAX_TESTED = 4000  # conditions; their covariance matrix is dense
_RUNAWAY = 100  # times the largest spread that tastes could have at the slope
_NORMAL_SHAPE = (0.0, 3.0)  # skewness and kurtosis


class Conditions(eqx.Module):
    """Each market's mean conditions, from its cross-products.

    Attributes:
        group: the intercept of each market.
        loadings: make the curve's terms, and then P′, out of a buyer's standardised row.
    """

    cells: Cells
    group: Int[Array, " cells"]
    loadings: Float[Array, "width k+1"]

    @classmethod
    def of(cls, cells: Cells, group: Array) -> "Conditions":
        # After its constant, that row has attributes, inputs, slope terms and P′.
        rows = cells.rows
        last = rows.centre.size - 1
        m = rows.curve.slopes
        order = np.r_[last - m : last, : rows.curve.size - m, last]
        return cls(cells, group, jnp.vstack([rows.centre, jnp.diag(rows.scale)])[:, order])

    def means(self, parameters: Parameters) -> Float[Array, "cells conditions"]:
        return self._by_market(self._mean, parameters)

    def jacobians(self, parameters: Parameters) -> Float[Array, "cells conditions own"]:
        """Derivatives of the `means` in the parameters that each market touches."""

        def jacobian(own: Parameters, gram: Array) -> Array:
            return jax.jacfwd(lambda flat: self._mean(own.like(flat), gram))(own.flat())

        return self._by_market(jacobian, parameters)

    def weighting(self, shape: Array) -> tuple[Array, Bool[Array, "cells conditions"]]:
        """Their inverse covariance, given ν's skewness and kurtosis, and which of them count."""
        skewness, kurtosis = shape

        def one_market(gram: Array) -> tuple[Array, Array]:
            cross = skewness * gram[:1]
            corner = (kurtosis - 1) * gram[:1, :1]
            return generalised_inverse(jnp.block([[gram, cross.T], [cross, corner]]))

        n = self.cells.instruments
        return jax.vmap(one_market)(self.cells.gram[:, :n, :n])

    def _by_market(
        self, function: Callable[[Parameters, Array], Array], parameters: Parameters
    ) -> Array:
        def one_market(group: Array, gram: Array) -> Array:
            return function(parameters._replace(intercept=take(parameters.intercept, group)), gram)

        return jax.vmap(one_market)(self.group, self.cells.gram)

    def _mean(self, own: Parameters, gram: Array) -> Array:
        """u = ν/σ is linear in a buyer's row, so her conditions are linear in its products."""
        constant = jnp.eye(1, len(gram), dtype=gram.dtype)[0]
        nu = (
            self.loadings[:, -1]
            - self.loadings[:, :-1] @ own.curve
            - own.intercept.sum() * constant
        )
        u = nu / own.sigma
        products = gram @ u
        return jnp.append(products[: self.cells.instruments], u @ products - 1)


class Criterion(Objective):
    """Minus half the sum of squares of the mean conditions, under one ``weighting``.

    Attributes:
        template: parameters of the right shapes.
        mean_slope: the buyers' mean slope of MWTP for each unit of each slope term's coefficient.
    """

    conditions: Conditions
    weighting: Float[Array, "cells conditions conditions"]
    template: Parameters
    mean_slope: Float[Array, " m"]

    def value(self, point: Array) -> Array:
        means = self.conditions.means(self.template.like(point))
        mass = self.conditions.cells.mass
        return -jnp.einsum("c,ci,cij,cj->", mass, means, self.weighting, means) / 2

    def slope(self, point: Array) -> Array:
        return point[: self.mean_slope.size] @ self.mean_slope


class Weighting(NamedTuple):
    """How the last step turned each market's conditions into an equation for each parameter."""

    conditions: Conditions
    jacobian: Float[Array, "cells conditions own"]
    mix: Float[Array, "cells own conditions"]
    kept: Bool[Array, "cells conditions"]


class GMM(MarketMoments[Weighting]):
    """Conditions are in ν/σ, or a slope near P″ would win just by making ν small.

    The second step's weights are efficient if ν is independent of market and attributes.
    """

    kind = Kind("GMM (no assumption of normality)", LINEAR, Identification.MOMENTS)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        estimator = super().build(problem, options)
        if len(problem.market_names) < 2:
            raise NotIdentifiedError(
                "GMM has too few instruments: it compares markets, and there is only one. Use "
                f"{argument('method', 'ml')} or 'ehn' with a curved gradient. With known_prices, "
                f"pass {argument('market')}.",
                "too few instruments",
            )
        return estimator

    def conditions(self, cells: Cells, own: Parameters, buyer: Buyers) -> Array:
        """Her u = ν/σ times each instrument, and u² − 1."""
        u = self.taste(own, buyer) / own.sigma
        return jnp.append(u * cells.rows.instruments(buyer), u**2 - 1)

    def moments(self, own: Parameters, buyer: Buyers, details: Weighting) -> Parameters:
        conditions = self.conditions(details.conditions.cells, own, buyer)
        return own.like((take(details.mix, buyer.market) * conditions[None]).sum(axis=1))

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Weighting] | None = None
    ) -> Solution[Weighting]:
        m = self.curve.slopes
        cells = Cells.of(self.curve, buyers, weights, self.markets)
        group = jnp.zeros(self.markets, jnp.int32).at[buyers.market].set(buyers.group)
        conditions = Conditions.of(cells, group)
        partialled = self.partial_out(buyers, weights)
        unit = partialled.slope_unit()
        derivatives = jax.vmap(self.curve.derivatives)(buyers)
        by_market = group_totals(derivatives * weights[:, None], buyers.market, self.markets)
        template, free = least_squares_given(partialled, jnp.zeros(m, unit.dtype), self.groups)

        mean_slope = by_market[:, :m].sum(axis=0) / by_market[:, 0].sum() / unit

        def candidate(room: Array) -> Array:
            slopes = feasible_slopes(by_market.T, cells.mass, room * unit, clearance=0)
            return least_squares_given(partialled, slopes, self.groups)[0].flat()

        # Equal variances have a second root among the markets' P″, so start well clear of it.
        starts = jax.vmap(candidate)(np.geomspace(0.03, 100, 25))

        def refine(last: PyTree, first: Array) -> tuple[PyTree, PyTree]:
            """Minimise again, under the weighting that suits the last point's shape of tastes."""
            last_point, last_shape = last
            weighting, kept = conditions.weighting(last_shape)
            rows = (weights > 0).sum()
            criterion = Criterion(free.flat(), rows, conditions, weighting, template, mean_slope)
            best = starts[jnp.nanargmax(jax.vmap(criterion.value)(starts))]
            point, status = newton(criterion, jnp.where(first, best, last_point))
            shape = _shape(by_row(self.taste, template.like(point), buyers), weights)
            return (point, shape), (status, weighting, kept)

        # One loop over both steps compiles the solver once.
        normal = jnp.array(_NORMAL_SHAPE)
        (point, _), steps = jax.lax.scan(refine, (starts[0], normal), jnp.array([True, False]))
        status, weighting, kept = (each[-1] for each in steps)

        parameters = template.like(point)
        margins = by_market @ jnp.append(-parameters.curve[:m], 1)
        false_root = (status == Status.OK.value) & ~jnp.all((margins > 0) | (cells.mass == 0))
        status = jnp.where(false_root, Status.NOT_CONVERGED.value, status)
        jacobian = conditions.jacobians(parameters)
        details = Weighting(conditions, jacobian, -jacobian.mT @ weighting, kept)
        return Solution(parameters, free, status, details)

    def check(self, problem: Problem, solution: Solution[Weighting]) -> list[str]:
        """Conditions that the data reject can be met best by a σ that grows without limit."""
        loadings = np.asarray(solution.details.conditions.loadings)
        terms = loadings[:, -1] - loadings[:, :-1] @ solution.parameters.curve
        if solution.parameters.sigma > _RUNAWAY * np.abs(terms).sum():
            raise NotIdentifiedError(
                "GMM found no finite sigma, as when markets differ in taste, so the data reject "
                f"its conditions. Use {argument('method', 'between')} or {routine('bound_slope')}.",
                "no finite maximum",
            )
        return []

    def information(self, solution: Solution[Weighting], buyers: Buyers, weights: Array) -> Array:
        """Each market's equations are a fixed mixture of its conditions, so no rows are needed."""
        details = solution.details
        conditions = details.conditions
        mass = conditions.cells.mass * weights.sum()
        by_market = -details.mix @ details.jacobian * mass[:, None, None]
        blocks = group_totals(by_market, conditions.group, self.groups)
        c = solution.parameters.common
        return from_blocks(blocks[:, :c, :c].sum(axis=0), blocks[:, :c, c:], blocks[:, c:])

    def tests(
        self, problem: Problem, solution: Solution[Weighting], errors: TwoStageErrors
    ) -> dict[str, Test]:
        """Hansen's J, at the efficient step under the fit's own errors, first stage included."""
        details = solution.details
        wanted = np.flatnonzero(details.kept.any(axis=0))
        if self.markets * wanted.size > _MAX_TESTED:
            return {}
        equations = Equations(
            problem,
            jax.tree_util.Partial(GMM.conditions, self, details.conditions.cells),
            solution.parameters,
            common=0,
            local=details.kept.shape[1],
            codes=problem.trimmed(problem.buyers.market),
            groups=self.markets,
            wanted=wanted,
        )
        kept = np.ravel(details.kept)
        totals = equations.scores().local.sum(axis=0)[kept]
        meat = equations.covariance(errors)[np.ix_(kept, kept)]
        jacobian = _whole_jacobian(solution)[np.ix_(kept, np.asarray(solution.free.flat()))]
        test = _hansen(totals, meat, jacobian, errors.dependence.among_buyers)
        return {"over-identification": test}


def _shape(nu: Array, weights: Array) -> Array:
    """Skewness and kurtosis."""
    centred = nu - jnp.average(nu, weights=weights)
    raw = jnp.stack([jnp.average(centred**j, weights=weights) for j in (2, 3, 4)])
    return raw[1:] / raw[0] ** jnp.array([1.5, 2])


def _whole_jacobian(solution: Solution[Weighting]) -> np.ndarray:
    """Derivatives of every market's conditions (rows) in every parameter, up to one factor."""
    details = solution.details
    c = solution.parameters.common
    intercept = solution.parameters.intercept
    own = np.asarray(details.jacobian * details.conditions.cells.mass[:, None, None])
    membership = np.eye(len(intercept))[details.conditions.group][:, None, : intercept.size]
    whole = np.concatenate([own[..., :c], own[..., c:] * membership], axis=2)
    return whole.reshape(details.kept.size, -1)


def _hansen(
    totals: np.ndarray, meat: np.ndarray, jacobian: np.ndarray, dependence: Dependence
) -> Test:
    """The part of the whitened conditions that no move in the parameters could remove."""
    df = jacobian.shape[0] - jacobian.shape[1]
    size = np.abs(np.diag(meat)) ** -0.5
    values, vectors = np.linalg.eigh(meat * np.outer(size, size))
    # There is no test if the slope is exactly identified, or if the clusters are too few.
    if df < 1 or values[0] < 1e-12 or not dependence.can_reject(df):
        return Test(np.nan, df, np.nan)
    whiten = (vectors * size[:, None]).T / np.sqrt(values)[:, None]
    whitened = whiten @ totals
    explained = np.linalg.qr(whiten @ jacobian)[0].T @ whitened
    statistic = whitened @ whitened - explained @ explained
    return Test(statistic, df, special.chdtrc(df, statistic))
