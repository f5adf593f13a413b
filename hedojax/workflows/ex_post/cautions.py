"""Signs that two markets differ in more than the amenity's supply."""

import numpy as np

from hedojax.analysis.statistic import Statistic
from hedojax.errors import Caution, DataWarning, IdentificationWarning, warn, warn_and_note
from hedojax.report.tables import critical_value, number
from hedojax.workflows.appraisal.assumed import UnitElasticity
from hedojax.workflows.ex_post.matching import Matched

_LEVEL = 0.01  # of each test
_MATTERS = 0.1  # a relative change in the gradients, or in prices
_LIKELY_INFLATION = 1.5


def warn_if_tastes_moved(sample: UnitElasticity, matched: Matched) -> list[str]:
    """Along one falling curve, households who have more of the amenity pay less for it."""
    curves = sample.curves()
    z, gradient = curves.levels[:, 0], curves.gradients[:, 0]
    earlier, later, weight = matched.pairs
    sides = [np.bincount(rows, weight, len(z)) / weight.sum() for rows in (earlier, later)]
    contrast = sides[1] - sides[0]
    changes = np.array([contrast @ z, contrast @ gradient])
    if changes.prod() <= 0 or abs(changes[1]) < _MATTERS * abs(sides[0] @ gradient):
        return []

    def deviations(values: np.ndarray) -> np.ndarray:
        return sides[1] * (values - sides[1] @ values) - sides[0] * (values - sides[0] @ values)

    statistics = [
        Statistic(np.zeros(1), deviations(z)),
        Statistic(np.zeros(1), deviations(gradient), contrast),
    ]
    errors = np.array([sample.standard_error(one) for one in statistics])
    if not (np.abs(changes) > critical_value(_LEVEL, sample.errors_are.df) * errors).all():
        return []
    moves = weight * (z[later] - z[earlier]) / weight.sum()
    first, second = (number(float(moves @ gradient[rows])) for rows in (earlier, later))
    return warn_and_note(
        Caution(
            f"Mean {sample.amenities[0]} and its mean gradient both "
            f"{'rose' if changes[0] > 0 else 'fell'}, which a falling MWTP curve cannot give: "
            "tastes, incomes or the value of money changed too.",
            f"The mean value is {first} a year at the earlier gradients, and {second} at the "
            "later ones.",
        ),
        IdentificationWarning,
    )


def caution_of_price_levels(sample: UnitElasticity, matched: Matched) -> list[str]:
    """The sales cannot show whether they were deflated, only that it would matter."""
    problem = sample.problem
    sales = problem.prices.sales
    if sales is None or sales.columns.price not in problem.sample:
        return []
    paid = problem.sample.values(sales.columns.price)[problem.rows]
    sides = [paid[np.unique(rows)] for rows in (matched.pairs.earlier, matched.pairs.later)]
    if not all((side > 0).any() for side in sides):
        return []
    first, second = (np.median(side[side > 0]) for side in sides)
    if abs(second / first - 1) < _MATTERS:
        return []
    note = Caution(
        f"The median of {sales.columns.price} went from {number(first)} to {number(second)}.",
        "The value needs both markets in the same money, so deflate the prices if you have not.",
    )
    if max(second / first, first / second) > _LIKELY_INFLATION:
        warn(note, DataWarning)
    return [note]
