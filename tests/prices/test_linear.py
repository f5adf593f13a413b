"""The parametric first stage, against pyfixest and finite differences."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import fit_prices
from tests.optional import optional

pf = optional("pyfixest")

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton")


@pytest.fixture(scope="module")
def sales():
    random, n = np.random.default_rng(1), 1800
    frame = hj.simulate.city(n, years=2, tracts=250).sales
    return frame.assign(
        month=random.integers(24, size=n),
        zone=random.integers(30, size=n),
        kind=random.choice(["flat", "house", "villa"], n),
        w=random.uniform(0.5, 3, n),
        price=frame["price"] * np.exp(random.normal(0, frame["baths"] / 20)),
    )


@pytest.mark.filterwarnings("ignore:.*positive definite")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "vcov", ["iid", "hetero", {"CRV1": "tract"}, {"CRV1": "zone"}, {"CRV1": "tract+month"}]
)
@pytest.mark.parametrize("effects", ["", "| tract", "| tract + month", "| zone^kind + month"])
def test_equals_pyfixest(sales, effects, vcov, weights):
    formula = f"log(price) ~ crime + sqft + baths {effects}"
    ours = fit_prices(sales, formula, vcov=vcov, weights=weights)
    for year, part in sales.groupby("year"):
        tight = pf.MapDemeaner(fixef_tol=1e-12)
        peer = pf.feols(formula, part, vcov=vcov, weights=weights, demeaner=tight).tidy()
        assert_allclose(ours.tidy().loc[year].loc[peer.index], peer, rtol=1e-6, atol=1e-13)


def test_crossed_effects_have_two_spellings(sales):
    one, other = (fit_prices(sales, f"price ~ crime | zone{sign}kind") for sign in "^:")
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())


def test_poorly_connected_effects():
    """Two sets linked only along a chain, where alternating demeaning needs about 10⁵ sweeps."""
    random, links = np.random.default_rng(0), 400
    a = np.repeat(np.arange(links), 6)
    b = a + np.tile([0, 0, 0, 0, 0, 1], links)
    z = a / 40 + random.normal(size=len(a))
    price = 2 * z + np.sqrt(a) - b / 9 + random.normal(size=len(a))
    frame = pd.DataFrame({"a": a, "b": b, "z": z, "price": price})
    dummies = np.column_stack([z, np.eye(links)[a], np.eye(links + 1)[b]])
    exact = np.linalg.lstsq(dummies, price)[0][0]
    fit = hj.fit_prices("price ~ z | a + b", frame, amenity="z")
    assert fit.coef()["z"].item() == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("left", "terms"),
    [
        ("price", "crime + I(crime**2) + I(crime**3)"),
        ("np.log(price)", "np.log(crime) + crime:sqft"),
        ("np.log(price)", "bs(crime, df=5)"),
        ("price", "crime:C(kind) + np.sqrt(crime)"),
    ],
)
def test_derivatives_equal_finite_differences_of_statsmodels(sales, left, terms):
    formula = f"{left} ~ {terms} + sqft"
    peer = smf.ols(f"{formula} + C(zone)", sales).fit()
    houses = sales[sales["crime"].between(*sales["crime"].quantile([0.02, 0.98]))]

    def rent(step):
        fitted = peer.predict(houses.assign(crime=houses["crime"] + step))
        return 0.05 * (fitted if left == "price" else np.exp(fitted))

    prices = fit_prices(sales, f"{formula} | zone", market=None, at="fitted")
    ours, h = prices.gradient(houses), 0.05
    assert_allclose(ours["gradient"], (rent(h) - rent(-h)) / (2 * h), rtol=1e-5, atol=1e-4)
    assert_allclose(ours["curvature"], (rent(h) - 2 * rent(0) + rent(-h)) / h**2, atol=2e-4)


def test_poly_equals_raw_powers(sales):
    poly, raw = (
        fit_prices(sales, f"log(price) ~ {terms} | zone").gradient(sales.iloc[::7])
        for terms in ("poly(crime, 2)", "crime + I(crime**2)")
    )
    assert_allclose(poly, raw, rtol=1e-6)


@pytest.mark.parametrize("at", ["observed", "typical"])
def test_price_that_turns_a_log_slope_into_money(sales, at):
    prices = fit_prices(sales, at=at)
    beta = sales["year"].map(prices.coef()["crime"])
    rest = np.log(sales["price"]) - beta * sales["crime"]
    rest = rest.groupby(sales["year"]).transform("mean") if at == "typical" else rest
    gradient = 0.05 * beta * np.exp(rest + beta * sales["crime"])
    ours = prices.gradient(sales)
    assert_allclose(ours["gradient"], gradient, rtol=1e-10)
    assert_allclose(ours["curvature"], beta * gradient, rtol=1e-10)


def test_gradient_errors_equal_the_delta_method(sales):
    formula = "price ~ crime + I(crime**2) + sqft"
    covariance = smf.ols(formula, sales).fit(cov_type="HC1").cov_params().iloc[1:3, 1:3]
    loading = 0.05 * np.column_stack([np.ones(len(sales)), 2 * sales["crime"]])
    ours = fit_prices(sales, formula, market=None).gradient(sales)["se"]
    assert_allclose(ours**2, ((loading @ covariance) * loading).sum(axis=1), rtol=1e-6)


def test_known_function_in_each_spelling():
    houses = pd.DataFrame({"z": [1.0, 2.0, 3.0], "m": ["a", "b", "a"]}, [7, 7, 2])
    k = houses["m"].map({"a": 0.1, "b": 0.3})
    by_label = {"a": lambda z: jnp.exp(0.1 * z), "b": lambda z: jnp.exp(0.3 * z)}
    for function in (by_label, lambda z, market: by_label[market](z)):
        ours = hj.known_prices(function=function, market="m", amenity="z").gradient(houses)
        assert_allclose(ours["gradient"], k * np.exp(k * houses["z"]))
        assert_allclose(ours["curvature"], k**2 * np.exp(k * houses["z"]))
        assert ours.index.equals(houses.index)
