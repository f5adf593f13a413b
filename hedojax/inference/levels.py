"""Rows that share one level of the amenity, as when it is measured by tract."""

import numpy as np
from scipy import special

from hedojax.data.labels import rows_by_code

FEWEST_LEVELS = 10  # to cluster on
_TIED = 0.05  # with a smaller share of the rows tied, clusters cannot matter
_SORTED = 50_000
_EVEN = 0.25  # chance alone makes a ninth of neighbouring gaps nearly equal
_LEVEL = 0.01  # of the test
_MATTERS = 1.2  # times the variance, which takes a 95% interval's coverage down to 93%


def are_shared(z: np.ndarray) -> bool:
    """Whether enough rows share a level for clusters to matter."""
    varies = z.min() < z.max()
    if len(z) > _SORTED:  # those nearest the median are quick to sort
        half = _SORTED / len(z) / 2
        low, high = np.quantile(z[:: len(z) // _SORTED], [0.5 - half, 0.5 + half], method="nearest")
        z = z[(z >= low) & (z <= high)]
    return bool(varies and np.mean(np.diff(np.sort(z)) == 0) >= _TIED)


def are_rounded(z: np.ndarray, market: np.ndarray) -> bool:
    """Whether levels lie evenly, like ages in years, and not irregularly, like areas' own.

    Buyers who round to one level then chose alike however independent they are, so only their
    prices can be clustered on it.
    """
    even = 0.0
    total = 0.0
    for rows in rows_by_code(market, market >= 0):
        levels, counts = np.unique(z[rows], return_counts=True)
        gaps = np.diff(levels)
        even += counts[1:-1] @ (np.abs(np.diff(np.log(gaps))) < np.log(1.25))
        total += counts[1:-1].sum()
    return bool(even > _EVEN * total)


def are_alike(totals: np.ndarray, squares: np.ndarray) -> bool:
    """Whether errors that share a level go together, from each level's sum and sum of squares."""
    if not squares.any():
        return False
    df = squares.sum() ** 2 / (squares**2).sum()  # Satterthwaite's
    return bool(totals @ totals > squares.sum() * max(_MATTERS, special.chdtri(df, _LEVEL) / df))
