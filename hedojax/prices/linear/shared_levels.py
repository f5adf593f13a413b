"""Default errors for an amenity that is measured by area: clusters of sales that share a level."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.data.sample import Sample
from hedojax.errors import Caution, argument
from hedojax.inference.levels import are_alike, are_rounded, are_shared
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.market import sales_rows


def by_level(z: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    """Return each level's sum of weighted residuals, and its variance if they were independent.

    Copies of one sale count as one row, as they would under frequency weights.
    """
    scores = pd.Series(weights * residuals).groupby([z, residuals], sort=False).sum()
    return pd.DataFrame({"total": scores, "squares": scores**2}).groupby(level=0).sum()


def amenity_to_cluster_on(
    spec: Specification, fits: Sequence[LinearRegression], sample: Sample, final: bool
) -> tuple[str | None, bool]:
    """Return any amenity whose levels' sales are alike, and whether those levels are only rounded.

    Unless they are ``final``, the ``fits`` are straight lines, whose residuals hold any curve. That
    says nothing of a rounded amenity.
    """
    rows = sales_rows(fits)
    for name in (name for name in spec.amenities if name not in spec.discrete):
        z = sample.values(name)
        if not are_shared(z[rows]) or min(len(np.unique(z[fit.rows])) for fit in fits) < 3:
            continue
        residuals = np.concatenate([fit.residuals() for fit in fits])
        weights = np.concatenate([fit.weights[: len(fit.rows)] for fit in fits])
        levels = by_level(z[rows], residuals, weights)
        rounded = are_rounded(
            z[rows], np.repeat(np.arange(len(fits)), [len(fit.rows) for fit in fits])
        )
        # An exact fit leaves only rounding error, which sales with one level share.
        noisy = sum(fit.squares for fit in fits) > 1e-18 * sum(fit.within_squares for fit in fits)
        if noisy and are_alike(*levels.to_numpy().T) and (final or not rounded):
            return name, rounded
    return None, False


def say_clustered(amenity: str) -> Caution:
    """Return the note for a summary."""
    return Caution(
        f"The errors are clustered on the level of {amenity}, as sales that share one are alike.",
        f"If it is measured by area, name the area with {argument('cluster')}; if not, the price "
        "formula may miss some of its shape.",
    )
