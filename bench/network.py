"""A network as the first stage: how often its 95% intervals contain the truth."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import heading, verdict

FORMULA = "log(price) ~ crime + log(size)"
OPTIONS = {"amenity": "crime", "market": "market", "annualize": 0.05}


def network(seed: int) -> eqx.nn.MLP:
    """Each sample starts from other parameters, so that their effect counts too."""
    return eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(seed))


def gradients_covered(prices: hj.PriceFit, houses: pd.DataFrame, truth: np.ndarray) -> float:
    found = prices.gradient(houses)
    return float(np.mean(np.abs(found["gradient"] - truth) <= 1.96 * found["se"]))


def on_markets(seed: int) -> dict[str, float]:
    """One sample of `simulate.markets`. The truth for welfare is that of these buyers."""
    town = hj.simulate.markets(seed=seed)
    gradient = town.truth.buyers["gradient"].to_numpy()
    step = -0.3 * town.buyers["crime"].to_numpy()
    value = float(np.mean(hj.core.linear_welfare(gradient, town.truth.slope, step)))
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_prices(FORMULA, town.sales, model=network(seed), **OPTIONS)
        found["gradients covered"] = gradients_covered(prices, town.sales, gradient)
        for method in ("gmm", "ml"):
            try:
                fit = hj.fit_mwtp(
                    "crime ~ income", town.buyers, prices, method=method, published=True
                )
            except (hj.NotIdentifiedError, hj.ConvergenceError):  # which counts as a miss
                found |= {f"{method} slope covered": False, f"{method} value covered": False}
                continue
            low, high = fit.confint().loc["crime"]
            found[f"{method} slope"] = fit.coef()["crime"]
            found[f"{method} slope's error"] = fit.se()["crime"]
            found[f"{method} slope covered"] = low <= town.truth.slope <= high
            low, high = fit.welfare(scale=0.7).confint()
            found[f"{method} value covered"] = low <= value <= high
    return found


def on_curved_prices(seed: int) -> dict[str, float]:
    """One market whose price bends in crime, and does so more for large houses."""
    random = np.random.default_rng(seed)
    crime, size, noise = random.normal(size=(3, 2000))
    log_price = 12 + 0.4 * size - 0.1 * np.tanh(crime) * (1 + 0.3 * size)
    truth = -0.05 * np.exp(log_price) * 0.1 * (1 + 0.3 * size) / np.cosh(crime) ** 2
    columns = {"price": np.exp(log_price + 0.05 * noise), "crime": crime, "size": np.exp(size)}
    sales = pd.DataFrame(columns).assign(market=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_prices(FORMULA, sales, model=network(seed), **OPTIONS)
        return {"gradients covered": gradients_covered(prices, sales, truth)}


def run(scale: float) -> None:
    seeds = range(max(int(100 * scale), 2))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        heading(f"An MLP first stage on simulate.markets, in {len(seeds)} samples")
        table = pd.DataFrame(pool.map(on_markets, seeds)).astype(float)
        print(table.agg(["mean", "median", "std"]).T.round(4).to_string())
        covered = table[["gmm slope covered", "gmm value covered"]].mean()
        verdict("GMM's intervals cover at least 90%", covered.min() >= 0.9)
        heading(f"The same network on curved prices, in {len(seeds)} samples")
        curved = pd.DataFrame(pool.map(on_curved_prices, seeds))["gradients covered"].mean()
        verdict(f"pointwise intervals cover at least 90% ({curved:.1%})", curved >= 0.9)
