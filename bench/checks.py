"""What the checks in `fit_mwtp` add to the time of a second stage with its default errors."""

import json
import sys
import warnings
from unittest import mock

import hedojax as hj
from bench import workload
from bench.timing import Timing, heading, measure, seconds_in_a_process

JOBS = ("standard", "common intercept", "25,000 sales")


def job(scale: float, name: str) -> Timing:
    if name == "standard":
        sales, buyers = workload.tables(scale)
        prices = workload.fit_prices(sales)
        formula = workload.MWTP
    else:
        n = 25_000 if name == "25,000 sales" else int(1_000_000 * scale)
        buyers = hj.simulate.markets(n).buyers
        options = {"market": "market", "annualize": 0.05}
        prices = hj.fit_prices("log(price) ~ crime + log(size)", buyers, amenity="crime", **options)
        formula = "crime ~ income"
    return measure(name, lambda: hj.fit_mwtp(formula, buyers, prices).coef()["crime"], 7)


def run(scale: float) -> None:
    heading("The second stage with its checks and without them, in fresh processes")
    for name in JOBS:
        timings = []
        for checks in ("with", "without"):
            printed = seconds_in_a_process("-m", "bench.checks", str(scale), name, checks)[1]
            *lines, last = printed.splitlines()
            print(*lines, sep="\n")
            timings.append(Timing(**json.loads(last)))
        checked, bare = timings
        assert checked.result == bare.result
        warm = checked.warm / bare.warm - 1
        cold = checked.cold / bare.cold - 1
        print(f"  -> the checks add {warm:.0%} warm and {cold:.0%} cold", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    if sys.argv[3] == "without":
        mock.patch("hedojax.demand.result.departures", return_value=[]).start()
    print(json.dumps(vars(job(float(sys.argv[1]), sys.argv[2]))))
