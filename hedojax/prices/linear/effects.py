"""Number the levels of fixed effects within each market, and find them again for other rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedojax.core import FixedEffects
from hedojax.data.labels import Labels, rows_by_code
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample


@dataclass(frozen=True)
class EffectCoding:
    """Sets of fixed effects, the one with most levels first.

    Attributes:
        names: the columns that each set crosses.
        levels: each set's levels over all markets.
        present: for each market and set, the positions in ``levels`` of those that it has.
        sizes: for each set, a bound on any market's number of levels.
    """

    names: tuple[tuple[str, ...], ...]
    levels: list[pd.Index]
    present: list[list[pd.Index]]
    sizes: tuple[int, ...]

    @classmethod
    def learn(
        cls, groups: Mapping[tuple[str, ...], Labels], rows: list[np.ndarray], padded: list[int]
    ) -> tuple["EffectCoding", Sequence[FixedEffects | None]]:
        """The coding of ``groups`` in each market's ``rows``, and each market's effects."""
        names = tuple(sorted(groups, key=lambda crossed: -len(groups[crossed].levels)))
        coded = [[pd.factorize(groups[crossed].codes[at]) for crossed in names] for at in rows]
        present = [[pd.Index(found) for _, found in sets] for sets in coded]
        most = np.max([[len(found) for found in sets] for sets in present], axis=0)
        smallest = 64 if any(names) else 1  # a lone intercept is a set with one level
        sizes = tuple(padded_size(int(count), smallest) for count in most)
        coding = cls(names, [groups[crossed].levels for crossed in names], present, sizes)
        effects = [
            coding.padded([codes for codes, _ in sets], size)
            for sets, size in zip(coded, padded, strict=True)
        ]
        if len(names) > 1:
            return coding, _with_cells([one for one in effects if one is not None])
        return coding, effects

    def padded(self, codes: Sequence[np.ndarray], size: int) -> FixedEffects | None:
        """One market's rows' levels of each set, as ``size`` rows."""
        if not codes:
            return None
        return FixedEffects(tuple(pad(each.astype(np.int32), size) for each in codes), self.sizes)

    def find(self, sample: Sample, markets: np.ndarray) -> list[np.ndarray]:
        """Each row's level of each set, as her market numbers them. Rows with none are dropped."""
        sets = zip(self.names, self.levels, strict=True)
        pooled = [sample.groups(crossed).recode(levels) for crossed, levels in sets]
        by_market = rows_by_code(markets, sample.keep)
        found = []
        for i, crossed in enumerate(self.names):
            local = np.zeros(len(sample), np.int32)
            for present, rows in zip(self.present, by_market, strict=False):
                local[rows] = present[i].get_indexer(pd.Index(pooled[i][rows], copy=False))
            sample.drop(local < 0, f"a {'^'.join(crossed)} that has no sale in the market")
            found.append(local)
        return found


def _with_cells(markets: list[FixedEffects]) -> list[FixedEffects]:
    """Number the combinations of levels, if they are far fewer than the sales."""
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
