"""All that an appraisal is made from, which `benefit_cost` reads too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hedojax.analysis.change import Policy
from hedojax.demand.estimators.methods import Method
from hedojax.report import tables
from hedojax.workflows.appraisal.cautions import doubts, limits
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.groups import Groups


class Request(NamedTuple):
    """What was asked for. ``weights`` describes them, and ``call`` is Python."""

    policy: Policy
    elasticities: Sequence[float]
    methods: Sequence[Method]
    weights: str
    call: str
    groups: Groups | None
    allow: Sequence[str]
    published: bool


class AppraisalState(NamedTuple):
    """``accounts`` are the warnings of rows that were dropped, and ``warnings`` all the others.

    ``findings`` and ``unlocated`` are from each of the `Forms` of the prices.
    """

    findings: Findings
    unlocated: Findings | None
    request: Request
    warnings: list[str]
    accounts: list[str]

    def cautions(self) -> list[str]:
        """What may make the range wrong, each once."""
        return list(dict.fromkeys([*self.warnings, *doubts(self.findings)]))

    def notes(self) -> list[str]:
        """Whatever bears on every row."""
        return list(dict.fromkeys([*self.cautions(), *self.accounts, *limits(self.findings)]))

    def facts(self) -> dict[str, str]:
        """The models, the sample and the homes."""
        scenario = self.findings.scenario
        problem = scenario.problem
        buyers = f"{problem.nobs:,} in {len(problem.markets.levels):,} market(s)"
        if self.request.weights:
            buyers += f", weighted by {self.request.weights}"
        facts = {"Prices": scenario.prices.describe(), "Buyers": f"{buyers}; {problem.formula}"}
        if scenario.households.is_population:
            homes = np.count_nonzero(scenario.weights)
            facts["Homes"] = f"{homes:,}, which stand for {scenario.count:,.0f} households"
        facts["Dropped"] = tables.describe_dropped(self.dropped())
        facts["Errors"] = scenario.sample.errors.describe()
        return facts

    def dropped(self) -> dict[str, int]:
        """Rows of the buyers, and of any population, by reason."""
        scenario = self.findings.scenario
        homes = scenario.households.left_out | scenario.change.sample.dropped
        if scenario.households.is_population:
            homes = {f"{reason}, among the homes": count for reason, count in homes.items()}
        return scenario.problem.sample.dropped | homes
