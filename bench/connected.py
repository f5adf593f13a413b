import warnings

import numpy as np

from bench import peers, workload
from bench.timing import at_most, heading, measure

FORMULA = f"{peers.PRICES} + agent"


def run(scale: float) -> None:
    peers.preload()
    sales, _ = workload.tables(scale)
    random, tract = np.random.default_rng(2), (sales["tract"] - sales["tract"].min()) // 100
    # Each agent works one tract, and one sale in ten in the next: the effects form a chain.
    sales["agent"] = tract + (random.random(len(sales)) < 0.1)
    sales["price"] *= np.exp(np.sin(sales["agent"] / 40))
    heading(f"Two poorly connected sets of fixed effects: {len(sales):,} sales")
    ours = measure("hedojax", lambda: workload.fit_prices(sales, FORMULA).coef()["crime"], 2)
    warnings.filterwarnings("ignore", ".*singleton")
    import pyfixest

    solver = pyfixest.LsmrDemeaner()
    name = "pyfixest, with its preconditioned solver"
    peer = measure(name, lambda: peers.pyfixest_loop(sales, FORMULA, demeaner=solver), 2)
    np.testing.assert_allclose(ours.result, peer.result["coef"], rtol=1e-6)
    at_most(ours, peer, 1)
