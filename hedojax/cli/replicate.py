"""``hedojax replicate``: the published Monte Carlo tables beside ours."""

import argparse

import pandas as pd

from hedojax.simulate._published import agrees, published, replicate


def run(options: argparse.Namespace) -> int:
    theirs = published()
    ours = replicate(replications=options.replications, seed=options.seed, progress=True)
    close = agrees(ours, theirs, options.replications)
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
