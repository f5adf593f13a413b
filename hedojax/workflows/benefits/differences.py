"""One scenario's benefits less another's."""

import numpy as np

from hedojax.analysis.statistic import Mean
from hedojax.inference.dependence import standard_errors
from hedojax.workflows.appraisal.assumed import STEEPEST, Line
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.benefits.appraised import AppraisedTotal
from hedojax.workflows.benefits.totals import Total


def difference(first: Total, second: Total) -> dict[str, float]:
    """The ``second`` less the ``first``, as a row of `BenefitCost.differences`."""
    central, se = second.central - first.central, np.nan
    low, high = second.low - first.high, second.high - first.low
    if isinstance(first, AppraisedTotal) and isinstance(second, AppraisedTotal):
        central = np.nan
        if first.line and first.line == second.line:
            central, se = _central(first, second, first.line)
        low, high = _at_one_slope(first, second) or (low, high)
    extra = second.cost - first.cost
    row = {"low": low, "central": central, "high": high, "se": se, "cost": extra}
    return row | {f"net_{name}": row[name] - extra for name in ("low", "central", "high")}


def _at_one_slope(first: AppraisedTotal, second: AppraisedTotal) -> tuple[float, float] | None:
    """The range if both have the same slope, wherever it lies. None if that is no narrower."""
    findings = first.findings
    lines = list(dict.fromkeys([*first.range.lines, *second.range.lines]))
    in_logs = any(line.logs for line in lines)
    defined = not in_logs or (findings.spans_both and second.findings.spans_both)
    scenarios = (first.findings.scenario, second.findings.scenario)
    loose = first.range.refuted or second.range.refuted
    loose |= any(one.gap or one.why_nobody_moves for one in scenarios)
    if not defined or STEEPEST in lines or loose:
        return None
    each = [_on_line(first, second, line) for line in lines]
    margin = findings.scenario.margin
    ends = [value + side * margin(se) for value, se in each for side in (-1, 1)]
    scaled = np.outer(ends, (1, findings.smearing, second.findings.smearing))
    return scaled.min(), scaled.max()


def _central(first: AppraisedTotal, second: AppraisedTotal, line: Line) -> tuple[float, float]:
    """Return `_on_line`, with the error in the markets' own slope if the ``line`` has that."""
    value, se = _on_line(first, second, line)
    ratio = first.findings.bounded.between
    if ratio is None or line.slope is None:
        return value, se
    steeper = Line(line.slope - np.sqrt(ratio.variance))
    moved = second.scale * second.findings.point(steeper) - first.scale * first.findings.point(
        steeper
    )
    return value, float(np.hypot(se, moved - value))


def _on_line(first: AppraisedTotal, second: AppraisedTotal, line: Line) -> tuple[float, float]:
    """Return the difference of the present values on a line, and its standard error.

    Both scenarios have the same estimates, so much of their errors cancels.
    """
    means = [_capped(total.findings, line) for total in (first, second)]
    covariance = first.findings.scenario.homes.covariance([one.statistic for one in means])
    contrast = np.array([-first.scale, second.scale])
    variance = contrast @ covariance @ contrast
    if abs(variance) < 1e-12 * np.abs(contrast) @ np.abs(covariance) @ np.abs(contrast):
        variance = 0.0  # the scenarios are alike, but for rounding
    value = second.scale * means[1].value - first.scale * means[0].value
    return float(value), float(standard_errors(np.asarray(variance)))


def _capped(findings: Findings, line: Line) -> Mean:
    mean = findings.scenario.mean(line)
    if findings.cap and findings.cap.mean < mean.value:
        return findings.scenario.along_prices() or mean
    return mean
