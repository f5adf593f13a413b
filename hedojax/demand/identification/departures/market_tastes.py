"""Do markets that share an intercept differ in taste?"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from hedojax.data.formula.parse import quote
from hedojax.demand.identification.departures.evidence import FACTOR_THAT_MATTERS, Evidence
from hedojax.demand.identification.departures.finding import Finding
from hedojax.errors import MarketTastesWarning, argument, routine

_LEVEL = 0.025  # of the test


@dataclass(frozen=True, kw_only=True)
class MarketsDiffer(Finding):
    """Tastes differ among this many ``markets``."""

    category = MarketTastesWarning
    markets: int
    remedy: str

    @property
    def message(self) -> str:
        return (
            "Markets differ in taste, but share an intercept. The sample that matters is then the "
            f"{self.markets:,} markets, so the slope's error should be about "
            f"{self.error_factor:.1f} times as large; and if those tastes move prices too, the "
            f"slope is too steep. Use {argument('method', 'between')} or "
            f"{routine('bound_slope')}, or add {self.remedy}."
        )


def taste_variance(evidence: Evidence) -> float:
    """The variance of markets' mean ν beyond their errors; zero unless it is significant."""
    if evidence.between.free < 2:
        return 0.0
    return _beyond(evidence, evidence.mean_tastes.both)


def _beyond(evidence: Evidence, covariance: np.ndarray) -> float:
    """Cochran's Q and DerSimonian and Laird's estimate, net of what the fit could absorb."""
    between = evidence.between
    variance = covariance.diagonal()
    if not (variance > 0).all():
        return 0.0
    z = between.means(evidence.problem.trimmed(evidence.problem.buyers.z))
    z -= z.mean()
    fitted = np.column_stack([between.terms, z / max(np.linalg.norm(z), 1e-300)])
    basis = linalg.orth(fitted / np.sqrt(variance)[:, None])
    means = between.means(evidence.tastes.nu) / np.sqrt(variance)
    q = ((means - basis @ (basis.T @ means)) ** 2).sum()
    df = between.count - basis.shape[1]
    if df < 1 or special.chdtrc(df, q) > _LEVEL:
        return 0.0
    return float((q - df) / ((1 - (basis**2).sum(axis=1)) / variance).sum())


def check_market_tastes(evidence: Evidence) -> Finding | None:
    """Add to the slope's error what the `taste_variance` would."""
    if evidence.between.free < 2 or not evidence.variance > 0:
        return None
    # With prices taken as exact, their errors pass for tastes. That needs no pass over the sales,
    # and often shows that both together are no more than the fit's error allows for.
    at_most = _beyond(evidence, evidence.by_market(evidence.mean_taste, first_stage=False).both)
    if not at_most:
        return None
    exposure = (evidence.per_market_taste(evidence.slope) ** 2).sum()
    among_buyers = evidence.errors.with_prices_exact().covariance([evidence.slope]).item()
    rough = among_buyers + at_most * exposure
    if not rough > FACTOR_THAT_MATTERS**2 * evidence.variance:
        return None
    factor = np.sqrt(1 + taste_variance(evidence) * exposure / evidence.variance)
    if not factor > FACTOR_THAT_MATTERS:
        return None
    return MarketsDiffer(
        error_factor=float(factor), markets=evidence.between.count, remedy=own_intercepts(evidence)
    )


def own_intercepts(evidence: Evidence) -> str:
    """What to add to give each market one."""
    columns = "^".join(map(quote, evidence.problem.prices.market_columns))
    return f"'| {columns or 'market'}' to the formula"
