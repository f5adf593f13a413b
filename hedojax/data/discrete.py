"""Columns that take only a few values: 0/1, yes/no and small counts."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

# For each column that holds two names or rings, the number that stands for each.
Codings: TypeAlias = Mapping[str, Mapping[str, float]]
NO_CODINGS: Codings = {}

_YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}

_ANY_THREE = 3  # so few values are discrete wherever they lie
_WIDEST_COUNT = 11  # from the 1st to the 99th percentile, as with rooms


def has_rings(codings: Codings, name: str) -> bool:
    """Whether a column holds more than two names, which are then in order."""
    return len(codings.get(name, ())) > 2


def yes_or_no(label: object) -> int | None:
    """1 for "yes" however it is written, 0 for "no", and None for anything else."""
    return _YES_NO.get(str(label).strip().casefold())


def is_discrete(values: np.ndarray) -> bool:
    """Whether finite ``values`` are at most three, or a count that spans about a dozen at most."""
    if len(np.unique(values[:1000])) > _ANY_THREE and not _in_quarters(values[:1000]):
        return False  # whatever the rest hold, so most amenities need no second look
    levels = np.unique(values)
    if len(levels) <= _ANY_THREE:
        return True
    low, high = np.quantile(values, [0.01, 0.99])
    return bool(_in_quarters(levels) and high - low <= _WIDEST_COUNT)


def _in_quarters(values: np.ndarray) -> bool:
    """As bathrooms are counted."""
    return not (4 * values % 1).any()
