"""Does the default fit hold on markets less tidy than the papers'?"""

import functools
import multiprocessing
import warnings
from collections.abc import Callable, Container
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import heading, verdict

PRICES = {"formula": "log(price) ~ crime + log(size)", "amenity": "crime", "annualize": 0.05}
STRENGTHS = (0.0, 0.1, 0.15, 0.25, 0.5, 1.0)


class Sample(NamedTuple):
    """One table that serves as sales and buyers, how to fit it, the true slope and gradients."""

    table: pd.DataFrame
    prices: dict[str, Any]
    formula: str
    slope: float
    gradient: np.ndarray


def of_markets(simulated: hj.simulate.Markets) -> Sample:
    gradient = simulated.truth.buyers["gradient"].to_numpy()
    return Sample(simulated.buyers, PRICES, "crime ~ income", simulated.truth.slope, gradient)


def untidy(name: str, seed: int, strength: float = 1.0) -> Sample:
    return of_markets(hj.simulate.departure(name, seed, strength=strength))


def rounded(seed: int) -> Sample:
    """Independent buyers whose amenity is recorded in whole numbers, as an age would be."""
    sample = untidy("none", seed)
    crime = sample.table["crime"]
    beta = np.linspace(-0.002, -0.005, 10)[sample.table["market"] - 1]
    price = sample.table["price"] * np.exp(beta * (crime.round() - crime))
    return sample._replace(table=sample.table.assign(crime=crime.round(), price=price))


def noisy_tracts(seed: int) -> Sample:
    """Tracts whose price errors make gradients noisy too, which clustering does not mend."""
    return of_markets(hj.simulate.markets(seed=seed, tract_size=40, tract_noise=0.03))


def papers(markets: int, each: int, gamma: float, noise: float, seed: int) -> Sample:
    """The papers' design, with noise in quadratic prices."""
    random = np.random.default_rng(seed)
    market = np.arange(markets * each) % markets
    u = 2 * (market + 1) / (markets + 1) - 1
    b1 = 2 + 0.3 * gamma * u
    b2 = 0.7 + 0.15 * gamma * u
    z = (random.normal(3, 0.5, len(u)) - b1) / (b2 + 0.3)
    price = b1 * z + b2 * z**2 / 2 + random.normal(0, noise, len(u))
    table = pd.DataFrame({"z": z, "market": market, "price": price})
    prices = {"formula": "price ~ z + I(z**2)", "amenity": "z"}
    return Sample(table, prices, "z ~ 1", -0.3, b1 + b2 * z)


def city(seed: int) -> Sample:
    simulated = hj.simulate.city(20_000, seed)
    buyers = simulated.buyers.rename(columns={"year": "market"})
    formula = "log(price) ~ crime + sqft + baths | tract"
    prices = {"formula": formula, "amenity": "crime", "annualize": 0.05}
    gradient = simulated.truth.buyers["gradient"].to_numpy()
    return Sample(buyers, prices, "crime ~ income + C(race) | market", -0.1, gradient)


SCANNED = {
    f"{name} at {strength:g}": functools.partial(untidy, name, strength=strength)
    for name in ("rest_of_house", "market_tastes", "tracts", "noisy_gradients", "all")
    for strength in STRENGTHS
    if strength or name in ("noisy_gradients", "all")
}
OTHERS = {
    "none": functools.partial(untidy, "none"),
    "none, amenity rounded": rounded,
    "noisy tracts": noisy_tracts,
    "papers, 5 markets": functools.partial(papers, 5, 1000, 3, 0.25),
    "papers, 50 markets, noise 0.5": functools.partial(papers, 50, 400, 1, 0.5),
    "simulate.city": city,
}


def trial(design: Callable[[int], Sample], seed: int) -> dict[str, float]:
    """Return the default's slope as a share of the truth, and whether its intervals hold that."""
    sample = design(seed)
    name = sample.prices["amenity"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        try:
            prices = hj.fit_prices(data=sample.table, market="market", **sample.prices)
            fit = hj.fit_mwtp(sample.formula, sample.table, prices)
        except hj.HedojaxError:
            return {"covers": False, "refused": True}
    low, high = fit.confint().loc[name]
    found = {"covers": low <= sample.slope <= high, "refused": False, "width": high - low}
    return found | {"median": fit.coef()[name] / sample.slope, "between": fit.method == "between"}


def coverage(
    pool: Executor, designs: dict[str, Any], samples: int, passing: Container[str] = ()
) -> None:
    """Score the default. Where tastes are ``passing`` into prices, its median may miss."""
    heading(f"The default fit in {samples:,} samples of each design; a refusal is a miss")
    summaries = {
        "covers": "mean",
        "refused": "mean",
        "between": "mean",
        "median": "median",
        "width": "median",
    }
    rows = {}
    for name, design in designs.items():
        trials = pool.map(functools.partial(trial, design), range(samples), chunksize=5)
        rows[name] = pd.DataFrame(trials, columns=list(summaries)).astype(float).agg(summaries)
        print(f"{name:42}", *(f"{key} {one:.3f}" for key, one in rows[name].items()), flush=True)
    table = pd.DataFrame(rows).T
    verdict("it covers at least 90%", table["covers"].min() >= 0.9)
    medians = table["median"][[name not in passing for name in table.index]]
    verdict("its median is within 10%", (medians - 1).abs().max() <= 0.1)


def run(scale: float) -> None:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        passing = [name for name in SCANNED if name.startswith(("market_tastes", "all"))]
        coverage(pool, SCANNED | OTHERS, int(200 * scale), passing)
