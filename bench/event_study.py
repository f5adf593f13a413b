"""An event study with many periods, against one with few."""

import functools
import warnings

import numpy as np
import pandas as pd

import hedojax as hj
from bench import peers
from bench.timing import at_most, heading, measure

FORMULA = "log(price) ~ i(period, near, ref=0) + sqft | tract + period"


def sales(n: int, periods: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    table = pd.DataFrame({"tract": random.integers(200, size=n), "sqft": random.normal(size=n)})
    table["period"] = random.integers(periods, size=n)
    table["near"] = (table["tract"] % 3 == 0).astype(float)
    effect = -0.1 * table["near"] * (table["period"] >= periods / 2)
    return table.assign(price=np.exp(12 + 0.2 * table["sqft"] + effect + random.normal(0, 0.2, n)))


def ours(table: pd.DataFrame) -> pd.Series:
    return hj.fit_prices(FORMULA, table, amenity="near").tidy().loc["all", "Std. Error"]


def by_pyfixest(table: pd.DataFrame) -> pd.Series:
    import pyfixest

    return pyfixest.feols(FORMULA, table, vcov="hetero", **peers.LEAN).se()


def run(scale: float) -> None:
    peers.preload()
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    heading(f"An event study on {int(25_000 * scale):,} sales")
    timings = []
    for periods in (300, 10):
        table = sales(int(25_000 * scale), periods)
        timings.append(measure(f"hedojax, {periods} periods", functools.partial(ours, table), 3))
        peer = measure(f"pyfixest, {periods} periods", functools.partial(by_pyfixest, table), 1)
        np.testing.assert_allclose(timings[-1].result[peer.result.index], peer.result, rtol=1e-5)
    at_most(*timings, 10)
