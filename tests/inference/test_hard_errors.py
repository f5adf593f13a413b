"""Errors near a zero gradient, and draws that must not be by row."""

import numpy as np
import pandas as pd
import pytest

import hedojax as hj
from tests.designs import fit_published

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.DataWarning")


@pytest.mark.parametrize(
    ("formula", "t", "moving"),
    [
        ("price ~ z", 1.0, False),
        ("price ~ z + I(z**2)", 0.0, False),
        pytest.param("price ~ z", 2.0, True, marks=pytest.mark.slow),
    ],
)
def test_a_clipped_value_near_a_zero_gradient(formula, t, moving):
    """One market's gradient is ``t`` errors from zero, and the other's far from it."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"z": random.normal(10, 1, 2000), "market": np.arange(2000) % 2})
    noise = random.normal(0, 30, 2000)
    for m in (0, 1):  # so that the estimates are what is set here
        own = table["market"] == m
        noise[own] -= np.polyval(np.polyfit(table["z"][own], noise[own], 2), table["z"][own])
    gradient = np.where(table["market"], 20, t * 30 / 1000**0.5)
    bend = 2.0 * ("I(" in formula) * (table["z"] - 10) ** 2
    table["price"] = 1000 + gradient * table["z"] + bend + noise
    prices = hj.fit_prices(formula, table, amenity="z", market="market")
    fit = fit_published("z ~ 1", table, prices, method="assumed", slope=-8)
    value = fit.welfare(change=2, moving=moving)
    draws = hj.bootstrap(fit, draws=600).welfare(change=2, moving=moving)
    assert value.se == pytest.approx(draws.se, rel=0.2)
    homes = fit.welfare(change=2, moving=moving, population=table)
    assert homes.se == pytest.approx(value.se, rel=0.2)


@pytest.mark.parametrize(
    ("kernel", "stages"),
    [
        ("uniform", "both"),
        pytest.param("bartlett", "both", marks=pytest.mark.slow),
        pytest.param("uniform", "first", marks=pytest.mark.slow),
    ],
)
def test_the_draws_follow_a_conley_window(kernel, stages):
    random = np.random.default_rng(0)
    places = random.uniform(0, 60, (400, 2)).repeat(10, axis=0) + random.normal(0, 0.3, (4000, 2))
    z, error = random.normal(size=(2, 400)).repeat(10, axis=1) + random.normal(0, 0.5, (2, 4000))
    table = pd.DataFrame(places, columns=["x", "y"]).assign(z=z, price=100 + 5 * z + 9 * error)
    vcov = {"conley": {"x": "x", "y": "y", "cutoff": 2, "kernel": kernel}}
    prices = hj.fit_prices("price ~ z", table, amenity="z", vcov=vcov)
    if stages == "both":
        fit = fit_published("z ~ 1", table, prices, method="flat", vcov=vcov)
    else:
        with pytest.warns(hj.ClusteringWarning, match="takes buyers as independent"):
            fit = fit_published("z ~ 1", table[["z"]], prices, method="flat", link=False)
    draws = hj.bootstrap(fit, draws=400)
    by_row = hj.fit_prices("price ~ z", table, amenity="z").se()["z"].item()
    assert draws.se()["Intercept"] == pytest.approx(fit.se()["Intercept"], rel=0.15)
    assert draws.se()["Intercept"] > 2 * by_row
    assert "moving squares" in draws.summary()
