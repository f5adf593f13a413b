"""Gaussian kernel sums in time linear in the rows, to about twelve digits.

Space is cut into cells at most a quarter of a bandwidth wide. Across so short a span the kernel is
a polynomial, so a cell's rows matter only through their power moments. The moments give the sums at
each cell's Chebyshev nodes; whatever is computed there is interpolated back to any point.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from hedojax.core.arrays import Array
from hedojax.core.sums import CHUNK, divide, each_row, fold, take

TERMS = 12  # powers in a cell, and nodes, along each axis
BLOCK = 16  # cells whose sums come from one matrix product
_REACH = 3  # blocks: twelve bandwidths, where the kernel is 5e-32
_MANY_CELLS = 2**12
_Orders = tuple[jax.Array, jax.Array]  # two consecutive terms of a series
_NODES = np.polynomial.chebyshev.chebpts1(TERMS)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))  # from values at the nodes


def kernel_cells(z: ArrayLike, bandwidth: ArrayLike) -> tuple[int, ...]:
    """How many cells `local_polynomial` needs along each variable. Call it outside `jax.jit`."""
    rows = np.asarray(z).reshape(np.shape(z)[0], -1)
    needed = 4 * np.ptp(rows, axis=0) / np.asarray(bandwidth) + 8
    step = 4 if rows.shape[1] == 1 else 2  # few sizes, so few compilations
    return tuple(BLOCK * step ** max(math.ceil(math.log(n / BLOCK, step)), 0) for n in needed)


class Grid(eqx.Module):
    """Equal cells over d variables. Tables on it are shaped (cells, TERMS**d, …)."""

    origin: Float[Array, " d"]
    width: Float[Array, " d"]
    cells: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def covering(
        cls, low: Float[Array, " d"], high: Array, bandwidth: Array, cells: tuple[int, ...]
    ) -> "Grid":
        """From ``low`` to ``high``, and a bandwidth or half that range beyond, if that is less."""
        low, high, bandwidth = jax.lax.stop_gradient((low, high, bandwidth))
        margin = jnp.where(high > low, jnp.minimum(bandwidth, (high - low) / 2), bandwidth)
        return cls(
            low - margin, jnp.minimum(bandwidth / 4, (high - low + 2 * margin) / BLOCK), cells
        )

    def locate(self, point: Float[Array, " d"]) -> tuple[Int[Array, ""], Float[Array, " d"]]:
        """The point's cell, and its place there from −1 to 1."""
        position = (point - self.origin) / self.width
        top = jnp.asarray(self.cells, point.dtype)
        position = jnp.where(self.contains(point), position, 0)
        corner = jnp.minimum(jnp.floor(position), top - 1)
        index = jnp.ravel_multi_index(tuple(corner.astype(jnp.int32)), self.cells, mode="clip")
        return index, 2 * (position - corner) - 1

    def contains(self, point: Float[Array, " d"]) -> Bool[Array, ""]:
        position = (point - self.origin) / self.width
        return jnp.all((position >= 0) & (position <= jnp.asarray(self.cells, point.dtype)))

    def nodes(self) -> Float[Array, "cells TERMS"]:
        """Where the nodes lie along the first variable."""
        places = np.arange(self.cells[0])[:, None] + (_NODES + 1) / 2
        return self.origin[0] + self.width[0] * jnp.asarray(places, self.width.dtype)

    def moments(
        self,
        z: Float[Array, "n d"],
        values: Float[Array, "n c"],
        group: Int[Array, " n"] | None = None,
        groups: int = 1,
    ) -> Array:
        """Each cell's sums of ``values`` times the powers of the rows' places in it.

        If rows have a ``group``, each of the ``groups`` has all its cells in turn.
        """
        count = math.prod(self.cells)
        shape = (groups * count, TERMS ** len(self.cells), values.shape[1])

        def add(total: jax.Array, chunk: tuple[Array, Array, Array | None]) -> jax.Array:
            cell, place = jax.vmap(self.locate)(chunk[0])
            cell = cell if chunk[2] is None else cell + count * chunk[2]
            terms = jax.vmap(_monomials)(place)[:, :, None] * chunk[1][:, None, :]
            return total.at[cell].add(terms, mode="promise_in_bounds")

        return fold(add, jnp.zeros(shape, values.dtype), (z, values, group), self.chunk)

    def to_nodes(self, moments: Float[Array, "cells TERMS c"]) -> Array:
        """Values at each cell's nodes that have these `moments`, in one variable."""
        return jnp.einsum("qn,sqc->snc", jnp.asarray(_TO_POWERS, moments.dtype), moments)

    @property
    def chunk(self) -> int:
        return CHUNK // 8 ** (len(self.cells) - 1)

    def gaussian(self, bandwidth: Array, order: int) -> Callable[[Array], Array]:
        """The linear map from moments to Σ value · kernel · distance**k at the nodes, k ≤ order.

        Distances are in cell widths. The result has an axis of k for each variable before the
        values' axis. ``bandwidth`` has one entry a variable or, in one variable, one a node.
        """
        if bandwidth.ndim == 2:
            return functools.partial(_varying_sums, self.width[0] / bandwidth, order)
        d = len(self.cells)
        ratios = self.width / bandwidth
        matrices = [_block_matrices(ratios[a], order, n // BLOCK) for a, n in enumerate(self.cells)]

        def sums(moments: Array) -> Array:
            table = moments.reshape(*self.cells, *[TERMS] * d, -1)
            for a in reversed(range(d)):
                table = _fixed_sums(matrices[a], jnp.moveaxis(table, (a, d + a), (0, 1)))
                table = jnp.moveaxis(table, (0, 1, 2), (a, d + a, 2 * d))
            return table.reshape(*moments.shape[:2], *table.shape[2 * d :])

        def one_at_a_time(moments: Array) -> Array:
            each = jax.lax.map(
                lambda one: sums(one[..., None])[..., 0], jnp.moveaxis(moments, 2, 0)
            )
            return jnp.moveaxis(each, 0, -1)

        # The sums' temporaries take ten times the memory of the moments.
        return one_at_a_time if d > 1 and math.prod(self.cells) > _MANY_CELLS else sums

    def interpolate(self, at_nodes: Array) -> "Interpolant":
        mean = at_nodes.mean(axis=1, keepdims=True)  # kept out of the ill-conditioned product
        table = (at_nodes - mean).reshape(len(mean), *[TERMS] * len(self.cells), -1)
        for axis in range(1, table.ndim - 1):
            product = jnp.tensordot(jnp.asarray(_TO_POWERS, table.dtype), table, (1, axis))
            table = jnp.moveaxis(product, 0, axis)
        return Interpolant(self, jnp.reshape(table, at_nodes.shape).at[:, :1].add(mean))


class Interpolant(eqx.Module):
    """A polynomial in each cell. Its value outside the grid is finite and meaningless."""

    grid: Grid
    coef: Float[Array, "cells powers ..."]

    def __call__(self, point: Float[Array, " d"]) -> Array:
        cell, place = jax.lax.stop_gradient(self.grid).locate(point)
        if len(place) == 1:  # one fused loop, which is five times as fast as a gather and a sum
            return _horner([take(self.coef[:, q], cell) for q in range(TERMS)], place[0])
        square = take(self.coef, cell).reshape(TERMS, TERMS, *self.coef.shape[2:])
        return _horner(_horner(square, place[0]), place[1])

    def at(self, points: Float[Array, "n d"]) -> Array:
        return each_row(self, points, self.grid.chunk)


def node_inverse(gram: Float[Array, "cells nodes p p"], total: Array) -> tuple[Array, Array]:
    """Inverses of local cross-products, and the cells in which every term is determined.

    Elsewhere the undetermined terms are left out. ``total`` is the weight of all rows, beside which
    the kernel's far tail is noise.
    """
    eps = float(jnp.finfo(gram.dtype).eps)
    p = gram.shape[-1]

    def border(inverse: jax.Array, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
        unit = unit[None, None]
        column = (gram * unit[..., None]).sum(axis=-2)
        new = unit - (inverse * column[..., None, :]).sum(axis=-1)
        outer = new[..., :, None] * new[..., None, :]
        pivot = (outer * gram).sum(axis=(-2, -1))
        floor = max(1e-8, 1e3 * eps) * (column * unit).sum(axis=-1) + 1e-14 * total
        keep = jnp.all(pivot > floor, axis=1)
        return inverse + divide(outer, jnp.where(keep[:, None], pivot, 0)[..., None, None]), keep

    inverse, kept = jax.lax.scan(border, jnp.zeros_like(gram), jnp.eye(p, dtype=gram.dtype))
    return inverse, kept.all(axis=0)


def _horner(coef: Array | list[Array], place: Array) -> Array:
    return functools.reduce(lambda value, c: value * place + c, list(coef)[::-1])


def _monomials(place: Float[Array, " d"]) -> Float[Array, " powers"]:
    # By binary digits of the exponent: one fused loop, with a finite derivative at zero.
    digits = (np.arange(TERMS)[:, None] >> np.arange(4) & 1).astype(bool)
    factors = [jnp.where(digits[None, :, j], place[:, None] ** 2**j, 1) for j in range(4)]
    powers = functools.reduce(jnp.multiply, factors)
    return functools.reduce(lambda a, b: jnp.outer(a, b).ravel(), powers)


def _expansion(distance: Array, ratio: Array, order: int) -> Array:
    """Taylor coefficients, in a row's place, of kernel · distance**k: (order+1, TERMS, …).

    ``distance`` runs from a node to the centre of the row's cell; ``ratio`` is width / bandwidth.
    """

    def hermite(last: _Orders, q: jax.Array) -> tuple[_Orders, jax.Array]:
        return (last[1], -(ratio**2) * (distance * last[1] / 2 + last[0] / 4) / q), last[1]

    kernel = jnp.exp(-((ratio * distance) ** 2) / 2)
    powers = jnp.arange(1, TERMS + 1, dtype=kernel.dtype)
    series = [jax.lax.scan(hermite, (jnp.zeros_like(kernel), kernel), powers)[1]]
    for _ in range(order):
        series.append((series[-1] * distance[None]).at[1:].add(series[-1][:-1] / 2))
    return jnp.stack(series)


def _block_matrices(ratio: Array, order: int, blocks: int) -> Array:
    """The map (offset between blocks, cell, power) → (cell, node, k), as one matrix.

    In any other shape, XLA would copy it for every product.
    """
    reach = min(_REACH, blocks - 1)
    far = (reach + 1) * BLOCK
    distance = jnp.asarray(np.arange(-far, far)[:, None] - _NODES / 2, ratio.dtype)
    table = _expansion(distance, ratio, order).transpose(2, 3, 0, 1)
    cell = np.arange(BLOCK)
    offsets = BLOCK * np.arange(-reach, reach + 1)
    apart = far + offsets[:, None, None] + cell[None, None, :] - cell[None, :, None]
    return take(table, apart).transpose(1, 3, 4, 0, 2, 5).reshape(-1, len(offsets) * BLOCK * TERMS)


def _fixed_sums(matrix: Array, moments: Array) -> Array:
    offsets = matrix.shape[1] // (BLOCK * TERMS)
    blocks = len(moments) // BLOCK
    by_block = moments.reshape(blocks, BLOCK * TERMS, -1).transpose(2, 0, 1)
    padded = jnp.pad(by_block, [(0, 0), (offsets // 2, offsets // 2), (0, 0)])
    near = jnp.concatenate([padded[:, i : i + blocks] for i in range(offsets)], axis=2)
    sums = jnp.einsum("rbj,ij->bir", near, matrix)
    return sums.reshape(len(moments), TERMS, -1, *moments.shape[2:])


def _varying_sums(ratios: Float[Array, "cells TERMS"], order: int, moments: Array) -> Array:
    cells = jnp.arange(len(ratios), dtype=ratios.dtype)
    from_nodes = cells[:, None] - jnp.asarray(_NODES / 2, ratios.dtype)[None]

    @jax.checkpoint
    def one_cell(target: tuple[Array, Array]) -> Array:
        series = _expansion(from_nodes - target[0], target[1][None], order)
        return jnp.einsum("kqsn,sqr->nkr", series, moments)

    return jax.lax.map(one_cell, (cells, ratios))
