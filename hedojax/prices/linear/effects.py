"""Number the levels of fixed effects within each market, and find them again for other rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedojax.core import FixedEffects
from hedojax.data.formula.parse import Grouping, ParsedFormula, Slope
from hedojax.data.labels import Labels, is_nested, rows_by_code
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample


@dataclass(frozen=True)
class Groups:
    """A table's rows in each set of fixed effects, and its values of each slope's variable."""

    labels: dict[Grouping, Labels]
    slopes: dict[Slope, np.ndarray]

    @classmethod
    def read(cls, formula: ParsedFormula, sample: Sample) -> "Groups":
        """Rows that lack any are dropped. An intercept is a set that crosses no column."""
        sets = formula.effects or ([()] if formula.intercept else [])
        labels = {crossed: sample.groups(crossed) for crossed in sets}
        return cls(labels, {slope: sample.numeric(slope.column) for slope in formula.slopes})

    def redundant_slopes(self, keep: np.ndarray) -> int:
        """Slopes add up to a common trend, which other slopes or effects may span already."""
        variables = {slope.column: values[keep] for slope, values in self.slopes.items()}
        spanned = sum(
            any(is_nested(labels.codes[keep], values) for labels in self.labels.values())
            for values in variables.values()
        )
        return len(self.slopes) - len(variables) + spanned


@dataclass(frozen=True)
class EffectCoding:
    """Sets of fixed effects, the one with most levels first, and then their slopes.

    Attributes:
        names: the columns that each set crosses.
        written: the same, in the formula's order.
        levels: each set's levels over all markets.
        present: for each market and set, the positions in ``levels`` of those that it has.
        sizes: for each set, a bound on any market's number of levels.
        centres: for each market and slope, its variable's mean in each level.
        fewest: sales that a level needs to be known. It is more than one in a saved fit.
    """

    names: tuple[Grouping, ...]
    written: tuple[Grouping, ...]
    levels: list[pd.Index]
    present: list[list[pd.Index]]
    sizes: tuple[int, ...]
    slopes: tuple[Slope, ...]
    centres: list[list[np.ndarray]]
    fewest: int = 1

    @classmethod
    def learn(
        cls, groups: Groups, rows: list[np.ndarray], padded: list[int]
    ) -> tuple["EffectCoding", Sequence[FixedEffects | None]]:
        """The coding of ``groups`` in each market's ``rows``, and each market's effects."""
        labels = groups.labels
        names = tuple(sorted(labels, key=lambda crossed: -len(labels[crossed].levels)))
        coded = [[labels[crossed].in_order_of(at) for crossed in names] for at in rows]
        codes = [[own for own, _ in sets] for sets in coded]
        present = [[pd.Index(found) for _, found in sets] for sets in coded]
        most = np.max([[len(found) for found in sets] for sets in present], axis=0)
        first = 64 if any(names) else 1  # a lone intercept is a set with one level
        sizes = tuple(padded_size(int(count), 16 if i else first) for i, count in enumerate(most))
        centres = [
            [_means(x[at], own[names.index(slope.groups)]) for slope, x in groups.slopes.items()]
            for at, own in zip(rows, codes, strict=True)
        ]
        levels = [labels[crossed].levels for crossed in names]
        coding = cls(names, tuple(labels), levels, present, sizes, tuple(groups.slopes), centres)
        effects = [
            coding.padded(m, codes[m], [x[at] for x in groups.slopes.values()], padded[m])
            for m, at in enumerate(rows)
        ]
        if len(names) > 1 and not groups.slopes:
            return coding, _with_cells([one for one in effects if one is not None])
        return coding, effects

    def padded(
        self, m: int, codes: Sequence[np.ndarray], variables: Sequence[np.ndarray], size: int
    ) -> FixedEffects | None:
        """Some rows of market ``m``, as ``size`` rows, from their levels and slopes' variables."""
        if not codes:
            return None
        owners = self.owners
        each = zip(variables, self.centres[m], owners, strict=True)
        slopes = tuple(pad(x - centres[codes[i]], size) for x, centres, i in each)
        own = [pad(levels.astype(np.int32, copy=False), size) for levels in codes]
        sets = [*range(len(own)), *owners]
        return FixedEffects(
            tuple(own[i] for i in sets), tuple(self.sizes[i] for i in sets), slopes=slopes
        )

    def find(self, sample: Sample, markets: np.ndarray) -> list[np.ndarray]:
        """Each row's level of each set, as her market numbers them. Rows with none are dropped."""
        sets = zip(self.names, self.levels, strict=True)
        pooled = [sample.groups(crossed).recode(levels) for crossed, levels in sets]
        by_market = rows_by_code(markets, sample.keep)
        found = []
        lack = "no sale" if self.fewest == 1 else f"fewer than {self.fewest} sales"
        for i, crossed in enumerate(self.names):
            local = np.zeros(len(sample), np.int32)
            for present, rows in zip(self.present, by_market, strict=False):
                local[rows] = present[i].get_indexer(pd.Index(pooled[i][rows], copy=False))
            sample.drop(local < 0, f"a {'^'.join(crossed)} that has {lack} in the market")
            found.append(local)
        return found

    def named(self, m: int, values: np.ndarray, shift: float) -> dict[str, pd.Series]:
        """Market ``m``'s, by level. The first set written takes the constant and ``shift``."""
        if not any(self.names):
            return {}
        owners = self.owners
        sets = [*range(len(self.names)), *owners]
        starts = np.cumsum([0, *(self.sizes[i] for i in sets)])
        found = [values[starts[j] :][: len(self.present[m][i])].copy() for j, i in enumerate(sets)]
        for slopes, centres, i in zip(
            found[len(self.names) :], self.centres[m], owners, strict=True
        ):
            found[i] -= slopes * centres
        first, *later = map(self.names.index, self.written)
        for i in later:
            base = found[i][self.present[m][i].argmin()]
            found[i] -= base
            found[first] += base
        found[first] += shift

        titles = [*map("^".join, self.names), *map(str, self.slopes)]
        series = {}
        for j in (first, *later, *range(len(self.names), len(sets))):
            present = self.present[m][sets[j]].to_numpy()
            order = np.argsort(present)
            index = self.levels[sets[j]][present[order]].set_names(list(self.names[sets[j]]))
            series[titles[j]] = pd.Series(found[j][order], index, name=titles[j])
        return series

    @property
    def owners(self) -> list[int]:
        """Each slope's set."""
        return [self.names.index(slope.groups) for slope in self.slopes]


def _means(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """In each level. They are exact where the values are all alike, so that no slope is left."""
    one = np.zeros(codes.max() + 1)
    one[codes] = values
    return one + np.bincount(codes, values - one[codes]) / np.bincount(codes)


def _with_cells(markets: list[FixedEffects]) -> list[FixedEffects]:
    """Number the combinations of levels, if they are far fewer than the sales."""
    if all(effects.tabulated for effects in markets):
        return markets
    cells = []
    for effects in markets:
        cell = np.asarray(effects.codes[0])
        for codes, size in zip(effects.codes[1:], effects.sizes[1:], strict=True):
            cell = pd.factorize(cell.astype(np.int64) * size + np.asarray(codes))[0]
        cells.append(cell.astype(np.int32))
    count = padded_size(max(cell.max() for cell in cells) + 1, 64)
    return [
        replace(effects, cell=cell, cells=count) if 2 * count <= len(cell) else effects
        for effects, cell in zip(markets, cells, strict=True)
    ]
