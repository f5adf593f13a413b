"""One scenario's benefits as a present value, and the difference between two."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hedojax.analysis.statistic import Mean
from hedojax.analysis.welfare import weighted_median
from hedojax.errors import DataError
from hedojax.inference.dependence import standard_errors
from hedojax.workflows.appraisal.assumed import STEEPEST, Line
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.scenario import Scenario
from hedojax.workflows.appraisal.state import AppraisalState
from hedojax.workflows.benefits.terms import Terms

_SEARCHED = (1e-6, 1e6)  # elasticities, for the break-even one


class Total:
    """Amounts are present values, in money.

    Attributes:
        findings: under any weights by income.
        incomes: each household's, if there are such weights.
        scale: turns a mean value into the present value of the total.
        line: that of the ``central`` figure, if there is one.
        range, unfloored: of mean value, with the floor on the elasticity and without.
    """

    def __init__(self, name: str, state: AppraisalState, terms: Terms, cost: float) -> None:
        self.name = name
        self.state = state
        self.terms = terms
        self.cost = cost
        scenario = state.findings.scenario
        self.findings = state.findings
        self.scale = terms.annuity * scenario.count
        self.incomes = None if terms.income is None else _incomes(scenario, terms.income)
        if self.incomes is not None:
            median = weighted_median(self.incomes, scenario.weights)
            multipliers = (self.incomes / median) ** -terms.aversion
            self.findings = state.findings.of(scenario.among(multipliers))
            self.scale *= float(scenario.share @ multipliers)

        self.line = self.findings.central(terms.min_elasticity)
        self.unfloored = self.findings.range
        self.range = self.findings.floored(terms.min_elasticity)
        self.low = self.scale * self.range.low
        self.high = self.scale * self.range.high
        self.central = self.scale * self.findings.point(self.line)

    @property
    def is_floored(self) -> bool:
        """Whether the range rests on the floor."""
        return self.range is not self.unfloored

    @property
    def central_is_in_range(self) -> bool:
        return bool(self.low <= self.central <= self.high)

    @functools.cached_property
    def break_even(self) -> float:
        """The elasticity above which benefits exceed the cost: 0 if any does, and ∞ if none."""
        if np.isnan(self.cost) or not self.findings.has_elasticity:
            return np.nan

        def surplus(log_elasticity: float) -> float:
            return (
                self.scale * self.findings.point(Line(elasticity=np.exp(log_elasticity)))
                - self.cost
            )

        least, most = np.log(_SEARCHED)
        if surplus(least) >= 0:
            return 0.0
        if surplus(most) < 0:
            return np.inf
        return float(np.exp(optimize.brentq(surplus, least, most, xtol=1e-9)))

    def each(self) -> np.ndarray:
        """Each household's value a year, which adds up to ``central``."""
        findings = self.findings
        line = self.line
        if line is None:
            return np.full(len(findings.scenario.share), np.nan)
        if findings.cap and findings.cap.mean < findings.scenario.point(line):
            return findings.cap.each
        return findings.scenario.each(line)

    def row(self) -> dict[str, float]:
        """As in `BenefitCost.table`."""
        scenario = self.state.findings.scenario
        ends = {"low": self.low, "central": self.central, "high": self.high}
        divisor = self.cost if self.cost > 0 else np.nan
        return {
            **ends,
            "break_even": self.break_even,
            "low_without_floor": self.scale * self.unfloored.low,
            "high_without_floor": self.scale * self.unfloored.high,
            "cost": self.cost,
            **{f"net_{name}": value - self.cost for name, value in ends.items()},
            **{f"ratio_{name}": value / divisor for name, value in ends.items()},
            "households": scenario.count,
            "reached": scenario.count * scenario.share_reached,
        }


class Difference(NamedTuple):
    """Of two present values, with its standard error."""

    value: float
    se: float


def difference(first: Total, second: Total) -> dict[str, float]:
    """The ``second`` less the ``first``, as a row of `BenefitCost.differences`."""
    findings = first.findings
    central = Difference(np.nan, np.nan)
    if first.line and first.line == second.line:
        central = _central(first, second, first.line)
    low, high = second.low - first.high, second.high - first.low
    lines = list(dict.fromkeys([*first.range.lines, *second.range.lines]))
    in_logs = any(line.logs for line in lines)
    defined = not in_logs or (findings.spans_both and second.findings.spans_both)
    if defined and STEEPEST not in lines and not (first.range.refuted or second.range.refuted):
        each = [_on_line(first, second, line) for line in lines]
        margin = findings.scenario.margin
        ends = [one.value + side * margin(one.se) for one in each for side in (-1, 1)]
        factors = (1, findings.smearing, second.findings.smearing)
        low, high = np.outer(ends, factors).min(), np.outer(ends, factors).max()
    extra = second.cost - first.cost
    row = {"low": low, "central": central.value, "high": high, "se": central.se, "cost": extra}
    return row | {f"net_{name}": row[name] - extra for name in ("low", "central", "high")}


def _central(first: Total, second: Total, line: Line) -> Difference:
    """With the error in the markets' own slope, if the ``line`` has that."""
    found = _on_line(first, second, line)
    ratio = first.findings.bounded.between
    if ratio is None or line.slope is None:
        return found
    steeper = Line(line.slope - np.sqrt(ratio.variance))
    moved = second.scale * second.findings.point(steeper) - first.scale * first.findings.point(
        steeper
    )
    return found._replace(se=float(np.hypot(found.se, moved - found.value)))


def _on_line(first: Total, second: Total, line: Line) -> Difference:
    """Both scenarios have the same estimates, so much of their errors cancels."""
    means = [_capped(total.findings, line) for total in (first, second)]
    covariance = first.findings.scenario.homes.covariance([one.statistic for one in means])
    contrast = np.array([-first.scale, second.scale])
    variance = contrast @ covariance @ contrast
    if abs(variance) < 1e-12 * np.abs(contrast) @ np.abs(covariance) @ np.abs(contrast):
        variance = 0.0  # the scenarios are alike, but for rounding
    value = contrast @ [one.value for one in means]
    return Difference(float(value), float(standard_errors(np.asarray(variance))))


def _capped(findings: Findings, line: Line) -> Mean:
    mean = findings.scenario.mean(line)
    if findings.cap and findings.cap.mean < mean.value:
        return findings.scenario.along_prices() or mean
    return mean


def _incomes(scenario: Scenario, column: str) -> np.ndarray:
    sample = scenario.change.sample
    sample.column(column, "income= names a column of the homes that are valued.")
    incomes = sample.values(column)
    if (bad := sample.keep & ~((incomes > 0) & np.isfinite(incomes))).any():
        raise DataError(
            f"Weights by income need {column!r} above zero, but it is not in "
            f"{sample.examples(bad, column)} of the {sample.role}. Fill those in, or set a floor."
        )
    return scenario.households.by_buyer(np.where(sample.keep, incomes, 1.0))
