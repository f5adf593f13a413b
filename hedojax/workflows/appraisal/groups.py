"""A range for each group of homes, from the one fit."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.errors import OptionError, argument
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.scenario import Scenario

MOST_GROUPS = 200  # each costs a few passes through both stages


class Groups(NamedTuple):
    """The column's ``name``, its ``labels`` that have homes, and each home's place among them."""

    name: str
    labels: list[Hashable]
    codes: np.ndarray

    @classmethod
    def read(cls, scenario: Scenario, by: str) -> "Groups":
        """Homes that lack a label form the group "missing"."""
        labels = scenario.change.sample.labels(by, drop=False)
        codes = np.where(labels.codes < 0, len(labels.levels), labels.codes)
        codes = scenario.households.by_buyer(codes)
        present = np.unique(codes[scenario.weights > 0])
        if len(present) > MOST_GROUPS:
            raise OptionError(
                f"{argument('by', by)} makes {len(present):,} groups; the limit is {MOST_GROUPS}. "
                "Use coarser ones, or add up by_household yourself."
            )
        names = [*labels.levels, "missing"]
        return cls(by, [names[code] for code in present], np.searchsorted(present, codes))

    def table(self, findings: Findings, min_elasticity: float) -> pd.DataFrame:
        """As `Appraisal.by_group`."""
        scenario = findings.scenario
        rows = []
        for number in range(len(self.labels)):
            members = self.codes == number
            count = scenario.count * (scenario.share @ members)
            own = findings.of(scenario.among(members))
            row = {"households": count, "reached": count * own.scenario.share_reached}
            rows.append(row | ranges(own, min_elasticity))
        return pd.DataFrame(rows, pd.Index(self.labels, name=self.name))


def ranges(findings: Findings, min_elasticity: float) -> dict[str, float]:
    """The range, the central value, and the range above the floor."""
    floored = findings.floored(min_elasticity)
    return {
        "low": findings.range.low,
        "central": findings.point(findings.central()),
        "high": findings.range.high,
        "low_with_floor": floored.low,
        "high_with_floor": floored.high,
    }
