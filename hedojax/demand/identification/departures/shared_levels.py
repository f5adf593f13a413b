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
from hedojax.prices.influence import Influence, TwoStageErrors

_LEVEL = 0.01  # of the test


@dataclass(frozen=True, kw_only=True)
class SharedLevels(Finding):
    """The error ``of`` a statistic needs these ``clusters``, of which the amenity is the last.

    Attributes:
        rounded: whether its levels lie evenly, so that only prices are evidence.
    """

    category = ClusteringWarning
    of: str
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
            f"{cause} Dependence does not bias {self.of}, but its error is too small: clustering "
            f"on {' and '.join(self.clusters)} makes it {self.error_factor:.1f} times as large. "
            f"Cluster both stages on the area, as in {argument('cluster', 'tract')}, or else use "
            f"{argument('cluster', '^'.join(map(quote, self.clusters)))}."
        )

    def allowed_for(self, errors: TwoStageErrors) -> TwoStageErrors | None:
        """With these clusters besides any others; None if no kind of errors can have both."""
        dependence = errors.dependence
        sales = dependence.sales

        def with_levels(vcov: Vcov) -> Vcov:
            return Vcov("cluster", (*vcov.ways, self.clusters))

        current = [dependence.vcov, dependence.among_sales.vcov]
        if any(vcov.window or len(vcov.ways) > 1 for vcov in current):
            return None
        if sales and all(name in sales.sample for name in self.clusters):
            among_sales = with_levels(sales.dependence.vcov).read(
                sales.sample, sales.dependence.counts
            )
            dependence = replace(dependence, sales=replace(sales, dependence=among_sales))
        if not (self.rounded and dependence.among_buyers.independent):
            dependence = replace(dependence, vcov=with_levels(dependence.vcov))
        return replace(errors, dependence=dependence)


def clustered_by_level(problem: Problem, errors: TwoStageErrors) -> TwoStageErrors:
    """The errors, clustered on market × level of the amenity."""
    vcov = Vcov("cluster", ((*problem.prices.market_columns, problem.amenities[0]),))
    return replace(errors, dependence=replace(errors.dependence, vcov=vcov))


def check_shared_levels(evidence: Evidence) -> Finding | None:
    """Compare the slope's error with one that is `clustered_by_level`."""
    if not has_shared_levels(evidence.problem) or not evidence.variance > 0:
        return None
    return compare_with_levels(evidence.problem, evidence.errors, evidence.slope, "the slope")


def has_shared_levels(problem: Problem) -> bool:
    """Whether enough buyers of one amenity share a level for clusters to matter."""
    return are_shared(problem.trimmed(problem.buyers.z))


def compare_with_levels(
    problem: Problem, errors: TwoStageErrors, influence: Influence, statistic: str
) -> SharedLevels | None:
    """The check, for any ``statistic`` on which the data have this ``influence``."""
    clustered = clustered_by_level(problem, errors)
    buyers = errors.of_buyers([influence])
    sales = clustered.of_sales([influence])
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
    return SharedLevels(error_factor=factor, of=statistic, clusters=way, rounded=bool(rounded))
