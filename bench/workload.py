"""The standard job: 1.7M sales in 14 markets and 578 tracts, 7 regressors, and 1M buyers."""

from typing import Any

import numpy as np
import pandas as pd

import hedojax as hj
from bench.peers import PRICES

MWTP = "crime ~ income + C(race) | year"


def tables(scale: float = 1.0, years: int = 14) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Sales in random order, and the first of them again as the buyers."""
    n = int(1_700_000 * scale)
    buyers = hj.simulate.city(n, seed=0, years=years, tracts=578).buyers
    random = np.random.default_rng(1)
    buyers = buyers.assign(
        beds=random.integers(1, 6, n).astype(float),
        lot=random.lognormal(8.5, 0.6, n),
        built=random.integers(1900, 1994, n).astype(float),
        theft=random.normal(1800, 400, n),
    )
    return buyers, buyers.iloc[: int(1_000_000 * scale)].copy()


def fit_prices(sales: pd.DataFrame, formula: str = PRICES, **options: Any) -> hj.PriceFit:
    return hj.fit_prices(formula, sales, amenity="crime", market="year", annualize=0.05, **options)
