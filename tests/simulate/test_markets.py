"""The untidy markets are what they claim to be."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj


def tastes(simulated):
    """Each buyer's ν, from her first-order condition."""
    buyers = simulated.buyers
    nu = (
        simulated.truth.buyers["gradient"] + 0.6 * buyers["crime"] + 0.03 * (buyers["income"] - 110)
    )
    return buyers.assign(nu=nu - 12)


@pytest.mark.parametrize("tract_size", [1, 10])
def test_choices_reveal_the_tastes_that_were_asked_for(tract_size):
    options = {"size_taste": 3, "size_elasticity": 0.7, "market_taste": 2, "tract_size": tract_size}
    simulated = hj.simulate.markets(200_000, count=4, noise=0, **options)
    table = tastes(simulated).join(simulated.truth.markets.add_prefix("true_"), on="market")
    table["space"] = table.eval("(log(size / 1800) + 0.7 * true_crime * crime) / 0.4")
    fit = smf.ols("I(nu - true_taste) ~ space", table).fit()
    assert_allclose([*fit.params, fit.scale**0.5], [0, -3, 4], atol=0.1)
    assert_allclose(table.eval("0.05 * true_crime * price"), simulated.truth.buyers["gradient"])
    assert (table.groupby("tract")["crime"].agg(["size", "nunique"]) == [tract_size, 1]).all(
        axis=None
    )


def test_tastes_pass_into_gradients():
    plain = hj.simulate.markets(100).truth.markets
    moved = hj.simulate.markets(100, market_taste=2, pass_through=0.5).truth.markets
    assert_allclose(5000 * (moved["crime"] - plain["crime"]), moved["taste"] / 2)


@pytest.mark.parametrize("name", ["rest_of_house", "market_tastes", "tracts"])
def test_strength_zero_is_no_departure(name):
    none = hj.simulate.departure("none", n=100).buyers
    assert hj.simulate.departure(name, n=100, strength=0).buyers.equals(none)


@pytest.mark.parametrize("options", [{"count": 0}, {"noise": -1}, {"spread": 1}, {"n": 5}])
def test_bad_options(options):
    with pytest.raises(hj.OptionError):
        hj.simulate.markets(**options)


def test_a_panels_sales_can_cover_only_the_buyers_years():
    panel = hj.simulate.panel(500, houses=500, extra_years=0)
    assert np.array_equal(np.unique(panel.sales["year"]), np.unique(panel.buyers["year"]))
