"""How long a user waits on a county's sales: in a fresh process, and after changing the formula."""

import compileall
import json
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hedojax as hj
from bench import workload
from bench.timing import heading, seconds_in_a_process, verdict

LUCAS = Path(__file__).parents[2] / "shared" / "data" / "lucas_county.csv"
RUNS = 5


class Job(NamedTuple):
    """Two models, of which the second has one more control and one more buyer attribute."""

    path: str
    amenity: str
    prices: tuple[str, str]
    mwtp: tuple[str, str]


START = """
import json, sys, time, warnings
import pandas as pd
warnings.simplefilter("ignore")
path, amenity, prices, mwtp = json.loads(sys.argv[1])
sales = pd.read_csv(path)
"""
PEER = """
import pyfixest
def work(i):
    options = dict(vcov="hetero", lean=True, copy_data=False, store_data=False)
    fits = [pyfixest.feols(prices[i], part, **options) for _, part in sales.groupby("year")]
    return [[fit.coef()[amenity], fit.se()[amenity]] for fit in fits]
"""
OURS = """
import hedojax as hj
def work(i):
    global first, fit
    first = hj.fit_prices(prices[i], sales, amenity=amenity, market="year", annualize=0.05)
    fit = hj.fit_mwtp(mwtp[i], sales, first, published=True)
    str(fit.summary()), str(fit.welfare(scale=0.7))
    return list(zip(first.coef()[amenity], first.se()[amenity]))
"""
# What a process does after its first result.
LATER = {
    "changed": "work(1)",
    "diagnose": "str(fit.diagnose())",
    "appraise": "str(hj.appraise(first, sales, mwtp[0], scale=0.7))",
}


def job(folder: str) -> Job:
    """The Lucas County sales, which are not distributed, or else as many simulated ones."""
    if LUCAS.exists():
        prices = "price ~ age + I(age**2) + log(lot_sqft) + sqft + garage_sqft{} | cell"
        return _job(str(LUCAS), "age", prices, " + baths", "age ~ sqft{} | year", " + beds")
    path = f"{folder}/sales.csv"
    workload.tables(25_000 / 1_700_000, years=6)[0].to_csv(path)
    prices = "log(price) ~ crime + sqft + baths + lot{} | tract"
    return _job(path, "crime", prices, " + built", "crime ~ income{} | year", " + beds")


def _job(path: str, amenity: str, prices: str, control: str, mwtp: str, attribute: str) -> Job:
    formulas = (prices.format(""), prices.format(control))
    return Job(path, amenity, formulas, (mwtp.format(""), mwtp.format(attribute)))


def in_a_process(program: str, given: Job, later: str | None = None) -> tuple[float, object]:
    """Seconds and result, of a whole process or of one ``later`` step."""
    end = "print(json.dumps([None, work(0)]))"
    if later:
        end = f"work(0); start = time.perf_counter(); result = {later}\n"
        end += "print(json.dumps([time.perf_counter() - start, result]))"
    arguments = ("-c", START + program + end, json.dumps(given))
    whole, printed = seconds_in_a_process(*arguments, JAX_ENABLE_COMPILATION_CACHE="false")
    seconds, result = json.loads(printed)
    return seconds or whole, result


def run(scale: float) -> None:
    import pyfixest  # noqa: F401  (another process needs it)

    compileall.compile_dir(Path(hj.__file__).parent, quiet=1)  # as installing does, for the peer
    steps = {
        "pyfixest's first stage, fresh process": (PEER, None),
        "hedojax to summary and welfare, fresh process": (OURS, None),
        "pyfixest's first stage, changed formula": (PEER, LATER["changed"]),
        "hedojax to summary and welfare, changed formula": (OURS, LATER["changed"]),
        "diagnose(), first call": (OURS, LATER["diagnose"]),
        "appraise, first call": (OURS, LATER["appraise"]),
    }
    with tempfile.TemporaryDirectory() as folder:
        given = job(folder)
        heading(f"Waiting, on {Path(given.path).name}: medians of {RUNS} processes, taken in turn")
        runs = [
            [in_a_process(program, given, later) for program, later in steps.values()]
            for _ in range(RUNS)
        ]
    seconds = [statistics.median(one[0] for one in each) for each in zip(*runs, strict=True)]
    for name, median in zip(steps, seconds, strict=True):
        print(f"  {name:<58} {median:6.2f} s")
    results = [result for _, result in runs[0]]
    np.testing.assert_allclose(results[1], results[0], rtol=1e-6)
    np.testing.assert_allclose(results[3], results[2], rtol=1e-6)

    peer, fresh, peer_changed, changed, diagnose, appraise = seconds
    for label, ratio, limit in [
        ("a changed formula, against pyfixest", changed / peer_changed, 5),
        ("a fresh process, against pyfixest", fresh / peer, 1.3),
        ("diagnose(), against our fresh process", diagnose / fresh, 0.5),
        ("appraise, against our fresh process", appraise / fresh, 0.5),
    ]:
        verdict(f"{label}: {ratio:.2f}x the time; limit {limit:g}x", ratio <= limit)
