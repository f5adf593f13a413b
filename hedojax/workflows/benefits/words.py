"""A scenario's present value in sentences, for a reader who will never run the code."""

import numpy as np

from hedojax.report.rounding import money, money_span
from hedojax.report.tables import number, percent
from hedojax.workflows.appraisal.assumed import STEEPEST
from hedojax.workflows.appraisal.verdict import other_forms, rests_on
from hedojax.workflows.benefits.appraised import AppraisedTotal
from hedojax.workflows.benefits.totals import Total


class Words:
    """Each method gives a sentence or two, or nothing if it does not apply."""

    def __init__(self, total: Total) -> None:
        self.total = total

    def amount(self, value: float) -> str:
        """Rounded to what the range supports."""
        total = self.total
        return money(value, total.low, total.high, total.terms.currency)

    def between(self, low: float, high: float) -> str:
        total = self.total
        return money_span((low, high), total.low, total.high, total.terms.currency)

    def cost(self) -> str:
        """As it was given, to four digits."""
        cost = self.total.cost
        return money(cost, cost, cost, self.total.terms.currency)

    def figure(self) -> str:
        """The central one if it lies in the range, and otherwise the range."""
        total = self.total
        if total.central_is_in_range:
            return f"about {self.amount(total.central)}"
        return self.between(total.low, total.high)

    def range(self) -> str:
        """With what it assumes."""
        return (
            f"{self._between_limits()}, if households' tastes were the same before and after, and "
            "the prices are in the same money."
        )

    def _between_limits(self) -> str:
        total = self.total
        sure = "Taken at face value," if total.record.doubts else "With 95% confidence"
        return f"{sure} the benefits are {self.between(total.low, total.high)}"

    def doubts(self) -> str:
        doubts = self.total.record.doubts
        return " ".join(["Do not rely on these figures.", *doubts]) if doubts else ""

    def without_floor(self) -> str:
        return ""

    def central(self) -> str:
        return ""

    def other_forms(self) -> dict[str, str]:
        return {}

    def decision(self) -> str:
        """Benefits against the cost."""
        total = self.total
        if np.isnan(total.cost):
            return ""
        net = self.between(total.low - total.cost, total.high - total.cost)
        start = "With the assumption, benefits" if total.is_floored else "Benefits"
        cost = f"the cost of {self.cost()}"
        times = f" ({self.ratio()} times the cost)" if total.cost > 0 else ""
        if total.low > total.cost:
            return f"{start} exceed {cost}, by {net}{times}."
        if total.high < total.cost:
            return f"{start} fall short of {cost}{times}."
        return f"{start} may or may not cover {cost}: the net benefit is {net}{times}."

    def break_even(self) -> str:
        total = self.total
        elasticity = total.break_even
        if np.isnan(elasticity):
            return ""
        when = {0: "at any elasticity", np.inf: "at no elasticity"}.get(elasticity)
        when = when or f"if the elasticity is above {number(float(f'{elasticity:.2g}'))}"
        return f"At the estimated prices it breaks even {when}."

    def ratio(self) -> str:
        """Of benefits to cost, as a table's cell."""
        total = self.total
        if not total.cost > 0:
            return ""
        low, high = (f"{end / total.cost:,.2f}" for end in (total.low, total.high))
        return f"at most {high}" if np.isinf(total.low) else f"{low} to {high}"

    def homes(self) -> str:
        """Who is counted, and how."""
        total = self.total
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


class AppraisedWords(Words):
    """For benefits that rest on a slope of MWTP."""

    total: AppraisedTotal

    def range(self) -> str:
        """With what it assumes."""
        total = self.total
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
        return " ".join([f"{self._between_limits()}, {basis}.", *rests_on(total.findings)])

    def without_floor(self) -> str:
        total = self.total
        floor = total.terms.min_elasticity
        if total.is_floored:
            low, high = total.unfloored
            open_ended = ", and could be a loss of any size" * bool(np.isinf(low))
            return f"Without that assumption they are {self.between(low, high)}{open_ended}."
        if not floor:
            return ""
        findings = total.findings
        if not findings.has_elasticity:
            return "The amenity has no elasticity here, so no floor on one can narrow that."
        if findings.floor(floor):
            return f"That is no wider than assuming an elasticity of demand above {floor:g}."
        return f"The data contradict an elasticity of demand above {floor:g}, so none is assumed."

    def central(self) -> str:
        total = self.total
        if total.line is None:
            return ""
        if total.line.elasticity is None:
            amount = self.amount(total.central)
            if not total.central_is_in_range:
                return f"How people respond across the markets gives {amount}, outside that range."
            return f"The central figure, {amount}, is from how people respond across the markets."
        if total.findings.point(total.line) < total.findings.scenario.point(total.line):
            amount = self.amount(total.central)
            return f"The central figure, {amount}, is the change in prices, the most it can be."
        assumed = f"an assumed elasticity of {total.line.elasticity:g}"
        if not total.central_is_in_range:
            return (
                f"At {assumed} they would be {self.amount(total.central)}, which the data rule out."
            )
        return f"The central figure, {self.amount(total.central)}, is at {assumed}."

    def other_forms(self) -> dict[str, str]:
        return other_forms(self.total.state, lambda one: self.amount(self.total.under(one)))


def words_for(total: Total) -> Words:
    return AppraisedWords(total) if isinstance(total, AppraisedTotal) else Words(total)
