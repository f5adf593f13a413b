"""The table's rows, from the weakest assumptions to the strongest."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hedojax.analysis.settlement import grouping_error
from hedojax.analysis.signs import caution_of_signs
from hedojax.analysis.welfare import Welfare
from hedojax.demand.corrections import Corrections
from hedojax.demand.estimators.assumed import why_no_elasticity
from hedojax.demand.estimators.between import Between
from hedojax.demand.estimators.methods import Method, kind_of, name_of, resolved
from hedojax.demand.estimators.options import Options
from hedojax.demand.fit import fit_problem
from hedojax.demand.identification.interval import has_profile
from hedojax.demand.identification.strength import Margins
from hedojax.demand.result import FORM_OF_PRICES, MWTPFit
from hedojax.errors import (
    HedojaxError,
    MarketTastesWarning,
    NotIdentifiedError,
    OptionError,
    held_warnings,
)
from hedojax.prices.interface import FirstStage
from hedojax.report.tables import critical_value
from hedojax.workflows.appraisal.assumed import Line
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.scenario import ALPHA, MeanValue, Scenario
from hedojax.workflows.appraisal.state import AppraisalState, Request

MARGINAL = "marginal"
PRICE_CHANGE = "price change"
BOUNDS = "bounds"
CHOSEN = "likelihood, house chosen"
CORRECTED = "likelihood, corrected"
PAPERS = "likelihood, as published"
GMM_CHOSEN = "GMM, house chosen"
GMM = "GMM"

_LIKELIHOOD = (
    "Bishop and Timmins' model: MWTP is as the formula says, and the tastes that it leaves "
    "unexplained are normal."
)
_CORRECTED = (
    " It allows for noise in the gradients and, with enough markets, for their differing tastes."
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
    CORRECTED: _LIKELIHOOD,
    PAPERS: f"{_LIKELIHOOD} They are alike in all markets, and unrelated to the size of the house.",
    GMM_CHOSEN: f"{_MOMENTS} Tastes may go with the size of the house.",
    GMM: f"{_MOMENTS} Tastes are unrelated to the size of the house.",
}
_NOBODY_MOVES = "Each buyer's MWTP stays at her price gradient, and in this row nobody moves."
_BOUNDS = (
    "MWTP is {} that slopes down, and markets' tastes are unrelated to each other and to what "
    "shifts supply."
)
_ELASTICITY = (
    "MWTP is a line with this elasticity of demand at the means, whatever the data say. At 0.5, "
    "buyers take 5% less where the amenity is 10% dearer."
)
_SHARES = (
    "The number of households who want it rises along a line as its premium falls, with this "
    "elasticity."
)
_NO_SLOPE = "MWTP slopes down, and stops at zero."
_DISCRETE = "What the price function counts as a gain is not a loss to her."
_DESPITE_MARKETS = (
    "The likelihood has no finite maximum, though the markets do bound the slope. So its shape of "
    "MWTP, or of tastes, does not fit the differences within markets."
)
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
        flag: the chief of its notes in a few words.
    """

    name: str
    assumption: str
    value: MeanValue | None = None
    notes: list[str] = field(default_factory=list)
    slope: float = np.nan
    fit: MWTPFit | None = None
    flag: str = ""


def all_rows(state: AppraisalState) -> Iterator[Row]:
    """Every row but those of a second stage is quick."""
    findings = state.findings
    scenario = findings.scenario
    no_slope = [
        f"{name} takes only a few values, so it has no slope." for name in scenario.discrete
    ]
    slope = np.nan if no_slope else 0.0
    assumption = _NOBODY_MOVES if scenario.moving else _ASSUMPTIONS[MARGINAL]
    yield Row(MARGINAL, assumption, findings.marginal, no_slope, slope)
    yield Row(PRICE_CHANGE, _ASSUMPTIONS[PRICE_CHANGE], scenario.price_change, _of_prices(scenario))
    yield _bounds(findings)
    for stage in _second_stages(scenario.prices, state.request):
        if no_slope:
            yield Row(stage.name, stage.assumption, notes=no_slope)
        else:
            yield _fitted(stage, state)
    why_not = no_slope or list(map(why_no_elasticity, scenario.sample.centred))
    if scenario.moving and findings.has_elasticity:
        why_not = []
    for elasticity in state.request.elasticities:
        yield _assumed(elasticity, findings, why_not)


def _of_prices(scenario: Scenario) -> list[str]:
    """Why there is no price change, or how it was reached."""
    count = f"{scenario.unpriced.sum():,} of {np.count_nonzero(scenario.share):,} houses"
    if scenario.mostly_unpriced:
        return [f"The first stage has no price at the new level for {count}."]
    if scenario.price_change is None:
        return ["Only the gradients are known. Give known_prices the price function=."]
    if scenario.unpriced.any():
        return [f"For {count} the new level has no price, so they follow the tangent."]
    return []


def _bounds(findings: Findings) -> Row:
    bounds = findings.bounds
    why_not = findings.bounded.note
    if bounds is None:
        notes = [why_not] if why_not else []
        return Row(BOUNDS, _DISCRETE if findings.scenario.discrete else _NO_SLOPE, notes=notes)
    if (bounds.lower, bounds.upper) == (-np.inf, 0):
        return Row(BOUNDS, _NO_SLOPE)
    shape = "a line, or a curve of constant elasticity," if findings.spans_both else "a line"
    assumption = _BOUNDS.format(shape)
    if np.isfinite(bounds.lower) and np.isinf(findings.slopes[0]):
        note = "The markets differ too little to trust these ends. Quote the interval."
        return Row(BOUNDS, assumption, notes=[note, *bounds.cautions], flag="quote the interval")
    return Row(BOUNDS, assumption, notes=list(bounds.cautions))


class _SecondStage(NamedTuple):
    name: str
    assumption: str
    method: Method
    corrections: Corrections = Corrections()


def _second_stages(prices: FirstStage, request: Request) -> list[_SecondStage]:
    """The likelihood, or GMM where P″ is too noisy for it; and then any that were asked for."""
    default = "gmm" if prices.network else "ml"
    first, second = (GMM_CHOSEN, GMM) if prices.network else (CHOSEN, PAPERS)
    corrections = Corrections.read(default, request.published, "chosen")
    stages = [_SecondStage(second, _ASSUMPTIONS[second], default, Corrections(published=True))]
    if prices.log_price or corrections.noise:
        first = first if prices.log_price else CORRECTED
        assumption = _ASSUMPTIONS[first] + _CORRECTED * corrections.noise
        stages.insert(0, _SecondStage(first, assumption, default, corrections))
    for method in request.methods:
        if isinstance(method, str) and method == default:
            continue
        name = name_of(method)
        if name in [stage.name for stage in stages]:
            name += f" ({len(stages) + 1})"
        title = kind_of(method).title if isinstance(resolved(method), str) else name_of(method)
        title = "differences between markets" if title == "between" else title
        stages.append(_SecondStage(name, f"MWTP is as estimated by {title}.", method))
    return stages


def _fitted(stage: _SecondStage, state: AppraisalState) -> Row:
    name, assumption, method, corrections = stage
    # A flexible form's P″ is mostly noise, which only the markets' means are spared.
    findings = state.findings if isinstance(resolved(method), Between) else state.findings.written
    if findings is not state.findings:
        assumption += " It takes the price formula as written."
    scenario = findings.scenario
    problem = scenario.problem
    try:
        with held_warnings() as held:
            fit = fit_problem(
                method,
                problem,
                scenario.sample.errors,
                Options(),
                corrections,
                allow=state.request.allow,
            )
        with held_warnings():  # about the change and the gradients, which every row shares
            welfare = _welfare(fit, scenario, state.request)
    except NotIdentifiedError as error:
        short = _NO_ESTIMATE if kind_of(method).likelihood else {}
        note = short.get(str(error.reason), error.note)
        if short and error.reason == "no finite maximum" and np.isfinite(state.findings.slopes[0]):
            note = _DESPITE_MARKETS
        return Row(name, assumption, notes=[note], flag="not identified")
    except HedojaxError as error:
        if isinstance(error, OptionError) and not isinstance(method, str):
            raise  # a fault in the user's own code is no finding about the data
        return Row(name, assumption, notes=[error.note])

    each = np.nan_to_num(
        state.findings.scenario.households.by_buyer(welfare.by_household.to_numpy())
    )
    value, own = _with_interval(fit, MeanValue(each, welfare.mean, *welfare.confint()), findings)
    if any(finding.too_steep for finding in fit.findings):
        own["too steep"] = ""
    if value.high < state.findings.range.low or value.low > state.findings.range.high:
        own["outside the bounds"] = "It lies outside the bounds, so some assumption fails."
    shared = [FORM_OF_PRICES, *caution_of_signs(scenario.sample.curves(), problem.amenities)]
    notes = [*(one.args[0] for one in held), *(note for note in fit.notes() if note not in shared)]
    notes = list(dict.fromkeys(filter(None, [*notes, *own.values()])))
    slope = fit.state.slope if len(problem.slope_names) == 1 else np.nan
    flag = next(reversed(own), "see the notes" if notes and not fit.state.ratio else "")
    return Row(name, assumption, value, notes, slope, fit, flag)


def _welfare(fit: MWTPFit, scenario: Scenario, request: Request) -> Welfare:
    policy = request.policy
    households = scenario.households
    given = households.is_population
    return fit.welfare(
        policy.change,
        scale=policy.scale,
        to=policy.to,
        population=households.sample.frame if given else None,
        households=households.counts if given else None,
        moving=scenario.moving,
        allow=request.allow,
    )


def _with_interval(
    fit: MWTPFit, value: MeanValue, findings: Findings
) -> tuple[MeanValue, dict[str, str]]:
    """With an interval that allows for what the checks found; and notes on that, by flag."""
    state = fit.state
    slopes: list[float] = []
    notes = {}
    if not state.slope_interval and has_profile(state.estimator) and Margins.of(state).lopsided:
        slopes += fit.profile_interval()
        notes["weakly identified"] = (
            "The interval here already follows the slope's profile likelihood."
        )
    factor = np.nanmax([1, *(finding.error_factor for finding in fit.findings)])
    if factor > 1:
        notes["interval widened"] = "The interval here already has that larger error."
        margin = factor * _critical_value(fit) * fit.se().iloc[0]
        slopes += [state.slope - margin, min(state.slope + margin, 0.0)]
    for finding in fit.findings:
        if finding.category is MarketTastesWarning and np.isfinite(finding.bias):
            notes["interval widened"] = "The interval here already allows for that bias."
            margin = findings.scenario.margin(fit.se().iloc[0])
            ends = state.slope - np.array([0, finding.bias])
            slopes += [ends.min() - factor * margin, min(ends.max() + factor * margin, 0.0)]
    if state.slope_interval and np.isinf(state.slope_interval.interval()[0]):
        notes["unbounded"] = ""
    if not slopes:
        return value, notes
    if len(state.problem.slope_names) > 1:
        margin = factor * (value.high - value.mean)
        return value._replace(low=value.mean - margin, high=value.mean + margin), notes
    low = findings.lower_limit(Line(min(slopes)))
    high = findings.scenario.value(Line(max(slopes))).high
    return value._replace(low=min(low, value.mean), high=max(high, value.mean)), notes


def _critical_value(fit: MWTPFit) -> float:
    """If markets differ in taste, they are the sample."""
    markets = len(fit.state.problem.markets.levels)
    differ = any(finding.category is MarketTastesWarning for finding in fit.findings)
    return float(critical_value(ALPHA, max(markets - 2, 1) if differ else fit.state.errors_are.df))


def _assumed(elasticity: float, findings: Findings, why_not: list[str]) -> Row:
    name = f"elasticity {elasticity:g}"
    if why_not:
        return Row(name, _ELASTICITY, notes=why_not)
    scenario = findings.scenario
    line = Line(elasticity=elasticity)
    value = scenario.value(line)
    if scenario.discrete:
        return Row(name, _SHARES, value)
    low, high = grouping_error(scenario.settlement, scenario.curves(line), True)
    value = value._replace(low=value.low + low, high=value.high + high)
    slopes = scenario.slopes(line)
    slope = slopes.item() if slopes.size == 1 else np.nan
    outside = findings.bounds and not findings.slopes[0] <= slope <= findings.slopes[1]
    notes = ["The bounds rule this out."] if outside else []
    if findings.is_refuted(line):
        notes.append("It exceeds the price change, which rules it out.")
    return Row(name, _ELASTICITY, value, notes, slope, flag="ruled out" if notes else "")
