"""Weighted least squares with absorbed fixed effects."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from hedojax.core.absorb import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.linear_algebra import independent_columns, masked_inverse
from hedojax.core.rounding import full_products
from hedojax.core.sums import accumulate, across, on_each_device, total
from hedojax.generics import Tree


class LeastSquares(eqx.Module):
    """The result of `least_squares`.

    Attributes:
        coef: coefficients, zero where ``kept`` is false.
        effects: the fixed effects' values; empty without any.
        residual: outcome minus fit.
        kept: false for a column that earlier columns and the effects determine.
        within: the regressors net of the effects.
        bread: inverse of the weighted cross-products of ``within``.
        projection: each regressor's own fixed effects.
        converged: whether the effects were absorbed to working precision.
        within_squares: the weighted sum of squares of the outcome net of the effects.

    Derivatives flow through ``coef``, ``effects`` and ``residual``.
    """

    coef: Float[Array, " k"]
    effects: Float[Array, " levels"]
    residual: Float[Array, " n"]
    kept: Bool[Array, " k"]
    within: Float[Array, "n k"]
    bread: Float[Array, "k k"]
    projection: Float[Array, "k levels"]
    converged: Bool[Array, ""]
    within_squares: Float[Array, ""] | float = eqx.field(default=math.nan, kw_only=True)


class Absorbed(NamedTuple):
    """Columns net of fixed effects. Nothing here has a derivative.

    Attributes:
        projection: each column's own effects.
        gram: the weighted cross-products of ``within``.
        raw: about each column's sum of squares beforehand.
    """

    within: Float[Array, "k n"]
    projection: Float[Array, "k levels"]
    mass: Float[Array, " levels"]
    gram: Float[Array, "k k"]
    raw: Float[Array, " k"]
    converged: Bool[Array, ""]


def absorb(
    columns: Float[Array, "k n"], weights: Float[Array, " n"], effects: FixedEffects | None
) -> Absorbed:
    """Take the effects out of each column."""
    columns, w = jax.lax.stop_gradient((columns, weights))
    if effects is None:
        projection: Array = jnp.zeros((columns.shape[0], 0), w.dtype)
        mass: Array = jnp.zeros(0, w.dtype)
        converged: Array = jnp.array(True)
    else:
        mass = effects.mass(w)
        projection, converged = _projection(columns, w, effects, mass)

    def products(chunk: tuple[Array, FixedEffects | None, Array]) -> Array:
        within = net_of(chunk[0], chunk[1], projection)
        return (within * chunk[2][None]) @ within.T

    gram = accumulate(products, (columns, effects, w), axis=-1)
    raw = jnp.diag(gram) + projection**2 @ mass
    return Absorbed(net_of(columns, effects, projection), projection, mass, gram, raw, converged)


def net_of(
    columns: Float[Array, "k n"], effects: FixedEffects | None, projection: Float[Array, "k levels"]
) -> Float[Array, "k n"]:
    """The columns less their own effects. It is cheaper to redo this by chunks than to store it."""
    wide = columns.astype(projection.dtype)
    return wide if effects is None else wide - effects.spread(projection.T).T


@full_products
def least_squares(
    y: Float[Array, " n"],
    x: Float[Array, "n k"],
    weights: Float[Array, " n"],
    effects: FixedEffects | None = None,
) -> LeastSquares:
    """Regress ``y`` on ``x`` and fixed effects. Rows with zero weight have no influence.

    Differentiable, implicitly, in ``y``, ``x`` and ``weights``. Sums and results take the
    weights' precision, so float32 rows with float64 weights give mixed precision.
    """
    return regress_last(jnp.concatenate([x.T, y[None]]), weights, effects)


def regress_last(
    columns: Float[Array, "k+1 n"], weights: Float[Array, " n"], effects: FixedEffects | None
) -> LeastSquares:
    """`least_squares` of the last column on the others, without a copy of either."""
    w = jax.lax.stop_gradient(weights)
    within, projection, mass, gram, raw, converged = absorb(columns, w, effects)
    kept = independent_columns(gram[:-1, :-1], raw[:-1], columns.dtype.type)
    bread = masked_inverse(gram[:-1, :-1], kept)
    coef = bread @ gram[:-1, -1]
    solution = (coef, projection[-1] - coef @ projection[:-1])

    def fitted(values: tuple[Array, Array]) -> Array:
        rows = jnp.pad(values[0], (0, 1)) @ columns.astype(w.dtype)
        return rows if effects is None else rows + effects.spread(values[1])

    residual = columns[-1].astype(w.dtype) - fitted(solution)

    # custom_linear_solve needs all that it closes over to be split alike.
    small = on_each_device((kept, bread, projection[:-1], mass), w)

    def totals(rows: Array) -> tuple[Array, Array]:
        # JAX cannot transpose the solve below if even an empty part of it is a constant.
        by_level = across(rows[:0]) if effects is None else effects.totals(rows)
        return jnp.where(small[0], total(columns, rows)[:-1], 0), by_level

    def solve(_: object, right: tuple[Array, Array]) -> tuple[Array, Array]:
        _, bread, projection, mass = small
        step = bread @ (right[0] - projection @ right[1])
        alone = right[1] if effects is None else effects.solve(right[1], w, mass)[0]
        return step, alone - step @ projection

    # The normal equations hold at the solution, so this step is zero; it carries the derivatives.
    imbalance = only_tangents(totals(weights * residual))
    step = jax.lax.custom_linear_solve(
        lambda values: on_each_device(totals(weights * fitted(values)), w),
        on_each_device(imbalance, w),
        solve,
        symmetric=True,
    )
    step = across(step, jax.lax.pmean)  # the devices' copies are equal
    solution = jax.tree.map(jnp.add, solution, only_tangents(step))
    return LeastSquares(
        coef=solution[0],
        effects=solution[1],
        residual=residual - only_tangents(fitted(step)),
        kept=kept,
        within=within[:-1].T,
        bread=bread,
        projection=projection[:-1],
        converged=converged,
        within_squares=gram[-1, -1],
    )


@jax.custom_jvp
def only_tangents(value: Tree) -> Tree:
    """Zero, with ``value``'s derivatives. Unless they are wanted, ``value`` is never computed."""
    return jax.tree.map(jnp.zeros_like, value)


only_tangents.defjvp(lambda primals, tangents: (only_tangents(*primals), tangents[0]))


def _projection(
    columns: Array, weights: Array, effects: FixedEffects, mass: Array
) -> tuple[Array, Array]:
    """Each column's own effects, and whether they were all found."""
    first = effects.sizes[0]

    def sums(chunk: tuple[Array, Array]) -> Array:
        return chunk[0].astype(weights.dtype) @ chunk[1]

    # Centring first keeps a large mean out of the solver's stopping rule.
    means = accumulate(sums, (columns, weights), axis=-1) / mass[:first].sum()

    def centred(chunk: tuple[Array, Array]) -> Array:
        return ((chunk[0].astype(weights.dtype) - means[:, None]) * chunk[1][None]).T

    totals = effects.totals_of(centred, (columns, weights), like=means)
    values, converged = effects.solve_each(totals.T, weights, mass)
    return values.at[:, :first].add(means[:, None]), jnp.all(converged)
