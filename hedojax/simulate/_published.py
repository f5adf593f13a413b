"""Bishop and Timmins' Monte Carlo tables, and ours beside them."""

from importlib import resources

import pandas as pd

from hedojax.runtime.progress import progress_bar
from hedojax.simulate._monte_carlo import monte_carlo, papers_design

_DESIGN = ["method", "intercept", "markets", "gamma1", "gamma2"]


def published() -> pd.DataFrame:
    """Tables 1–3 of Bishop and Timmins (April 2011), with one mislabelled row corrected."""
    with (resources.files("hedojax.simulate") / "published.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#", index_col=_DESIGN)


def replicate(
    rows: pd.DataFrame | None = None,
    *,
    replications: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate each of ``rows`` of `published` (by default all 42), giving a table of its shape."""
    rows = published() if rows is None else rows
    ours = []
    with progress_bar(len(rows), "Designs", progress) as bar:
        for method, intercept, *gradients in rows.index.tolist():
            design = papers_design(*gradients, intercept=intercept)
            study = monte_carlo(
                design, replications=replications, method=method, seed=seed, progress=False
            )
            summary = study.summary()
            ours.append(
                {f"{k}_{t.lower()}": summary.at[t, k] for t in summary.index for k in summary}
            )
            bar.update()
    table = pd.DataFrame(ours, rows.index)
    return table.reindex(columns=rows.columns).assign(
        no_estimate=table["no estimate_slope"].astype(int)
    )
