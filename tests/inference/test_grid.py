"""A seeded sample of the grid, in which every kind of weight and dependence occurs."""

import numpy as np
import pytest

import hedojax as hj
from tests.designs import fit_published
from tests.inference import grid
from tests.inference.grid import Cell

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")


def sample(at_least=40):
    """Random cells, and then any later one that brings a kind which is still lacking."""
    chosen, seen = [], set()
    for i in np.random.default_rng(0).permutation(len(grid.CELLS)):
        kinds = set(enumerate(grid.CELLS[i]))
        if len(chosen) < at_least or kinds - seen:
            chosen.append(i)
            seen |= kinds
    return [grid.CELLS[i] for i in sorted(chosen)]


@pytest.mark.slow
@pytest.mark.parametrize("cell", sample(), ids=str)
def test_a_sample_of_the_grid(cell):
    grid.check(cell)


@pytest.mark.parametrize(
    ("weights", "dependence", "linked"),
    [
        (("frequency", "none"), ("rows", "rows"), True),
        (("none", "frequency"), ("rows", "rows"), True),
        (("frequency", "frequency"), ("rows", "one-way"), True),
        (("none", "frequency"), ("one-way", "rows"), False),
        (("none", "none"), ("one-way", "another way"), False),
    ],
)
def test_draws_that_can_follow_the_fit_do(weights, dependence, linked):
    assert grid.check(Cell("by market", "ml", weights, dependence, linked)) == pytest.approx(
        1, 0.15
    )


@pytest.mark.parametrize("shuffled", [False, True])
def test_two_way_draws_agree_whether_or_not_the_clusters_matter(shuffled):
    table = grid.table()
    if shuffled:
        table = table.assign(tract=np.roll(table["tract"], 7), month=np.roll(table["month"], 11))
    ways = {"cluster": ["tract", "month"]}
    prices = hj.fit_prices("price ~ z + I(z**2) + sqft", table, amenity="z", market="year", **ways)
    fit = fit_published("z ~ income", table, prices, **ways)
    assert hj.bootstrap(fit, draws=400).se()["z"] == pytest.approx(fit.se()["z"], rel=0.12)


def test_the_bootstrap_says_what_it_cannot_follow():
    copies = grid.table().sort_values(["year", "z"])
    copies["tract"] = np.arange(grid.N) // 10  # neighbours have like tastes
    prices = hj.fit_prices(
        "price ~ z + I(z**2) + sqft", copies, amenity="z", market="year", cluster="tract"
    )
    with pytest.warns(hj.InferenceWarning, match="cannot follow.*times the analytic"):
        draws = hj.bootstrap(fit_published("z ~ income", copies, prices), draws=2)
    with pytest.warns(hj.InferenceWarning, match="cannot follow"):
        draws.welfare(change=-0.5)


def test_clusters_that_replace_the_first_stages_warn():
    table = grid.table().eval("town = tract // 2")
    local = np.random.default_rng(0).normal(size=(60, 2))[table["tract"], table["year"]]
    table["price"] += 0.3 * local * (table["z"] - table.groupby("year")["z"].transform("mean"))
    prices = hj.fit_prices(
        "price ~ z + I(z**2)", table, amenity="z", market="year", cluster="tract"
    )
    with pytest.warns(hj.ClusteringWarning, match="clustered by month instead"):
        fit_published("z ~ income", table, prices, cluster="month")
    assert "instead" not in fit_published("z ~ income", table, prices, cluster="town").summary()
