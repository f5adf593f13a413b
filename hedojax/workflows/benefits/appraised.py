"""The present value of an appraisal."""

import functools

import numpy as np
from scipy import optimize

from hedojax.analysis.mapping import ValueMap
from hedojax.data.locations import CoordinatesOption
from hedojax.workflows.appraisal.assumed import Line, basis
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.state import AppraisalState
from hedojax.workflows.benefits.terms import Terms
from hedojax.workflows.benefits.totals import Homes, Record, Total, weighted_by_income

_SEARCHED = (1e-6, 1e6)  # elasticities, for the break-even one


class AppraisedTotal(Total):
    """Its range covers every slope of MWTP that the markets and the floor allow.

    Attributes:
        findings: under any weights by income.
        line: that of the ``central`` figure, if there is one.
        range: of mean value, with the floor on the elasticity.
    """

    def __init__(self, name: str, state: AppraisalState, terms: Terms, cost: float) -> None:
        scenario = state.findings.scenario
        homes = Homes(scenario.households, scenario.change, scenario.share, scenario.count)
        record = Record(
            prices=scenario.prices,
            call=state.request.call,
            facts=state.facts(),
            doubts=list(scenario.prices.doubts),
            cautions=state.cautions(),
            notes=state.notes(),
        )
        super().__init__(name, homes, record, terms, cost)
        self.state = state
        self.moving = scenario.moving
        self.groups = state.request.groups
        self.findings = state.findings
        if self.multipliers is not None:
            self.findings = state.findings.of(scenario.among(self.multipliers))

        self.line = self.findings.central(terms.min_elasticity)
        self.basis = basis(self.line)
        self.range = self.findings.floored(terms.min_elasticity)
        self.is_floored = self.range is not self.findings.range
        self.low = self.scale * self.range.low
        self.high = self.scale * self.range.high
        self.central = self.scale * self.findings.point(self.line)
        widest = self.findings.range
        self.unfloored = (self.scale * widest.low, self.scale * widest.high)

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

    def under(self, findings: Findings) -> float:
        """Return the central present value that another form of the prices gives."""
        scenario = findings.scenario
        homes = Homes(scenario.households, scenario.change, scenario.share, scenario.count)
        multipliers, scale = weighted_by_income(homes, self.terms)
        if multipliers is not None:
            findings = findings.of(scenario.among(multipliers))
        return scale * findings.figure(self.terms.min_elasticity)

    def each(self) -> np.ndarray:
        if self.line is None:
            return np.full(len(self.homes.share), np.nan)
        return self.findings.each(self.line)

    def among(self, members: np.ndarray) -> tuple[float, float, float]:
        findings = self.state.findings
        own = findings.of(findings.scenario.among(members))
        found = own.floored(self.terms.min_elasticity)
        return own.point(self.line), found.low, found.high

    def on_map(self, coordinates: CoordinatesOption, unit: str | None) -> ValueMap:
        return self.findings.on_map(self.line, coordinates, unit)
