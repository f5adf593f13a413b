"""Who gains from one scenario, in money that is not weighted by income."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.analysis.incidence import incidence
from hedojax.data.labels import show
from hedojax.workflows.benefits.appraised import AppraisedTotal
from hedojax.workflows.benefits.totals import Total

_THIRDS = ("Lowest third by income", "Middle third by income", "Highest third by income")


def gains(total: Total) -> dict[str, pd.DataFrame]:
    """Return a table for each way in which the households are divided, with a row for each group.

    The columns are the group's ``central``, ``low`` and ``high`` mean value a year, its
    ``households``, and its ``share`` of the central total. Groups of only a few homes are left out.
    """
    homes = total.homes
    ways = {"Homes": {"Reached by the policy": homes.reached, "All others": ~homes.reached}}
    if groups := total.groups:
        masks = (groups.codes == number for number in range(len(groups.labels)))
        ways[f"By {groups.name}"] = dict(zip(map(show, groups.labels), masks, strict=True))
    if total.incomes is not None:
        weights = homes.share
        cuts = np.quantile(total.incomes, [1 / 3, 2 / 3], weights=weights, method="inverted_cdf")
        third = np.searchsorted(cuts, total.incomes)
        ways["Households"] = {name: third == number for number, name in enumerate(_THIRDS)}
    tables = {way: _by_group(total, masks) for way, masks in ways.items()}
    if groups:
        small = itertools.compress(groups.labels, ~groups.are_large(homes.share))
        tables[f"By {groups.name}"].drop(list(map(show, small)), errors="ignore", inplace=True)
    return tables


def _by_group(total: Total, masks: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return one of the tables of `gains`, without the groups that have no households."""
    homes = total.homes
    means = {name: total.among(members) for name, members in masks.items() if homes.share @ members}
    table = pd.DataFrame(means.values(), list(means), ["central", "low", "high"], dtype=float)
    table["households"] = [homes.number * (homes.share @ masks[name]) for name in means]
    yearly = table["households"] * table["central"]
    return table.assign(share=yearly / (yearly.sum(skipna=False) or np.nan))


class Split(NamedTuple):
    """Present values on the central line: to tenants, and to owners by kind of home."""

    tenants: float
    owners_reached: float
    other_owners: float


def split(total: Total, anchor: str) -> Split | None:
    """None unless prices change along a curve that they do not refute."""
    if not isinstance(total, AppraisedTotal):
        return None
    findings = total.state.findings
    scenario = findings.scenario
    line = total.line
    if not scenario.moving or scenario.discrete or line is None:
        return None
    if findings.point(line) < scenario.point(line):
        return None
    table = incidence(scenario.settlement, scenario.curves(line), True, anchor)
    weights = total.terms.annuity * scenario.count * scenario.share
    rents = weights * table["owner"].to_numpy()
    tenants = weights @ table["tenant"].to_numpy()
    return Split(tenants, rents[scenario.reached].sum(), rents[~scenario.reached].sum())
