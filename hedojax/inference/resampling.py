"""Random weights for the bootstrap, and what to make of its draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.errors import InferenceWarning, _warn
from hedojax.report import tables


@dataclass(frozen=True)
class Units:
    """Which weight each buyer and each sale takes. ``counts`` are frequency weights."""

    buyers: np.ndarray
    sales: np.ndarray
    size: int
    counts: np.ndarray | None = None


def random_weights(ways: list[Units], seed: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw k's multipliers for the buyers and the sales: exponential, and a product for two ways.

    No row ever drops out, so every draw has the same terms and fixed effects.
    """
    random, pairs = np.random.default_rng([seed, k]), []
    for units in ways:
        if units.counts is None:
            weights = random.standard_exponential(units.size)
        else:
            weights = random.standard_gamma(units.counts) / units.counts
        pairs.append((weights.take(units.buyers), weights.take(units.sales)))
    return pairs[0] if len(pairs) == 1 else (pairs[0][0] * pairs[1][0], pairs[0][1] * pairs[1][1])


def percentiles(draws: np.ndarray, shares: list[float]) -> np.ndarray:
    """Order statistics down each column (columns × shares). Infinities count; NaN does not."""
    ordered, counts = np.sort(draws, axis=0), (~np.isnan(draws)).sum(axis=0)
    ranks = np.clip(np.ceil(np.outer(shares, counts) - 1e-9).astype(int) - 1, 0, None)
    return np.take_along_axis(ordered, ranks, axis=0).T


def percentile_interval(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    tables.critical_value(alpha)
    ends = percentiles(draws.to_numpy(float), [alpha / 2, 1 - alpha / 2])
    return pd.DataFrame(ends, draws.columns, tables.interval_names(alpha))


def spread(draws: pd.DataFrame, warn: bool = True) -> pd.Series:
    """Standard deviations; for a column with infinite draws, half its central 68% range."""
    infinite = np.isinf(draws).any()
    if warn and infinite.any():
        _warn(
            "Some draws are infinite, so there is no standard deviation: this is half the range "
            "from the 16th to the 84th percentile. Report confint() instead.",
            InferenceWarning,
        )
    low, high = percentiles(draws.to_numpy(float), [0.1587, 0.8413]).T
    half = np.where(
        np.isinf(low) | np.isinf(high), np.inf, (np.nan_to_num(high) / 2 - np.nan_to_num(low) / 2)
    )
    return draws.where(np.isfinite(draws)).std().where(~infinite, half).rename("Std. Error")
