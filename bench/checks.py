"""What the published likelihood's checks, and the default's corrections, add to its time."""

import json
import sys
import warnings
from unittest import mock

import hedojax as hj
from bench import workload
from bench.timing import Timing, heading, measure, seconds_in_a_process

JOBS = ("standard", "common intercept", "25,000 sales")


def job(scale: float, name: str, published: bool) -> Timing:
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

    def slope() -> float:
        return hj.fit_mwtp(formula, buyers, prices, published=published).coef()["crime"]

    return measure(name, slope, 7)


def run(scale: float) -> None:
    heading("The published second stage with its checks, without them, and the default")
    for name in JOBS:
        timings = []
        for checks in ("with", "without", "default"):
            printed = seconds_in_a_process("-m", "bench.checks", str(scale), name, checks)[1]
            *lines, last = printed.splitlines()
            print(*lines, sep="\n")
            timings.append(Timing(**json.loads(last)))
        checked, bare, default = timings
        assert checked.result == bare.result
        warm = checked.warm / bare.warm - 1
        cold = checked.cold / bare.cold - 1
        print(f"  -> the checks add {warm:.0%} warm and {cold:.0%} cold", flush=True)
        print(f"  -> the default takes {default.warm / checked.warm:.1f}x the time warm")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    if sys.argv[3] == "without":
        mock.patch("hedojax.demand.result.departures", return_value=[]).start()
    print(json.dumps(vars(job(float(sys.argv[1]), sys.argv[2], sys.argv[3] != "default"))))
