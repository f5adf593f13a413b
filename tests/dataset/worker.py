"""Fits in a process with several devices, or in one of several processes on loopback.

Run as ``python -m tests.dataset.worker FOLDER [PORT NUMBER [die]]``.
"""

import functools
import os
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import hedojax as hj

PRICES = "log(price) ~ crime + sqft + C(baths) | tract + month"
MWTP = "crime ~ income + race | year"
OPTIONS = {"amenity": "crime", "market": "year", "annualize": 0.05}
SAMPLED = {"weights": "weight", "cluster": "month+area"}


def in_memory(sales, buyers, sampled=None, devices=None, **second):
    both = {"devices": devices, **(sampled or {})}
    return hj.fit_mwtp(
        MWTP, buyers, hj.fit_prices(PRICES, sales, **both, **OPTIONS), **both, **second
    )


def from_files(*folders, **options):
    return hj.fit_dataset(*folders, prices=PRICES, mwtp=MWTP, scale=0.7, **OPTIONS, **options)


def between(folder):
    with warnings.catch_warnings(action="ignore", category=hj.IdentificationWarning):
        return from_files(folder, method="between", allow="rising_curve", **SAMPLED).tidy()


def resampled(fit, devices=None):
    design = hj.simulate.papers_design(n=500)
    study = hj.simulate.monte_carlo(design, replications=120, devices=devices)
    return hj.bootstrap(fit, draws=4, devices=devices).draws, study.draws


def large(devices=None):
    """Enough rows for each device to work in chunks."""
    table = hj.simulate.city(300_000, years=2).buyers
    prices = hj.fit_prices("log(price) ~ crime + sqft | tract", table, devices=devices, **OPTIONS)
    fit = hj.fit_mwtp(MWTP, table, prices, devices=devices, first_stage_error=False)
    options = {"devices": devices, "cluster": "tract", **OPTIONS}
    no_intercept = hj.fit_prices("price ~ 0 + crime + sqft", table, **options)
    return pd.concat([fit.tidy(), no_intercept.tidy()], ignore_index=True)


def designs(devices=None):
    """Each further kind of price formula."""
    table = hj.simulate.markets(3000, count=3, tract_size=5, unseen_quality=0.02).sales
    table["zone"] = table["tract"] % 30
    found = []
    for formula in [
        "log(price / size) ~ 1 | zone[size] | crime ~ instrument + I(instrument**2)",
        "boxcox(price) ~ crime:C(market) + log(size) | market",
    ]:
        prices = hj.fit_prices(formula, table, amenity="crime", at="typical", devices=devices)
        found += [prices.tidy(), prices.r2(), prices.gradient(table.iloc[::500])]
        found.append(prices.boxcox() if "boxcox" in formula else prices.first_stage_f())
    return np.concatenate([part.to_numpy().ravel() for part in found])


def join(port, number):
    from jaxlib import _jax

    # Gloo would otherwise listen on whichever address the machine's name has.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=number,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
    )


def main(folder, port=None, number="0", die=None):
    warnings.simplefilter("ignore", hj.DroppedRowsWarning)
    jax.config.update("jax_num_cpu_devices", 2 if port else 4)
    folder = Path(folder)
    if port:
        join(port, int(number))
        if die:
            from hedojax.dataset.market import Market

            Market.coefficients = lambda _: os._exit(9)
        result = [from_files(folder / "sales", **options) for options in ({}, SAMPLED)]
        result.append(between(folder / "sales"))
    elif folder.name == "designs":
        result = designs(jax.devices()[:3])
    else:
        table = pd.read_parquet(folder / "sales")
        fit = in_memory(table, table, devices=jax.devices())
        result = (
            fit.prices.tidy(),
            fit.tidy(),
            *resampled(fit, jax.devices()),
            large(jax.devices()[:3]),
        )
    (folder / f"result{number}").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
