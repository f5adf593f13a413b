"""``hedojax demo``: an appraisal, and then the likelihood beside Rosen's regression."""

import argparse

import numpy as np
import pandas as pd

import hedojax as hj
from hedojax.report import tables
from hedojax.runtime.precision import float64


@float64
def run(options: argparse.Namespace) -> int:
    print(_appraisal(options.n, options.seed), end="\n\n", flush=True)
    print(_comparison(options.n, options.seed))
    return 0


def _appraisal(n: int, seed: int) -> tables.Summary:
    town = hj.simulate.markets(n, seed, count=12)
    formula = "log(price) ~ crime + log(size)"
    prices = hj.fit_prices(formula, town.sales, amenity="crime", market="market", annualize=0.05)
    appraisal = hj.appraise(prices, town.buyers, "crime ~ income", scale=0.7)
    truth = _true_value(town.buyers, town.truth.buyers, town.truth.slope)
    introduction = (
        f"hedojax.appraise on {len(town.sales):,} simulated sales in a dozen markets.\n"
        f"The true mean value is {tables.number(truth)} dollars a year."
    )
    return tables.Summary(f"{introduction}\n\n{appraisal.summary()}")


def _true_value(buyers: pd.DataFrame, truth: pd.DataFrame, slope: float) -> float:
    change = -0.3 * buyers["crime"].to_numpy()
    return float(np.mean(hj.core.linear_welfare(truth["gradient"].to_numpy(), slope, change)))


def _comparison(n: int, seed: int) -> tables.Summary:
    city = hj.simulate.city(n, seed)
    prices = hj.fit_prices(
        "log(price) ~ crime + sqft + baths | tract",
        city.sales,
        amenity="crime",
        market="year",
        annualize=0.05,
    )
    formula = "crime ~ income + C(race) | year"
    ml, rosen, flat = (
        hj.fit_mwtp(formula, city.buyers, prices, method=m, published=True)
        for m in ("ml", "rosen", "flat")
    )
    estimates = pd.DataFrame(
        {
            "Truth": city.truth.coef,
            "Bishop-Timmins": ml.coef(),
            "Std. Error": ml.se(),
            "Rosen": rosen.coef(),
        }
    )
    value = ml.welfare(scale=0.7)
    welfare = pd.DataFrame(
        {
            "Truth": _true_value(city.buyers, city.truth.buyers, city.truth.slope),
            "Bishop-Timmins": value.mean,
            "Std. Error": value.se,
            "Rosen": rosen.welfare(scale=0.7).mean,
            "Flat MWTP": flat.welfare(scale=0.7).mean,
        },
        ["mean value"],
    )
    facts = {
        "Data": f"{n:,} simulated sales in one city, and their buyers; no real houses or people",
        "Prices": prices.formula,
        "MWTP": formula,
    }
    parts: list[pd.DataFrame | str] = [
        "MWTP for one more violent crime per 100,000 residents, in dollars a year",
        estimates.rename_axis(None),
        "A 30% fall in crime, in dollars per household and year",
        welfare,
    ]
    notes = [
        "The row 'crime' is the slope of MWTP. Rosen's regression misses it, and so overstates "
        "what a large fall in crime is worth.",
        "Standard errors count both stages.",
    ]
    return tables.summary("The likelihood beside Rosen's regression", facts, parts, notes)
