"""``hedojax appraise``: what a change is worth, from files."""

import argparse
import functools
import math
from typing import Any, NamedTuple

import pandas as pd

import hedojax as hj
from hedojax.cli import folder, job, stages
from hedojax.data.labels import show
from hedojax.data.locations import Coordinates
from hedojax.data.sample import Sample


class Inputs(NamedTuple):
    """What every appraisal of one run shares. The ``buyers`` are None if they are the sales."""

    prices: hj.PriceFit
    buyers: pd.DataFrame | None
    population: pd.DataFrame | None
    valued: pd.DataFrame
    ids: pd.Series | None

    @classmethod
    def read(cls, options: argparse.Namespace) -> "Inputs":
        sales, buyers = job.read(options)
        population = job.read_optional(options, options.population, options.population_sheet)
        valued = buyers if population is None else population
        ids = job.read_ids(options, valued)
        if options.coordinates:  # before the fit, which can take a while
            homes = Sample(valued, "homes")
            Coordinates.of(options.coordinates, options.unit).read(homes)
        prices = stages.fit_prices(options, sales)
        return cls(prices, None if buyers is sales else buyers, population, valued, ids)

    def appraise(self, options: argparse.Namespace, **own: Any) -> hj.Appraisal:
        """With the change, and any other arguments of its ``own``."""
        households = options.households and job.number_or_name(options.households, self.valued)
        return hj.appraise(
            self.prices,
            self.buyers,
            options.mwtp,
            vcov=stages.of_buyers(options),
            allow=options.allow,
            weights=options.weights,
            link=options.link,
            population=self.population,
            households=households,
            moving=options.moving,
            by=options.by,
            flexible=options.flexible,
            **own,
        )


def located(options: argparse.Namespace) -> dict[str, Any]:
    """The homes' coordinates, as arguments."""
    columns = options.coordinates
    return {"coordinates": columns and tuple(columns), "unit": options.unit}


def by_label(groups: pd.DataFrame) -> dict[str, object]:
    """An appraisal's groups, for JSON."""
    return dict(zip(map(show, groups.index), groups.to_dict("records"), strict=True))


def report(options: argparse.Namespace) -> job.Report:
    inputs = Inputs.read(options)
    prices, ids = inputs.prices, inputs.ids
    appraisal = inputs.appraise(
        options,
        elasticities=options.elasticities,
        published=options.published,
        **job.policy(options, inputs.valued),
    )
    record = {
        **job.pick(appraisal, "low", "high", "marginal", "price_change", "nobs", "central"),
        **job.pick(appraisal, "central_basis", "as_written", "reached", "moving"),
        "table": appraisal.table.to_dict("index"),
        "dropped": {"sales": prices.dropped, "buyers": appraisal.dropped},
        "verdict": appraisal.verdict,
        "notes": appraisal.notes(),
    }
    if appraisal.reached:
        record["per_reached"] = appraisal.per_reached().to_dict()
    tables: folder.Tables = {
        "appraisal": lambda: appraisal.table,
        "prices": prices.tidy,
        "welfare_by_household": lambda: job.with_ids(appraisal.by_household, ids),
    }
    if (groups := appraisal.by_group) is not None:
        record["by_group"] = by_label(groups)
        tables["groups"] = lambda: groups
    if appraisal.moving and not prices.discrete and not math.isnan(appraisal.central):
        tables["incidence"] = lambda: job.with_ids(appraisal.incidence(), ids)
    figures: folder.Figures = {"appraisal": appraisal.plot, "prices": prices.plot}
    if appraisal.bounds:
        figures["markets"] = appraisal.bounds.plot
    if options.coordinates:
        figures["map"] = functools.partial(appraisal.map, **located(options))
    pages = {"report.html": appraisal.to_html() or ""} if options.out is not None else {}
    return job.Report([appraisal, prices], record, tables, figures, pages)
