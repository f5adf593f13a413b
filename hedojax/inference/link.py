"""Find each buyer's own sale, so that both stages' errors can be counted together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.data.sample import Sample
from hedojax.errors import DataError


def link_by_id(sales: Sample, buyers: Sample, name: str) -> np.ndarray:
    """Each buyer's row in the sales, or −1, from an identifier in both tables."""
    for sample in (buyers, sales):
        ids = sample.labels(name, drop=False)
        known = np.flatnonzero(sample.keep & (ids.codes >= 0))
        repeated = known[np.bincount(ids.codes[known])[ids.codes[known]] > 1]
        if repeated.size:
            raise DataError(
                f"link={name!r} must identify one sale, but it repeats among the {sample.role} "
                f"({sample.examples(repeated, name)}). To link by a cluster, use "
                f"vcov={{'CRV1': {name!r}}}."
            )
    row = np.full(len(ids.levels) + 1, -1)
    row[ids.codes[known]] = known
    found = row[buyers.labels(name, drop=False).recode(ids.levels)]
    if not (found[buyers.keep] >= 0).any():
        raise DataError(
            f"No buyer's {name!r} occurs among the sales. Check the column, or pass link=False "
            "if the two tables are unrelated samples."
        )
    return found


def link_by_content(
    sales: Sample, buyers: Sample, numbers: Sequence[str], labels: Sequence[str], price: str
) -> np.ndarray:
    """Each buyer's row in the sales, or −1: the one that agrees in every column they share.

    Identical sales are interchangeable in the first stage, so ties pair off in order.
    """
    pairs = [
        (sales.values(name), buyers.values(name))
        for name in numbers
        if name in buyers and buyers.column(name).dtype.kind in "iufb"
    ]
    for name in (name for name in labels if name in buyers):
        own = sales.labels(name, drop=False)
        pairs.append((own.codes, buyers.labels(name, drop=False).recode(own.levels)))
    if len(sales) == len(buyers) and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        return np.where(sales.keep, np.arange(len(sales)), -1)
    indexes = sales.frame.index, buyers.frame.index
    if price in buyers and all(index.is_unique and index.nlevels == 1 for index in indexes):
        row = indexes[0].get_indexer(indexes[1])  # a selection of the sales keeps their labels
        if row.min() >= 0 and all(np.array_equal(a.take(row), b) for a, b in pairs):
            return np.where(sales.keep[row], row, -1)
    sold, bought = np.flatnonzero(sales.keep), np.flatnonzero(buyers.keep)
    keys = [
        pd.Index(_fingerprint([pair[i] for pair in pairs])[at])
        for i, at in enumerate((sold, bought))
    ]
    found = np.full(len(buyers), -1)
    if not (keys[0].is_unique and keys[1].is_unique):
        if price not in buyers:  # too little to tell the sales apart
            return found
        keys = [pd.Index(_fingerprint([key.to_numpy(), _occurrence(key)])) for key in keys]
    found[bought] = np.append(sold, -1)[keys[0].get_indexer(keys[1])]
    return found


def _occurrence(key: pd.Index) -> np.ndarray:
    return pd.Series(0, key).groupby(level=0, sort=False).cumcount().to_numpy()


def _fingerprint(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A 64-bit hash of each row."""
    total = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        total *= np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(29)
        total += column.view(np.uint64) if column.itemsize == 8 else column.astype(np.uint64)
    return total
