"""A range for each group of homes, from the one fit."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.labels import show
from hedojax.data.stored.disclosure import FEWEST
from hedojax.errors import OptionError, argument
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.scenario import Scenario, value_together

MOST_GROUPS = 200  # each costs a few passes through both stages
_AT_A_TIME = 3  # groups, whose errors are found together; each holds a few values for every home


class Groups(NamedTuple):
    """The column's ``name``, its ``labels`` that have homes, and each home's place among them."""

    name: str
    labels: list[Hashable]
    codes: np.ndarray

    @classmethod
    def read(cls, scenario: Scenario, by: str) -> "Groups":
        """Homes that lack a label form the group "missing"."""
        labels = scenario.change.sample.labels(by, drop=False)
        names = [*labels.levels, "missing"]
        unlabelled = list(map(show, names)).index("missing")  # the user's own, if she has one
        codes = np.where(labels.codes < 0, unlabelled, labels.codes)
        codes = scenario.households.by_buyer(codes)
        present = np.unique(codes[scenario.weights > 0])
        if len(present) > MOST_GROUPS:
            raise OptionError(
                f"{argument('by', by)} makes {len(present):,} groups; the limit is {MOST_GROUPS}. "
                "Use coarser ones, or add up by_household yourself."
            )
        return cls(by, [names[code] for code in present], np.searchsorted(present, codes))

    def are_large(self, weights: np.ndarray) -> np.ndarray:
        """Return a mask of the groups with so many homes that a page may show them."""
        return np.bincount(self.codes[weights > 0], minlength=len(self.labels)) >= FEWEST

    def note_of_small(self, large: np.ndarray) -> list[str]:
        """Return a page's note on the others, if there are any."""
        if large.all():
            return []
        count = f"{np.count_nonzero(~large):,} of the groups by {self.name}"
        return [f"{count} have fewer than {FEWEST} homes. They count in totals, but are not shown."]

    def table(self, findings: Findings, min_elasticity: float) -> pd.DataFrame:
        """As `Appraisal.by_group`."""
        scenario = findings.scenario
        rows = []
        for start in range(0, len(self.labels), _AT_A_TIME):
            masks = [
                self.codes == number for number in range(len(self.labels))[start:][:_AT_A_TIME]
            ]
            each = [findings.of(scenario.among(members)) for members in masks]
            value_together([wanted for own in each for wanted in own.values_for_range()])
            for members, own in zip(masks, each, strict=True):
                count = scenario.count * (scenario.share @ members)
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
