"""`benefit_cost`: from appraisals to a decision."""

import itertools
from collections.abc import Mapping

import numpy as np

from hedojax.analysis.welfare import Welfare
from hedojax.arguments import explains_calls
from hedojax.data.locations import CoordinatesOption
from hedojax.errors import DataError, OptionError, argument, routine
from hedojax.refusals import Allow, overrulable
from hedojax.report.calls import written_call
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress
from hedojax.workflows.appraisal.findings import MIN_ELASTICITY, Findings
from hedojax.workflows.appraisal.result import Appraisal
from hedojax.workflows.benefits.appraised import AppraisedTotal
from hedojax.workflows.benefits.realised import RealisedTotal
from hedojax.workflows.benefits.result import BenefitCost
from hedojax.workflows.benefits.terms import Cost, Terms, read_costs
from hedojax.workflows.benefits.totals import Total
from hedojax.workflows.ex_post.result import ExPost


@explains_calls
@overrulable
@float64
@shows_progress("Adding up")
def benefit_cost(
    scenarios: Mapping[str, Appraisal | Welfare],
    *,
    years: float,
    discount: float,
    cost: Cost = None,
    min_elasticity: float = MIN_ELASTICITY,
    currency: str | None = None,
    title: str | None = None,
    income: str | None = None,
    aversion: float = 1.0,
    rents: bool = False,
    coordinates: CoordinatesOption | None = None,
    unit: str | None = None,
    allow: Allow = (),
) -> BenefitCost:
    """Add up each policy's value over households and years, and set it beside its cost.

    Args:
        scenarios: by name: appraisals, all from one fit and for the same homes, or results of
            `ex_post`.
        years: how long the benefits last; ``float("inf")`` is for ever. A year's value arrives at
            its end.
        discount: the yearly rate, such as 0.03 for 3%.
        cost: a present value, or a dict of them by name.
        min_elasticity: the range assumes that demand's elasticity is above this, unless the markets
            show more. 0 assumes nothing.
        currency: such as ``"$"`` or ``"PLN"``, for the text.
        title: the policy's name, for the summary and the page.
        income: a column of the homes. Each household's value is then multiplied by (its income over
            the median) to the power of −``aversion``.
        aversion: to inequality, for those weights.
        rents: the first stage's prices are yearly rents, so that ``annualize=1`` is right.
        coordinates, unit: of the homes, as in `prepare.distance`, for a map on the page. For a
            GeoDataFrame, give ``"geometry"``.
        allow: the kinds of refusal to overrule, as their messages name them.

    Raises:
        DataError, OptionError: with the cause and the fix.
    """
    named = _read_scenarios(scenarios)
    heading = next(iter(named)) if len(named) == 1 else "Benefits and costs"
    terms = Terms(years, discount, min_elasticity, income, aversion, currency, title or heading)
    terms.check()
    costs = read_costs(cost, list(named))
    if aversion != 1 and income is None:
        raise OptionError(
            f"{argument('aversion')} sets the weights by income. Give {argument('income')} too."
        )
    if unit is not None and coordinates is None:
        raise OptionError(
            f"{argument('unit')} is that of the coordinates. Give {argument('coordinates')} too."
        )
    if any(one.prices.annualize == 1 for one in named.values()) and rents is not True:
        raise OptionError(
            "The prices are not annualised, so each value is already a single sum and would count "
            f"again every year. Fit the first stage with {argument('annualize', 0.05)}, or if its "
            f"prices are yearly rents, pass {argument('rents', True)}."
        )
    found = {name: one.state.findings for name, one in named.items() if isinstance(one, Appraisal)}
    for first, second in itertools.pairwise(found):
        _require_alike(found[first], found[second], f"{first!r} and {second!r}")

    totals = [_total(name, one, terms, costs[name]) for name, one in named.items()]
    options = {
        **terms._asdict(),
        "title": title,
        "cost": cost,
        "rents": rents,
        "coordinates": coordinates,
        "unit": unit,
    }
    call = written_call(benefit_cost, ["scenarios"], options)
    return BenefitCost(totals, call, coordinates, unit)


def _total(name: str, scenario: Appraisal | ExPost, terms: Terms, cost: float) -> Total:
    if isinstance(scenario, Appraisal):
        return AppraisedTotal(name, scenario.state, terms, cost)
    return RealisedTotal(name, scenario.state, terms, cost)


def _read_scenarios(scenarios: object) -> dict[str, Appraisal | ExPost]:
    example = "such as {'new park': hedojax.appraise(...)}"
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise OptionError(f"scenarios must be a dict of one or more appraisals, {example}.")
    for name, one in scenarios.items():
        if not isinstance(one, Appraisal | ExPost):
            raise OptionError(
                f"Scenario {name!r} is a {type(one).__name__}, not an appraisal {example} or a "
                f"result of {routine('ex_post')}."
            )
    named = {str(name): one for name, one in scenarios.items()}
    if len(named) < len(scenarios):
        raise OptionError("Two scenarios' names are the same as text. Rename one.")
    return named


def _require_alike(first: Findings, second: Findings, both: str) -> None:
    """Differences take the two to share their estimates, their errors and their homes."""
    one, other = first.scenario, second.scenario
    samples = (one.sample.curves(), other.sample.curves())
    same_fit = (
        one.prices.call == other.prices.call
        and one.problem.formula == other.problem.formula
        and one.sample.errors.describe() == other.sample.errors.describe()
        and _equal(*(curves.gradients for curves in samples))
        and _equal(*(curves.weights for curves in samples))
    )
    if not same_fit:
        raise OptionError(
            f"Scenarios {both} come from different fits. Appraise each with the same prices, "
            "buyers, formula, weights and errors."
        )
    same_homes = (
        one.households.is_population == other.households.is_population
        and _equal(one.old, other.old)
        and _equal(one.gradient, other.gradient)
        and _equal(one.weights, other.weights)
    )
    if not same_homes:
        raise DataError(
            f"Scenarios {both} value different populations ({one.count:,.0f} and "
            f"{other.count:,.0f} households). Give each the same {argument('population')} and "
            f"{argument('households')}, and a value for every home, even those that it leaves "
            "alone."
        )


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)
