"""How often nominal 95% intervals for the slope and mean welfare contain the truth."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hedojax as hj
from bench import between, departures
from bench.timing import heading, verdict
from tests.designs import curved_markets, linear_markets


class Case(NamedTuple):
    """A sample, how to fit and value it, and the population's slope and mean welfare."""

    buyers: pd.DataFrame
    prices: Any
    formula: str
    vcov: Any
    change: dict[str, Any]
    truth: tuple[float, float]


def five_markets(seed: int, clustered: bool = False, price: str = "z + I(z**2)") -> Case:
    """The papers' design at γ = 3.

    With clusters, blocks of 25 are sampled whole, and share half of each shock's variance.
    """
    random, n = np.random.default_rng(seed), 5000
    block = np.arange(n) // 25
    market = random.integers(5, size=n // 25)[block] if clustered else block % 5
    u = 2 * (market + 1) / 6 - 1
    b1, b2 = 2 + 0.9 * u, 0.7 + 0.45 * u
    shocks = random.normal(size=(2, n))
    if clustered:
        shocks = (shocks + random.normal(size=(2, n // 25))[:, block]) / np.sqrt(2)
    z = (3 + 0.5 * shocks[0] - b1) / (b2 + 0.3)
    table = pd.DataFrame({"z": z, "market": market, "block": block})
    table["price"] = b1 * z + b2 * z**2 / 2 + 0.25 * shocks[1]
    prices = hj.fit_prices(f"price ~ {price}", table, amenity="z", market="market")
    b1, b2 = np.linspace(1.4, 2.6, 5), np.linspace(0.4, 1.0, 5)  # the population's markets
    mean_gradient = np.mean(b1 + b2 * (3 - b1) / (b2 + 0.3))
    vcov = {"CRV1": "block"} if clustered else "hetero"
    return Case(
        table, prices, "z ~ 1", vcov, {"change": 1, "clip": False}, (-0.3, mean_gradient - 0.15)
    )


@functools.cache
def _city_welfare() -> float:
    city = hj.simulate.city(4_000_000, seed=10**6, tracts=10)
    gradient, change = city.truth.buyers["gradient"], -0.3 * city.buyers["crime"]
    return float(np.mean(hj.core.linear_welfare(gradient.to_numpy(), -0.1, change.to_numpy())))


def city(seed: int) -> Case:
    simulated = hj.simulate.city(20_000, seed, tracts=10)
    formula, options = (
        "log(price) ~ crime + sqft + baths | tract",
        {"market": "year", "annualize": 0.05},
    )
    prices = hj.fit_prices(formula, simulated.sales, amenity="crime", **options)
    mwtp = "crime ~ income + C(race) | year"
    return Case(simulated.buyers, prices, mwtp, "hetero", {"scale": 0.7}, (-0.1, _city_welfare()))


def study(design: Callable[[int], Case], replications: int) -> pd.DataFrame:
    """Shares of intervals that cover. A sample with no estimate counts as a miss."""
    covered = np.zeros((2, 2))
    for seed in range(replications):
        case = design(seed)
        for column, both in enumerate((True, False)):
            try:
                fit = hj.fit_mwtp(
                    case.formula,
                    case.buyers,
                    case.prices,
                    vcov=case.vcov,
                    first_stage_error=both,
                    published=True,
                )
            except hj.NotIdentifiedError:
                continue
            value = fit.welfare(**case.change)
            error = np.subtract([fit.coef().iloc[0], value.mean], case.truth)
            covered[:, column] += np.abs(error) <= 1.96 * np.array([fit.se().iloc[0], value.se])
    return pd.DataFrame(
        covered / replications, ["slope", "mean welfare"], ["both stages", "one stage"]
    )


def likelihoods_rule_covers(curved: bool, seed: int) -> bool:
    """For the slope, with ``smooth(z, 'likelihood')`` on straight or exponential gradients."""
    random = np.random.default_rng([seed, 1])  # not the stream that draws the buyers' x
    table = curved_markets(random.normal(0, 0.5, 5000)) if curved else linear_markets(5000, 5, seed)
    exact = table["gradient"] ** 2 / table["curvature"] if curved else table["price"]
    table["price"] = exact + random.normal(0, 0.25, 5000)
    prices = hj.fit_prices("price ~ smooth(z, 'likelihood')", table, amenity="z", market="market")
    low, high = hj.fit_mwtp("z ~ x", table, prices).confint().loc["z"]
    return bool(low < -0.3 < high)


def run(scale: float) -> None:
    between.run(scale)
    departures.run(scale)
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    replications = int(1000 * scale)
    designs = {
        "five markets, quadratic prices": five_markets,
        "the same, with clustered shocks": functools.partial(five_markets, clustered=True),
        "the simulated city": city,
    }
    for name, design in designs.items():
        heading(f"Coverage in {replications:,} replications: {name}")
        table = study(design, replications)
        print(table.to_string())
        verdict("both stages within 92-97%", table["both stages"].between(0.92, 0.97).all())
    for price in (
        "smooth(z)",
        "smooth(z, 'likelihood')",
        "smooth(z, 2.15)",
        "smooth(z, 2.15, degree=2)",
    ):
        heading(f"Coverage in {replications // 5:,} replications: five markets, {price}")
        print(study(functools.partial(five_markets, price=price), replications // 5).to_string())
    for curved in (False, True):
        seeds = range(max(replications // 5, 1))
        heading(f"The likelihood's bandwidth on {'curved' if curved else 'straight'} gradients")
        share = np.mean([likelihoods_rule_covers(curved, seed) for seed in seeds])
        verdict(f"at least 87.5% of {len(seeds)} cover the slope ({share:.1%})", share >= 0.875)
