import json
import sys
import warnings

import numpy as np

import hedojax as hj
from bench import workload
from bench.peers import CONTROLS, PRICES
from bench.timing import Timing, at_most, heading, measure, seconds_in_a_process

# The first stage's formula, the sales as a share of the standard job's, and whose errors count.
JOBS = {
    "1M sales, no fixed effects, default errors": (
        f"log(price) ~ crime + {CONTROLS}",
        1 / 1.7,
        True,
    ),
    "the standard job, default errors": (PRICES, 1, True),
    "the standard job, the second stage's errors only": (PRICES, 1, False),
}


def job(scale: float, split: bool, name: str) -> Timing:
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    formula, share, both = JOBS[name]
    sales, _ = workload.tables(scale * share)
    sales["market"] = sales["year"]
    if split:  # each year's tracts, in 35 or 36 areas of 3 to 30 tracts
        tract, year = (sales["tract"] - sales["tract"].min()) // 100, sales["year"] - 1994
        sizes = np.linspace(3, 30, 36).cumsum()
        area = np.searchsorted(sizes / sizes[-1] * 578, tract, side="right")
        sales["market"] = np.where(year < 4, np.maximum(area, 1), area) + 36 * year
    buyers = sales.iloc[: int(1e6 * scale)]

    def fit() -> float:
        options = {"amenity": "crime", "market": "market", "annualize": 0.05}
        prices = hj.fit_prices(formula, sales, **options)
        demand = hj.fit_mwtp(workload.MWTP, buyers, prices, first_stage_error=both, published=True)
        return demand.coef()["crime"]

    return measure(f"{sales['market'].nunique()} markets", fit, 3)


def run(scale: float) -> None:
    for name in JOBS:
        heading(f"Both stages on the same rows, in fresh processes: {name}")
        timings = []
        for split in ("split", "whole"):
            printed = seconds_in_a_process("-m", "bench.markets", str(scale), split, name)[1]
            *lines, last = printed.splitlines()
            print(*lines, sep="\n")
            timings.append(Timing(**json.loads(last)))
        at_most(*timings, 2)


if __name__ == "__main__":
    print(json.dumps(vars(job(float(sys.argv[1]), sys.argv[2] == "split", sys.argv[3]))))
