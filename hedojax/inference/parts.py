"""Statistics that each belong to some of the buyers, such as markets' means and intercepts.

A sale moves only the parts that have buyers in its market. So one pass over the sales serves for
one part in every market, and there are only as many passes as one market has parts.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.inference.scores import Scores


class Parts(NamedTuple):
    """Which part each pass follows in each market.

    Attributes:
        market: each buyer's.
        turn: the pass that follows her part, or −1 if she is in none.
        followed: the part, for each market and pass.
        size: the number of parts.
    """

    market: np.ndarray
    turn: np.ndarray
    followed: np.ndarray
    size: int

    @classmethod
    def of(cls, part: np.ndarray, market: np.ndarray, size: int) -> "Parts":
        """Return those of buyers with this ``part`` and ``market``. Either may be −1 for none."""
        used = (part >= 0) & (market >= 0)
        cell, cells = pd.factorize(market[used].astype(np.int64) * size + part[used], sort=True)
        markets, parts = np.divmod(cells, size)
        turns = np.arange(len(cells)) - np.searchsorted(markets, markets)
        followed = np.zeros((market.max() + 1, turns.max(initial=0) + 1), np.int32)
        followed[markets, turns] = parts
        turn = np.full(len(part), -1)
        turn[used] = turns[cell]
        return cls(market, turn, followed, size)

    @property
    def passes(self) -> int:
        return self.followed.shape[1]

    def scores(self, values: np.ndarray, market: np.ndarray) -> Scores:
        """Return rows' influence on every part, given each row's ``market``.

        ``values`` has a column for each row. Its rows are the first pass's statistics, then the
        second's, and so on. The result has a column for each part's statistics in turn.
        """
        width = len(values) // self.passes
        columns = self.followed[:, :, None] * width + np.arange(width, dtype=np.int32)
        by_row = columns.reshape(len(columns), -1)[market]
        return Scores.grouped(values[:0].T, values.T, by_row, self.size * width)
