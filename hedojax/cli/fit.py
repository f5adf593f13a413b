"""``hedojax fit``: both stages, from files."""

import argparse

import numpy as np
import pandas as pd

import hedojax as hj
from hedojax.cli import folder, job
from hedojax.data.formula.parse import parse_groups, quote
from hedojax.data.labels import combine
from hedojax.data.sample import Sample
from hedojax.errors import warn
from hedojax.inference.dependence import VcovOption


def run(options: argparse.Namespace) -> int:
    sales, buyers = job.read(options)
    shared = {
        name: getattr(options, name) for name in ("amenity", "market", "annualize", "at", "weights")
    }
    prices = hj.fit_prices(options.prices, sales, vcov=_of_sales(options, sales), **shared)
    names = ("method", "form", "tastes", "weights", "link", "rest_of_house")
    own = {name: getattr(options, name) for name in names}
    vcov = {"CRV1": options.cluster} if options.cluster else "hetero"
    fit = hj.fit_mwtp(options.mwtp, buyers, prices, vcov=vcov, **own)
    record = {
        "coef": fit.coef().to_dict(),
        "se": fit.se().to_dict(),
        "method": fit.method,
        "rest_of_house": options.rest_of_house,
        "nobs": fit.nobs,
        "loglik": fit.loglik,
        "dropped": {"sales": prices.dropped, "buyers": fit.dropped},
        "errors": fit.state.errors.describe(),
        "notes": fit.notes(),
    }
    tables: folder.Tables = {"coefficients": fit.tidy, "prices": prices.tidy}
    figures: folder.Figures = {"prices": prices.plot, "mwtp": fit.plot}
    return job.finish(options, fit, job.Report([prices, fit], record, tables, figures))


def _of_sales(options: argparse.Namespace, sales: pd.DataFrame) -> VcovOption:
    """The first stage's errors: clustered in each way of ``--cluster`` that it can be."""
    usable = []
    for way in parse_groups(options.cluster) if options.cluster else ():
        name = "^".join(map(quote, way))
        if reason := _why_not(way, Sample(sales, "sales"), options.market):
            warn(f"Only the second stage is clustered by {name}: {reason}.", hj.ClusteringWarning)
        else:
            usable.append(name)
    return {"CRV1": "+".join(usable)} if usable else "hetero"


def _why_not(way: tuple[str, ...], sales: Sample, market: str | None) -> str | None:
    """What stops each market's regression from being clustered on these columns."""
    if not all(name in sales for name in way):
        return "the sales have no such column"
    markets = sales.groups([market] if market else [])
    cells = combine([markets, sales.groups(way)])
    _, examples = np.unique(cells.codes[sales.keep], return_index=True)
    if (np.bincount(markets.codes[sales.keep][examples]) == 1).any():
        return "a market's sales are all in one cluster"
    return None
