"""A scenario's present value in sentences, for a reader who will never run the code.

A function returns empty text where its sentence does not apply.
"""

import numpy as np

from hedojax.report.rounding import money, money_span
from hedojax.report.tables import number, percent
from hedojax.workflows.appraisal import verdict
from hedojax.workflows.appraisal.assumed import STEEPEST
from hedojax.workflows.benefits.appraised import AppraisedTotal
from hedojax.workflows.benefits.totals import Total


def amount(total: Total, value: float) -> str:
    """Write an amount of money, rounded to what the total's range supports."""
    return money(value, total.low, total.high, total.terms.currency)


def between(total: Total, low: float, high: float) -> str:
    """Write a range of money, rounded to what the total's own range supports."""
    return money_span((low, high), total.low, total.high, total.terms.currency)


def cost(total: Total) -> str:
    """Write the cost as it was given, to four digits."""
    return money(total.cost, total.cost, total.cost, total.terms.currency)


def figure(total: Total) -> str:
    """Write the central figure if it lies in the range, and otherwise the range."""
    if total.central_is_in_range:
        return f"about {amount(total, total.central)}"
    return between(total, total.low, total.high)


def range_and_basis(total: Total) -> str:
    """State the range of the benefits, and what it assumes."""
    sure = "Taken at face value," if total.record.doubts else "With 95% confidence"
    limits = f"{sure} the benefits are {between(total, total.low, total.high)}"
    if not isinstance(total, AppraisedTotal):
        return (
            f"{limits}, if households' tastes were the same before and after, and the prices are "
            "in the same money."
        )
    floor = total.terms.min_elasticity
    if total.is_floored:
        basis = (
            f"on the assumption that people take at least {10 * floor:g}% less of the "
            f"amenity where it costs 10% more (an elasticity of demand above {floor:g})"
        )
    elif STEEPEST in total.range.lines:
        basis = "however little people respond to the amenity's price"
    else:
        markets = len(total.findings.scenario.problem.markets.levels)
        basis = (
            f"from how people respond to prices across {markets} markets, if their tastes "
            "are unrelated to what shifts those prices"
        )
    return " ".join([f"{limits}, {basis}.", *verdict.rests_on(total.findings)])


def doubts(total: Total) -> str:
    """Warn of whatever undoes the range."""
    reasons = total.record.doubts
    return " ".join(["Do not rely on these figures.", *reasons]) if reasons else ""


def without_floor(total: Total) -> str:
    """Say what the floor on the elasticity does to the range."""
    if not isinstance(total, AppraisedTotal):
        return ""
    if total.is_floored:
        low, high = total.unfloored
        open_ended = ", and could be a loss of any size" if np.isinf(low) else ""
        return f"Without that assumption they are {between(total, low, high)}{open_ended}."
    floor = total.terms.min_elasticity
    if not floor:
        return ""
    if not total.findings.has_elasticity:
        return "The amenity has no elasticity here, so no floor on one can narrow that."
    if total.findings.floor(floor):
        return f"That is no wider than assuming an elasticity of demand above {floor:g}."
    return f"The data contradict an elasticity of demand above {floor:g}, so none is assumed."


def central(total: Total) -> str:
    """Say what an appraisal's central figure rests on."""
    if not isinstance(total, AppraisedTotal) or total.line is None:
        return ""
    value = amount(total, total.central)
    if total.line.elasticity is None:
        if not total.central_is_in_range:
            return f"How people respond across the markets gives {value}, outside that range."
        return f"The central figure, {value}, is from how people respond across the markets."
    if total.findings.point(total.line) < total.findings.scenario.point(total.line):
        return f"The central figure, {value}, is the change in prices, the most it can be."
    assumed = f"an assumed elasticity of {total.line.elasticity:g}"
    if not total.central_is_in_range:
        return f"At {assumed} they would be {value}, which the data rule out."
    return f"The central figure, {value}, is at {assumed}."


def other_forms(total: Total) -> dict[str, str]:
    """Return a sentence, by its heading, on what each other form of the prices gives."""
    if not isinstance(total, AppraisedTotal):
        return {}
    return verdict.other_forms(total.state, lambda form: amount(total, total.under(form)))


def decision(total: Total) -> str:
    """Set the benefits against the cost."""
    if np.isnan(total.cost):
        return ""
    net = between(total, total.low - total.cost, total.high - total.cost)
    start = "With the assumption, benefits" if total.is_floored else "Benefits"
    the_cost = f"the cost of {cost(total)}"
    times = f" ({ratio(total)} times the cost)" if total.cost > 0 else ""
    if total.low > total.cost:
        return f"{start} exceed {the_cost}, by {net}{times}."
    if total.high < total.cost:
        return f"{start} fall short of {the_cost}{times}."
    return f"{start} may or may not cover {the_cost}: the net benefit is {net}{times}."


def break_even(total: Total) -> str:
    """Say at which elasticities the benefits cover the cost."""
    elasticity = total.break_even
    if np.isnan(elasticity):
        return ""
    when = {0: "at any elasticity", np.inf: "at no elasticity"}.get(elasticity)
    when = when or f"if the elasticity is above {number(float(f'{elasticity:.2g}'))}"
    return f"At the estimated prices it breaks even {when}."


def ratio(total: Total) -> str:
    """Write the range of benefits over cost, as a table's cell."""
    if not total.cost > 0:
        return ""
    low, high = (f"{end / total.cost:,.2f}" for end in (total.low, total.high))
    return f"at most {high}" if np.isinf(total.low) else f"{low} to {high}"


def homes_counted(total: Total) -> str:
    """Say who is counted, and how."""
    homes = total.homes
    share = total.share_reached
    counted = f"{homes.number:,.0f} households"
    if homes.households.counts is None:
        counted = f"only the {homes.number:,.0f} homes in the data"
    moves = "Households may move house" if total.moving else "Nobody moves house"
    text = (
        f"It counts {counted}, of which the policy reaches {share * homes.number:,.0f} "
        f"({percent(share)}). {moves}."
    )
    left_out = sum(homes.change.sample.dropped.values())
    if homes.households.is_population:
        dropped = homes.households.left_out
        left_out += sum(count for reason, count in dropped.items() if reason != "zero weight")
    if left_out:
        text += f" {left_out:,} more homes lack data, and are left out."
    if total.incomes is not None:
        text += (
            " Benefits are weighted by income: a household on half the median counts "
            f"{2**total.terms.aversion:.3g} times as much as one on the median."
        )
    return text
