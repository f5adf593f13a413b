"""Maximum likelihood with normal tastes, for any MWTP that is linear in its parameters.

With θ = (−slope, 1)/σ and the other coefficients concentrated out, the mean of `log_likelihood` is,
up to a constant, −½ θ′Qθ + mean log(θ′cᵢ), where Q is the residual covariance of the slope terms
and P′, and cᵢ holds their derivatives in z. That is strictly concave on the region where every
buyer's second-order condition θ′cᵢ > 0 holds. Its maximum has 1/σ ≤ 0 exactly when the likelihood
has no finite maximum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.core.partial_out import Partialled, partial_out
from hedojax.core.rounding import full_products
from hedojax.core.status import Status
from hedojax.core.sums import accumulate, across, total
from hedojax.generics import Tree

_MAX_PASSES = 1000


class LinearSolution(eqx.Module):
    """The result of `fit_linear_mwtp`. Estimates are NaN unless ``status`` is `Status.OK`.

    Attributes:
        slope: change in MWTP per unit of the amenity.
        coef: coefficients on the attributes.
        intercept: one per market.
        sigma: standard deviation of tastes.
        rosen_slope: OLS slope of P′ on the amenity, whatever the status.
        status: a `Status` value.
    """

    slope: Float[Array, ""]
    coef: Float[Array, " k"]
    intercept: Float[Array, " markets"]
    sigma: Float[Array, ""]
    rosen_slope: Float[Array, ""]
    status: Int[Array, ""]


@full_products
def fit_linear_mwtp(
    z: Float[Array, " n"],
    gradient: Float[Array, " n"],
    curvature: Float[Array, " n"],
    x: Float[Array, "n k"] | None = None,
    weights: Float[Array, " n"] | None = None,
    market: Int[Array, " n"] | None = None,
    markets: int = 1,
) -> LinearSolution:
    """Maximise the likelihood for linear MWTP and normal tastes. It needs no starting values.

    Args:
        z: each buyer's amenity level.
        gradient: P′ at her choice, in money per year and unit of the amenity.
        curvature: P″ at her choice.
        x: her attributes, without a constant.
        weights: non-negative row weights. A finite row with zero weight has no influence.
        market: the intercept she gets, from 0 to ``markets - 1``. Omit for a common one.
        markets: how many intercepts there are. Static under `jax.jit`.

    Differentiable, implicitly, in every float argument. Tree and results take the weights'
    precision, so float32 rows with float64 weights give mixed precision.
    """
    dtype = jnp.result_type(z, gradient, curvature)
    z, gradient, curvature = (jnp.asarray(a, dtype) for a in (z, gradient, curvature))
    x = jnp.zeros((z.size, 0), z.dtype) if x is None else x
    weights = jnp.ones_like(z) if weights is None else weights
    market = jnp.zeros(z.size, jnp.int32) if market is None else market
    partialled = partial_out([z, gradient], x, weights, market, markets)
    slope, status = maximise_concave(partialled, [jnp.ones_like(z), curvature], weights)
    # An index out of range would otherwise be read or written somewhere else, in silence.
    in_range = (across(market.min(), jax.lax.pmin) >= 0) & (
        across(market.max(), jax.lax.pmax) < markets
    )
    status = jnp.where(in_range, status, Status.NOT_CONVERGED.value)
    slope = jnp.where(in_range, slope, jnp.nan)
    return LinearSolution(slope[0], *partialled.given(slope), partialled.rosen_slope()[0], status)


def maximise_concave(
    partialled: Partialled, derivatives: Sequence[Float[Array, " n"]], weights: Float[Array, " n"]
) -> tuple[Float[Array, " m"], Int[Array, ""]]:
    """The slope coefficients and a status, from the z-derivatives of the slope terms and of P′.

    The first slope term's derivative must have one sign for all buyers. A correction for noise may
    give some rows negative weights, which must leave the sum concave near its maximum.
    """
    flat = partialled.exact() | ~jnp.all(partialled.varying())
    identity = jnp.eye(len(derivatives), dtype=weights.dtype)
    root = jnp.linalg.cholesky(jnp.where(flat, identity, partialled.covariance))
    # In φ = root′θ the quadratic part is −½|φ|², whatever the units.
    whiten = solve_triangular(root, identity, lower=True)
    rows = _Rows(tuple(derivatives), weights, whiten, partialled.mass.sum())

    def score(phi: Array) -> Array:
        return rows.mean(lambda c, w: (c / _margins(phi, c, w)[None]) @ w) - phi

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    slopes = feasible_slopes(derivatives, weights, jnp.linalg.norm(root[-1]) / root[0, 0])
    start = root[-1] - slopes @ root[:-1]  # the maximum lies on the unit sphere
    start = jax.lax.stop_gradient(start / jnp.linalg.norm(start))
    phi, decrement = jax.lax.custom_root(
        score, start, lambda _, start: _newton(start, rows), tangent_solve, has_aux=True
    )
    eps = float(jnp.finfo(derivatives[0].dtype).eps)
    status = jnp.select(
        [flat, ~(decrement <= eps**0.75), phi[-1] <= eps**0.6],
        [Status.FLAT.value, Status.NOT_CONVERGED.value, Status.NO_MAXIMUM.value],
        Status.OK.value,
    ).astype(jnp.int32)
    theta = phi @ whiten
    return jnp.where(status == Status.OK.value, -theta[:-1] / theta[-1], jnp.nan), status


def feasible_slopes(
    derivatives: Sequence[Array] | Array, weights: Array, room: Array, clearance: float = 1
) -> Array:
    """A first slope ``room`` and more below every buyer's P″, and no other slope terms."""
    first = derivatives[0]
    last = derivatives[-1]
    ratio = jnp.where(weights != 0, last / jnp.where(weights != 0, jnp.abs(first), 1), jnp.inf)
    lowest = across(jax.lax.stop_gradient(ratio.min()), jax.lax.pmin).astype(weights.dtype)
    size = total(first, weights)
    room = room + clearance * (total(last, weights) / jnp.abs(size) - lowest)
    return jnp.zeros(len(derivatives) - 1, room.dtype).at[0].set(jnp.sign(size) * (lowest - room))


class _Rows(NamedTuple):
    derivatives: tuple[Array, ...]
    weights: Array
    whiten: Array
    mass: Array

    def mean(self, function: Callable[[Array, Array], Tree]) -> Tree:
        """Average a function that sums over whitened derivatives (m+1 × chunk) and weights."""

        def part(chunk: tuple[tuple[Array, ...], Array]) -> Tree:
            columns = zip(self.whiten.T, chunk[0], strict=True)
            whitened = functools.reduce(
                jnp.add, (column[:, None] * c.astype(column.dtype)[None] for column, c in columns)
            )
            sums = function(whitened, chunk[1])
            return jax.tree.map(lambda a: a / self.mass, sums)

        return accumulate(part, (self.derivatives, self.weights))


def _margins(phi: Array, c: Array, weights: Array) -> Array:
    """Each buyer's (P″ − MWTP′)/σ, or one where she has no weight."""
    return jnp.where(weights != 0, _combined(phi, c), 1)


def _combined(mix: Array, c: Array) -> Array:
    terms = (a * row for a, row in zip(mix, c, strict=True))
    return functools.reduce(jnp.add, terms)


class _Ascent(NamedTuple):
    phi: jax.Array
    level: Array  # the objective there
    step: Array
    decrement: Array
    length: Array  # the share of the step to try next
    passes: Array


def _newton(feasible: jax.Array, rows: _Rows) -> tuple[Array, Array]:
    """Damped Newton ascent, with one pass a step. Returns the point and its squared decrement."""
    eps = float(jnp.finfo(rows.weights.dtype).eps)
    identity = jnp.eye(feasible.size, dtype=feasible.dtype)

    def examine(phi: jax.Array) -> tuple[Array, Array, Array]:
        # Along φ itself every ratio c/φ′c is 1/|φ|, so only the other directions need the rows.
        size = jnp.linalg.norm(phi)
        mirror = phi + jnp.where(phi[0] < 0, -size, size) * identity[0]
        others = (identity - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[1:]

        def sums(c: Array, w: Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            margins = _margins(phi, c, w)
            ratios = jnp.stack([_combined(axis, c) / margins for axis in others])
            return jnp.log(margins) @ w, ratios @ w, (ratios[:, None] * ratios[None]) @ w

        logs, first, second = rows.mean(sums)
        along = phi / size**2
        first = first @ others
        cross = jnp.outer(along, first + along / 2)
        gradient = first + along - phi
        step = jnp.linalg.solve(others.T @ second @ others + cross + cross.T + identity, gradient)
        return logs - size**2 / 2, step, step @ gradient

    def ascend(state: _Ascent) -> _Ascent:
        trial = state.phi + state.length * state.step
        level, step, decrement = examine(trial)
        gain = 0.1 * state.length * jnp.minimum(state.decrement, 1)
        # NaN, outside the feasible region, fails this test too.
        better = level >= state.level + gain - 100 * eps
        moved = _Ascent(trial, level, step, decrement, one, state.passes + 1)
        stayed = state._replace(length=state.length / 2, passes=state.passes + 1)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed)

    def unfinished(state: _Ascent) -> Array:
        return (state.decrement > eps**0.8) & (state.passes < _MAX_PASSES)

    # The first trial is the answer for buyers who all face the mean P″.
    mean = rows.mean(lambda c, w: c @ w)
    step = mean / jnp.linalg.norm(mean) - feasible
    one = jnp.ones_like(feasible[0])
    start = _Ascent(feasible, -jnp.inf * one, step, one, one, jnp.zeros((), jnp.int32))
    end = jax.lax.while_loop(unfinished, ascend, start)
    return end.phi + end.step, end.decrement
