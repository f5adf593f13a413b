"""`moving=True`: its gap from the exact assignment, its interval's coverage, and its cost."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import hedojax as hj
from bench.timing import at_most, heading, measure, verdict

PRICES = "log(price) ~ crime + log(size)"
OPTIONS = {"amenity": "crime", "market": "market", "annualize": 0.05}
MARKETS = 12
RENT = 5000.0  # of the simulator's median house
SIZE_ELASTICITY = 0.5

# Each policy's new levels of crime.
POLICIES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "3% of homes": lambda d: d["crime"].where(np.arange(len(d)) % 33 > 0, 0.7 * d["crime"]),
    "the worst tenth": lambda d: cut(d, d["crime"].rank(pct=True) > 0.9),
    "the smallest tenth": lambda d: cut(d, d["size"].rank(pct=True) <= 0.1),
    "a loss to 3%": lambda d: d["crime"].where(np.arange(len(d)) % 33 > 0, 1.3 * d["crime"]),
    "every home": lambda d: 0.7 * d["crime"],
}
COVERED = {"local": "3% of homes", "market-wide": "every home"}


def cut(homes: pd.DataFrame, reached: pd.Series) -> pd.Series:
    return homes["crime"].mask(reached, 0.7 * homes["crime"])


def exact_gain(town: hj.simulate.Markets, new: np.ndarray, slope: float) -> float:
    """The best assignment of buyers to houses that differ in crime and size, less today's.

    Utility is quadratic in each, with each buyer's marginal values at the prices that she pays.
    """
    crime = town.buyers["crime"].to_numpy()
    size = town.buyers["size"].to_numpy() / 1800
    gradient = town.truth.buyers["gradient"].to_numpy()
    rent = gradient / town.truth.markets["crime"].item()
    step = np.maximum(new[None] - crime[:, None], -gradient[:, None] / slope)
    larger = size[None] - size[:, None]
    gain = step * (gradient[:, None] + slope * step / 2)
    gain += larger * ((rent / size)[:, None] - RENT / SIZE_ELASTICITY * larger / 2)
    return float(gain[linear_sum_assignment(gain, maximize=True)].mean())


def gaps(n: int, elasticities: tuple[float, ...] = (0.1, 0.5)) -> pd.DataFrame:
    """Each method's value over the exact one. Prices have no noise."""
    town = hj.simulate.markets(n, count=1, noise=0)
    prices = hj.fit_prices(PRICES, town.sales, **OPTIONS)
    rows = {}
    for elasticity in elasticities:
        fit = hj.fit_mwtp("crime ~ 1", town.buyers, prices, method="assumed", elasticity=elasticity)
        for name, policy in POLICIES.items():
            new = policy(town.buyers).to_numpy()
            values = {
                "staying": fit.welfare(to=new).mean,
                "moving": fit.welfare(to=new, moving=True).mean,
                "price change": hj.appraise(prices, to=new, flexible=False).price_change,
            }
            exact = exact_gain(town, new, fit.coef()["crime"])
            rows[name, elasticity] = pd.Series(values) / exact
    return pd.DataFrame(rows).T.rename_axis(["policy", "elasticity"]).sort_index()


def true_value(town: hj.simulate.Markets, new: np.ndarray, groups: int) -> float:
    """Re-sorting among homes of like size, with the true gradients and slope."""
    homes = town.buyers.assign(new=new, gradient=town.truth.buyers["gradient"].to_numpy())
    homes["group"] = np.ceil(groups * homes.groupby("market")["size"].rank(pct=True))
    before = homes.sort_values(["market", "group", "crime"])
    after = homes.sort_values(["market", "group", "new"])
    step = after["new"].to_numpy() - before["crime"].to_numpy()
    gradient = before["gradient"].to_numpy()
    to_zero = -gradient / town.truth.slope
    step = np.where((to_zero * step > 0) & (abs(to_zero) < abs(step)), to_zero, step)
    return float(np.mean(step * (gradient + town.truth.slope * step / 2)))


def trial(seed: int) -> dict[tuple[str, str], tuple[float, float, float]]:
    """For each policy: the intervals, each with the truth for this sample's own homes."""
    town = hj.simulate.markets(seed=seed, count=MARKETS)
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_prices(PRICES, town.sales, **OPTIONS)
        fit = hj.fit_mwtp("crime ~ income", town.buyers, prices, published=True)
        for name, policy in COVERED.items():
            new = POLICIES[policy](town.buyers).to_numpy()
            own = true_value(town, new, len(new) // MARKETS // 250)
            options = {"to": new, "moving": True}
            appraisal = hj.appraise(prices, town.buyers, "crime ~ income", **options)
            found[name, "welfare, sample"] = (*fit.welfare(**options).confint(), np.nan)
            found[name, "welfare, population"] = (
                *fit.welfare(**options, households=1).confint(),
                own,
            )
            found[name, "appraise, sample"] = (appraisal.low, appraisal.high, np.nan)
    return found


def coverage(samples: int) -> pd.Series:
    """A sample's interval is held to the whole market's truth, and a population's to its own."""
    whole = hj.simulate.markets(4_800_000, seed=10**6, count=MARKETS)
    truths = {
        name: true_value(whole, POLICIES[policy](whole.buyers).to_numpy(), 20)
        for name, policy in COVERED.items()
    }
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        trials = list(pool.map(trial, range(samples), chunksize=5))
    rates = {}
    for key in trials[0]:
        low, high, own = np.array([one[key] for one in trials]).T
        truth = np.where(np.isnan(own), truths[key[0]], own)
        rates[key] = np.mean((low <= truth) & (truth <= high))
    return pd.Series(rates)


def cost(n: int) -> None:
    town = hj.simulate.markets(n, count=MARKETS)
    prices = hj.fit_prices(PRICES, town.sales, **OPTIONS)
    fit = hj.fit_mwtp("crime ~ income", town.buyers, prices, published=True)
    homes = town.buyers.assign(new=POLICIES["3% of homes"](town.buyers))
    homes["count"] = 1 + np.arange(len(homes)) % 3
    jobs = {
        "the buyers": {"to": homes["new"]},
        "a population": {"to": "new", "population": homes},
        "a population with counts": {"to": "new", "population": homes, "households": "count"},
    }
    for name, options in jobs.items():
        heading(f"A local policy's value and interval, for {len(homes):,} homes: {name}")
        staying = measure("staying", lambda o=options: fit.welfare(**o).confint())
        moving = measure("moving", lambda o=options: fit.welfare(**o, moving=True).confint())
        at_most(moving, staying, 3)


def run(scale: float) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        cost(int(1_000_000 * scale))
        heading("Each method over the exact assignment of 1,500 buyers to houses")
        print(gaps(1500).round(3).to_string())
    samples = int(200 * scale)
    heading(f"Coverage with moving=True, in {samples:,} samples of 20,000 sales")
    rates = coverage(samples)
    print(rates.to_string(float_format="{:.1%}".format))
    verdict("every interval covers at least 90%", rates.min() >= 0.9)
