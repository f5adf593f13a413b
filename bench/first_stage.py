import numpy as np

from bench import peers, workload
from bench.timing import faster, heading, measure


def run(scale: float) -> None:
    peers.preload()
    sales, _ = workload.tables(scale)
    heading(f"First stage with robust errors: {len(sales):,} sales, frame to result")

    def fit() -> np.ndarray:
        prices = workload.fit_prices(sales)
        return np.column_stack([prices.coef()["crime"], prices.se()["crime"]])

    ours = measure("hedojax", fit)
    peer = measure("pyfixest, looped over markets", lambda: peers.pyfixest_loop(sales))
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-6)
    faster(ours, peer, 5)
    peer = measure("fereg, looped over markets", lambda: peers.fereg_loop(sales))
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-6)
    faster(ours, peer, 2)
