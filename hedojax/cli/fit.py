"""``hedojax fit``: both stages, from files."""

import argparse

import hedojax as hj
from hedojax.cli import folder, job, stages


def report(options: argparse.Namespace) -> job.Report:
    method = options.method
    if method == "between":
        method = hj.Between(options.controls, options.instruments)
    elif options.controls or options.instruments:
        raise hj.OptionError("--controls and --instruments are for --method between.")
    sales, buyers = job.read(options)
    ids = job.read_ids(options, buyers)
    prices = stages.fit_prices(options, sales)
    own = job.pick(
        options,
        "form",
        "tastes",
        "weights",
        "link",
        "rest_of_house",
        "elasticity",
        "slope",
        "published",
        "corrected",
        "cluster_markets",
        "allow",
    )
    fit = hj.fit_mwtp(
        options.mwtp, buyers, prices, method=method, vcov=stages.of_buyers(options), **own
    )
    record = {
        "coef": fit.coef().to_dict(),
        "se": fit.se().to_dict(),
        "confint": dict(zip(fit.coef().index, fit.confint().to_numpy().tolist(), strict=True)),
        "statistics": fit.statistics.to_dict(),
        "method": fit.method,
        "rest_of_house": "chosen" if fit.state.problem.control else "independent",
        "nobs": fit.nobs,
        "loglik": fit.loglik,
        "dropped": {"sales": prices.dropped, "buyers": fit.dropped},
        "errors": fit.state.errors.describe(),
        "notes": fit.notes(),
    }
    tables: folder.Tables = {"coefficients": fit.tidy, "prices": prices.tidy}
    figures: folder.Figures = {"prices": prices.plot, "mwtp": fit.plot}
    return job.finish(options, fit, job.Report([prices, fit], record, tables, figures), ids)
