"""Kernel gradients with their pointwise errors, against the same without."""

import functools

import numpy as np
import pandas as pd

import hedojax as hj
from bench.timing import at_most, heading, measure

DESIGNS = {
    "controls": ("log(price) ~ smooth(crime, 0.5) + sqft + baths", None),
    "controls and 578 effects": ("log(price) ~ smooth(crime, 0.5) + sqft + baths | tract", None),
    "clusters": ("log(price) ~ smooth(crime, 0.5)", "tract"),
}


def gradients(sales: pd.DataFrame, formula: str, cluster: str | None, se: bool) -> np.ndarray:
    prices = hj.fit_prices(formula, sales, amenity="crime", cluster=cluster)
    return prices.gradient(sales, se=se)["gradient"].to_numpy()


def run(scale: float) -> None:
    sales = hj.simulate.city(int(100_000 * scale), seed=0, years=1, tracts=578).sales
    for name, design in DESIGNS.items():
        heading(f"Kernel gradients at all of {len(sales):,} sales, with {name}")
        work = functools.partial(gradients, sales, *design)
        bare = measure("without errors", functools.partial(work, False), 3)
        full = measure("with errors", functools.partial(work, True), 3)
        np.testing.assert_array_equal(full.result, bare.result)
        at_most(full, bare, 3)
