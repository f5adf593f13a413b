"""One regression on all the sales, with an effect for each block and each year, and clusters."""

import numpy as np

import hedojax as hj
from bench import peers, workload
from bench.timing import faster, heading, measure

FORMULA = f"log(price) ~ crime + {peers.CONTROLS} | block + year"


def run(scale: float) -> None:
    peers.preload()
    sales, _ = workload.tables(scale)
    within_tract = np.random.default_rng(2).integers(0, max(round(104 * scale), 1), len(sales))
    sales["block"] = sales["tract"] * 1000 + within_tract
    heading(f"{len(sales):,} sales pooled, {sales['block'].nunique():,} + 14 effects, clustered")

    def fit() -> np.ndarray:
        prices = hj.fit_prices(FORMULA, sales, amenity="crime", cluster="block")
        return np.append(prices.coef()["crime"], prices.se()["crime"])

    def by_fereg() -> tuple[float, float]:
        import fereg

        found = fereg.feols(FORMULA, sales, vcov={"CRV1": "block"}, **peers.LEAN)
        return found.coef()["crime"], found.se()["crime"]

    ours = measure("hedojax", fit)
    peer = measure("fereg", by_fereg)
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-6)
    faster(ours, peer, 1.5)
