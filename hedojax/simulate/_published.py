"""Bishop and Timmins' Monte Carlo tables, and ours beside them."""

from importlib import resources

import pandas as pd

from hedojax.report.progress import progress_bar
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
    rows, ours = published() if rows is None else rows, []
    with progress_bar(len(rows), "Designs", progress) as bar:
        for method, intercept, *gradients in rows.index:
            design = papers_design(*gradients, intercept=intercept)
            study = monte_carlo(
                design, replications=replications, method=method, seed=seed, progress=False
            )
            figures = study.summary().stack()
            ours.append(
                {f"{kind}_{term.lower()}": value for (term, kind), value in figures.items()}
            )
            bar.update()
    table = pd.DataFrame(ours, rows.index)
    return table.reindex(columns=rows.columns).assign(
        no_estimate=table["no estimate_slope"].astype(int)
    )


def agrees(ours: pd.DataFrame, theirs: pd.DataFrame, replications: int = 1000) -> pd.Series:
    """Whether each row's means and standard deviations agree within simulation error."""
    error, terms = (1 / 1000 + 1 / replications) ** 0.5, ("intercept", "slope", "sigma")
    limits = {f"mean_{t}": 4 * error * theirs[f"sd_{t}"] for t in terms}
    limits |= {f"sd_{t}": 0.15 * error / 500**-0.5 * theirs[f"sd_{t}"] for t in terms}
    close = [
        ((ours[c] - theirs[c]).abs() <= limit + 1e-4) | theirs[c].isna()
        for c, limit in limits.items()
    ]
    return pd.concat(close, axis=1).all(axis=1)
