"""Do markets that share an intercept differ in taste?"""

import numpy as np
from scipy import linalg, special

from hedojax.data.formula.parse import quote
from hedojax.demand.identification.departures.evidence import (
    FACTOR_THAT_MATTERS,
    Evidence,
    Finding,
)
from hedojax.errors import MarketTastesWarning

_LEVEL = 0.025  # of the test


def taste_variance(evidence: Evidence) -> float:
    """The variance of markets' mean ν beyond their errors; zero unless it is significant.

    This is Cochran's Q and DerSimonian and Laird's estimate, net of what the fit's own
    coefficients could absorb.
    """
    between = evidence.between
    if between.free < 2:
        return 0.0
    at = evidence.examined
    variance = np.diag(evidence.mean_tastes.both)
    if not (variance > 0).all():
        return 0.0
    z = between.means(evidence.problem.trimmed(evidence.problem.buyers.z))
    z -= z.mean()
    fitted = np.column_stack([between.terms, z / max(np.linalg.norm(z), 1e-300)])[at]
    basis = linalg.orth(fitted / np.sqrt(variance)[:, None])
    means = between.means(evidence.tastes.nu)[at] / np.sqrt(variance)
    q = ((means - basis @ (basis.T @ means)) ** 2).sum()
    df = len(at) - basis.shape[1]
    if df < 1 or special.chdtrc(df, q) > _LEVEL:
        return 0.0
    return float((q - df) / ((1 - (basis**2).sum(axis=1)) / variance).sum())


def check_market_tastes(evidence: Evidence, spread: float) -> Finding | None:
    """Add to the slope's error what a `taste_variance` of ``spread`` would."""
    if not spread:
        return None
    added = spread * (evidence.per_market_taste(evidence.slope) ** 2).sum()
    factor = np.sqrt(1 + added / evidence.variance)
    if not factor > FACTOR_THAT_MATTERS:
        return None
    message = (
        "Markets differ in taste, but share an intercept. The sample that matters is then the "
        f"{evidence.between.count:,} markets, so the slope's error should be about {factor:.1f} "
        "times as large; and if those tastes move prices too, the slope is too steep. Use "
        f"hedojax.bound_slope, or add '| {quote(evidence.problem.prices.market or 'market')}' to "
        "the formula."
    )
    return Finding(MarketTastesWarning, message)
