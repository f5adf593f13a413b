"""``hedojax panel``: connect the dots, from files."""

import argparse

import hedojax as hj
from hedojax.cli import folder, job


def report(options: argparse.Namespace) -> job.Report:
    sales, buyers = job.read(options)
    shared = job.pick(options, "amenity", "annualize", "allow")
    prices: hj.PriceFit | hj.RepeatSalesFit
    if options.house is None and options.degree not in (None, 1):
        raise hj.OptionError("--degree is for repeat sales. Give --house, or leave it out.")
    if options.house is None:
        market = options.market or options.time
        own = {"market": market, "at": options.at, "outcome": options.outcome, "vcov": options.vcov}
        prices = hj.fit_prices(options.prices, sales, **own, **shared)
    elif options.outcome == "log":
        raise hj.OptionError("Repeat sales need prices in levels. Leave out --outcome.")
    elif options.market:
        raise hj.OptionError("Repeat sales are one market over time. Leave out --market.")
    else:
        bandwidth = list(map(job.number_or_name, options.bandwidth))
        names = job.pick(options, "price", "house", "time")
        names["degree"] = 2 if options.degree is None else options.degree
        given = bandwidth[0] if len(bandwidth) == 1 else bandwidth
        prices = hj.fit_repeat_sales(sales, bandwidth=given, **names, **shared)
    own = job.pick(options, "buyer", "time", "adjust", "terms", "trim", "allow")
    fit = hj.connect_the_dots(buyers, prices, **own)
    fit.state.households()  # an error if none has a curve
    record = {
        "coef": fit.curves[fit.curves["status"] == "ok"].median(numeric_only=True).to_dict(),
        "se": None,
        "households": fit.counts.to_dict(),
        "dropped": {"sales": prices.dropped, "buyers": fit.dropped},
    }
    tables: folder.Tables = {
        "curves": lambda: fit.curves.join(fit.se(), rsuffix=" se"),
        "status": fit.counts.to_frame,
    }
    if (segmentation := fit.segmentation) is not None:
        tables["segmentation"] = lambda: segmentation
    figures: folder.Figures = {
        "prices": prices.plot,
        "curves": fit.plot,
        "household": lambda ax: fit.plot(ax, kind="household"),
    }
    return job.finish(options, fit, job.Report([prices, fit], record, tables, figures))
