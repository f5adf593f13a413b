from typing import Any

import numpy as np
import pandas as pd

import hedojax as hj
from bench import peers, workload
from bench.timing import faster, heading, measure


def run(scale: float) -> None:
    sales, buyers = workload.tables(scale)
    prices = workload.fit_prices(sales)
    heading(f"Second stage with Hessian errors: {len(buyers):,} buyers, frame to result")

    buyers = buyers.join(prices.gradient(buyers, se=False))
    given = hj.known_prices("gradient", "curvature")

    def fit(prices: Any) -> tuple[float, float]:
        demand = hj.fit_mwtp(
            workload.MWTP, buyers, prices, vcov="iid", first_stage_error=False, published=True
        )
        return demand.coef()["crime"], demand.se()["crime"]

    ours = measure("hedojax, given gradients", lambda: fit(given))
    pricing = measure("hedojax, also computing the buyers' gradients", lambda: fit(prices))
    gradient, curvature = buyers[["gradient", "curvature"]].to_numpy().T
    dummies = [pd.get_dummies(buyers["race"], drop_first=True), pd.get_dummies(buyers["year"])]
    x = pd.concat([buyers["income"] - buyers["income"].mean(), *dummies], axis=1).to_numpy(float)
    arrays = (buyers["crime"].to_numpy(), gradient.copy(), curvature.copy(), x)
    peer = measure(
        "statsmodels, given gradients", lambda: peers.statsmodels_fit(*arrays), repeats=1
    )
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-3)
    np.testing.assert_allclose(pricing.result, ours.result)
    faster(ours, peer, 250)
