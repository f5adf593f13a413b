"""With many rows, sums go a chunk at a time and a kernel's errors come from stand-ins."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax import core
from hedojax.prices.kernel import robinson
from tests.optional import optional

pyfixest = optional("pyfixest")

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.errors.HedojaxWarning")


@pytest.fixture(scope="module")
def sales():
    random = np.random.default_rng(0)
    n = 40_001
    block = random.integers(2000, size=n)
    # The halves of the city share no year, so the effects have two constants between them.
    year = random.integers(4, size=n) + 4 * (block < 1000)
    z = random.lognormal(0, 0.5, n)
    built = 1e6 + random.normal(size=n)
    noise = random.normal(0, 0.1, n) * z + random.normal(0, 0.1, 200)[block // 10] * z
    log_price = 12 - 0.2 * z + 0.1 * (built - 1e6) + 0.05 * year + np.sin(block) + noise
    columns = {"block": block, "year": year, "z": z, "built": built, "area": block // 10}
    return pd.DataFrame({**columns, "price": np.exp(log_price), "w": random.integers(1, 5, n)})


@pytest.mark.parametrize(
    ("effects", "vcov", "weights"),
    [
        ("block + year", {"CRV1": "area"}, "w"),
        pytest.param("block", "hetero", None, marks=pytest.mark.slow),
        pytest.param("block + area + year", {"CRV1": "area+year"}, "w", marks=pytest.mark.slow),
    ],
)
def test_equals_pyfixest(sales, effects, vcov, weights):
    formula = f"log(price) ~ z + built | {effects}"
    ours = hj.fit_prices(formula, sales, amenity="z", vcov=vcov, weights=weights)
    centred = sales.assign(built=sales["built"] - 1e6)
    peer = pyfixest.feols(formula, centred, vcov=vcov, weights=weights)
    assert_allclose(ours.coef().iloc[0], peer.coef(), rtol=1e-6)
    assert_allclose(ours.se().iloc[0], peer.se(), rtol=1e-6)


def test_many_columns_share_a_table_of_effects():
    """The halves share no level, and the table would be too large for one column."""
    random = np.random.default_rng(2)
    half = random.integers(2, size=2000)
    codes = (random.integers(100, size=(2, 2000)) + 100 * half).astype(np.int32)
    effects = core.FixedEffects(tuple(codes), (200, 200))
    assert not effects.tabulated
    x = random.normal(size=(2000, 12)) + np.sin(codes[1])[:, None]
    y = x.sum(axis=1) + np.cos(codes).sum(axis=0) + random.normal(size=2000)
    weights = random.uniform(1, 3, 2000)
    with jax.enable_x64(True):
        ours = jax.jit(lambda: core.least_squares(y, x, weights, effects).coef)()
    design = np.hstack([x, *np.eye(200)[codes]]) * np.sqrt(weights)[:, None]
    assert_allclose(ours, np.linalg.lstsq(design, y * np.sqrt(weights))[0][:12], rtol=1e-9)


def test_derivatives_through_a_table_of_effects(sales):
    """The rows are a prime number, so the last chunk is a short one."""
    table = sales[:39_989]
    effects = core.FixedEffects(tuple(table[["block", "year"]].to_numpy(np.int32).T), (2000, 8))
    assert effects.tabulated
    y, x = np.log(table["price"]).to_numpy(), table[["z", "built"]].to_numpy()
    direction = np.random.default_rng(1).normal(size=len(y))

    @jax.jit
    def estimates(step):
        fit = core.least_squares(y, x - np.array([0, 1e6]), 1 + step * direction, effects)
        return fit.coef[0] + fit.residual[:5].sum()

    with jax.enable_x64(True):
        difference = float(estimates(1e-4) - estimates(-1e-4)) / 2e-4
        assert float(jax.grad(estimates)(0.0)) == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(price) ~ smooth(z, 0.6)", {"weights": "w", "weights_type": "fweights"}),
        pytest.param("price ~ smooth(z, 1, degree=3)", {"weights": "w"}, marks=pytest.mark.slow),
        pytest.param("price ~ smooth(z, 1, adaptive=0.3)", {}, marks=pytest.mark.slow),
        pytest.param("price ~ smooth(rounded, 0.6)", {"vcov": "iid"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_stand_ins_give_the_sales_own_errors(sales, formula, options, monkeypatch):
    """At every sale, even the lone ones far out in the tail."""
    table = sales.assign(rounded=(2 * sales["z"]).round())
    amenity = "rounded" if "rounded" in formula else "z"
    prices = hj.fit_prices(formula, table, amenity=amenity, **options)
    made = []
    of = robinson.StandIns.of
    monkeypatch.setattr(robinson.StandIns, "of", lambda *a: made.append(a) or of(*a))
    ours = prices.gradient(table)["se"]
    monkeypatch.setattr(robinson, "ROWS_PER_CELL", np.inf)
    monkeypatch.setattr(robinson, "condenses", lambda *_: False)
    assert_allclose(ours, prices.gradient(table)["se"], rtol=1e-5)
    assert len(made) == 1


CONLEY = {"vcov": {"conley": {"lat": "lat", "lon": "lon", "cutoff": 3, "kernel": "bartlett"}}}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "log(price / w) ~ smooth(z, 0.8) + built + I(2 * built) | area + year",
            {"weights": "w", "cluster": "block"},
        ),
        ("price ~ smooth(z, 1, degree=2) + w | year[built]", {"cluster": ["area", "year"]}),
        ("log(price) ~ smooth(z, 1, adaptive=0.3) + built", {"at": "observed", "vcov": "iid"}),
        ("log(price) ~ smooth(z, 0.8)", {"weights": "w", "weights_type": "fweights", **CONLEY}),
    ],
)
@pytest.mark.slow
def test_sums_give_the_errors_of_differentiating_the_fit(sales, formula, options, monkeypatch):
    table = sales[:1500].assign(lat=lambda t: 50 + t["area"] / 200, lon=lambda t: t["year"] / 20)
    prices = hj.fit_prices(formula, table, amenity="z", **options)
    with monkeypatch.context() as patch:
        patch.delattr(robinson, "PricedMarket")  # which differentiates the fit
        ours = prices.gradient(table)["se"]
    monkeypatch.setattr(robinson, "condenses", lambda *_: False)
    assert ours.notna().mean() > 0.9
    assert_allclose(ours, prices.gradient(table)["se"], rtol=1e-6)


def test_an_exact_line_has_no_error(sales):
    table = sales.assign(price=100 + 3 * sales["z"])
    found = hj.fit_prices("price ~ smooth(z, 0.6)", table, amenity="z").gradient(table[:2000])
    assert_allclose(found["se"], 0, atol=1e-6)
