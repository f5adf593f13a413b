"""``hedojax appraise``: what a change is worth, from files."""

import argparse

import hedojax as hj
from hedojax.cli import folder, job, stages


def run(options: argparse.Namespace) -> int:
    return job.deliver(options, report(options))


def report(options: argparse.Namespace) -> job.Report:
    sales, buyers = job.read(options)
    ids = job.read_ids(options, buyers)
    prices = stages.fit_prices(options, sales)
    appraisal = hj.appraise(
        prices,
        None if buyers is sales else buyers,
        options.mwtp,
        elasticities=options.elasticities,
        vcov=stages.of_buyers(options),
        weights=options.weights,
        link=options.link,
        **job.policy(options),
    )
    names = ("verdict", "low", "high", "marginal", "price_change", "nobs")
    record = {name: getattr(appraisal, name) for name in names}
    record["table"] = appraisal.table.to_dict("index")
    record["dropped"] = {"sales": prices.dropped, "buyers": appraisal.dropped}
    record["notes"] = appraisal.notes()
    tables: folder.Tables = {
        "appraisal": lambda: appraisal.table,
        "prices": prices.tidy,
        "welfare_by_household": lambda: job.with_ids(appraisal.by_household, ids),
    }
    figures: folder.Figures = {"appraisal": appraisal.plot, "prices": prices.plot}
    if appraisal.bounds:
        figures["markets"] = appraisal.bounds.plot
    pages = {"report.html": appraisal.to_html() or ""} if options.out is not None else {}
    return job.Report([appraisal, prices], record, tables, figures, pages)
