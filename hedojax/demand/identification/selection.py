"""Were the buyers picked by their level of the amenity, which the second stage explains?"""

from hedojax.demand.problem import Problem
from hedojax.errors import IdentificationWarning, warn

_MATTERS = 0.1  # standard deviations of the amenity


def warn_if_selected(problem: Problem) -> list[str]:
    """Compare the buyers with the sales of their markets. Returns notes for a summary."""
    prices = problem.prices
    if prices.sales is None or _are_all_the_sales(problem):
        return []
    weights = problem.trimmed(problem.weights)
    for amenity, levels in zip(problem.amenities, problem.implicit.z[problem.rows].T, strict=True):
        if amenity in prices.discrete or amenity not in prices.levels_sold:
            continue
        found = prices.levels_sold[amenity].likeness(levels, problem.markets, weights)
        if found and found.differs(_MATTERS):
            note = (
                f"The buyers seem picked or weighted by {amenity}, which biases the slope and any "
                f"range: {found.describe(amenity)}. Estimate on all the buyers, and pass the homes "
                "to value as population=."
            )
            warn(note, IdentificationWarning)
            return [note]
    return []


def _are_all_the_sales(problem: Problem) -> bool:
    """As far as their number shows. It spares the usual case a pass over the sales."""
    sales = problem.prices.sales
    assert sales is not None
    weights = problem.trimmed(problem.weights)
    unweighted = sales.weights is None and weights.min() == weights.max()
    return unweighted and len(problem.rows) == sales.sample.keep.sum()
