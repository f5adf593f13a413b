"""The prices after households have moved, and what tenants and owners each get."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedojax.analysis.curves import BuyerCurves
from hedojax.analysis.settlement import Moving, Path, Settlement, cleared
from hedojax.errors import OptionError, argument, check_option

ANCHORS = {
    "least taste": "the household that cares least for the amenity is as well off as before",
    "mean rent": "mean rent stays as it was",
}


def incidence(settlement: Settlement, curves: BuyerCurves, clip: bool, anchor: str) -> pd.DataFrame:
    """A row for each of the curves, with the columns of `Welfare.incidence`."""
    check_option("anchor", anchor, ANCHORS)
    if not isinstance(settlement, Moving):
        raise OptionError(
            f"Prices change only if households move. Pass {argument('moving', True)}, with homes "
            "that stand for the whole market."
        )
    weights = settlement.weights
    n = len(weights)
    in_own_homes = replace(settlement.ranking, homes=settlement.ranking.households)
    before = Path.of(in_own_homes, curves.levels[:, 0], weights)
    after = Path(*map(np.asarray, settlement.resident_path))

    def price_of_homes(path: Path) -> np.ndarray:
        _, price = cleared(curves, path, clip)
        return np.bincount(path.home, path.of_home * np.asarray(price), n)

    value = settlement.values(curves, clip)
    owner = price_of_homes(after) - price_of_homes(before)
    for rows in settlement.ranking.households:
        if anchor == "mean rent":
            owner[rows] -= np.average(owner[rows], weights=weights[rows])
        else:
            likes_more = weights[rows] @ curves.gradients[rows, 0] > 0
            least = rows[0] if likes_more else rows[-1]
            owner[rows] += value[least] - owner[least]
    gradient = curves.of_each(np.asarray(after.household), np.asarray(after.level), clip)
    columns = {
        "level": settlement.new[:, 0],
        "gradient": np.bincount(after.home, after.of_home * gradient, n),
        "moves to": np.bincount(after.household, after.of_household * after.level, n),
        "tenant": value - owner,
        "owner": owner,
        "value": value,
    }
    return pd.DataFrame(columns)
