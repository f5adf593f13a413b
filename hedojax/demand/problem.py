"""An MWTP formula, a buyers' table and a first stage, turned into padded arrays."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from hedojax.core.estimating import Buyers
from hedojax.data.basis import MovingColumns, check_basis
from hedojax.data.design import Design, product
from hedojax.data.expression import Expression
from hedojax.data.files.table import Table
from hedojax.data.formula import ParsedFormula, Term, parse, quote
from hedojax.data.labels import Labels, combine, show
from hedojax.data.padding import aligned, pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError, FormulaError
from hedojax.prices.base import THIN, FirstStage, check_first_stage
from hedojax.prices.estimated import Piece, narrowed

MAX_INTERCEPTS = 5_000  # their covariance matrix is dense


class Problem:
    """Everything a second stage needs from the data. Constructing it drops the unusable rows.

    Attributes:
        rows: positions in the user's table of the buyers in use.
        buyers, weights: their arrays, padded with rows of zero weight.
        slope_names, attribute_names, group_names, market_names: the terms, and the markets.
        intercepts: whether each group has its own intercept.
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        prices: FirstStage,
        weights: Any,
        frequency: bool,
        at: str | None = None,
    ) -> None:
        check_first_stage(prices)
        self.formula, self.prices, parsed = formula, prices, parse(formula)
        sample = self.sample = Sample(data, "buyers")
        self.amenities = _amenities(parsed, sample, prices)
        row_weights = sample.weights(weights, counts=frequency)
        self.counts = row_weights if frequency else None

        # The first set of effects gets an intercept per group; any others enter as categories.
        self.absorbed = parsed.effects[0] if parsed.effects else ()
        self.intercepts = parsed.intercept or bool(parsed.effects)
        groups = sample.groups(self.absorbed)
        terms: list[Term] = [(quote(name),) for name in self.amenities]
        terms += [*parsed.terms, *map(_as_categories, parsed.effects[1:])]
        design = Design(list(dict.fromkeys(terms)), self.intercepts, sample)
        pooled = np.zeros(len(sample), np.int32)
        evaluated = design.learn(sample, pooled)
        before = np.count_nonzero(sample.keep)
        self.implicit = prices._price(sample, self.amenities, at)
        if THIN in self.implicit.flags:  # one wild P″ would bound the slope for everybody
            sample.drop(self.implicit.flags[THIN], THIN)
        if np.count_nonzero(sample.keep) < before:
            evaluated = design.learn(sample, pooled)
            self.implicit.pieces = narrowed(self.implicit.pieces, sample.keep)
        self.flags = prices._report_flags(sample, self.implicit)

        moving = MovingColumns(design, self.amenities, evaluated)
        slopes = [c for c, moves in zip(design.columns, moving.moves, strict=True) if moves]
        attributes = [c for c, moves in zip(design.columns, moving.moves, strict=True) if not moves]
        self.slope_names = [column.name for column in slopes]
        self.attribute_names = [column.name for column in attributes]
        self.basis = moving.basis(0)
        groups = groups.used(sample.keep)
        self.group_names = self._name_groups(groups.levels)
        # Prices made elsewhere may not say what the markets are; the intercepts then do.
        markets = Labels(self.implicit.market, self.implicit.markets)
        if len(self.implicit.pieces) < len(markets.levels) or not sample.keep.all():
            markets = markets.among(sample.keep)
        self._groups, self._markets = groups, markets if prices.market else groups
        self.market_names = list(map(show, self._markets.levels))

        self.rows = np.flatnonzero(sample.keep)
        self.size = padded_size(len(self.rows))
        inputs = moving.inputs(sample, pooled, evaluated)
        self.buyers: Any = jax.device_put(
            Buyers(
                self.shaped(self.implicit.z),
                self.shaped(self.implicit.gradient),
                self.shaped(self.implicit.curvature),
                self._matrix((product(c.parts, evaluated) for c in attributes), len(attributes)),
                self._matrix(inputs, len(inputs)),
                self.padded(groups.codes),
                self.padded(self._markets.codes),
            )
        )
        ones = np.ones(len(self.rows))
        self.weights = pad(ones if row_weights is None else row_weights[self.rows], self.size, 0)
        self.nobs = int(self.weights.sum()) if frequency else len(self.rows)
        if not self.basis.straight and len(self.amenities) == 1:
            probe = self.rows[np.linspace(0, len(self.rows) - 1, 1024).astype(int)]
            columns = np.array([product(c.parts, evaluated)[probe] for c in slopes])
            extras = np.array([column[probe] for column in inputs]).reshape(-1, probe.size)
            check_basis(self.basis, self.implicit.z[probe].T, extras, columns, self.slope_names)

    def __getstate__(self) -> dict[str, Any]:
        # JAX would unpickle its arrays in single precision.
        return {**self.__dict__, "buyers": jax.tree.map(np.asarray, self.buyers)}

    @property
    def padded_groups(self) -> int:
        return padded_size(len(self.group_names), 16)

    def split_markets(self) -> int:
        """Treat buyers in one market but with different intercepts as two markets; count them."""
        if len(self.group_names) > 1 and not np.array_equal(
            self._markets.codes, self._groups.codes
        ):
            cells = combine([self._markets, self._groups]).used(self.sample.keep)
            self.buyers = self.buyers._replace(market=self.padded(cells.codes))
            self.market_names = list(map(show, cells.levels))
        return len(self.market_names)

    def pieces(self) -> list[tuple[Piece, np.ndarray]]:
        """The first stage's pieces, each with its rows' positions among the buyers."""
        if self.sample.keep.all():
            return [(piece, piece.rows) for piece in self.implicit.pieces]
        position = np.cumsum(self.sample.keep) - 1
        return [(piece, position[piece.rows]) for piece in self.implicit.pieces]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The buyers' rows of a full-length array."""
        return pad(values if len(values) == len(self.rows) else values[self.rows], self.size)

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """`padded`, without the amenity axes if there is one amenity."""
        return self.padded(values.reshape(-1) if len(self.amenities) == 1 else values)

    def trimmed(self, values: Any) -> np.ndarray:
        """A result by row, without the padding."""
        return np.asarray(values)[: len(self.rows)]

    def mean(self, values: Any) -> np.ndarray:
        """Weighted mean over buyers."""
        return np.average(self.trimmed(values), axis=0, weights=self.trimmed(self.weights))

    def _matrix(self, columns: Any, count: int) -> np.ndarray:
        out, n = aligned((count, self.size)), len(self.rows)
        for j, column in enumerate(columns):
            out[j, :n] = column if len(column) == n else column[self.rows]
        out[:, n:] = out[:, :1]
        return _transposed(out)

    def _name_groups(self, levels: pd.Index) -> list[str]:
        if len(levels) > MAX_INTERCEPTS:
            raise DataError(
                f"'| {'^'.join(self.absorbed)}' asks for {len(levels):,} intercepts; the limit "
                f"is {MAX_INTERCEPTS:,}. Use markets or other coarse groups here. Fine fixed "
                "effects belong in the price formula."
            )
        if not self.absorbed:
            return ["Intercept"]
        return [f"{'^'.join(self.absorbed)}[{show(level)}]" for level in levels]


@jax.jit
def _transposed(matrix: Any) -> Any:
    return matrix.T


def _as_categories(names: tuple[str, ...]) -> Term:
    return tuple(f"C({quote(name)})" for name in names)


def _amenities(parsed: ParsedFormula, sample: Sample, prices: FirstStage) -> tuple[str, ...]:
    outcomes = [Expression(text, sample) for text in parsed.outcomes]
    names = tuple(outcome.columns[0] for outcome in outcomes)
    expected = prices.amenities or names
    if any(outcome.source != "_c0" for outcome in outcomes) or set(names) != set(expected):
        raise FormulaError(
            f"The left side of an MWTP formula is the amenity itself, here '{' + '.join(expected)} "
            f"~ …', not {' + '.join(parsed.outcomes)}."
        )
    return expected
