"""The range in a few sentences: what it is, what it rests on, and what would narrow it."""

from collections.abc import Callable

import numpy as np

from hedojax.report.rounding import rounded
from hedojax.report.tables import percent
from hedojax.workflows.appraisal.assumed import STEEPEST
from hedojax.workflows.appraisal.findings import MIN_ELASTICITY, Findings, Range
from hedojax.workflows.appraisal.forms import what_is_assumed
from hedojax.workflows.appraisal.state import AppraisalState


def verdict(state: AppraisalState, each_reached: Findings | None) -> str:
    """``each_reached`` is for the homes that change, if only some do."""
    findings = state.findings
    scenario = findings.scenario
    phrase = scenario.change.phrase
    subject = phrase[0].upper() + phrase[1:]
    if not scenario.reached.any():
        return f"{subject} leaves every household as it was. It is therefore worth nothing."
    lead = each_reached if each_reached and scenario.discrete else findings
    found = _determined(lead, subject, lead is each_reached)
    if scenario.prices.doubts:  # what would narrow such a range is beside the point
        return " ".join([found, *scenario.prices.doubts])
    sentences = [
        found,
        _reach(findings, each_reached, lead is each_reached),
        _undetermined(lead),
        _central(lead),
        _with_floor(lead),
        *rests_on(findings),
    ]
    return " ".join(filter(None, sentences))


def rests_on(findings: Findings) -> list[str]:
    """Return a sentence for each thing that the range takes for granted, or cannot settle."""
    scenario = findings.scenario
    sentences = what_is_assumed(scenario.prices)
    if scenario.why_nobody_moves:
        sentences.append(
            f"{scenario.why_nobody_moves}, so the range runs from the value if nobody moves up to "
            "the change in prices."
        )
    return sentences


def other_forms(state: AppraisalState, figure: Callable[[Findings], str]) -> dict[str, str]:
    """Return a sentence on each other form of the prices, by heading, with its central figure."""
    sentences = {}
    if state.unlocated:
        amenity = " and ".join(state.findings.scenario.homes.amenities)
        sentences["Location"] = (
            f"The sales can hardly tell {amenity} apart from location, which makes the range wide. "
            f"Crediting it with whatever goes with it gives {figure(state.unlocated)}."
        )
    if state.findings.written is not state.findings:
        sentences["As written"] = (
            f"The price formula as written gives {figure(state.findings.written)}."
        )
    return sentences


def would_help(findings: Findings) -> str:
    """What other data could show."""
    amenity = " and ".join(findings.scenario.homes.amenities)
    if not findings.sign_is_clear:
        return f"More sales, or similar houses that differ more in {amenity}, would help most."
    if findings.scenario.discrete:
        return "A model of discrete choice, with choices at other prices, could narrow the range."
    if findings.bounds is None:
        return (
            "With one amenity and one slope, markets whose gradients differ could narrow the range."
        )
    if np.isfinite(findings.slopes[0]):
        return (
            "The data do not show whether the slope is the same at every level and for "
            "everybody; households seen buying more than once would."
        )
    return (
        "Sales from more markets whose price gradients differ, such as other cities, or from "
        "households seen buying twice, would narrow the range."
    )


def _determined(findings: Findings, subject: str, for_each_reached: bool) -> str:
    scenario = findings.scenario
    source = "the price gradient alone implies"
    value = findings.marginal
    if scenario.discrete or findings.range.refuted or (scenario.moving and scenario.price_change):
        source = "the price change is"
        value = scenario.price_change
    if value is None:
        return f"{subject} goes beyond the levels that the sales price, and has no upper limit."
    yearly = scenario.prices.annualize != 1
    unit = "per household and year" if yearly else "per household"
    if for_each_reached:
        unit = f"{'a year ' * yearly}for each home that changes"
    moved = " once households have moved" * scenario.moving
    size = rounded(abs(value.mean), value.low, value.high)
    point = f"{'a gain' if value.mean >= 0 else 'a loss'} of {size}"
    found = f"{subject} {_amount(findings)} {unit}{moved}"
    if scenario.prices.doubts:
        return f"{found}, and {source} {point}; but do not rely on that."
    return f"{found}, with 95% confidence; {source} {point}."


def _reach(findings: Findings, each_reached: Findings | None, leads: bool) -> str:
    if each_reached is None:
        return ""
    scenario = findings.scenario
    share = scenario.share_reached
    homes = f"It reaches {share * scenario.count:,.0f} homes ({percent(share)})"
    if leads:
        return f"{homes}, and over all households {_amount(findings)} each."
    return f"{homes}, and {_amount(each_reached)} for each of those."


def _amount(findings: Findings, found: Range | None = None) -> str:
    """Of its own range by default. Both of its ranges are rounded alike."""
    low, high, *_ = found or findings.range
    narrowest = findings.floored(MIN_ELASTICITY)
    least, most = (
        rounded(end, narrowest.low, narrowest.high)
        for end in ((-high, -low) if high < 0 else (low, high))
    )
    if high < 0:
        return f"costs at least {least}" if np.isinf(low) else f"costs between {least} and {most}"
    return f"is worth at most {most}" if np.isinf(low) else f"is worth between {least} and {most}"


def _undetermined(findings: Findings) -> str:
    amenity = " and ".join(findings.scenario.homes.amenities)
    if findings.range.refuted:
        return "The price change is the upper limit, as it refutes a curve that would give more."
    if findings.bounds and np.isfinite(findings.slopes[0]):
        doubt = " (in doubt here)" if findings.bounds.cautions else ""
        shape = "straight or of constant elasticity" if findings.spans_both else "straight"
        if findings.spans_both and findings.bounded.curved[0] == STEEPEST:
            low = findings.straight_range.low
            shape += f" (if straight, it starts at {rounded(low, low, findings.range.high)})"
        return (
            f"That rests on {_markets(findings)} markets' tastes being unrelated to what shifts "
            f"their prices{doubt}, and on MWTP being {shape}."
        )
    if not findings.sign_is_clear and findings.other_direction:
        return (
            "The data set no lower limit, because prices do not clearly show whether buyers like "
            f"or dislike {amenity}."
        )
    reason = _why_no_slope(findings)
    gainers, losers = findings.gainers_and_losers
    if gainers and np.isinf(findings.range.low):
        return (
            f"The data do not limit the cost to the {percent(losers)} of households who lose at "
            f"their own prices, because {reason}."
        )
    if np.isinf(findings.range.low):
        return f"The data do not determine how much more it costs, because {reason}."
    return f"The data do not narrow that, because {reason}."


def _why_no_slope(findings: Findings) -> str:
    if discrete := findings.scenario.discrete:
        if findings.scenario.prices.rings:
            return "rings give the price no slope"
        return f"buyers cannot choose a little more or less of {discrete[0]}"
    if findings.bounds is None:
        return "markets cannot bound the slopes of this model"
    count = _markets(findings)
    if count < 3:
        markets = "one market" if count == 1 else "two markets"
        return f"{markets} cannot show how buyers respond to other prices"
    if findings.slopes[1] < 0:
        return f"the {count} markets show that demand slopes down, but not how steeply"
    return f"the {count} markets do not show buyers clearly responding to its price"


def _central(findings: Findings) -> str:
    """Only if it is an estimate."""
    if not findings.bounded.between:
        return ""
    narrowest = findings.floored(MIN_ELASTICITY)
    value = rounded(findings.point(findings.central()), narrowest.low, narrowest.high)
    return f"The slope between markets gives {value}."


def _with_floor(findings: Findings) -> str:
    floored = findings.floored(MIN_ELASTICITY)
    if floored is findings.range:
        return ""
    return (
        f"If demand's elasticity is above {MIN_ELASTICITY:g}, which is an assumption, it "
        f"{_amount(findings, floored)}."
    )


def _markets(findings: Findings) -> int:
    return len(findings.scenario.problem.markets.levels)
