"""``hedojax panel``: connect the dots, from files."""

import argparse
from typing import Any

import hedojax as hj
from hedojax.cli import job


def run(options: argparse.Namespace) -> int:
    sales, buyers = job.read(options)
    shared = {"amenity": options.amenity, "annualize": options.annualize}
    prices: Any
    if options.house is None:
        market = options.market or options.time
        prices = hj.fit_prices(options.prices, sales, market=market, at=options.at, **shared)
    elif options.market:
        raise hj.OptionError("Repeat sales are one market over time. Leave out --market.")
    else:
        bandwidth = list(map(job.number_or_name, options.bandwidth))
        names = {name: getattr(options, name) for name in ("price", "house", "time")}
        prices = hj.fit_repeat_sales(
            sales, bandwidth=(bandwidth * 2)[: max(len(bandwidth), 2)], **names, **shared
        )
    own = {name: getattr(options, name) for name in ("buyer", "time", "adjust", "terms", "trim")}
    fit = hj.connect_the_dots(buyers, prices, **own)
    fit._households()  # an error if none has a curve
    record = {
        "coef": fit.curves[fit.curves["status"] == "ok"].median(numeric_only=True).to_dict(),
        "se": None,
        "households": fit.counts.to_dict(),
        "dropped": {"sales": prices.dropped, "buyers": fit.dropped},
    }
    tables = {
        "curves": lambda: fit.curves.join(fit.se(), rsuffix=" se"),
        "status": fit.counts.to_frame,
    }
    if fit.segmentation is not None:
        tables["segmentation"] = lambda: fit.segmentation
    figures = {"curves": fit.plot, "household": lambda ax: fit.plot(ax, kind="household")}
    return job.finish(options, fit, job.Report([prices, fit], record, tables, figures))
