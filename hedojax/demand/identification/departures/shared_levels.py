"""Is the amenity measured by area, so that rows which share a level are not independent?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hedojax.data.formula.parse import quote
from hedojax.demand.identification.departures.evidence import FACTOR_THAT_MATTERS, Evidence
from hedojax.demand.identification.departures.finding import Finding
from hedojax.demand.problem import Problem
from hedojax.errors import ClusteringWarning, argument
from hedojax.inference.dependence import Vcov
from hedojax.inference.levels import are_rounded, are_shared
from hedojax.prices.influence import TwoStageErrors

_LEVEL = 0.01  # of the test


@dataclass(frozen=True, kw_only=True)
class SharedLevels(Finding):
    """The slope's error needs these ``clusters``, of which the amenity is the last.

    Attributes:
        rounded: whether its levels lie evenly, so that only prices are evidence.
    """

    category = ClusteringWarning
    clusters: tuple[str, ...]
    rounded: bool

    @property
    def message(self) -> str:
        name = self.clusters[-1]
        cause = f"Rows with the same {name} are not independent, as when it is measured by tract."
        if self.rounded:
            cause = (
                f"Sales with the same {name} share errors in their prices: either it is measured "
                "by tract, or the price formula misses some of its shape, which a spline would "
                "mend."
            )
        return (
            f"{cause} Dependence does not bias the slope, but its error is too small: clustering "
            f"on {' and '.join(self.clusters)} makes it {self.error_factor:.1f} times as large. "
            f"Cluster both stages on the area, as in {argument('cluster', 'tract')}, or else use "
            f"{argument('cluster', '^'.join(map(quote, self.clusters)))}."
        )


def clustered_by_level(problem: Problem, errors: TwoStageErrors) -> TwoStageErrors:
    """The errors, clustered on market × level of the amenity."""
    vcov = Vcov("cluster", ((*problem.prices.market_columns, problem.amenities[0]),))
    return replace(errors, dependence=replace(errors.dependence, vcov=vcov))


def check_shared_levels(evidence: Evidence) -> Finding | None:
    """Compare the slope's error with one that is `clustered_by_level`."""
    problem, errors = evidence.problem, evidence.errors
    if not are_shared(problem.trimmed(problem.buyers.z)) or not evidence.variance > 0:
        return None
    clustered = clustered_by_level(problem, errors)
    buyers = errors.of_buyers([evidence.slope])
    sales = clustered.of_sales([evidence.slope])
    own = errors.meat(buyers, sales).item()
    rounded = are_rounded(problem.trimmed(problem.buyers.z), problem.markets.codes)
    if not rounded:
        wider = clustered.meat(buyers, sales).item()
    elif clustered.priced_markets:
        # The amenity is the second stage's outcome, so buyers who round to one level have like
        # scores however independent they are. Only their prices are evidence.
        wider = own + clustered.dependence.meat_of_sales(sales).item()
        wider -= errors.dependence.meat_of_sales(sales).item()
    else:
        return None

    (cells,) = clustered.dependence.among_buyers.clusters
    by_cell = np.bincount(cells.codes, buyers.common[:, 0] ** 2)
    df = by_cell.sum() ** 2 / (by_cell**2).sum()  # Satterthwaite's
    if not wider > own * max(FACTOR_THAT_MATTERS**2, special.chdtri(df, _LEVEL) / df):
        return None
    (way,) = clustered.dependence.vcov.ways
    factor = float(np.sqrt(wider / own))
    return SharedLevels(error_factor=factor, clusters=way, rounded=bool(rounded))
