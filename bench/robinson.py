import numpy as np

from bench import peers, workload
from bench.timing import at_most, heading, measure, peak_gigabytes, verdict

FORMULA = f"log(price) ~ smooth(crime, bandwidth={{}}) + {peers.CONTROLS} | tract"


def run(scale: float) -> None:
    sales, _ = workload.tables(scale)
    heading(f"Robinson's model: {len(sales):,} sales, 14 markets, 578 tracts, 6 controls")
    ours = measure("hedojax", lambda: workload.fit_prices(sales, FORMULA.format(2.15)).coef(), 3)
    verdict(f"peak memory {peak_gigabytes():.2f} GB with the data; limit 3", peak_gigabytes() < 3)
    measure(
        "hedojax, with the controls' errors",
        lambda: workload.fit_prices(sales, FORMULA.format(2.15)).se(),
        1,
    )
    peer = measure("pyfixest, a straight line", lambda: peers.pyfixest_loop(sales), 3)
    # The two models coincide as the bandwidth grows.
    wide = workload.fit_prices(sales, FORMULA.format(1e6), at="observed")
    houses = sales.drop_duplicates("year").sort_values("year")
    slopes = wide.gradient(houses, se=False)["gradient"] / houses["price"] / 0.05
    np.testing.assert_allclose(slopes, peer.result["coef"], rtol=1e-6)
    at_most(ours, peer, 5)
