"""How buyers depend on each other, unless the user says."""

import numpy as np

from hedojax.demand.problem import Problem
from hedojax.inference.dependence import ClusterOption, Vcov, VcovOption
from hedojax.inference.levels import FEWEST_LEVELS, are_rounded, are_shared


def clusters_of_sales(problem: Problem) -> Vcov | None:
    """Return the sales' clusters or window, if those bear on buyers who have the columns."""
    sales = problem.prices.sales
    if not (sales and sales.clustered_by_choice):
        return None
    vcov = sales.dependence.vcov
    return vcov if all(name in problem.sample for name in vcov.columns) else None


def buyers_vcov(problem: Problem, vcov: VcovOption | None, cluster: ClusterOption) -> Vcov:
    """Return what the user gave; or those; or clusters of buyers who share an area's level."""
    if vcov is not None or cluster is not None:
        return Vcov.parse(vcov, cluster, problem.sample)
    if of_sales := clusters_of_sales(problem):
        return of_sales
    for amenity, z in zip(problem.amenities, problem.implicit.z[problem.rows].T, strict=True):
        if are_shared(z) and not are_rounded(z, problem.markets.codes):
            levels = z[~_are_copies(problem)]
            if are_shared(levels) and len(np.unique(levels)) >= FEWEST_LEVELS:
                return Vcov("cluster", ((amenity,),))
    return Vcov("hetero")


def _are_copies(problem: Problem) -> np.ndarray:
    """Return a mask of the buyers who repeat another, as they would under frequency weights."""
    numbers = problem.sample.frame.select_dtypes("number")
    return numbers.iloc[problem.rows].duplicated().to_numpy()
