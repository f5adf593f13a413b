"""A first-stage formula, turned into each market's padded arrays for sales and for buyers."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hedojax.core import FixedEffects
from hedojax.data.basis import MovingColumns
from hedojax.data.design import Design, product
from hedojax.data.expression import Expression
from hedojax.data.formula import ParsedFormula
from hedojax.data.labels import Labels, rows_by_code, show
from hedojax.data.padding import gather, pad, padded_size, shared_sizes
from hedojax.data.sample import Sample
from hedojax.errors import DataError, DataWarning, FormulaError, _warn
from hedojax.prices.base import find_markets
from hedojax.prices.function import Houses
from hedojax.prices.linear import LinearSales

_NUMBER = r"[\d.]+(e[+-]?\d+)?"
_SCALED = rf"(I\()?({_NUMBER} \* )?_c0( [*/] {_NUMBER})?\)?"


class Specification:
    """What the formula means on these sales. Constructing it drops the unusable rows."""

    def __init__(
        self, formula: ParsedFormula, sample: Sample, amenities: tuple[str, ...], market: str | None
    ) -> None:
        self.amenities, self.market, self.effects = amenities, market, formula.effects
        self.design = Design(formula.terms, formula.intercept or bool(formula.effects), sample)
        self.outcome, self.log = read_left_side(formula, sample)
        self._check_amenities(sample)
        markets = sample.groups([market] if market else [])
        outcome = self.read_outcome(sample)
        z = [sample.numeric(name) for name in amenities]
        groups = [sample.groups(names) for names in self.effects]
        evaluated = self.design.learn(sample, markets.codes)
        self.design.check_row_wise(sample, markets.codes, evaluated, self.design.factors)
        self.moving = MovingColumns(self.design, amenities, evaluated)
        self._check_no_market_lost(sample, markets)
        self.markets = markets.levels
        # Controls first, then the columns that move with the amenity.
        self.order = np.argsort(self.moving.moves, kind="stable")
        self.columns = [self.design.columns[j] for j in self.order]
        self.controls = self.columns[: self.moving.moves.count(False)]
        self.rows = rows_by_code(markets.codes, sample.keep)

        # The set with most levels goes first. A lone intercept is a set with one level.
        ranked = sorted(range(len(groups)), key=lambda i: -len(groups[i].levels))
        self.effects = tuple(self.effects[i] for i in ranked) or ((),) * formula.intercept
        groups = [groups[i] for i in ranked] or [sample.groups(())] * formula.intercept
        self._levels = [group.levels for group in groups]
        coded = [[pd.factorize(group.codes[at]) for group in groups] for at in self.rows]
        self._present = [[pd.Index(found) for _, found in sets] for sets in coded]
        most = np.max([[len(found) for found in sets] for sets in self._present], axis=0)
        self._sizes = tuple(padded_size(int(count), 64 if self.absorbs else 1) for count in most)

        sizes = shared_sizes([len(at) for at in self.rows])
        columns = [*(product(column.parts, evaluated) for column in self.columns), outcome]
        inputs = self.moving.inputs(sample, markets.codes, evaluated)
        # A plain amenity is one of the columns already.
        plain = [j for j, column in enumerate(columns) if len(z) == 1 and _same_array(column, z[0])]
        blocks = gather([columns, [] if plain else z, inputs], self.rows, sizes)
        blocks = [[x, x[plain[0]][None] if plain else own, more] for x, own, more in blocks]
        effects = [
            self._fixed_effects([c for c, _ in sets], n)
            for sets, n in zip(coded, sizes, strict=True)
        ]
        effects = _with_cells(effects) if len(groups) > 1 else effects
        self.sales = [
            LinearSales(
                x,
                own,
                more,
                effects[m],
                self.moving.basis(m),
                self.log,
            )
            for m, (x, own, more) in enumerate(blocks)
        ]

    @property
    def absorbs(self) -> bool:
        """Whether there are fixed effects, beyond an intercept."""
        return any(self.effects)

    def where(self, m: int) -> str:
        return f" in {self.market} {show(self.markets[m])}" if self.market else ""

    def houses(
        self, sample: Sample, at: str | None, annualize: float
    ) -> tuple[np.ndarray, list[tuple[int, np.ndarray, Houses]]]:
        """Each row's market, and for each market with rows its number, positions and arrays."""
        codes = find_markets(sample, self.market, self.markets)
        z = [sample.numeric(name) for name in self.amenities]
        factors = list(self.design.factors) if at == "fitted" else self.moving.factors
        if at == "typical":  # the typical house has the market's attributes, not hers
            factors = [
                t for t in factors if set(self.design.factors[t].columns) <= set(self.amenities)
            ]
        self._require(sample, at, factors)
        evaluated = self.design.apply(sample, codes, factors)
        inputs = [] if at == "typical" else self.moving.inputs(sample, codes, evaluated)
        others = []
        if at == "observed":
            paid_at = (
                sample.origin.get(name, own) for name, own in zip(self.amenities, z, strict=True)
            )
            others = [self.read_outcome(sample), *paid_at]
        effects: list[np.ndarray] = []
        if at == "fitted":
            others = [product(column.parts, evaluated) for column in self.controls]
            effects = self._find_effects(sample, codes)
        found = [(m, rows) for m, rows in enumerate(rows_by_code(codes, sample.keep)) if rows.size]
        sizes = shared_sizes([rows.size for _, rows in found])
        blocks = gather([z, inputs, others], [rows for _, rows in found], sizes)
        pieces = []
        for (m, rows), size, arrays in zip(found, sizes, blocks, strict=True):
            absorbed = self._fixed_effects([level[rows] for level in effects], size)
            pieces.append(
                (
                    m,
                    rows,
                    Houses(arrays[0], arrays[1], arrays[2], absorbed, np.float64(annualize), at),
                )
            )
        return codes, pieces

    def identifying_columns(self, sample: Sample) -> tuple[list[str], list[str], str]:
        used = [name for factor in self.design.factors.values() for name in factor.columns]
        labels = [name for names in self.effects for name in names]
        labels += [self.market] if self.market else []
        labels += [name for name in used if sample.is_category(name)]
        numbers = [name for name in (*self.outcome.columns, *used) if name not in labels]
        return list(dict.fromkeys(numbers)), list(dict.fromkeys(labels)), self.outcome.columns[0]

    def _fixed_effects(self, codes: Sequence[np.ndarray], size: int) -> FixedEffects | None:
        padded: Any = tuple(pad(code.astype(np.int32), size) for code in codes)
        return FixedEffects(padded, self._sizes) if codes else None

    def _find_effects(self, sample: Sample, markets: np.ndarray) -> list[np.ndarray]:
        """Each row's level of each set, as her market's regression numbered them."""
        pooled = [
            sample.groups(names).recode(levels)
            for names, levels in zip(self.effects, self._levels, strict=True)
        ]
        by_market = rows_by_code(markets, sample.keep)
        local = [np.zeros(len(sample), np.int32) for _ in pooled]
        for i, names in enumerate(self.effects):
            for present, rows in zip(self._present, by_market, strict=False):
                local[i][rows] = present[i].get_indexer(pooled[i][rows])
            sample.drop(local[i] < 0, f"a {'^'.join(names)} that has no sale in the market")
        return local

    def _require(self, sample: Sample, at: str | None, factors: Sequence[str]) -> None:
        names = [name for text in factors for name in self.design.factors[text].columns]
        names += [name for names in self.effects for name in names] if at == "fitted" else []
        names += self.outcome.columns if at == "observed" else ()
        need = "The price function needs it for every house."
        if at in ("fitted", "observed"):
            need = f"With at={at!r} the gradient needs it: add it, or fit with at='typical'."
        for name in names:
            sample.column(name, need)

    def read_outcome(self, sample: Sample) -> np.ndarray:
        sample.numeric(self.outcome.columns[0])
        outcome = np.asarray(self.outcome.evaluate(sample, np.zeros(0)), np.float64)
        sample.drop(~np.isfinite(outcome), f"undefined {self.outcome.text}")
        return outcome

    def _check_amenities(self, sample: Sample) -> None:
        for name in self.amenities:
            sample.column(name)
            if not self.design.uses([name]):
                raise FormulaError(
                    f"The amenity {name!r} is not on the right of the formula, so the price has no "
                    f"gradient in it. Add it, as in 'price ~ {name} + …'."
                )
            if any(name in names for names in self.effects) or name == self.market:
                raise DataError(
                    f"The amenity {name!r} is absorbed by the fixed effects or markets that it "
                    "defines. Use it as a regressor only."
                )

    def _check_no_market_lost(self, sample: Sample, markets: Labels) -> None:
        if sample.keep.all():
            return
        left = np.bincount(markets.codes[sample.keep], minlength=len(markets.levels))
        if not left.all():
            m = int(np.argmin(left))
            lost = markets.codes == m
            reasons = ", ".join(pd.unique(sample.reasons()[lost]))
            raise DataError(
                f"There are too few sales in {self.market} {show(markets.levels[m])}: all "
                f"{lost.sum():,} ({sample.examples(lost)}) have {reasons}. Correct them, or leave "
                "that market out."
            )


def _same_array(a: np.ndarray, b: np.ndarray) -> bool:
    return a.ctypes.data == b.ctypes.data and a.strides == b.strides


def _with_cells(markets: list[Any]) -> list[Any]:
    """Number the combinations of levels, if they are far fewer than the sales."""
    cells = []
    for effects in markets:
        cell = effects.codes[0]
        for codes, size in zip(effects.codes[1:], effects.sizes[1:], strict=True):
            cell = pd.factorize(cell.astype(np.int64) * size + codes)[0]
        cells.append(cell.astype(np.int32))
    count = padded_size(max(cell.max() for cell in cells) + 1, 64)
    return [
        replace(effects, cell=cell, cells=count) if 2 * count <= len(cell) else effects
        for effects, cell in zip(markets, cells, strict=True)
    ]


def read_left_side(formula: ParsedFormula, sample: Sample) -> tuple[Expression, bool]:
    """The left side, and whether it is a log. Nothing else can be turned back into money."""
    outcome = Expression(formula.outcomes[0], sample)
    log = bool(re.fullmatch(rf"(np\.)?log\({_SCALED}\)", outcome.source))
    if len(formula.outcomes) > 1 or not (log or re.fullmatch(_SCALED, outcome.source)):
        raise FormulaError(
            f"The left side, {' + '.join(formula.outcomes)}, must be a price column or its natural "
            "log, as in 'price' or 'log(price)'. Compute any other measure as a column first."
        )
    name = outcome.columns[0]
    looks_logged = re.search(r"log|ln|^l_?p", name.lower()) and not log
    if looks_logged and np.nanmax(sample.values(name), initial=0) < 25:
        _warn(
            f"{name!r} looks like a log price, but is treated as a price in levels, so gradients "
            "are not in money. Write log(price) in the formula instead.",
            DataWarning,
        )
    return outcome, log
