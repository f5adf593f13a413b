"""Maximum likelihood with normal tastes, for any MWTP that is linear in its parameters.

With θ = (−slope, 1)/σ and the other coefficients concentrated out, the mean log-likelihood is
−½ θ′Qθ + mean log(θ′cᵢ), where Q is the residual covariance of the slope terms and P′, and cᵢ
holds their derivatives in z. That is strictly concave on the region where every buyer's
second-order condition θ′cᵢ > 0 holds. Its maximum has 1/σ ≤ 0 exactly when the likelihood has no
finite maximum.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from hedojax.core.partial_out import Partialled, partial_out
from hedojax.core.status import Status
from hedojax.core.sums import accumulate

_MAX_STEPS = 200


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

    Differentiable, implicitly, in every float argument.
    """
    x = jnp.zeros((z.size, 0), z.dtype) if x is None else x
    weights = jnp.ones_like(z) if weights is None else weights
    market = jnp.zeros(z.size, jnp.int32) if market is None else market
    partialled = partial_out(jnp.stack([z, gradient], axis=1), x, weights, market, markets)
    slope, status = maximise_concave(partialled, jnp.stack([jnp.ones_like(z), curvature]), weights)
    # An index out of range would otherwise be read or written somewhere else, in silence.
    in_range = jnp.all((market >= 0) & (market < markets))
    status = jnp.where(in_range, status, Status.NOT_CONVERGED.value)
    slope = jnp.where(in_range, slope, jnp.nan)
    return LinearSolution(slope[0], *partialled.given(slope), partialled.rosen_slope()[0], status)


def maximise_concave(
    partialled: Partialled, derivatives: Float[Array, "m+1 n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " m"], Int[Array, ""]]:
    """The slope coefficients and a status, from the z-derivatives of the slope terms and of P′.

    The first slope term's derivative must have one sign for all buyers.
    """
    flat = partialled.exact() | ~jnp.all(partialled.varying())
    identity = jnp.eye(derivatives.shape[0], dtype=weights.dtype)
    root = jnp.linalg.cholesky(jnp.where(flat, identity, partialled.covariance))
    # In φ = root′θ the quadratic part is −½|φ|², whatever the units.
    whiten = solve_triangular(root, identity, lower=True)
    share = weights / weights.sum()
    rows = tuple(sum(a * c for a, c in zip(line, derivatives, strict=True)) for line in whiten)

    def score(phi: Array) -> Array:
        pull = share / _margins(phi, rows, share)
        return jnp.stack([jnp.vdot(row, pull) for row in rows]) - phi

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        return _newton(start, rows, share)

    def tangent_solve(linear: object, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    slopes = feasible_slopes(derivatives, share, jnp.linalg.norm(root[-1]) / root[0, 0])
    start = root[-1] - slopes @ root[:-1]  # the maximum lies on the unit sphere
    start = jax.lax.stop_gradient(_towards_mean(start / jnp.linalg.norm(start), rows, share))
    phi, decrement = jax.lax.custom_root(score, start, solve, tangent_solve, has_aux=True)
    eps = float(jnp.finfo(phi.dtype).eps)
    status = jnp.select(
        [flat, ~(decrement <= eps**0.75), phi[-1] <= eps**0.6],
        [Status.FLAT.value, Status.NOT_CONVERGED.value, Status.NO_MAXIMUM.value],
        Status.OK.value,
    ).astype(jnp.int32)
    theta = phi @ whiten
    return jnp.where(status == Status.OK.value, -theta[:-1] / theta[-1], jnp.nan), status


def _margins(phi: Array, rows: tuple[Array, ...], share: Array) -> Array:
    """Each buyer's (P″ − MWTP′)/σ, or one where she has no weight."""
    return jnp.where(share > 0, sum(phi[j] * row for j, row in enumerate(rows)), 1)


def feasible_slopes(derivatives: Array, weights: Array, room: Array, clearance: float = 1) -> Array:
    """A first slope ``room`` and more below every buyer's P″, and no other slope terms."""
    sign = jnp.sign(jnp.vdot(weights, derivatives[0]))
    ratio = derivatives[-1] / jnp.where(weights > 0, sign * derivatives[0], 1)
    lowest = jnp.min(jnp.where(weights > 0, ratio, jnp.inf))
    room = room + clearance * (jnp.vdot(weights, ratio) / weights.sum() - lowest)
    return jnp.zeros(len(derivatives) - 1, room.dtype).at[0].set(sign * (lowest - room))


def _towards_mean(feasible: Array, rows: tuple[Array, ...], share: Array) -> Array:
    """Move towards the answer for buyers who all face the mean P″, as far as is safe."""
    mean = jnp.stack([jnp.vdot(row, share) for row in rows])
    step = mean / jnp.linalg.norm(mean) - feasible
    closing = jnp.max(-_margins(step, rows, share) / _margins(feasible, rows, share))
    return feasible + step * 0.9 / jnp.maximum(closing, 0.9)


def _newton(start: Array, rows: tuple[Array, ...], share: Array) -> tuple[Array, Array]:
    """Damped Newton ascent. Returns the last point and its squared Newton decrement."""
    eps = float(jnp.finfo(start.dtype).eps)

    def value(phi: Array) -> Array:
        def part(chunk: tuple[Any, Array]) -> Array:
            return jnp.vdot(chunk[1], jnp.log(_margins(phi, *chunk)))

        return accumulate(part, (rows, share)) - phi @ phi / 2

    def direction(phi: Array) -> tuple[Array, Array]:
        def moments(chunk: tuple[Any, Array]) -> tuple[Array, Array]:
            ratio, w = jnp.stack(chunk[0]) / _margins(phi, *chunk)[None], chunk[1]
            return ratio @ w, (ratio * w[None]) @ ratio.T

        first, second = accumulate(moments, (rows, share))
        step = jnp.linalg.solve(second + jnp.eye(phi.size, dtype=phi.dtype), first - phi)
        return step, step @ (first - phi)

    def ascend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        phi, level, _, steps = state
        step, decrement = direction(phi)

        def too_far(trial: tuple[Array, Array]) -> Array:
            # NaN, outside the feasible region, fails this test too.
            gain = 0.1 * trial[0] * decrement - 100 * eps
            return ~(trial[1] >= level + gain) & (trial[0] > eps)

        def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            return trial[0] / 2, value(phi + trial[0] / 2 * step)

        untried = (jnp.full_like(level, 2), jnp.full_like(level, jnp.nan))
        length, level = jax.lax.while_loop(too_far, halve, untried)
        return phi + length * step, level, jnp.where(jnp.isnan(level), level, decrement), steps + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[2] > eps**0.9) & (state[3] < _MAX_STEPS)

    level = value(start)
    state = (start, level, jnp.full_like(level, jnp.inf), jnp.zeros((), jnp.int32))
    phi, _, decrement, _ = jax.lax.while_loop(unfinished, ascend, state)
    return phi, decrement
