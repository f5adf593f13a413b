"""How often the default range holds the truth, in exact equilibria on real housing stocks."""

import functools
import itertools
import multiprocessing
import os
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

import hedojax as hj
from bench.timing import heading, verdict
from tests import equilibrium

SHARED = Path(__file__).parents[2] / "shared" / "data"
FORMS = ("z", "log(z)")
UNSEEN = 0.03  # the weight of the attribute that the analyst does not see
DESIGNS = [
    equilibrium.Design(stock, utility, markets=markets, omitted=omitted)
    for omitted, markets, stock, utility in itertools.product(
        (0.0, UNSEEN), (1, 10), ("poland", "lucas"), ("quasilinear", "cobb_douglas")
    )
]


def appraisals(design: equilibrium.Design, seed: int, form: str) -> Iterator[dict[str, object]]:
    """Yield each policy's range and central figure over its true value, with every default."""
    sales, policies, truth = simulate(SHARED, seed, design)
    located = {"coordinates": ("x", "y"), "unit": "km"} if design.omitted else {}
    formula = f"log(price) ~ {form} + log(size) + log(other)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        prices = hj.fit_prices(
            formula, sales, amenity="z", market="market", annualize=0.05, **located
        )
        for policy in policies:
            appraisal = hj.appraise(prices, to=policy)
            found = hj.benefit_cost({policy: appraisal}, years=1, discount=0).table.iloc[0]
            right = truth.loc[policy, "moving"]
            yield {
                "policy": policy,
                "covers": found["low"] <= right <= found["high"],
                "error": abs(found["central"] / right - 1),
                "width": (found["high"] - found["low"]) / abs(right),
                "as written": abs(appraisal.as_written * len(sales) / right - 1),
            }


# Both forms of the formula are fitted to the same sample.
simulate = functools.lru_cache(maxsize=1)(equilibrium.simulate)


def trial(design: equilibrium.Design, seed: int) -> pd.DataFrame:
    """Return one sample's appraisals, for each form of the formula."""
    return pd.DataFrame(
        {"form": form, **one} for form in FORMS for one in appraisals(design, seed, form)
    )


def summarise(found: pd.DataFrame) -> pd.Series:
    """Return the coverage, the central figures' mean errors and the median width."""
    means = found[["covers", "error", "as written"]].mean()
    worst = found.groupby("policy")["covers"].mean().min()
    return pd.concat([means, pd.Series({"width": found["width"].median(), "worst policy": worst})])


def run(scale: float) -> None:
    samples = max(round(20 * scale), 1)
    heading(f"The range on realistic markets: {samples} samples of five policies")
    if not (SHARED / "poland_flats.parquet").exists():
        print("Skipped: it needs the real sales in ../shared/data.")
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or the workers' threads fight over the cores
    rows = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for design in DESIGNS:
            found = pd.concat(pool.map(functools.partial(trial, design), range(samples)))
            for form, own in found.groupby("form", sort=False):
                key = (bool(design.omitted), design.markets, design.stock, design.utility, form)
                rows[key] = summarise(own)
                print(*key, rows[key].round(2).to_dict(), file=sys.stderr, flush=True)
    names = ["unseen", "markets", "stock", "utility", "formula"]
    table = pd.DataFrame(rows).T.rename_axis(names)
    print(table.round(2).to_string())
    verdict("every range covers in at least 90%", bool((table["covers"] >= 0.9).all()))
    verdict("the central figure is off by at most 25%", bool((table["error"] <= 0.25).all()))
    verdict("the median width is at most 1.3 times the truth", bool((table["width"] <= 1.3).all()))
