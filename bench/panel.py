import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import at_most, heading, measure


def by_hand(buyers: pd.DataFrame) -> pd.DataFrame:
    """Panel eq. 14, with no checks."""
    ordered = buyers[["household", "year", "ozone", "gradient"]].sort_values(["household", "year"])
    groups = ordered.groupby("household", sort=False)[["ozone", "gradient"]]
    first, last = groups.first(), groups.last()
    slope = (last["gradient"] - first["gradient"]) / (last["ozone"] - first["ozone"])
    return pd.DataFrame({"intercept": first["gradient"] - slope * first["ozone"], "slope": slope})


def run(scale: float) -> None:
    buyers = hj.simulate.panel(int(1e6 * scale), houses=1).buyers.sample(frac=1, random_state=0)
    prices = hj.known_prices("gradient", "curvature", market="year", amenity="ozone")
    heading(f"Connect the dots: {len(buyers) // 2:,} households in random order, frame to curves")
    ours = measure(
        "hedojax",
        lambda: hj.connect_the_dots(buyers, prices, buyer="household", time="year").curves,
    )
    peer = measure("pandas, eq. 14 alone", lambda: by_hand(buyers))
    np.testing.assert_allclose(
        ours.result[["intercept", "slope"]], peer.result, rtol=1e-9, atol=1e-8
    )
    at_most(ours, peer, 2)
