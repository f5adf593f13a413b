"""``hedojax fit``: both stages, from files."""

import argparse

import hedojax as hj
from hedojax.cli import folder, job


def run(options: argparse.Namespace) -> int:
    sales, buyers = job.read(options)
    shared = {
        name: getattr(options, name) for name in ("amenity", "market", "annualize", "at", "weights")
    }
    prices = hj.fit_prices(options.prices, sales, **shared)
    own = {name: getattr(options, name) for name in ("method", "form", "tastes", "weights", "link")}
    vcov = {"CRV1": options.cluster} if options.cluster else "hetero"
    fit = hj.fit_mwtp(options.mwtp, buyers, prices, vcov=vcov, **own)
    record = {
        "coef": fit.coef().to_dict(),
        "se": fit.se().to_dict(),
        "method": fit.method,
        "nobs": fit.nobs,
        "loglik": fit.loglik,
        "dropped": {"sales": prices.dropped, "buyers": fit.dropped},
        "errors": fit.state.errors.describe(),
        "notes": fit.notes(),
    }
    tables: folder.Tables = {"coefficients": fit.tidy, "prices": prices.tidy}
    figures: folder.Figures = {"prices": prices.plot, "mwtp": fit.plot}
    return job.finish(options, fit, job.Report([prices, fit], record, tables, figures))
