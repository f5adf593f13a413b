"""Weighted local-polynomial regression with a Gaussian kernel."""

import itertools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from hedojax.core.arrays import Array
from hedojax.core.kernel import BLOCK, Grid, Interpolant, kernel_cells, node_inverse
from hedojax.core.rounding import full_products
from hedojax.core.sums import at_once, take


class Kernel(eqx.Module):
    """A grid, a bandwidth (for each variable, or for each node) and a degree."""

    grid: Grid
    bandwidth: Array
    degree: int = eqx.field(static=True)

    def up_to(self, high: float) -> "Kernel":
        """In one variable, with fewer of the cells above ``high``. Not for traced arrays."""
        grid = self.grid
        needed = float((high - grid.origin[0]) / grid.width[0]) + 1
        cells = min(max(2 ** math.ceil(math.log2(needed)), BLOCK), grid.cells[0])
        bandwidth = self.bandwidth[:cells] if self.bandwidth.ndim == 2 else self.bandwidth
        return Kernel(Grid(grid.origin, grid.width, (cells,)), bandwidth, self.degree)


class MomentSmoother:
    """A kernel regression that knows its rows only by their `Grid.moments`.

    Attributes:
        determined: for each cell, whether the rows near it determine the whole polynomial.
        mass: Σ weight · kernel at each node, the kernel being one at its centre.
        leverage: the pull on the level at each node of a row there with unit weight.
    """

    def __init__(self, kernel: Kernel, of_weights: Float[Array, "cells powers 1"]) -> None:
        self._grid = kernel.grid
        d = len(kernel.grid.cells)
        degree = kernel.degree
        powers = [p[::-1] for p in itertools.product(range(degree + 1), repeat=d)]
        self._powers = np.array(sorted((p for p in powers if sum(p) <= degree), key=sum)).T
        self._sums = kernel.grid.gaussian(kernel.bandwidth, degree)
        sums = kernel.grid.gaussian(kernel.bandwidth, 2 * degree)(of_weights)[..., 0]
        gram = sums[:, :, *(self._powers[:, :, None] + self._powers[:, None, :])]
        inverse, self.determined = node_inverse(gram, of_weights[:, 0].sum())
        self._inverse = inverse[:, :, : d + 1]
        self.mass = gram[..., 0, 0]
        self.leverage = inverse[..., 0, 0]

    def at_nodes(self, moments: Float[Array, "cells powers c"]) -> tuple[Array, Array]:
        """The level (c) and the slopes (c × d) there, from the moments of weight × outcomes."""
        sums = self._sums(moments)
        coef = (self._inverse[..., None] * sums[:, :, None, *self._powers]).sum(axis=3)
        slopes = coef[:, :, 1:].swapaxes(2, 3) / self._grid.width[None, None, None]
        return coef[:, :, 0], slopes


class Smoother(MomentSmoother):
    """A kernel regression on given rows and weights, ready for any outcome."""

    def __init__(self, kernel: Kernel, z: Float[Array, "n d"], weights: Float[Array, " n"]) -> None:
        super().__init__(kernel, kernel.grid.moments(z, weights[:, None]))
        self._z = z
        self._weights = weights

    def fit(self, y: Float[Array, "n c"]) -> tuple[Interpolant, Interpolant]:
        """The level (c) and the slope coefficients (c × d), as functions of the point."""
        level, slopes = self.at_nodes(self._grid.moments(self._z, y * self._weights[:, None]))
        return self._grid.interpolate(level), self._grid.interpolate(slopes)

    def residual(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        return y - self.fit(y[:, None])[0].at(self._z)[:, 0]


class LocalPolynomial(eqx.Module):
    """The result of `local_polynomial`. Each method takes points shaped like rows of ``z``.

    Results have the points' axes, then the outcomes' axis if ``y`` had one, then the variables'
    axes if ``z`` had one. They are NaN where the rows nearby do not determine the polynomial, and
    may be more than a bandwidth outside the rows' range.
    """

    _level: Interpolant
    _slope: Interpolant
    _determined: Bool[Array, " cells"]
    _variables: tuple[int, ...] = eqx.field(static=True)
    _outcomes: tuple[int, ...] = eqx.field(static=True)

    def level(self, at: Array) -> Array:
        """The local polynomial's constant."""
        return self._read(at, 0)

    def gradient(self, at: Array) -> Array:
        """The local polynomial's slope coefficients, in units of ``y`` per unit of ``z``."""
        return self._read(at, 1)

    def curvature(self, at: Array) -> Array:
        """The derivative of `gradient` in the point."""
        return self._read(at, 2)

    @jax.jit(static_argnums=2)
    @full_products
    def _read(self, at: Array, derivatives: int) -> Array:
        grid = self._level.grid
        functions: list[Callable[[Array], Array]] = [
            self._level,
            self._slope,
            jax.jacfwd(self._slope),
        ]

        def one(point: Array) -> Array:
            known = grid.contains(point) & take(self._determined, grid.locate(point)[0])
            return jnp.where(known, functions[derivatives](point), jnp.nan)

        at = jnp.asarray(at, grid.width.dtype)
        values = jax.lax.map(one, at.reshape(-1, len(grid.cells)), batch_size=at_once(grid.chunk))
        points = at.shape[: at.ndim - len(self._variables)]
        return values.reshape(points + self._outcomes + self._variables * derivatives)


@full_products
def local_polynomial(
    z: Float[Array, "n *d"],
    y: Float[Array, "n *c"],
    bandwidth: ArrayLike,
    weights: Float[Array, " n"] | None = None,
    *,
    degree: int = 1,
    cells: tuple[int, ...] | None = None,
) -> LocalPolynomial:
    """Regress ``y`` on a polynomial in ``z`` around every point, in time linear in the rows.

    Args:
        z: one variable, or a column for each of two.
        y: one outcome, or a column for each of many.
        bandwidth: the Gaussian kernel's standard deviation in the units of ``z``: one number, or
            one for each variable.
        weights: non-negative row weights.
        degree: 1, 2 or 3.
        cells: from `kernel_cells`. Needed, and static, if ``z`` or ``bandwidth`` is traced. With
            too few cells every result is NaN.

    Differentiable in ``z``, ``y``, ``bandwidth`` and ``weights``, and its results in the point.
    """
    if cells is None:
        cells = kernel_cells(*jax.lax.stop_gradient((z, bandwidth)))
    d = 1 if z.ndim == 1 else z.shape[1]
    if degree not in (1, 2, 3) or d > 2 or len(cells) != d or any(n % BLOCK for n in cells):
        raise ValueError("Use degree 1 to 3, one or two variables, and cells from kernel_cells.")
    return _fit(z, y, bandwidth, weights, degree, tuple(cells))


@jax.jit(static_argnums=(4, 5))
def _fit(
    z: Array,
    y: Array,
    bandwidth: ArrayLike,
    weights: Array | None,
    degree: int,
    cells: tuple[int, ...],
) -> LocalPolynomial:
    dtype = jnp.result_type(z, y, 1.0)
    rows = z.reshape(len(z), -1).astype(dtype)
    outcomes = y.reshape(len(y), -1).astype(dtype)
    bandwidth = jnp.broadcast_to(jnp.asarray(bandwidth, dtype), rows.shape[1:])
    grid = Grid.covering(rows.min(axis=0), rows.max(axis=0), bandwidth, cells)
    weights = jnp.ones(len(z), dtype) if weights is None else weights.astype(dtype)
    smoother = Smoother(Kernel(grid, bandwidth, degree), rows, weights)
    determined = smoother.determined & grid.contains(rows.max(axis=0)) & jnp.all(bandwidth > 0)
    return LocalPolynomial(*smoother.fit(outcomes), determined, z.shape[1:], y.shape[1:])
