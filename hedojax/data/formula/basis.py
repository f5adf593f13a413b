"""The design columns that move with the amenity, as a JAX function of it."""

import ast
import functools
import itertools
import re
from collections.abc import Container, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core.arrays import Array
from hedojax.data.discrete import NO_CODINGS, Codings, has_rings
from hedojax.data.formula.context import OwnFunction
from hedojax.data.formula.design import Column, Design, Evaluated, Part, product
from hedojax.data.formula.expression import Expression, Learned
from hedojax.data.formula.rewrite import ELEMENTWISE
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import FormulaError, first_line
from hedojax.runtime.compiling import compiled

_NAMESPACE = {"np": jnp, "I": lambda x: x, **{name: getattr(jnp, name) for name in ELEMENTWISE}}


class Piecewise(eqx.Module):
    """Polynomials between breaks, the first and last running on for ever.

    Every learned transform (poly, splines, center, scale) is of this kind, so sampling
    formulaic's own code gives an exact, differentiable copy.
    """

    edges: Float[Array, " pieces+1"]
    coef: Float[Array, "pieces degree+1 columns"]

    def __call__(self, x: Array) -> Array:
        inner = self.edges[1:-1]
        piece = (x >= inner[:-1]).sum() + (x > inner[-1]).astype(int)  # the top knot is inside
        low = self.edges[piece]
        high = self.edges[piece + 1]
        values = jnp.polyval(self.coef[piece], (2 * x - low - high) / (high - low))
        return values[0] if values.size == 1 else values

    @classmethod
    def copy_of(cls, learned: Learned) -> "Piecewise":
        """The same function as ``learned``, in JAX."""
        knots = np.array(learned.span, float) if learned.knots is None else learned.knots
        breaks = np.unique(knots)
        width = np.ptp(breaks) or 1.0
        edges = np.concatenate([[breaks[0] - width], breaks, [breaks[-1] + width]])
        by_name = {"bs": int(np.count_nonzero(knots == knots[0])) - 1, "cr": 3, "cs": 3}
        degree = by_name.get(learned.name, len(learned(breaks)))
        nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
        points = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        values = np.stack(list(learned(points.ravel()).values()), axis=-1)
        coef = np.linalg.solve(np.vander(nodes), values.reshape(*points.shape, -1))
        return cls(edges, coef)


class Basis(eqx.Module):
    """Maps one row's amenities and other inputs to its moving columns.

    Attributes:
        sources: Python for each moving factor, in ``_z``, ``_inputs``, ``_learned`` and ``_own``.
        columns: for each column, its (factor, sub-column) pairs and its multiplier among the
            inputs, if any. Those of successive columns follow one another.
        rings: as in `MovingColumns`.
    """

    sources: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[tuple[tuple[tuple[int, int], ...], int | None], ...] = eqx.field(static=True)
    learned: tuple[Piecewise, ...]
    own: tuple[OwnFunction, ...] = eqx.field(static=True, default=())
    rings: bool = eqx.field(static=True, default=False)

    @property
    def width(self) -> int:
        """The number of columns that it gives."""
        return len(self.columns)

    @property
    def straight(self) -> bool:
        """Whether every column is the first amenity, at most multiplied by an input."""
        return self.sources == ("_z[0]",)

    def __call__(self, z: Float[Array, "*K"], inputs: Float[Array, " a"]) -> Float[Array, " m"]:
        scope = {**_NAMESPACE, "_z": jnp.ravel(z), "_inputs": inputs, "_learned": self.learned}
        scope["_own"] = [function.for_jax() for function in self.own]
        factors = [jnp.ravel(eval(source, scope)).astype(z.dtype) for source in self.sources]
        # A term crossed with categories is one run of columns, and compiles as one product.
        runs = itertools.groupby(self.columns, lambda column: (column[0], column[1] is None))
        blocks = [jnp.zeros(0, z.dtype)]
        for (pairs, _), run in runs:
            value = functools.reduce(jnp.multiply, (factors[i][j : j + 1] for i, j in pairs))
            multipliers = [multiplier for _, multiplier in run]
            if (first := multipliers[0]) is None:
                blocks += [value] * len(multipliers)
            else:
                blocks.append(value * inputs[first : first + len(multipliers)])
        return jnp.concatenate(blocks)


@compiled
def basis_terms(
    basis: Basis, z: Float[Array, "K n"], inputs: Float[Array, "a n"]
) -> tuple[Float[Array, "n m"], Float[Array, "n m K"]]:
    """The moving columns at each row, and their derivatives in the amenities."""
    return jax.vmap(lambda z, a: (basis(z, a), jax.jacfwd(basis)(z, a)), in_axes=1)(z, inputs)


def responses(basis: Basis, z: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """How the columns move (rows × amenities × columns): for rings, against the outermost one."""
    levels, slopes = map(np.asarray, basis_terms(basis, z, inputs))
    if not basis.rings:
        return slopes.swapaxes(1, 2)
    outermost = np.asarray(basis_terms(basis, np.full_like(z, np.inf), inputs)[0])
    return (levels - outermost)[:, None]


def probe(rows: int, count: int = 1024) -> np.ndarray:
    """Evenly spread positions among ``rows``: enough to see how a column is built."""
    return np.linspace(0, rows - 1, count).astype(int)


def check_basis(
    basis: Basis, z: np.ndarray, inputs: np.ndarray, columns: np.ndarray, names: Sequence[str]
) -> None:
    """Refuse columns that JAX cannot reproduce, or that move with the amenity only in steps."""
    advice = "Use arithmetic, np.<function>, poly(), bs() or cr() on the amenity."
    if basis.own:
        advice += " Write your own functions of it with jax.numpy."
    try:
        levels, slopes = map(np.asarray, basis_terms(basis, z, inputs))
    except Exception as error:
        raise FormulaError(
            f"Cannot differentiate {', '.join(names)} in the amenity. {advice} "
            f"JAX said: {first_line(error)}"
        ) from error
    rounding = 1e-8 * np.abs(columns).max(initial=0)
    reproduced = np.isclose(levels.T, columns, rtol=1e-7, atol=rounding).all(axis=1)
    in_steps = (np.ptp(columns, axis=1) > 0) & ~slopes.any(axis=(0, 2))
    for j, name in enumerate(names):
        if not reproduced[j]:
            raise FormulaError(f"Cannot evaluate {name} one house at a time. {advice}")
        if in_steps[j] and not basis.rings:
            raise FormulaError(
                f"{name} is a step function of the amenity: it has no slope. {advice} Rings such "
                "as I(km < 1) work if they are the whole effect of the only amenity."
            )


class MovingColumns:
    """Splits a design's columns into those that move with the amenities and those that do not.

    An amenity that is ``discrete`` may enter as categories. Straight lines then join its levels.
    With an ``effect``, only the columns of those names move.

    Attributes:
        columns, others: the two kinds, each in the formula's order. With ``bases_last``, a chosen
            base follows the others, since the last of collinear columns is the one left out.
        factors: those that the moving columns need.
        rings: whether the only amenity moves prices in steps, as a distance does through
            ``I(km < 1)``, or as a category of rings does.
    """

    def __init__(
        self,
        design: Design,
        amenities: Sequence[str],
        discrete: Sequence[str] = (),
        bases_last: bool = False,
        effect: Container[str] | None = None,
        codings: Codings = NO_CODINGS,
    ) -> None:
        self.design = design
        self._codings = codings
        moving = design.uses(amenities)
        named = [one for one in design.columns if effect is None or one.name in effect]
        if effect is not None:
            moving = [text for text in moving if any(text in one.term for one in named)]
        for text in moving:
            factor = design.factors[text]
            own_levels = factor.columns[0] in discrete and re.match(
                r"_c0$|C\(_c0[,)]", factor.source
            )
            if text in design.levels and not own_levels:
                raise FormulaError(
                    f"{text} treats the amenity as categories, so it has no slope. Keep it "
                    "numeric; for a flexible shape use poly() or bs(), and for a ring I(km < 1)."
                )
        self.columns: list[Column] = []
        self.others: list[Column] = []
        for column in sorted(design.columns, key=lambda column: bases_last and column.base):
            moves = any(part.factor in moving for part in column.parts)
            counts = effect is None or column.name in effect
            (self.columns if moves and counts else self.others).append(column)
        in_steps = bool(moving) and all(_is_step(design.factors[text]) for text in moving)
        self.rings = len(amenities) == 1 and (in_steps or has_rings(codings, amenities[0]))
        self._inputs: list[tuple[str, str] | tuple[Part, ...]] = []
        self._slots: list[tuple[str, int]] = []
        self._own: list[OwnFunction] = []
        numeric = [text for text in moving if text not in design.levels]
        sources = [self._translate(text, amenities) for text in numeric]

        def locate(part: Part) -> tuple[int, int]:
            if isinstance(part.pick, str):
                return numeric.index(part.factor), design.suffixes[part.factor].index(part.pick)
            sources.append(self._joined(part, amenities))
            return len(sources) - 1, 0

        recipes = []
        needed = dict.fromkeys(moving)
        for column in self.columns:
            pairs = tuple(locate(part) for part in column.parts if part.factor in moving)
            fixed = tuple(part for part in column.parts if part.factor not in moving)
            needed |= dict.fromkeys(part.factor for part in fixed)
            recipes.append((pairs, len(self._inputs) if fixed else None))
            if fixed:
                self._inputs.append(fixed)
        self._sources = tuple(sources)
        self._recipes = tuple(recipes)
        self.factors = list(needed)

    @property
    def has_knots(self) -> bool:
        """Whether the amenity enters through a spline."""
        return any(learned.knots is not None for learned in self._learned(0))

    def basis(self, market: int) -> Basis:
        """The moving columns as a function, with the knots and means learned in ``market``."""
        learned = tuple(map(Piecewise.copy_of, self._learned(market)))
        return Basis(self._sources, self._recipes, learned, tuple(self._own), self.rings)

    def same_ring(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Mask of the pairs of levels that have the same columns in every house."""
        size = padded_size(len(first))
        ones = np.ones((len(self._inputs), size))
        one, other = (
            np.asarray(basis_terms(self.basis(0), pad(z, size)[None], ones)[0])
            for z in (first, second)
        )
        return np.all(one == other, axis=1)[: len(first)]

    def check(
        self, z: np.ndarray, inputs: list[np.ndarray], evaluated: Evaluated, rows: np.ndarray
    ) -> None:
        """`check_basis` on some of ``rows``, for one amenity and one market."""
        at = rows[probe(len(rows))]
        columns = np.array([column.values(evaluated)[at] for column in self.columns])
        extras = np.array([column[at] for column in inputs]).reshape(-1, at.size)
        names = [column.name for column in self.columns]
        check_basis(self.basis(0), z[at][None], extras, columns, names)

    def _learned(self, market: int) -> list[Learned]:
        return [self.design.factors[text].learned[slot, market] for text, slot in self._slots]

    @property
    def has_inputs(self) -> bool:
        """Whether the amenities' terms depend on other columns too."""
        return bool(self._inputs)

    def inputs(self, sample: Sample, markets: np.ndarray, evaluated: Evaluated) -> list[np.ndarray]:
        """What the basis needs from each row besides the amenities."""
        columns = []
        for spec in self._inputs:
            if isinstance(spec[0], Part):
                columns.append(product(spec, evaluated))
            else:
                value = self.design.factors[spec[0]].evaluate(sample, markets, spec[1])
                columns.append(np.asarray(value, np.float64))
        return columns

    def _joined(self, part: Part, amenities: Sequence[str]) -> str:
        """Source for the broken line through a category's number at each level of the amenity."""
        i = amenities.index(self.design.factors[part.factor].columns[0])
        coding = self._codings.get(amenities[i], {})
        levels = np.array([coding.get(one, one) for one in self.design.levels[part.factor]], float)
        order = np.argsort(levels)
        x = levels[order].tolist()
        y = np.asarray(part.pick)[order].tolist()
        return f"np.interp(_z[{i}], np.array({x}), np.array({y}))"

    def _translate(self, text: str, amenities: Sequence[str]) -> str:
        """Rewrite a factor for JAX. Pieces without an amenity are left to pandas, as inputs."""
        factor = self.design.factors[text]

        def rewrite(node: Any) -> Any:
            if isinstance(node, list):
                return [rewrite(item) for item in node]
            if not isinstance(node, ast.AST):
                return node
            if isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple):
                source = ast.unparse(node)
                used = [factor.columns[int(i)] for i in re.findall(r"\b_c(\d+)\b", source)]
                if used and not set(used) & set(amenities):
                    self._inputs.append((text, source))
                    return _code(f"_inputs[{len(self._inputs) - 1}]")
                if used and isinstance(node, ast.Name):
                    return _code(f"_z[{amenities.index(used[0])}]")
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "_learn":
                self._slots.append((text, ast.literal_eval(node.args[0])))
                function = _code(f"_learned[{len(self._slots) - 1}]")
                return ast.Call(function, [rewrite(node.args[2])], [])
            if isinstance(node, ast.Name) and re.fullmatch(r"_f\d+", node.id):
                self._own.append(factor.functions[int(node.id[2:])])
                return _code(f"_own[{len(self._own) - 1}]")
            for name, child in ast.iter_fields(node):
                setattr(node, name, rewrite(child))
            return node

        return ast.unparse(rewrite(_code(factor.source)))


def _is_step(factor: Expression) -> bool:
    """Whether it reads one column, and only to compare it with something."""

    def is_compared(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id != "_c0"
        return isinstance(node, ast.Compare) or all(map(is_compared, ast.iter_child_nodes(node)))

    return len(factor.columns) == 1 and is_compared(_code(factor.source))


def _code(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body
