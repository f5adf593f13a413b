"""`Between` on many markets: its coverage and its cost; and the range under curved demand."""

import functools
import multiprocessing
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hedojax as hj
from bench import departures
from bench.appraisal import true_value
from bench.departures import Sample, of_markets, untidy
from bench.timing import at_most, heading, measure, verdict

SLOPE = -0.4
SCALES = (0.6, 0.8, 1.3, 2.0)


def quadratic(
    markets: int, each: int, noise: float, seed: int, tastes: float = 0, passed: float = 0
) -> Sample:
    """The papers' design with a slope of −0.4. A market's taste shock may pass into its prices."""
    random = np.random.default_rng(seed)
    market = np.arange(markets * each) % markets
    supply = (2 * np.arange(1, markets + 1) / (markets + 1) - 1)[market]
    shock = random.normal(0, tastes, markets)[market]
    b1 = 2 + 0.6 * supply + passed * shock
    b2 = 0.7 + 0.15 * supply
    z = (random.normal(3, 0.5, len(market)) + shock - b1) / (b2 - SLOPE)
    price = b1 * z + b2 * z**2 / 2 + random.normal(0, noise, len(market))
    table = pd.DataFrame({"z": z, "market": market, "supply": supply, "price": price})
    return Sample(
        table, {"formula": "price ~ z + I(z**2)", "amenity": "z"}, "z ~ 1", SLOPE, b1 + b2 * z
    )


def with_shifter(seed: int) -> Sample:
    options = {"count": 40, "market_taste": 3, "pass_through": 0.5, "shifter": True}
    return of_markets(hj.simulate.markets(seed=seed, **options))


class Design(NamedTuple):
    """A sample from a seed; whether tastes pass into prices, so that only the shifter is right."""

    sample: Any
    passes: bool = False


MANY = {
    "12 x 1,500, clean": Design(functools.partial(quadratic, 12, 1500, 0.25)),
    "40 x 400, price noise of sd 1.5": Design(functools.partial(quadratic, 40, 400, 1.5)),
    "the same with sd 3": Design(functools.partial(quadratic, 40, 400, 3)),
    "300 x 60, sd 1": Design(functools.partial(quadratic, 300, 60, 1)),
    "100 x 200, with taste shocks": Design(functools.partial(quadratic, 100, 200, 1, tastes=0.2)),
    "the same, and they pass into prices": Design(
        functools.partial(quadratic, 100, 200, 1, tastes=0.2, passed=0.5), True
    ),
    "simulate.markets, tastes pass into prices": Design(with_shifter, True),
}
SCANNED = {
    f"{name} at {strength:g}": Design(functools.partial(untidy, name, strength=strength))
    for name in ("rest_of_house", "tracts", "noisy_gradients")
    for strength in departures.STRENGTHS[1:]
} | {"none": Design(functools.partial(untidy, "none"))}


def trial(design: Design, seed: int) -> dict[tuple[str, str], float]:
    """Each estimate as a share of the truth, and whether its interval holds that."""
    sample = design.sample(seed)
    name = sample.prices["amenity"]
    methods = {"between": hj.Between()}
    if "supply" in sample.table:
        methods["shifter"] = hj.Between(instruments="supply")
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_prices(data=sample.table, market="market", **sample.prices)
        for label, method in methods.items():
            fit = hj.fit_mwtp(sample.formula, sample.table, prices, method=method)
            low, high = fit.confint().loc[name]
            found[label, "median"] = fit.coef()[name] / sample.slope
            found[label, "covers"] = low <= sample.slope <= high
            if label == "between":
                found[label, "bounded"] = np.isfinite(low)
                found[label, "noise"] = fit.statistics["noise share"]
    return found


def summarised(pool: Executor, design: Design, samples: int) -> pd.Series:
    trials = pd.DataFrame(pool.map(functools.partial(trial, design), range(samples), chunksize=10))
    return pd.Series(
        {key: one.median() if key[1] == "median" else one.mean() for key, one in trials.items()}
    )


def curved_trial(options: dict[str, Any], seed: int) -> dict[float, bool]:
    """Whether the range holds the truth, for each multiple of the amenity."""
    town = hj.simulate.equilibrium(seed=seed, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        shared = {"amenity": "quality", "market": "market", "annualize": 0.05}
        prices = hj.fit_prices("log(price) ~ log(quality)", town.sales, **shared)
        ranges = {scale: hj.appraise(prices, scale=scale) for scale in SCALES}
    return {scale: one.low <= town.value(scale).mean() <= one.high for scale, one in ranges.items()}


def straight_trial(seed: int) -> dict[tuple[str, float], float]:
    """The range's width over that of the straight curves alone, and whether it holds the truth.

    The amenity is measured from a point below every level, so that both curves are defined.
    """
    sample = of_markets(hj.simulate.markets(seed=seed, count=12))
    table = sample.table.assign(positive=sample.table["crime"] + 40)
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        for scale in (0.7, 1.3):
            step = (scale - 1) * table["crime"].to_numpy()
            ranges = []
            for origin in (0, -200):
                data = table.assign(z=table["positive"] + origin)
                options = {"amenity": "z", "market": "market", "annualize": 0.05}
                prices = hj.fit_prices("log(price) ~ z + log(size)", data, **options)
                ranges.append(hj.appraise(prices, data, "z ~ income", change=step))
            both, straight = ranges
            found["wider by", scale] = (both.high - both.low) / (straight.high - straight.low)
            found["covers", scale] = both.low <= true_value(sample, scale) <= both.high
    return found


def cost(n: int) -> None:
    heading(f"Between on {n:,} sales, given the first stage")
    timings = []
    for count in (14, 500):
        town = hj.simulate.markets(n, count=count)
        prices = hj.fit_prices(data=town.sales, market="market", **departures.PRICES)
        work = functools.partial(
            hj.fit_mwtp, "crime ~ income", town.buyers, prices, method="between"
        )
        timings.append(measure(f"{count} markets", work))
    at_most(timings[1], timings[0], 2)


def slopes(pool: Executor, designs: dict[str, Design], samples: int) -> None:
    heading(f"Between in {samples:,} samples of each design; its median is a share of the truth")
    table = pd.DataFrame({name: summarised(pool, one, samples) for name, one in designs.items()}).T
    print(table.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)
    right = pd.DataFrame(
        table.loc[name, "shifter" if one.passes else "between"] for name, one in designs.items()
    )
    verdict("it covers at least 90%", right["covers"].min() >= 0.9)
    verdict("its median is within 10%", (right["median"] - 1).abs().max() <= 0.1)


def ranges(pool: Executor, samples: int) -> None:
    heading(f"appraise's range in {samples:,} exact equilibria, for each multiple of the amenity")
    buyers = {
        f"constant elasticity of {one:g}": {"utility": "constant_elasticity", "elasticity": one}
        for one in (-0.5, -1.5)
    } | {"Cobb-Douglas": {}}
    rates = {
        name: pd.DataFrame(
            pool.map(functools.partial(curved_trial, options), range(samples))
        ).mean()
        for name, options in buyers.items()
    }
    table = pd.DataFrame(rates).T
    print(table.to_string(float_format="{:.1%}".format))
    verdict("it covers at least 90% under constant elasticity", table[:2].min(axis=None) >= 0.9)
    heading("The same on a dozen markets whose MWTP is straight")
    print(pd.DataFrame(pool.map(straight_trial, range(samples))).astype(float).mean().to_string())


def run(scale: float) -> None:
    samples = int(200 * scale)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        cost(int(1_000_000 * scale))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        slopes(pool, MANY, samples)
        passing = [name for name, one in MANY.items() if one.passes]
        departures.coverage(
            pool, {name: one.sample for name, one in MANY.items()}, samples, passing
        )
        slopes(pool, SCANNED, samples)
        ranges(pool, samples)
