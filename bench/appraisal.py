"""Does `appraise`'s range hold the true mean value, and how wide is it?"""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import hedojax as hj
from bench.departures import OTHERS, SCANNED, Sample, of_markets
from bench.timing import heading, verdict

DOZEN = "a dozen markets"


def dozen(seed: int) -> Sample:
    return of_markets(hj.simulate.markets(seed=seed, count=12))


DESIGNS = (
    {name: one for name, one in SCANNED.items() if name.endswith(" 1")} | OTHERS | {DOZEN: dozen}
)


def true_value(sample: Sample, scale: float) -> float:
    """The buyers' mean area under their true lines, which stop at zero."""
    step = (scale - 1) * sample.table[sample.prices["amenity"]].to_numpy()
    to_zero = -sample.gradient / sample.slope
    step = np.where((to_zero * step > 0) & (abs(to_zero) < abs(step)), to_zero, step)
    return float(np.mean(step * (sample.gradient + sample.slope * step / 2)))


def trial(design: Callable[[int], Sample], seed: int) -> dict[str, float]:
    """One sample, with a 30% fall and a 30% rise. ``furthest`` is as a share of the truth."""
    sample = design(seed)
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_prices(data=sample.table, market="market", **sample.prices)
        for name, scale in (("fall", 0.7), ("rise", 1.3)):
            appraisal = hj.appraise(prices, sample.table, sample.formula, scale=scale)
            truth = true_value(sample, scale)
            found[f"{name} covered"] = appraisal.low <= truth <= appraisal.high
            ends = np.array([appraisal.low, appraisal.high])
            found[f"{name} furthest"] = np.abs(ends / truth - 1).max()
    return found


def run(scale: float) -> None:
    samples = int(200 * scale)
    heading(f"appraise's range, in {samples:,} samples of each design")
    trials = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, design in DESIGNS.items():
            one = functools.partial(trial, design)
            trials[name] = pd.DataFrame(pool.map(one, range(samples), chunksize=5))
    covered = pd.DataFrame(
        {name: one.filter(like="covered").mean() for name, one in trials.items()}
    )
    width = pd.Series({name: one["fall furthest"].median() for name, one in trials.items()})
    table = covered.T.assign(**{"fall: median furthest end": width})
    print(table.to_string(float_format="{:.1%}".format))
    verdict("the range covers at least 93%", covered.min(axis=None) >= 0.93)
    furthest = trials[DOZEN].filter(like="furthest").max(axis=None)
    verdict(f"with {DOZEN}, no end is 15% off (at most {furthest:.1%})", furthest < 0.15)
