"""Numbers that rounding, a code for "missing" or the order of the rows could get wrong."""

import warnings

import equinox as eqx
import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hedojax as hj
from hedojax import core
from hedojax.core.linear_algebra import independent_columns
from hedojax.data.discrete import is_discrete
from hedojax.runtime.modules import Flattened
from tests.designs import KNOWN, UNTIDY, linear_markets, untidy_prices


@pytest.fixture(scope="module")
def sales():
    return hj.simulate.markets(3000, count=6).buyers


@pytest.mark.parametrize("spread", [70, 3.3])
def test_mixed_precision_with_a_year_and_its_square(spread):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"built": 1985 + spread * random.uniform(-0.5, 0.5, 20_000)})
    age = table["built"] - 1985
    table["price"] = np.exp(12 + 0.004 * age + 1e-4 * age**2 + random.normal(0, 0.05, 20_000))
    formula = "log(price) ~ built + I(built**2)"
    double, mixed = (
        hj.fit_prices(formula, table, amenity="built", precision=one).gradient(table[:200])
        for one in ("double", "mixed")
    )
    assert ((mixed["gradient"] - double["gradient"]).abs() < 0.01 * double["se"]).all()
    assert_allclose(mixed["se"], double["se"], rtol=1e-3)


def test_mixed_precision_with_an_attribute_far_from_zero():
    buyers = linear_markets().eval("x = x + 3e4")
    double, mixed = (hj.fit_mwtp("z ~ x", buyers, KNOWN, precision=p) for p in ("double", "mixed"))
    assert_allclose(mixed.tidy(), double.tidy(), rtol=1e-6)


def test_float32_products_ask_a_gpu_for_every_bit():
    y, w = np.linspace(1, 2, 50, dtype="f4"), np.ones(50, "f4")
    x = np.ones((50, 3), "f4")
    curves = [
        lambda y: core.least_squares(y, x, w).coef,
        lambda y: core.fit_linear_mwtp(y, y, w, x).slope,
        lambda y: core.local_polynomial(w, y, 1.0, cells=(16,)).curvature(w),
    ]
    for function in curves:
        total = jax.jit(jax.value_and_grad(lambda y, function=function: function(y).sum()))
        text = total.trace(y).lower(lowering_platforms=("cuda",)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products
        assert not [line for line in products if "HIGHEST" not in line]


def test_many_columns_are_told_apart_as_few_are():
    x = np.random.default_rng(0).normal(size=(400, 150))
    copies = [7, 31, 32, 100, 149]
    x[:, copies] = x[:, [0, 1, 2, 3, 4]] + x[:, [5, 6, 30, 99, 120]]
    with jax.enable_x64(True):
        kept = independent_columns(x.T @ x, (x**2).sum(axis=0))
    assert np.flatnonzero(~np.asarray(kept)).tolist() == copies


@pytest.mark.parametrize("seed", range(6))
def test_a_total_and_its_parts_are_collinear_even_if_one_part_is_tiny(seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.lognormal([0, 9, 1], [1, 1, 0.5], (2000, 3)))
    table = table.set_axis(["z", "lot", "porch"], axis=1).eval("total = lot + porch")
    table["price"] = table.eval("1e5 + 1000 * z + lot + 500 * porch") + random.normal(0, 1e3, 2000)
    with pytest.warns(hj.HedojaxWarning, match="porch"):
        prices = hj.fit_prices("price ~ total + lot + porch + z", table, amenity="z")
    peer = smf.ols("price ~ lot + porch + z", table).fit(cov_type="HC1")
    assert prices.coef()["z"].item() == pytest.approx(peer.params["z"])
    assert prices.se()["z"].item() == pytest.approx(peer.bse["z"], rel=1e-3)


def test_box_cox_reports_the_transform_as_written(sales, tmp_path):
    table = sales.eval("price = price / 1e5").eval("y = (price**-0.5 - 1) / -0.5")
    prices = hj.fit_prices("boxcox(price, -0.5) ~ crime", table, amenity="crime")
    peer = smf.ols("y ~ crime", table).fit()
    assert_allclose(prices.coef().iloc[0], peer.params)
    assert_allclose([prices.predict(), prices.resid()], [peer.fittedvalues, peer.resid], atol=1e-10)
    absorbed = hj.fit_prices("boxcox(price, -0.5) ~ crime | market", table, amenity="crime")
    peer = smf.ols("y ~ 0 + C(market) + crime", table).fit()
    assert_allclose(absorbed.fixef()["market"], peer.params[:-1])

    rupiah = sales.eval("price = price * 15000")
    prices = untidy_prices(rupiah, "boxcox(price, -1.8) ~ crime + log(size)", at="observed")
    assert (prices.resid() != 0).all()
    fit = hj.fit_mwtp(UNTIDY, rupiah, prices, method="flat")
    fit.save(tmp_path / "fit")
    loaded = hj.load(tmp_path / "fit").welfare(change=-1, population=rupiah)
    assert loaded.mean == pytest.approx(fit.welfare(change=-1).mean)


def test_a_count_with_a_long_tail_is_discrete_in_any_order():
    random = np.random.default_rng(0)
    count = np.append(random.poisson(2, 19_850), random.integers(12, 400, 150)).astype(float)
    assert all(map(is_discrete, (count, np.sort(count), -np.sort(-count))))
    assert not is_discrete(np.append(np.zeros(5000), random.uniform(size=5)))


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("crime", 999_999, "code for a missing value"),
        ("crime", -99, "code for a missing value"),
        ("crime", 45_000, "extreme outlier"),
        ("price", 999_999_999, "code for a missing value"),
        ("size", 9_999_999, "code for a missing value"),
    ],
)
def test_a_wild_sale_is_named(sales, column, value, words):
    table = sales.copy()
    table.loc[7, column] = value
    with pytest.raises(hj.DataError, match=f"{column!r}.*{words}.*row 7: ") as caught:
        untidy_prices(table)
    with pytest.warns(hj.DataWarning, match=f"{column!r}.*{words}.*row 7: "):
        prices = untidy_prices(table, allow=caught.value.finding.kind)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        verdict = hj.appraise(prices, scale=0.7).verdict
    assert words in verdict
    assert "row 7" not in verdict


def test_wild_buyers_and_homes_are_named(sales):
    prices = untidy_prices(sales)
    coded = sales.assign(income=sales["income"].mask(sales.index % 10 == 3, -9_999_999))
    with pytest.raises(hj.DataError, match="'income'.*300 of the buyers"):
        hj.fit_mwtp(UNTIDY, coded, prices, method="flat")
    fit = hj.fit_mwtp(UNTIDY, sales, prices, method="flat")
    homes = sales.assign(crime=sales["crime"].mask(sales.index == 5, 999.9))
    with pytest.raises(hj.DataError, match="'crime'.*homes .row 5"):
        fit.welfare(change=-1, population=homes)


def test_a_long_tail_in_logs_is_not_wild(sales):
    table = sales.assign(lot=np.exp(4 * stats.norm.ppf(np.linspace(1e-4, 1 - 1e-4, len(sales)))))
    assert not untidy_prices(table, "log(price) ~ crime + log(lot)").cautions
    with pytest.warns(hj.DataWarning, match="'lot' has an extreme outlier"):
        untidy_prices(table, "log(price) ~ crime + lot")


@pytest.mark.parametrize("left", ["price", "log(price)", "boxcox(price)"])
def test_a_price_that_does_not_vary_is_refused(sales, left):
    with pytest.raises(hj.DataError, match="is the same in every sale.*'price'"):
        untidy_prices(sales.assign(price=1e5), f"{left} ~ crime")
    medians = sales.assign(price=sales.groupby("market")["price"].transform("median"))
    with pytest.raises(hj.DataError, match="does not vary within the fixed effects"):
        untidy_prices(medians, f"{left} ~ crime | market", market=None)


def test_starting_values_that_are_typed_as_whole_numbers():
    class Form(eqx.Module):
        height: float
        steps: list[float]
        degree: int
        other: object = None

    flat = Flattened.of(Form(1, [2, 3.5], 3))
    assert dict(zip(flat.names, flat.start, strict=True)) == {
        "height": 1,
        "steps[0]": 2,
        "steps[1]": 3.5,
    }
    with pytest.warns(hj.HedojaxWarning, match="other holds whole numbers, so it stays fixed"):
        Flattened.of(Form(1.0, [], 3, np.array([0, 0])))


@pytest.mark.slow
def test_splines_with_more_knots_than_their_values_can_bear():
    sales = hj.simulate.markets(25_000).buyers
    with pytest.warns(hj.CollinearityWarning, match=r"bs\(income"):
        prices = hj.fit_prices("log(price) ~ crime + bs(income, df=1500)", sales, amenity="crime")
    columns = np.asarray(formulaic.model_matrix("crime + bs(income, df=1500)", sales))
    right = np.linalg.lstsq(columns, np.log(sales["price"]), rcond=1e-9)[0][1]
    assert abs(prices.coef()["crime"].item() - right) < 0.05 * prices.se()["crime"].item()
