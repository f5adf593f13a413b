"""Rings around a place: their edges and names, and one ring written as a comparison."""

import itertools
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.errors import OptionError

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_THRESHOLD = re.compile(r"I\(\s*(.+?)\s*([<>]=?)\s*(-?(?:\d+\.?\d*|\.\d+))\s*\)")


def read_edges(edges: Sequence[float] | np.ndarray) -> np.ndarray:
    """Those that part one ring from the next: without a first 0 or an infinite end."""
    values = np.atleast_1d(edges)
    if values.dtype.kind in "iuf" and values.ndim == 1 and (np.diff(values) > 0).all():
        values = values[1:] if len(values) > 1 and values[0] == 0 else values
        if np.isfinite(values).any():
            return values[np.isfinite(values)].astype(float)
    raise OptionError("edges must be distances that rise, such as [0.5, 1, 2].")


def ring_names(edges: np.ndarray) -> list[str]:
    """From the centre outwards. A spreadsheet would take "1-2" for a date."""
    written = [np.format_float_positional(edge, 9, trim="-") for edge in edges]
    between = [f"{inner} to {outer}" for inner, outer in itertools.pairwise(written)]
    return [f"up to {written[0]}", *between, f"over {written[-1]}"]


class Threshold(NamedTuple):
    """Whether a ``column`` is on one side of a ``limit``, which can serve as a column itself."""

    column: str
    comparison: str
    limit: float

    @classmethod
    def named(cls, name: object) -> "Threshold | None":
        """From ``I(km < 1)``. None for any other name."""
        found = _THRESHOLD.fullmatch(str(name).replace("`", "").strip())
        return cls(found[1], found[2], float(found[3])) if found else None

    def of(self, values: pd.Series) -> pd.Series:
        """One or zero, and missing where the values are."""
        return _COMPARISONS[self.comparison](values, self.limit).astype(float).mask(values.isna())
