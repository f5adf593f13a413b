"""First stage × method × weights × dependence × link. `python -m tests.inference.grid` runs it all.

Give it a part and a number of parts, as in ``0 2`` and ``1 2``, to share it between processes.
"""

import functools
import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import fit_published

N = 1000
DRAWS = 200  # which give an error to about 5%
TOLERANCE = 1.35  # the bootstrap itself warns from 1.15

QUADRATIC = "z + I(z**2)"
FIRST_STAGES = {
    "by market": {"formula": f"price ~ {QUADRATIC} + sqft"},
    "log, with effects": {"formula": f"log(price) ~ {QUADRATIC} + sqft | street"},
    "pooled": {"formula": f"price ~ ({QUADRATIC}):C(year) + sqft | year", "pooled": True},
    "instrumented": {"formula": f"price ~ sqft | {QUADRATIC} ~ wind + I(wind**2)"},
    "kernel": {"formula": "price ~ smooth(z, 3, degree=2) + sqft"},
}
METHODS = ["ml", "gmm", "rosen"]
WEIGHTS = {
    "none": {},
    "analytic": {"weights": "weight"},
    "frequency": {"weights": "count", "weights_type": "fweights"},
}
VCOVS = {
    "rows": "hetero",
    "one-way": {"CRV1": "tract"},
    "two-way": {"CRV1": "tract+month"},
    "conley": {"conley": {"x": "east", "y": "north", "cutoff": 3}},
    "another way": {"CRV1": "month"},
}


class Cell(NamedTuple):
    """``weights`` and ``dependence`` are for the sales and then the buyers."""

    first_stage: str
    method: str
    weights: tuple[str, str]
    dependence: tuple[str, str]
    linked: bool

    def __str__(self):
        pairs = map("/".join, (self.weights, self.dependence))
        return "; ".join([self.first_stage, self.method, *pairs, "linked" * self.linked or "apart"])


def in_either_or_both(plain, kinds):
    pairs = [[(kind, plain), (plain, kind), (kind, kind)] for kind in kinds]
    return [(plain, plain), *itertools.chain(*pairs)]


CELLS = list(
    itertools.starmap(
        Cell,
        itertools.product(
            FIRST_STAGES,
            METHODS,
            in_either_or_both("none", ["analytic", "frequency"]),
            [*in_either_or_both("rows", list(VCOVS)[1:4]), ("one-way", "another way")],
            [True, False],
        ),
    )
)


@functools.cache
def table():
    """Tastes and prices are shocked by tract and by month, so that dependence matters."""
    random = np.random.default_rng(0)
    year = np.arange(N) % 2
    tract, month = random.integers(60, size=N), random.integers(50, size=N)

    def shock():
        by_group = (
            random.normal(size=(60, 2))[tract, year] + random.normal(size=(50, 2))[month, year]
        )
        return random.normal(size=N) + 0.4 * by_group

    income, sqft = random.normal(size=(2, N))
    level, bend = 1.5 + year, 0.45 + 0.5 * year
    z = (5 + 0.3 * income + 0.4 * shock() - level) / (bend + 0.3)
    noise = 0.08 * shock() * (z - pd.Series(z).groupby(year).transform("mean"))
    columns = {"z": z, "income": income, "sqft": sqft, "year": year, "tract": tract, "month": month}
    return pd.DataFrame(columns).assign(
        price=30 + level * z + bend * z**2 / 2 + 0.3 * sqft + noise,
        wind=z + 0.1 * random.normal(size=N),
        street=random.integers(10, size=N),
        east=tract % 8 * 10 + random.uniform(size=N),
        north=tract // 8 * 10 + random.uniform(size=N),
        weight=random.integers(1, 4, N),  # whole, so that it could be taken for a count
        count=random.choice([1, 2, 5], N, p=[0.6, 0.25, 0.15]),
    )


def fit(cell, restated=False):
    """``restated`` repeats rows in place of frequency weights, and rescales analytic ones."""
    sales = buyers = table()
    buyers = buyers.assign(count=np.roll(buyers["count"], 1)) if cell.linked else buyers
    if cell.dependence[0] == "rows":  # or the buyers' vcov would cover the sales too
        sales = sales.drop(columns=["tract", "month", "east", "north"])
    if cell.dependence[1] == "another way":
        sales = sales.drop(columns="month")
    arguments = []
    for data, weights, dependence in zip(
        (sales, buyers), cell.weights, cell.dependence, strict=True
    ):
        options = {"vcov": VCOVS[dependence], **WEIGHTS[weights]}
        if restated and weights == "frequency":
            data = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
            options = {"vcov": VCOVS[dependence]}
        arguments.append(
            {"data": data.eval("weight = weight * 37.5") if restated else data, **options}
        )
    first = FIRST_STAGES[cell.first_stage]
    prices = hj.fit_prices(**first, amenity="z", market="year", **arguments[0])
    link = None if cell.linked else False
    return fit_published("z ~ income", prices=prices, method=cell.method, link=link, **arguments[1])


def results(found):
    value = found.welfare(change=-0.5)
    return [*found.coef(), *found.se(), value.mean, value.se]


def check(cell):
    """Returns the slope's error from the draws over the analytic one; NaN if they warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        found = fit(cell)
        if cell.weights != ("none", "none"):
            assert_allclose(results(fit(cell, restated=True)), results(found), rtol=1e-6)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The bootstrap cannot follow")
        try:
            draws = hj.bootstrap(found, draws=DRAWS, memory=1e-9)
        except hj.InferenceWarning:
            assert set(cell.dependence) != {"rows"}
            assert cell.dependence not in [("rows", "one-way"), ("one-way", "one-way")]
            return np.nan
    ratios = draws.se() / found.se()
    assert ratios.between(1 / TOLERANCE, TOLERANCE).all(), ratios.round(2).to_dict()
    return ratios["z"]


def main(part=0, parts=1):
    failures = 0
    for cell in CELLS[part::parts]:
        try:
            print(f"{check(cell):.3f} {cell}", flush=True)
        except (AssertionError, hj.HedojaxError) as error:
            failures += 1
            print(f"FAILED {cell}: {' '.join(str(error).split())[:300]}", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
