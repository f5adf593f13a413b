"""Robinson's partially linear model: y = f(z) + x′coef + fixed effects + error."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from hedojax.core.absorb import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.kernel import Interpolant
from hedojax.core.linear_algebra import conjugate_gradient, independent_columns, masked_inverse
from hedojax.core.smoother import Kernel, Smoother
from hedojax.core.sums import divide, group_totals, take


class PartiallyLinear(eqx.Module):
    """``level`` and ``slope`` are f's; ``determined``, ``mass`` and ``leverage`` the smoother's."""

    coef: Float[Array, " k"]
    effects: Float[Array, " levels"]
    level: Interpolant
    slope: Interpolant
    residual: Float[Array, " n"]
    smooth: Float[Array, " n"]
    determined: Bool[Array, " cells"]
    mass: Interpolant
    leverage: Interpolant
    converged: Bool[Array, ""]


def robinson(
    y: Float[Array, " n"],
    x: Float[Array, "n k"],
    z: Float[Array, "n d"],
    weights: Float[Array, " n"],
    effects: FixedEffects,
    kernel: Kernel,
) -> PartiallyLinear:
    """Smooth the outcome, every control and every dummy on ``z``; regress residual on residual.

    A control that the others and the effects determine must be all zero.
    """
    smoother = Smoother(kernel, z, weights)
    y = y - (mean := jax.lax.stop_gradient(weights @ y / weights.sum()))
    values: Array = jnp.zeros(x.shape[1] + sum(effects.sizes), y.dtype)
    converged: Array = jnp.array(True)
    rest = y
    if values.size > 1:  # more than a constant
        equations = _NormalEquations(x, weights, effects, smoother)
        values, converged = equations.solve(equations.right(y))
        rest = y - equations.fitted(values)
    level, slope = smoother.fit(rest[:, None])
    smooth = level.at(z)[:, 0]
    return PartiallyLinear(
        values[: x.shape[1]],
        values[x.shape[1] :],
        Interpolant(level.grid, jnp.asarray(level.coef).at[:, 0].add(mean)),
        slope,
        rest - smooth,
        smooth + mean,
        smoother.determined,
        kernel.grid.interpolate(smoother.mass),
        kernel.grid.interpolate(smoother.leverage),
        converged,
    )


def coefficient_rows(
    x: Float[Array, "n k"], z: Array, weights: Array, effects: FixedEffects, kernel: Kernel
) -> Float[Array, "n k"]:
    """Rows r such that the error in `robinson`'s coefficients is Σ weight · r · error."""
    equations = _NormalEquations(x, weights, effects, smoother := Smoother(kernel, z, weights))
    units = jnp.eye(x.shape[1], x.shape[1] + sum(effects.sizes), dtype=x.dtype)
    return jax.lax.map(
        lambda e: smoother.residual(equations.fitted(equations.solve(e)[0])), units
    ).T


class Preconditioner(eqx.Module):
    """Solves the ordinary normal equations exactly for the controls and the first set of effects.

    Smoothing changes those only by a matrix of low rank, so conjugate gradients need few steps. An
    inner iteration for the other sets would be unstable near convergence.
    """

    mass: Float[Array, " levels"]
    means: Float[Array, "first k"]
    bread: Float[Array, "k k"]

    @classmethod
    def of(cls, x: Float[Array, "n k"], weights: Array, effects: FixedEffects) -> "Preconditioner":
        x, w = jax.lax.stop_gradient((x, weights))
        first = effects.codes[0]
        size = effects.sizes[0]
        mass = effects.mass(w)
        means = divide(group_totals(x * w[:, None], first, size), mass[:size, None])
        within = x - take(means, first)
        gram = (within.T * w[None]) @ within
        return cls(mass, means, masked_inverse(gram, independent_columns(gram, w @ x**2)))

    def __call__(self, r: Array) -> Array:
        size, k = self.means.shape
        coef = self.bread @ (r[:k] - r[k : k + size] @ self.means)
        return jnp.append(coef, divide(r[k:], self.mass).at[:size].add(-self.means @ coef))

    def solve(self, operator: Callable[[Array], Array], right: Array) -> tuple[Array, Array]:
        """The coefficients and then the effects, and whether they converged."""
        steps = 2000 + 10 * (len(self.mass) - len(self.means))
        return conjugate_gradient(operator, right, self, None, steps)


class _NormalEquations:
    """For the coefficients and then the effects, with no column smoothed on its own."""

    def __init__(self, x: Array, weights: Array, effects: FixedEffects, smoother: Smoother) -> None:
        self._x = x
        self._weights = weights
        self._effects = effects
        self._smoother = smoother
        self._transposed = jax.vjp(smoother.residual, jnp.zeros_like(weights))[1]
        self._preconditioner = Preconditioner.of(x, weights, effects)

    def fitted(self, values: Array) -> Array:
        k = self._x.shape[1]
        return self._x @ values[:k] + self._effects.spread(values[k:])

    def right(self, y: Array) -> Array:
        w = self._weights
        # f can take up any constant; the second term gives the linear part the mean of y.
        rows = self._transposed(w * self._smoother.residual(y))[0] + w * (w @ y) / w.sum()
        return jnp.concatenate([rows @ self._x, self._effects.totals(rows)])

    def solve(self, right: Array) -> tuple[Array, Array]:
        return jax.lax.custom_linear_solve(
            lambda values: self.right(self.fitted(values)),
            right,
            lambda operator, r: self._preconditioner.solve(operator, r),
            symmetric=True,
            has_aux=True,
        )
