"""Find the same households in two fits' tables. A position or an index label proves nothing."""

import numpy as np
import pandas as pd

from hedojax.analysis.welfare import HouseholdValues
from hedojax.errors import DataError


def matching_rows(first: HouseholdValues, other: HouseholdValues) -> np.ndarray:
    """The position in ``other``'s table of each row of ``first``'s."""
    one, two = (values.change.sample.frame for values in (first, other))
    if len(one) == len(two):
        if first.households.identified and other.households.identified:
            if one.index.equals(two.index):
                return np.arange(len(one))
        elif one.equals(two):  # the usual case, which needs no hashing
            return np.arange(len(one))
        elif (found := _by_content(first, other)) is not None:
            _require_one_change(first, other, found)
            return found
    raise DataError("To compare welfare, fit every method on the same table of buyers.")


def _by_content(first: HouseholdValues, other: HouseholdValues) -> np.ndarray | None:
    """Columns that were computed anew for one of the fits are passed over."""
    one, two = (values.change.sample.frame for values in (first, other))
    names = one.columns.drop_duplicates(keep=False).intersection(
        two.columns.drop_duplicates(keep=False)
    )
    pairs = [(_hashes(one[name]), _hashes(two[name])) for name in names]
    pairs = [(a, b) for a, b in pairs if np.ptp(a)]
    agreeing = sum(np.array_equal(a, b) for a, b in pairs)
    same_levels = np.array_equal(first.change.old, other.change.old, equal_nan=True)
    if agreeing == len(pairs) and (pairs or same_levels):
        return np.arange(len(one))
    reordered = [(a, b) for a, b in pairs if np.array_equal(np.sort(a), np.sort(b))]
    if not reordered:
        return np.arange(len(one)) if same_levels else None
    left, right = (np.array(side) for side in zip(*reordered, strict=True))
    rows = np.empty(len(one), int)
    rows[np.lexsort(left)] = np.lexsort(right)
    same_levels = np.array_equal(first.change.old, other.change.old[rows], equal_nan=True)
    enough = same_levels or 2 * len(reordered) > len(pairs)
    return rows if enough and np.array_equal(left, right[:, rows]) else None


def _require_one_change(first: HouseholdValues, other: HouseholdValues, rows: np.ndarray) -> None:
    """An array of changes goes by position, so it means another thing in a reordered table."""
    if (
        np.array_equal(rows, np.arange(len(rows)))
        or first.change.old.shape != other.change.old.shape
    ):
        return
    both = first.change.sample.keep & other.change.sample.keep[rows]
    both &= (first.change.old == other.change.old[rows]).all(axis=1)
    if not np.array_equal(first.change.new[both], other.change.new[rows][both]):
        raise DataError(
            "The fits have their buyers in different orders, so the change differs between them. "
            "Put it in both tables, and pass the column's name."
        )


def _hashes(column: pd.Series) -> np.ndarray:
    values = column.astype(float) if column.dtype.kind in "iufb" else column.astype(str)
    return pd.util.hash_pandas_object(values, index=False).to_numpy()
