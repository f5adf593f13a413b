import numpy as np

import hedojax as hj
from bench import peers, workload
from bench.timing import at_most, faster, heading, measure, peak_gigabytes, verdict


def run(scale: float) -> None:
    sales, buyers = workload.tables(scale)
    heading(f"Errors through both stages: {len(sales):,} sales and {len(buyers):,} buyers")

    def fit(**options: object) -> hj.MWTPFit:
        return hj.fit_mwtp(
            workload.MWTP, buyers, workload.fit_prices(sales), published=True, **options
        )

    point = measure(
        "both stages, Hessian errors only", lambda: fit(vcov="iid", first_stage_error=False).se(), 3
    )
    full = measure("both stages, errors through both", fit, 3)
    at_most(full, point, 5)

    heading("One bootstrap draw")
    ours = measure(
        "hedojax, per draw of 200",
        lambda: hj.bootstrap(full.result).se()["crime"],
        1,
        times=1 / 200,
    )
    verdict(f"peak memory {peak_gigabytes():.2f} GB with the data; limit 4", peak_gigabytes() < 4)
    random, bought = np.random.default_rng(0), np.arange(len(sales)) < len(buyers)

    def resampled() -> float:
        rows = random.integers(len(sales), size=len(sales))
        return peers.both_stages(sales.take(rows), bought[rows])[0]

    peer = measure("resampling, pyfixest and NumPy", resampled, 3)
    np.testing.assert_allclose(
        peers.both_stages(sales, bought)[0], full.result.coef()["crime"], rtol=1e-7
    )
    np.testing.assert_allclose(ours.result, full.result.se()["crime"], rtol=0.2)
    faster(ours, peer, 10)
