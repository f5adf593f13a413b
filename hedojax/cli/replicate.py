"""``hedojax replicate``: the published Monte Carlo tables beside ours."""

import argparse

import pandas as pd

from hedojax.simulate import published, replicate


def run(options: argparse.Namespace) -> int:
    theirs = published()
    ours = replicate(replications=options.replications, seed=options.seed, progress=True)
    close = _agrees(ours, theirs, options.replications)
    print(
        f"{options.replications:,} replications of 5,000 buyers, beside Bishop and Timmins (2011)"
    )
    for term in ("slope", "intercept", "sigma"):
        columns = {
            (kind, source): table[f"{kind}_{term}"]
            for kind in ("mean", "sd", "reject")
            for source, table in (("ours", ours), ("theirs", theirs))
        }
        table = pd.DataFrame(columns).dropna(how="all")
        print(
            f"\n{term}\n{table.to_string(float_format='{:.4f}'.format, na_rep='', sparsify=False)}"
        )
    print(f"\n{close.sum()} of {len(close)} rows agree within simulation error.")
    print(f"Replications with no estimate: {ours['no_estimate'].sum():,}.")
    return int(not close.all())


def _agrees(ours: pd.DataFrame, theirs: pd.DataFrame, replications: int) -> pd.Series:
    """Whether each row's means and standard deviations agree within simulation error."""
    error = (1 / 1000 + 1 / replications) ** 0.5  # the published tables have 1,000 replications
    limits = {}
    for term in ("intercept", "slope", "sigma"):
        sd = theirs[f"sd_{term}"]
        limits[f"mean_{term}"] = 4 * error * sd
        limits[f"sd_{term}"] = 0.15 * error / 500**-0.5 * sd
    close = [
        ((ours[name] - theirs[name]).abs() <= limit + 1e-4) | theirs[name].isna()
        for name, limit in limits.items()
    ]
    return pd.concat(close, axis=1).all(axis=1)
