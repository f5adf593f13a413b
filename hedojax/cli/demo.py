"""``hedojax demo``: the main job on a simulated city."""

import argparse

import numpy as np
import pandas as pd

import hedojax as hj
from hedojax.report import tables
from hedojax.runtime.precision import float64


@float64
def run(options: argparse.Namespace) -> int:
    city = hj.simulate.city(options.n, options.seed)
    prices = hj.fit_prices(
        "log(price) ~ crime + sqft + baths | tract",
        city.sales,
        amenity="crime",
        market="year",
        annualize=0.05,
    )
    formula = "crime ~ income + C(race) | year"
    ml, rosen, flat = (
        hj.fit_mwtp(formula, city.buyers, prices, method=m) for m in ("ml", "rosen", "flat")
    )
    estimates = pd.DataFrame(
        {
            "Truth": city.truth.coef,
            "Bishop-Timmins": ml.coef(),
            "Std. Error": ml.se(),
            "Rosen": rosen.coef(),
        }
    )
    change = -0.3 * city.buyers["crime"].to_numpy()
    truth = hj.core.linear_welfare(
        city.truth.buyers["gradient"].to_numpy(), city.truth.slope, change
    )
    value = ml.welfare(scale=0.7)
    welfare = pd.DataFrame(
        {
            "Truth": float(np.mean(truth)),
            "Bishop-Timmins": value.mean,
            "Std. Error": value.se,
            "Rosen": rosen.welfare(scale=0.7).mean,
            "Flat MWTP": flat.welfare(scale=0.7).mean,
        },
        ["mean value"],
    )
    facts = {
        "Data": f"{options.n:,} simulated sales and their buyers; no real houses or people",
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
    print(tables.summary("hedojax demo: willingness to pay for less crime", facts, parts, notes))
    return 0
