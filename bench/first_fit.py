"""A process's first fit on a few rows, which is nearly all compiling."""

import statistics

from bench.timing import heading, seconds_in_a_process, verdict

PROGRAM = """
import sys, time, warnings
import hedojax as hj
warnings.simplefilter("ignore")
buyers = hj.simulate.markets(900, count=3).buyers
fit_prices, fit_mwtp = hj.fit_prices, hj.fit_mwtp
start = time.process_time()
prices = fit_prices("log(price) ~ crime + log(size)", buyers, amenity="crime", market="market")
fit_mwtp("crime ~ income", buyers, prices, tastes=sys.argv[1], published=True).se()
print(time.process_time() - start)
"""


def run(scale: float) -> None:
    heading("A first fit of both stages on 900 rows: CPU time, median of three processes")
    seconds = {}
    for tastes in ("normal", "t", "skewed"):
        arguments = ("-c", PROGRAM, tastes)
        runs = (
            seconds_in_a_process(*arguments, JAX_ENABLE_COMPILATION_CACHE="false") for _ in range(3)
        )
        seconds[tastes] = statistics.median(float(printed) for _, printed in runs)
        print(f"  tastes={tastes!r:<51} {seconds[tastes]:6.2f} s")
    for tastes in ("t", "skewed"):
        ratio = seconds[tastes] / seconds["normal"]
        verdict(f"{tastes}: {ratio:.2f}x the default's time; limit 3x", ratio <= 3)
