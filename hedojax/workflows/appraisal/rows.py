"""The table's rows, from the weakest assumptions to the strongest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hedojax.analysis.change import Policy
from hedojax.analysis.signs import caution_of_signs
from hedojax.demand.estimators.assumed import centred_amenities, why_no_elasticity
from hedojax.demand.estimators.methods import Method, kind_of, name_of
from hedojax.demand.estimators.options import Options
from hedojax.demand.fit import fit_problem
from hedojax.demand.identification.interval import has_profile
from hedojax.demand.identification.strength import Margins
from hedojax.demand.result import FORM_OF_PRICES, MWTPFit
from hedojax.errors import HedojaxError, NotIdentifiedError, OptionError, held_warnings
from hedojax.prices.interface import FirstStage
from hedojax.workflows.appraisal.assumed import slopes_at
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.scenario import MeanValue

MARGINAL = "marginal"
PRICE_CHANGE = "price change"
BOUNDS = "bounds"
CHOSEN = "likelihood, house chosen"
PAPERS = "likelihood, as published"
GMM_CHOSEN = "GMM, house chosen"
GMM = "GMM"

_LIKELIHOOD = (
    "Bishop and Timmins' model: MWTP is as the formula says, and the tastes that it leaves "
    "unexplained are normal and alike in all markets."
)
_MOMENTS = (
    "MWTP is as the formula says, and the tastes that it leaves unexplained have the same mean and "
    "variance in all markets. The likelihood is left out, as a network's P'' is too noisy for it."
)
_ASSUMPTIONS = {
    MARGINAL: (
        "Each buyer's MWTP stays at her price gradient. If MWTP slopes down, this overstates a "
        "gain and understates a loss."
    ),
    PRICE_CHANGE: (
        "She could have bought the new level and did not, so its value to her is at most the "
        "change in her house's price."
    ),
    CHOSEN: f"{_LIKELIHOOD} They may go with the size of the house.",
    PAPERS: f"{_LIKELIHOOD} They are unrelated to the size of the house.",
    GMM_CHOSEN: f"{_MOMENTS} Tastes may go with the size of the house.",
    GMM: f"{_MOMENTS} Tastes are unrelated to the size of the house.",
}
_BOUNDS = (
    "MWTP is a line that slopes down, and markets' tastes are unrelated to each other and to what "
    "shifts supply."
)
_ELASTICITY = (
    "MWTP is a line with this elasticity of demand at the means, whatever the data say. At 0.5, "
    "buyers take 5% less where the amenity is 10% dearer."
)
_NO_SLOPE = "MWTP slopes down, and stops at zero."
_DISCRETE = "What the price function counts as a gain is not a loss to her."
_NO_ESTIMATE = {
    "no finite maximum": (
        "The likelihood has no finite maximum: buyers' choices do not respond to the differences "
        "in price that they face."
    ),
    "flat likelihood": "The likelihood is flat: these gradients fit every slope equally well.",
}


@dataclass(frozen=True)
class Row:
    """One way of valuing the change.

    Attributes:
        value: None for a range, or if there is none.
        notes: why there is none, or what to beware of.
        slope: of MWTP, if there is one for everybody.
        fit: the second stage behind it, if there is one.
    """

    name: str
    assumption: str
    value: MeanValue | None = None
    notes: list[str] = field(default_factory=list)
    slope: float = np.nan
    fit: MWTPFit | None = None


def all_rows(
    findings: Findings, policy: Policy, elasticities: Sequence[float], methods: Sequence[Method]
) -> Iterator[Row]:
    """Every row but those of a second stage is quick."""
    no_slope = [
        f"{name} takes only a few values, so it has no slope." for name in findings.discrete
    ]
    slope = np.nan if no_slope else 0.0
    yield Row(MARGINAL, _ASSUMPTIONS[MARGINAL], findings.marginal, no_slope, slope)
    notes = [findings.price_note] if findings.price_note else []
    yield Row(PRICE_CHANGE, _ASSUMPTIONS[PRICE_CHANGE], findings.price_change, notes)
    yield _bounds(findings)
    for stage in _second_stages(findings.scenario.problem.prices, methods):
        yield (
            Row(stage.name, stage.assumption, notes=no_slope)
            if no_slope
            else _fitted(stage, findings, policy)
        )
    no_slope = no_slope or list(
        map(why_no_elasticity, centred_amenities(findings.scenario.problem))
    )
    for elasticity in elasticities:
        yield _assumed(elasticity, findings, no_slope)


def _bounds(findings: Findings) -> Row:
    bounds = findings.bounds
    if bounds is None:
        notes = [findings.bounds_note] if findings.bounds_note else []
        return Row(BOUNDS, _DISCRETE if findings.discrete else _NO_SLOPE, notes=notes)
    if (bounds.lower, bounds.upper) == (-np.inf, 0):
        return Row(BOUNDS, _NO_SLOPE)
    notes = list(bounds.cautions)
    if np.isfinite(bounds.lower) and np.isinf(findings.slopes[0]):
        notes.insert(0, "The markets differ too little to trust these ends. Quote the interval.")
    return Row(BOUNDS, _BOUNDS, notes=notes)


class _SecondStage(NamedTuple):
    name: str
    assumption: str
    method: Method
    rest_of_house: str = "independent"


def _second_stages(prices: FirstStage, methods: Sequence[Method]) -> list[_SecondStage]:
    """The likelihood, or GMM where P″ is too noisy for it; and then any that were asked for."""
    names = (GMM_CHOSEN, GMM) if prices.network else (CHOSEN, PAPERS)
    default = "gmm" if prices.network else "ml"
    stages = [_SecondStage(names[1], _ASSUMPTIONS[names[1]], default)]
    if prices.log_price:
        stages.insert(0, _SecondStage(names[0], _ASSUMPTIONS[names[0]], default, "chosen"))
    for method in methods:
        if isinstance(method, str) and method == default:
            continue
        name = name_of(method)
        if name in [stage.name for stage in stages]:
            name += f" ({len(stages) + 1})"
        title = kind_of(method).title if isinstance(method, str) else name_of(method)
        stages.append(_SecondStage(name, f"MWTP is as estimated by {title}.", method))
    return stages


def _fitted(stage: _SecondStage, findings: Findings, policy: Policy) -> Row:
    scenario = findings.scenario
    problem = scenario.problem
    name, assumption, method, rest_of_house = stage
    options = Options(rest_of_house=rest_of_house)
    try:
        with held_warnings() as held:
            fit = fit_problem(method, problem, scenario.errors, options)
        with held_warnings():  # about the change and the gradients, which every row shares
            welfare = fit.welfare(policy.change, scale=policy.scale, to=policy.to)
    except NotIdentifiedError as error:
        short = _NO_ESTIMATE if kind_of(method).likelihood else {}
        return Row(name, assumption, notes=[short.get(str(error.reason), str(error))])
    except HedojaxError as error:
        if isinstance(error, OptionError) and not isinstance(method, str):
            raise  # a fault in the user's own code is no finding about the data
        return Row(name, assumption, notes=[str(error)])

    each = np.nan_to_num(welfare.by_household.to_numpy()[problem.rows])
    low, high = welfare.confint()
    own = []
    if has_profile(fit.state.estimator) and Margins.of(fit.state).lopsided:
        steepest, flattest = fit.profile_interval()
        low = findings.lower_limit(steepest)
        high = scenario.at_slope(flattest).high
        own.append("The interval here already follows the slope's profile likelihood.")
    if high < findings.range.low or low > findings.range.high:
        own.append("It lies outside the bounds, so some assumption fails.")
    value = MeanValue(each, welfare.mean, low, high)
    shared = [FORM_OF_PRICES, *caution_of_signs(scenario.given().curves(), problem.amenities)]
    notes = [*map(str, held), *(note for note in fit.notes() if note not in shared), *own]
    slope = fit.state.slope if len(problem.slope_names) == 1 else np.nan
    return Row(name, assumption, value, list(dict.fromkeys(notes)), slope, fit)


def _assumed(elasticity: float, findings: Findings, why_not: list[str]) -> Row:
    name = f"elasticity {elasticity:g}"
    if why_not:
        return Row(name, _ELASTICITY, notes=why_not)
    slopes = slopes_at(findings.scenario.problem, elasticity)
    slope = slopes.item() if slopes.size == 1 else np.nan
    steepest, flattest = findings.slopes
    notes = ["The bounds rule this out."] if slope < steepest or slope > flattest else []
    return Row(name, _ELASTICITY, findings.scenario.at_elasticity(elasticity), notes, slope)
