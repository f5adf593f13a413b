"""Errors through both stages, against their definition: derivatives in the rows' weights."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hedojax as hj
from bench import coverage
from tests.designs import KNOWN, fit_published, linear_markets, numpy_ml

N = 240
FORMULA = "price ~ z + I(z**2)"


@pytest.fixture(scope="module")
def table():
    random, table = np.random.default_rng(0), linear_markets(N, markets=3)
    return table.assign(
        price=table["price"] + random.normal(0, 0.1, N),
        id=np.arange(N),
        a=random.integers(30, size=N),
        b=random.integers(25, size=N),
        lat=random.uniform(50, 51, N),
        lon=(random.uniform(179.5, 180.5, N) + 180) % 360 - 180,
    )


def fit_prices(table, **options):
    return hj.fit_prices(FORMULA, table, amenity="z", market="market", **options)


@pytest.fixture(scope="module")
def influence(table):
    """Each row's influence on the slope and mean welfare, as a sale and as a buyer."""
    z, x, price, market = table[["z", "x", "price", "market"]].to_numpy().T

    def both_stages(sales, buyers):
        fits = [
            np.polyfit(z[market == m], price[market == m], 2, w=sales[market == m] ** 0.5)
            for m in range(3)
        ]
        half, linear, _ = np.array(fits)[market.astype(int)].T
        gradient = linear + 2 * half * z
        slope = numpy_ml(z, gradient, 2 * half, np.column_stack([x, z**0]), buyers)[0]
        return np.array([slope, np.average(gradient + slope / 2, weights=buyers)])

    ones, steps = np.ones(N), 1e-4 * np.eye(N)
    as_sale = [both_stages(ones + s, ones) - both_stages(ones - s, ones) for s in steps]
    as_buyer = [both_stages(ones, ones + s) - both_stages(ones, ones - s) for s in steps]
    return np.array(as_sale) / 2e-4, np.array(as_buyer) / 2e-4


def errors(fit):
    return [fit.se()["z"], fit.welfare(change=1, clip=False).se]


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def kilometres(table):
    lat, lon = np.radians(table[["lat", "lon"]].to_numpy().T)
    half = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


CONLEY = {"lat": "lat", "lon": "lon", "cutoff": 9}


@pytest.mark.parametrize(
    ("vcov", "pairs"),
    [
        ("hetero", lambda t: np.eye(N)),
        ({"CRV1": "a"}, lambda t: same(t["a"]) * 30 / 29),
        ({"CRV1": "a+b"}, lambda t: (same(t["a"]) | same(t["b"])) * 25 / 24),
        ({"conley": CONLEY}, lambda t: kilometres(t) <= 9),
        (
            {"conley": {**CONLEY, "kernel": "bartlett"}},
            lambda t: np.maximum(1 - kilometres(t) / 9, 0),
        ),
    ],
)
def test_one_table(table, influence, vcov, pairs):
    total = sum(influence)
    fit = fit_published("z ~ x", table.sample(frac=1, random_state=0), fit_prices(table), vcov=vcov)
    assert_allclose(errors(fit), np.sqrt(np.diag(total.T @ pairs(table) @ total)), rtol=1e-5)
    assert "both stages" in fit.summary()


def test_a_first_stage_with_no_intercept(table, influence):
    prices = hj.fit_prices(
        f"{FORMULA} + one - 1", table.assign(one=1), amenity="z", market="market"
    )
    fit = fit_published("z ~ x", table.assign(one=1), prices)
    assert_allclose(errors(fit), np.linalg.norm(sum(influence), axis=0), rtol=1e-5)


def test_two_tables(table, influence):
    prices, buyers = fit_prices(table), table[["z", "x", "market", "id"]][::-1]
    linked = fit_published("z ~ x", buyers, prices, link="id")
    assert_allclose(errors(linked), np.linalg.norm(sum(influence), axis=0), rtol=1e-5)
    unrelated = fit_published("z ~ x", buyers, prices, link=False)
    assert_allclose(errors(unrelated), np.linalg.norm(np.vstack(influence), axis=0), rtol=1e-5)
    assert "unrelated samples" in " ".join(unrelated.summary().split())
    alone = fit_published("z ~ x", buyers, prices, first_stage_error=False)
    assert_allclose(errors(alone), np.linalg.norm(influence[1], axis=0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gmm", "bartik", "nls"])
def test_other_methods_agree_with_the_bootstrap(method):
    table = linear_markets(4000)
    table["price"] += np.random.default_rng(1).normal(0, 0.5, 4000)
    fit = fit_published("z ~ x", table, fit_prices(table), method=method)
    assert_allclose(hj.bootstrap(fit, draws=300).se(), fit.se(), rtol=0.15)


@pytest.mark.filterwarnings("ignore:.*is zero in")
def test_first_stage_conley_errors_in_many_blocks():
    random = np.random.default_rng(0)
    sales = pd.DataFrame(
        random.uniform(0, 10, (1000, 4)).round(1), columns=["price", "z", "x", "y"]
    )
    ours = hj.fit_prices(
        "price ~ z",
        sales,
        amenity="z",
        vcov={"conley": {"x": "x", "y": "y", "cutoff": 0.75}},
        allow="zero_price",
    )
    peer = sm.OLS(sales["price"], sm.add_constant(sales["z"])).fit()
    scores, x, y = peer.model.pinv_wexog * peer.resid.to_numpy(), *sales[["x", "y"]].to_numpy().T
    near = np.hypot(x[:, None] - x, y[:, None] - y) <= 0.75
    assert_allclose(ours.se().iloc[0] ** 2, np.diag(scores @ near @ scores.T) * 1000 / 998)


def test_bad_clusters_and_coordinates(table):
    with pytest.warns(hj.InferenceWarning, match="only 5 clusters"):
        fit_published("z ~ x", table.assign(a=table["a"] % 5), KNOWN, vcov={"CRV1": "a"})
    for edit, vcov, message in [
        ({"a": 1}, {"CRV1": "a"}, "'a' has only one cluster"),
        ({"a": table["a"].where(table.index != 3)}, {"CRV1": "a"}, "'a' is missing in row 3"),
        ({"lat": table["lat"].where(table.index != 3)}, {"conley": CONLEY}, "'lat' is missing"),
        ({"lat": table["lon"], "lon": table["lat"]}, {"conley": CONLEY}, "swapped"),
        ({}, {"conley": {**CONLEY, "cutoff": 500}}, "within the cutoff"),
    ]:
        with pytest.raises(hj.DataError, match=message):
            fit_published("z ~ x", table.assign(**edit), KNOWN, vcov=vcov)


@pytest.mark.filterwarnings("ignore:The Conley window of 70 km holds")
def test_an_indefinite_covariance_is_repaired(table):
    window = {"conley": {**CONLEY, "cutoff": 70}}
    fit = fit_published("z ~ x", table, KNOWN, vcov=window, allow="wide_window")
    with jax.enable_x64(True):
        assert np.linalg.eigvalsh(fit.state.sandwich.covariance(fit.state.errors))[0] < 0
    assert np.linalg.eigvalsh(fit.vcov())[0] > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.MarketTastesWarning")  # by chance, in a few samples
def test_coverage():
    covered = coverage.study(coverage.five_markets, 150)
    assert covered["both stages"].between(0.9, 0.995).all()
    assert (covered["one stage"] < covered["both stages"] - 0.03).all()
