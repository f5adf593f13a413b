"""A market with too few sales is left out and counted, and the rest are fitted as without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import untidy_prices

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.DroppedRowsWarning")
THIN = "too few sales in their market"


@pytest.fixture(scope="module")
def sales():
    table = hj.simulate.markets(2000, count=4).buyers
    random = np.random.default_rng(0)
    return table.assign(
        x=random.uniform(0, 9, 2000), y=random.uniform(0, 9, 2000), block=table.index % 40
    )


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("crime + log(size)", {"cluster": "block"}),
        ("poly(crime, 2) + bs(size, df=4) + scale(income) | block", {}),
        ("flexible(crime) + log(size)", {"coordinates": ("x", "y"), "unit": "km"}),
        ("smooth(crime, 3) + log(size)", {}),
    ],
)
def test_the_others_are_fitted_as_without_it(sales, right, options, count):
    table = sales.assign(market=np.where(sales.index < count, 0, sales["market"]))
    with pytest.warns(hj.DroppedRowsWarning, match=f"{count} of 2,000 sales left out"):
        prices = untidy_prices(table, f"log(price) ~ {right}", **options)
    without = untidy_prices(table[count:], f"log(price) ~ {right}", **options)
    # One sale has no polynomial, which is found first.
    reason = "undefined poly(crime, 2)" if "poly" in right and count == 1 else THIN
    assert prices.dropped == without.dropped | {reason: count}
    assert_allclose(prices.tidy(), without.tidy(), rtol=1e-6)


def test_its_buyers_and_homes_are_left_out_too(sales, tmp_path):
    table = sales.assign(market=np.where(sales.index < 8, 0, sales["market"]))
    table.loc[:7, "crime"] = 50.0
    prices, without = untidy_prices(table), untidy_prices(table[8:])
    appraisal = hj.appraise(prices, scale=0.7)
    assert appraisal.dropped == {THIN: 8}
    assert appraisal.verdict == hj.appraise(without, scale=0.7).verdict
    fit = hj.fit_mwtp("crime ~ income", table, prices)
    assert_allclose(fit.coef(), hj.fit_mwtp("crime ~ income", table[8:], without).coef())
    fit.save(tmp_path / "fit")
    assert hj.load(tmp_path / "fit").welfare(scale=0.7, population=table).dropped == {THIN: 8}


def test_a_market_whose_sales_all_lack_a_column(sales):
    table = sales.assign(size=sales["size"].mask(sales["market"] == 2))
    assert untidy_prices(table).coef().index.tolist() == [1, 3, 4]
