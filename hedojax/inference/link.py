"""Find each buyer's own sale, so that both stages' errors can be counted together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.sample import Sample
from hedojax.errors import DataError, argument


class SaleColumns(NamedTuple):
    """The columns that describe a sale. ``price`` is also the first of the ``numbers``.

    ``logged`` says that it holds logs.
    """

    numbers: Sequence[str]
    labels: Sequence[str]
    price: str
    logged: bool = False


def link_by_id(sales: Sample, buyers: Sample, name: str) -> np.ndarray:
    """Each buyer's row in the sales, or −1, from an identifier in both tables."""
    _rows_with_unique_ids(buyers, name)
    sold = _rows_with_unique_ids(sales, name)
    ids = sales.labels(name, drop=False)
    row = np.full(len(ids.levels) + 1, -1)
    row[ids.codes[sold]] = sold
    found = row[buyers.labels(name, drop=False).recode(ids.levels)]
    if not (found[buyers.keep] >= 0).any():
        raise DataError(
            f"No buyer's {name!r} occurs among the sales. Check the column, or pass "
            f"{argument('link', False)} if the two tables are unrelated samples."
        )
    return found


def link_by_content(sales: Sample, buyers: Sample, columns: SaleColumns) -> np.ndarray:
    """Each buyer's row in the sales, or −1: the one that agrees in every column they share.

    Identical sales are interchangeable in the first stage, so ties pair off in order.
    """
    pairs = _shared_columns(sales, buyers, columns)
    if len(sales) == len(buyers) and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        return np.where(sales.keep, np.arange(len(sales)), -1)

    indexes = (sales.frame.index, buyers.frame.index)
    if columns.price in buyers and all(i.is_unique and i.nlevels == 1 for i in indexes):
        # A selection of the sales keeps their labels.
        row = sales.frame.index.get_indexer(buyers.frame.index)
        if row.min() >= 0 and all(np.array_equal(a.take(row), b) for a, b in pairs):
            return np.where(sales.keep[row], row, -1)

    sold = pd.Index(_fingerprint([own for own, _ in pairs])[sales.keep])
    bought = pd.Index(_fingerprint([theirs for _, theirs in pairs])[buyers.keep])
    found = np.full(len(buyers), -1)
    if not (sold.is_unique and bought.is_unique):
        if columns.price not in buyers:  # too little to tell the sales apart
            return found
        sold = _with_ties_numbered(sold)
        bought = _with_ties_numbered(bought)
    found[buyers.keep] = np.append(np.flatnonzero(sales.keep), -1)[sold.get_indexer(bought)]
    return found


def _rows_with_unique_ids(sample: Sample, name: str) -> np.ndarray:
    codes = sample.labels(name, drop=False).codes
    known = np.flatnonzero(sample.keep & (codes >= 0))
    repeated = known[np.bincount(codes[known])[codes[known]] > 1]
    if repeated.size:
        raise DataError(
            f"{argument('link', name)} must identify one sale, but it repeats among the "
            f"{sample.role} ({sample.examples(repeated, name)}). To link by a cluster, use "
            f"{argument('cluster', name)}."
        )
    return known


def _shared_columns(
    sales: Sample, buyers: Sample, columns: SaleColumns
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The sales' and the buyers' values of each column that both have, with labels coded alike."""
    pairs = [
        (sales.values(name), buyers.values(name))
        for name in columns.numbers
        if name in buyers and buyers.column(name).dtype.kind in "iufb"
    ]
    for name in columns.labels:
        if name in buyers:
            own = sales.labels(name, drop=False)
            pairs.append((own.codes, buyers.labels(name, drop=False).recode(own.levels)))
    return pairs


def _with_ties_numbered(keys: pd.Index) -> pd.Index:
    occurrence = pd.Series(0, keys).groupby(level=0, sort=False).cumcount()
    return pd.Index(_fingerprint([keys.to_numpy(), occurrence.to_numpy()]))


def _fingerprint(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A 64-bit hash of each row."""
    table = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return pd.util.hash_pandas_object(table, index=False).to_numpy()
