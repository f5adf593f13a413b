"""Were the buyers picked by their level of the amenity, which the second stage explains?"""

import numpy as np

from hedojax.demand.problem import Problem
from hedojax.errors import Caution, IdentificationWarning, argument, warn_and_note
from hedojax.inference.joint import SalesTable
from hedojax.refusals import refuse

_MATTERS = 0.1  # standard deviations of the amenity


def check_selection(problem: Problem, refusing: bool = True) -> list[str]:
    """Compare the buyers with the sales of their markets. Returns notes for a summary."""
    prices = problem.prices
    weights = problem.trimmed(problem.weights)
    if prices.sales is None or _are_all_the_sales(prices.sales, weights):
        return []
    for amenity, levels in zip(problem.amenities, problem.implicit.z[problem.rows].T, strict=True):
        if amenity in prices.discrete or amenity not in prices.levels_sold:
            continue
        found = prices.levels_sold[amenity].likeness(levels, problem.markets, weights)
        if found and found.differs(_MATTERS):
            cause = (
                f"The buyers seem picked or weighted by {amenity}, which biases the slope and any "
                f"range: {found.describe(amenity)}."
            )
            remedy = (
                "Estimate on all the buyers, and pass the homes to value as "
                f"{argument('population')}."
            )
            if refusing:
                return refuse(Caution(cause, remedy, "picked_buyers"), IdentificationWarning)
            return warn_and_note(Caution(cause, remedy), IdentificationWarning)
    return []


def _are_all_the_sales(sales: SalesTable, weights: np.ndarray) -> bool:
    """Judge by the buyers' number and ``weights``, to spare the usual case a pass over sales."""
    unweighted = sales.weights is None and weights.min() == weights.max()
    return unweighted and len(weights) == sales.sample.keep.sum()
