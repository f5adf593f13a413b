"""`at="smeared"`, against Duan's factor by hand and a direct jackknife."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import untidy_prices

pytestmark = pytest.mark.filterwarnings("ignore:.*minority sign:hedojax.DataWarning")


@pytest.fixture(scope="module")
def sales():
    sales = hj.simulate.markets(900, seed=1, count=3, noise=0).sales
    random = np.random.default_rng(0)
    sales["price"] *= np.exp(0.2 * sales["market"] * random.normal(size=900))
    sales["block"] = random.integers(8, size=900)
    return sales.assign(w=random.uniform(0.5, 2, 900))


@pytest.mark.parametrize(
    "formula",
    [
        "log(price) ~ crime + log(size) | block",
        "log(price) ~ crime:C(market) + log(size) | market",
        pytest.param("log(price) ~ smooth(crime, 2) + log(size)", marks=pytest.mark.slow),
    ],
)
def test_it_is_duans_factor_in_each_market(sales, formula, tmp_path):
    options = {"weights": "w", "pooled": "C(market)" in formula}
    fitted = untidy_prices(sales, formula, at="fitted", **options)
    smeared = untidy_prices(sales, formula, **options)
    totals = pd.DataFrame({"top": sales["w"] * np.exp(fitted.resid()), "w": sales["w"]})
    totals = totals.groupby(sales["market"]).transform("sum")
    factor = totals["top"] / totals["w"]
    ratio = smeared.gradient(sales)["gradient"] / fitted.gradient(sales, se=False)["gradient"]
    assert_allclose(ratio, factor, rtol=1e-6)
    assert_allclose(smeared.predict(), fitted.predict())

    rough, exact = (hj.appraise(one, change=-1e-3, flexible=False) for one in (fitted, smeared))
    own = rough.table.loc[["marginal", "price change"], "high"].min()
    margins = (rough.high - exact.marginal) / (own - rough.marginal)
    assert factor.min() < margins < factor.max()
    assert "smeared" in " ".join(rough.notes())
    assert "smeared" not in " ".join(exact.notes())

    fit = hj.fit_mwtp("crime ~ 1", sales, smeared, method="assumed", elasticity=2, weights="w")
    fit.save(tmp_path / "fit.hedojax")
    homes = sales.drop(columns="price")
    saved = hj.load(tmp_path / "fit.hedojax").welfare(scale=0.9, population=homes, households="w")
    assert saved.mean == pytest.approx(fit.welfare(scale=0.9).mean)


@pytest.mark.parametrize("at", ["smeared", "typical"])
def test_errors_equal_a_direct_jackknife(sales, at):
    sales = sales.query("market == 2")
    sales = sales.assign(price=sales["price"] * np.exp((sales["crime"] / 40) ** 2 - 1))
    x = np.column_stack([sales["crime"], np.log(sales["size"]), np.ones(len(sales))])
    y = np.log(sales["price"].to_numpy())

    def direct(w):
        coef = np.linalg.lstsq(x * w[:, None] ** 0.5, y * w**0.5)[0]
        if at == "typical":
            price = np.exp(coef[0] * x[:, 0] + np.average(y - coef[0] * x[:, 0], weights=w))
        else:
            price = np.exp(x @ coef) * np.average(np.exp(y - x @ coef), weights=w)
        return 0.05 * coef[0] * price

    ones = np.ones(len(y))
    moves = np.array([direct(ones + d) - direct(ones - d) for d in 1e-5 * np.diag(ones)]) / 2e-5
    prices = untidy_prices(sales, at=at)
    assert_allclose(prices.gradient(sales)["se"], np.linalg.norm(moves, axis=0), rtol=0.02)
    row = hj.appraise(prices, change=1, households=1, flexible=False).table.loc["marginal"]
    error = np.linalg.norm(moves.mean(axis=1))
    assert row["high"] - row["value"] == pytest.approx(1.959964 * error, rel=1e-4)


@pytest.mark.slow
def test_box_cox_has_no_factor_but_the_range_allows_for_one(sales):
    formula = "boxcox(price, 0.1) ~ crime + log(size)"
    with pytest.raises(hj.OptionError, match="boxcox"):
        untidy_prices(sales, formula, at="smeared")
    appraisal = hj.appraise(untidy_prices(sales, formula), change=-1e-3)
    assert appraisal.high > 1.02 * appraisal.table.loc["marginal", "high"]


@pytest.mark.parametrize(("n", "zeros"), [(60, 2), (300, 1), (1500, 4)])
def test_one_mistyped_price_does_not_decide_the_factor(n, zeros):
    random = np.random.default_rng(n)
    sales = pd.DataFrame({"crime": random.uniform(45, 70, n), "size": random.uniform(50, 200, n)})
    noise = random.normal(0, 0.2, n)
    sales["price"] = sales["size"] * np.exp(9.5 - 0.02 * sales["crime"] + noise)
    sales.loc[7, "price"] *= 10**zeros
    prices = untidy_prices(sales, market=None)
    slope = 0.05 * prices.coef()["crime"].item()
    factor = prices.gradient(sales, se=False)["gradient"] / (slope * np.exp(prices.predict()))
    assert_allclose(factor, np.exp(prices.resid().drop(7)).mean())
    with pytest.warns(hj.DataWarning, match=r"as if mistyped \(row 7\)"):
        hj.appraise(prices, change=-2)


def test_a_data_set_is_smeared_too(sales, tmp_path):
    sales.to_parquet(tmp_path / "sales.parquet")
    options = {"amenity": "crime", "market": "market", "annualize": 0.05, "method": "flat"}
    formulas = {"prices": "log(price) ~ crime + log(size)", "mwtp": "crime ~ 1"}
    fit = hj.fit_dataset(tmp_path, change=1, **formulas, **options)
    slopes = untidy_prices(sales).coef()["crime"].loc[sales["market"]].to_numpy()
    assert fit.welfare == pytest.approx(0.05 * np.mean(slopes * sales["price"]), rel=0.02)
    assert fit.welfare == pytest.approx(untidy_prices(sales).gradient(sales)["gradient"].mean())
