"""What ``fit`` and ``appraise`` share: the first stage, and the options of both stages."""

import argparse

import numpy as np
import pandas as pd

import hedojax as hj
from hedojax.cli import job
from hedojax.data.formula.parse import parse_groups, quote
from hedojax.data.labels import combine
from hedojax.data.sample import Sample
from hedojax.errors import warn
from hedojax.inference.dependence import VcovOption
from hedojax.prices.markets import market_columns


def fit_prices(options: argparse.Namespace, sales: pd.DataFrame) -> hj.PriceFit:
    shared = job.pick(
        options,
        "amenity",
        "market",
        "annualize",
        "at",
        "weights",
        "outcome",
        "pooled",
        "effect",
        "allow",
    )
    # They may be only the population's, for a map.
    sold = Sample(sales, "sales")
    if options.coordinates and (
        options.command == "fit" or all(name in sold for name in options.coordinates)
    ):
        shared |= {"coordinates": tuple(options.coordinates), "unit": options.unit}
    return hj.fit_prices(options.prices, sales, vcov=_of_sales(options, sales), **shared)


def of_buyers(options: argparse.Namespace) -> VcovOption | None:
    """The second stage's errors."""
    return {"CRV1": options.cluster} if options.cluster else None


def _of_sales(options: argparse.Namespace, sales: pd.DataFrame) -> VcovOption | None:
    """The first stage's errors: clustered in each way of ``--cluster`` that it can be."""
    usable = []
    for way in parse_groups(options.cluster, Sample(sales, "sales")) if options.cluster else ():
        name = "^".join(map(quote, way))
        if reason := _why_not(
            way, Sample(sales, "sales"), None if options.pooled else options.market
        ):
            warn(f"Only the second stage is clustered by {name}: {reason}.", hj.ClusteringWarning)
        else:
            usable.append(name)
    return {"CRV1": "+".join(usable)} if usable else options.vcov


def _why_not(way: tuple[str, ...], sales: Sample, market: str | None) -> str | None:
    """What stops each market's regression from being clustered on these columns."""
    if not all(name in sales for name in way):
        return "the sales have no such column"
    markets = sales.groups(market_columns(market, sales))
    cells = combine([markets, sales.groups(way)])
    _, examples = np.unique(cells.codes[sales.keep], return_index=True)
    if (np.bincount(markets.codes[sales.keep][examples]) == 1).any():
        return "a market's sales are all in one cluster"
    return None
