"""Instruments: speed on the standard job, and coverage where unseen quality goes with crime."""

import warnings

import numpy as np
import pandas as pd

import hedojax as hj
from bench import peers, workload
from bench.timing import faster, heading, measure, verdict

_SLOPE = -0.6
_AT = 45.0  # the level of crime at which the quadratic's gradient is judged


def log_price(seed: int) -> tuple[pd.DataFrame, dict[str, str], float]:
    """The buyers, a formula for each estimator, and the first market's true coefficient."""
    town = hj.simulate.markets(8000, seed, count=4, unseen_quality=0.02)
    formulas = {
        "least squares": "log(price) ~ crime + log(size)",
        "instrumented": "log(price) ~ log(size) | crime ~ instrument",
    }
    return town.buyers, formulas, town.truth.markets["crime"].iloc[0]


def quadratic(seed: int) -> tuple[pd.DataFrame, dict[str, str], float]:
    """The same, for prices in levels. Quality adds to the price, so buyers' choices are exact."""
    random = np.random.default_rng(seed)
    market = np.arange(8000) % 4
    instrument, quality, income, noise = random.normal(size=(4, len(market)))
    level = -16 - 3 * market
    bend = 0.02 + 0.03 * market
    taste = 3 * instrument + 2 * quality
    crime = (12 + income + taste - level) / (bend - _SLOPE)
    rent = 5000 + level * crime + bend * crime**2 / 2 + 30 * quality + 30 * noise
    columns = {"crime": crime, "income": income, "instrument": instrument, "market": market}
    formulas = {
        "least squares": "price ~ crime + I(crime**2)",
        "instrumented": "price ~ 1 | crime + I(crime**2) ~ poly(instrument, 2) + income",
    }
    return pd.DataFrame({"price": rent / 0.05, **columns}), formulas, level[0] + bend[0] * _AT


def coverage(design: str, samples: int) -> pd.DataFrame:
    """Mean error, and the share of 95% intervals that hold the truth, by estimator and target."""
    rows = []
    for seed in range(samples):
        buyers, formulas, truth = (log_price if design == "log price" else quadratic)(seed)
        for name, formula in formulas.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", hj.HedojaxWarning)
                prices = hj.fit_prices(
                    formula, buyers, amenity="crime", market="market", annualize=0.05
                )
                demand = hj.fit_mwtp("crime ~ income", buyers, prices, published=True)
            if design == "log price":
                gradient, se = (table["crime"].iloc[0] for table in (prices.coef(), prices.se()))
            else:
                found = prices.gradient(pd.DataFrame({"crime": [_AT], "market": 0}))
                gradient, se = found[["gradient", "se"]].iloc[0]
            rows.append((name, "gradient", gradient / truth - 1, se / abs(truth)))
            slope = demand.tidy().loc["crime"]
            rows.append((name, "slope", slope.iloc[0] / _SLOPE - 1, slope.iloc[1] / -_SLOPE))
    table = pd.DataFrame(rows, columns=["estimator", "target", "relative error", "se"])
    table["covered"] = table["relative error"].abs() < 1.96 * table["se"]
    return table.groupby(["estimator", "target"])[["relative error", "covered"]].mean()


def run(scale: float) -> None:
    peers.preload()
    sales, _ = workload.tables(scale)
    noise = np.random.default_rng(2).normal(0, sales["crime"].std(), len(sales))
    sales = sales.assign(instrument=sales["crime"] + noise)
    formula = f"log(price) ~ {peers.CONTROLS} | tract | crime ~ instrument"
    heading(f"Instrumented first stage, robust errors and F: {len(sales):,} sales, frame to result")

    def fit() -> np.ndarray:
        prices = workload.fit_prices(sales, formula)
        return np.column_stack([prices.coef()["crime"], prices.se()["crime"]])

    ours = measure("hedojax", fit)
    peer = measure("pyfixest, looped over markets", lambda: peers.pyfixest_loop(sales, formula))
    np.testing.assert_allclose(ours.result, peer.result, rtol=1e-6)
    faster(ours, peer, 3)

    samples = max(int(400 * scale), 2)
    for design in ("log price", "quadratic"):
        heading(f"Unseen quality, {design}: {samples} samples of 8,000 sales in 4 markets")
        table = coverage(design, samples)
        print(table.round(4))
        shares = table.loc["instrumented", "covered"]
        verdict("instrumented coverage from 92% to 97%", shares.between(0.92, 0.97).all())
        missed = table.loc[("least squares", "gradient"), "covered"] < 0.1
        verdict("least squares covers the gradient in under 10%", missed)
