"""The range in three sentences: what is determined, what is not, and what data would help."""

import numpy as np

from hedojax.report.tables import number, percent
from hedojax.workflows.appraisal.findings import Findings


def verdict(findings: Findings) -> str:
    phrase = findings.scenario.change.phrase
    subject = phrase[0].upper() + phrase[1:]
    if np.array_equal(findings.scenario.old, findings.scenario.new):
        return f"{subject} leaves every household as it was. It is therefore worth nothing."
    return " ".join(
        [_determined(findings, subject), _undetermined(findings), _would_help(findings)]
    )


def _determined(findings: Findings, subject: str) -> str:
    source = "the difference in house prices is"
    value = findings.price_change
    if not findings.discrete:
        source = "the price gradient alone implies"
        value = findings.marginal
    if value is None:
        return f"{subject} goes beyond the levels that the sales price, and has no upper limit."
    amount = _amount(findings.range.low, findings.range.high)
    yearly = findings.scenario.problem.prices.annualize not in (None, 1)
    unit = "per household and year" if yearly else "per household"
    point = f"{'a gain' if value.mean >= 0 else 'a loss'} of {number(abs(value.mean))}"
    return f"{subject} {amount} {unit}, with 95% confidence; {source} {point}."


def _amount(low: float, high: float) -> str:
    if high < 0:
        if np.isinf(low):
            return f"costs at least {number(-high)}"
        return f"costs between {number(-high)} and {number(-low)}"
    if np.isinf(low):
        return f"is worth at most {number(high)}"
    return f"is worth between {number(low)} and {number(high)}"


def _undetermined(findings: Findings) -> str:
    steepest, flattest = findings.slopes
    amenity = " and ".join(findings.scenario.problem.amenities)
    if findings.bounds and np.isfinite(steepest):
        doubt = ", which their price levels or trends put in doubt"
        return (
            f"Differences between {_markets(findings)} markets put the slope of marginal "
            f"willingness to pay between {number(steepest)} and {number(flattest)}, provided that "
            "their tastes are unrelated to what shifts their "
            f"prices{doubt if findings.bounds.cautions else ''}."
        )
    if not findings.sign_is_clear:
        return (
            "The data set no lower limit, because prices do not clearly show whether buyers like "
            f"or dislike {amenity}."
        )
    reason = _why_no_slope(findings)
    if findings.gainers and findings.losers:
        return (
            "The data do not determine how little it is worth to those who gain, or how much it "
            f"costs the {percent(findings.losers)} of households who lose at their own prices, "
            f"because {reason}."
        )
    if findings.losers:
        return f"The data do not determine how much more it costs, because {reason}."
    return f"The data do not determine where in that range the value lies, because {reason}."


def _why_no_slope(findings: Findings) -> str:
    if findings.discrete:
        return f"buyers cannot choose a little more or less of {findings.discrete[0]}"
    if findings.bounds is None:
        return "markets cannot bound the slopes of this model"
    count = _markets(findings)
    if count < 3:
        markets = "one market" if count == 1 else "two markets"
        return f"{markets} cannot show how buyers respond to other prices"
    if findings.slopes[1] < 0:
        return f"the {count} markets show that demand slopes down, but not how steeply"
    return f"the {count} markets do not show buyers clearly responding to differences in its price"


def _would_help(findings: Findings) -> str:
    amenity = " and ".join(findings.scenario.problem.amenities)
    if not findings.sign_is_clear:
        return f"More sales, or similar houses that differ more in {amenity}, would help most."
    if findings.discrete:
        return (
            "Choices made under different prices, in a model of discrete choice, could narrow it."
        )
    if findings.bounds is None:
        return "With one amenity and one slope, markets whose gradients differ could narrow it."
    if np.isfinite(findings.slopes[0]):
        return (
            "The data do not show whether that slope is the same at every level and for "
            "everybody; households seen buying more than once would."
        )
    return (
        "Sales from more markets whose price gradients differ, such as other cities, or from "
        "households seen buying twice, would narrow the range."
    )


def _markets(findings: Findings) -> int:
    return len(findings.scenario.problem.markets.levels)
