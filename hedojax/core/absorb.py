"""Fixed effects as a linear operator: no dummy matrix is ever built."""

import functools
import itertools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from hedojax.core.arrays import Array
from hedojax.core.linear_algebra import conjugate_gradient
from hedojax.core.sums import across, add_by_group, divide, fold, group_totals, on_each_device, take
from hedojax.generics import Rows

_MOST_TABULATED = 128  # levels of a second set; the table's product grows with their square
_MOST_SHARED = 2**22  # cells in a table that is larger than the rows


class FixedEffects(eqx.Module):
    """Sets of fixed effects. Their values are one vector: each set's levels in turn.

    Attributes:
        codes: for each set, every row's level, from 0 up. Put the set with most levels first.
        sizes: for each set, an upper bound on its number of levels.
        cell, cells: optionally, a number for each row's combination of levels, and a bound on
            those. The solver then iterates over combinations instead of rows.
        slopes: each row's value of a variable, for each of the last sets. Their levels are then
            slopes on it. The solver is fastest if it is centred within them. Not with ``cell``.
    """

    codes: tuple[Int[Array, " n"], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    cell: Int[Array, " n"] | None = None
    cells: int = eqx.field(static=True, default=0)
    slopes: tuple[Float[Array, " n"], ...] = ()

    @property
    def intercepts(self) -> int:
        """How many of the sets are not slopes."""
        return len(self.sizes) - len(self.slopes)

    @property
    def tabulated(self) -> bool:
        """Whether two sets have so few levels that a table of them is no larger than the rows."""
        return self._table_suits(1, 2**31 - 1)

    def _table_suits(self, columns: int, most_cells: int) -> bool:
        """A larger table pays for itself if several ``columns`` share it."""
        if len(self.sizes) != 2 or self.slopes:
            return False
        first, second = self.sizes
        fits = first * second <= min(2 * columns * len(self.codes[0]), most_cells)
        return fits and second**2 <= columns * _MOST_TABULATED**2

    def spread(self, values: Float[Array, "levels *k"]) -> Float[Array, "n *k"]:
        """Each row's sum of effects."""
        parts = jnp.split(values, list(itertools.accumulate(self.sizes[:-1])))
        each = [take(part, code) for part, code in zip(parts, self.codes, strict=True)]
        first, *rest = self._scaled(each, self.slopes)
        return sum(rest, first)

    def totals(self, rows: Float[Array, " n"]) -> Float[Array, " levels"]:
        """Each level's sum over rows: the transpose of ``spread``."""
        return self._by_level(self._scaled([rows] * len(self.sizes), self.slopes))

    def totals_of(
        self,
        values: Callable[[Rows], Float[Array, "chunk k"]],
        rows: Rows,
        like: Float[Array, " k"],
    ) -> Float[Array, "levels k"]:
        """The `totals` of several columns, which ``values`` makes from each chunk of ``rows``.

        The rows lie along the last axis of that tree's arrays. A level's total is ``like`` that.
        """

        def add(totals: list[Array], chunk: tuple[FixedEffects, Rows]) -> list[Array]:
            effects, part = chunk
            each = self._scaled([values(part)] * len(self.sizes), effects.slopes)
            return list(map(add_by_group, totals, each, effects.codes))

        zeros: list[Array] = [jnp.zeros((size, len(like)), like.dtype) for size in self.sizes]
        totals = fold(add, on_each_device(zeros, self.codes[0]), (self, rows), axis=-1)
        return across(jnp.concatenate(totals))

    def mass(self, weights: Float[Array, " n"]) -> Float[Array, " levels"]:
        """The diagonal of the normal equations: without slopes, each level's total weight."""
        squares = [slope**2 for slope in self.slopes]
        return self._by_level(self._scaled([weights] * len(self.sizes), squares))

    def _scaled(self, each: Sequence[Array], factors: Sequence[Array]) -> list[Array]:
        """Rows for each set, with those of the slopes multiplied by ``factors``."""
        k = self.intercepts
        pairs = zip(each[k:], factors, strict=True)
        return [*each[:k], *(jax.vmap(jnp.multiply)(rows, factor) for rows, factor in pairs)]

    def _by_level(self, each: Sequence[Array]) -> Array:
        return across(jnp.concatenate(list(map(group_totals, each, self.codes, self.sizes))))

    def solve(
        self, right: Float[Array, " levels"], weights: Float[Array, " n"], mass: Array
    ) -> tuple[Float[jax.Array, " levels"], Bool[Array, ""]]:
        """Solve the effects' normal equations, given the ``mass`` of these weights.

        The first set is eliminated exactly. Preconditioned conjugate gradients find the others,
        in about the square root of the steps that alternating demeaning takes on a poorly
        connected design.
        """
        if len(self.sizes) == 1:
            return divide(right, mass), jnp.array(True)
        if self.tabulated:
            return self._solve_by_table(right, weights, mass)
        if self.cell is not None:
            codes = (jnp.zeros(self.cells, c.dtype).at[self.cell].set(c) for c in self.codes)
            weights = group_totals(weights, self.cell, self.cells)
            return FixedEffects(tuple(codes), self.sizes).solve(right, weights, mass)
        split = self.sizes[0]
        first = FixedEffects(self.codes[:1], self.sizes[:1])
        rest = FixedEffects(self.codes[1:], self.sizes[1:], slopes=self.slopes)

        def first_means(rows: Array) -> Array:
            return divide(first.totals(weights * rows), mass[:split])

        def schur_complement(values: Array) -> Array:
            rows = rest.spread(values)
            return rest.totals(weights * (rows - first.spread(first_means(rows))))

        alone = divide(right[:split], mass[:split])
        left = right[split:] - rest.totals(weights * first.spread(alone))
        others, converged = self._later_sets(schur_complement, left, right, mass)
        return jnp.concatenate([alone - first_means(rest.spread(others)), others]), converged

    def solve_each(
        self, right: Float[Array, "k levels"], weights: Float[Array, " n"], mass: Array
    ) -> tuple[Float[jax.Array, "k levels"], Bool[Array, " k"]]:
        """`solve` for several columns: at once, unless each needs its own passes over the rows."""
        solve = functools.partial(self.solve, weights=weights, mass=mass)
        if len(self.sizes) == 1 or self.tabulated:
            return jax.vmap(solve)(right)
        if self.cell is None and self._table_suits(len(right), _MOST_SHARED):
            return jax.vmap(self._solve_by_table, (0, None, None))(right, weights, mass)
        return jax.lax.map(solve, right)

    def _solve_by_table(self, right: Array, weights: Array, mass: Array) -> tuple[jax.Array, Array]:
        """With the weight in each pair of levels, the solver needs no more passes over the rows."""
        split, width = self.sizes
        pair = self.codes[0].astype(jnp.int32) * width + self.codes[1].astype(jnp.int32)
        table = across(group_totals(weights, pair, split * width)).reshape(split, width)
        shares = divide(table, mass[:split, None])
        links = table.T @ shares
        schur_complement = jnp.diag(links.sum(axis=1)) - links
        left = right[split:] - right[:split] @ shares
        others, converged = self._later_sets(lambda v: schur_complement @ v, left, right, mass)
        first = divide(right[:split], mass[:split]) - shares @ others
        return jnp.concatenate([first, others]), converged

    def _later_sets(
        self, schur_complement: Callable[[Array], Array], left: Array, right: Array, mass: Array
    ) -> tuple[Array, Array]:
        """Their values, from what is ``left`` of the equations once the first set is eliminated."""
        return conjugate_gradient(
            schur_complement,
            left,
            lambda residual: divide(residual, mass[self.sizes[0] :]),
            size=jnp.vdot(right, divide(right, mass)),
            max_steps=1000 + 10 * sum(self.sizes[1:]),
        )
