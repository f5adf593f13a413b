"""Which markets are one place, before and after."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from hedojax.data.labels import match, show
from hedojax.errors import DroppedRowsWarning, OptionError, warn

_LISTED = 12


def market_pairs(
    markets: pd.Index, columns: Sequence[str], before: Hashable, after: Hashable
) -> list[tuple[int, int]]:
    """Positions among the ``markets``. If those are cities by years, two years pair each city."""
    given = [tuple(one) if isinstance(one, list | tuple) else (one,) for one in (before, after)]
    parts = [markets.get_level_values(i) for i in range(markets.nlevels)]
    if all(len(one) == len(parts) for one in given):
        found = [_holding(parts, one) for one in given]
        pairs = list(zip(*found, strict=False))
    elif all(len(one) == 1 for one in given):
        pairs = _within_places(parts, given[0], given[1])
    else:
        pairs = []
    if not pairs:
        listed = "; ".join(map(show, markets[:_LISTED])) + "; ..." * (len(markets) > _LISTED)
        raise OptionError(
            f"before={before!r} and after={after!r} must each name one market. Those in "
            f"{' and '.join(columns)} are: {listed}."
        )
    if pairs[0][0] == pairs[0][1]:
        raise OptionError(f"before= and after= are both {before!r}. Name two different markets.")
    return pairs


def _holding(parts: Sequence[pd.Index], values: tuple[Hashable, ...]) -> list[int]:
    """The markets that have each of the ``values`` in its own column."""
    holds = [match(part, pd.Index([value])) == 0 for part, value in zip(parts, values, strict=True)]
    return np.flatnonzero(np.all(holds, axis=0)).tolist()


def _within_places(
    parts: list[pd.Index], before: tuple[Hashable, ...], after: tuple[Hashable, ...]
) -> list[tuple[int, int]]:
    for i in reversed(range(len(parts))):
        places = list(zip(*parts[:i], *parts[i + 1 :], strict=True))
        earlier = {places[m]: m for m in _holding([parts[i]], before)}
        later = {places[m]: m for m in _holding([parts[i]], after)}
        pairs = [(earlier[place], m) for place, m in later.items() if place in earlier]
        if pairs and (alone := sorted(map(show, earlier.keys() ^ later.keys()))):
            warn(
                f"{len(alone):,} place(s) have buyers in only one of the two periods, and are left "
                f"out: {'; '.join(alone[:_LISTED])}.",
                DroppedRowsWarning,
            )
        if pairs:
            return pairs
    return []
