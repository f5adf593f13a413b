"""Which side of each segment has more of an amenity that also varies from home to home.

That side is the instrument, so a sale's own amenity must have no say in it: the side that came out
high by chance also has the better houses. Each segment's sales are dealt into two halves. A half
takes the gap that the other half shows, shrunk towards the gap along the rest of the same border.
"""

import numpy as np
import pandas as pd

from hedojax.data.labels import variance_within


def high_side(z: np.ndarray, km: np.ndarray, segment: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Return 1 for each sale on the high side and −1 for the others, from a number or code each."""
    sales = pd.DataFrame({"z": z, "km": np.abs(km), "segment": segment, "side": side})
    cells = sales.groupby(["segment", "side"])
    # Two sales of one home share its amenity, so they must share a half.
    sales["half"] = cells["km"].rank(method="dense").astype(int) % 2

    # Where a third zone touches a segment, the commonest is set against the others.
    by_size = cells.size().sort_values(ascending=False, kind="stable").reset_index()
    first, second = (by_size.groupby("segment").nth(i).set_index("segment")["side"] for i in (0, 1))
    first, second = first.sort_index(), second.sort_index()
    is_first = side == first.loc[segment].to_numpy()
    sales["upper"] = is_first == (first > second).loc[segment].to_numpy()
    border = np.minimum(first, second).astype(np.int64) * (side.max() + 1) + np.maximum(
        first, second
    )

    gap, variance = _gaps(sales)
    halves = [_gaps(sales[sales["half"] == half], gap.index) for half in (0, 1)]
    totals = pd.DataFrame({"gap": gap / variance, "weight": 1 / variance})
    elsewhere = totals.groupby(border).transform("sum") - totals
    common = (elsewhere["gap"] / elsewhere["weight"].where(elsewhere["weight"] > 1e-9)).fillna(0)
    # The halves' errors are independent, so they covary only as segments' true gaps differ.
    spread = max(np.nan_to_num(((halves[0][0] - common) * (halves[1][0] - common)).mean()), 0)
    noise = variance_within(z, cells.ngroup().to_numpy())

    sign = np.where(sales["upper"], 1, -1)
    for half, (shown, its_variance) in enumerate(halves):
        trust = spread / (spread + noise * its_variance)
        expected = common + (trust * (shown - common)).fillna(0)
        sign[(sales["half"] != half).to_numpy() & (expected.loc[segment] < 0).to_numpy()] *= -1
    return sign


def _gaps(sales: pd.DataFrame, segments: pd.Index | None = None) -> tuple[pd.Series, pd.Series]:
    """Return each segment's gap in the mean amenity, and its variance over that of one sale."""
    upper, lower = (sales[sales["upper"] == one].groupby("segment")["z"] for one in (True, False))
    gap = upper.mean() - lower.mean()
    variance = 1 / upper.size() + 1 / lower.size()
    return gap.reindex(segments), variance.reindex(segments)
