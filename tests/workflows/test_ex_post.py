"""`ex_post` against closed forms, repeated rows and the spread over samples."""

import html

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from bench import designs

YEARS = {"before": 2010, "after": 2020}
FORMULA = "log(price) ~ green + size"


def fit(sales, formula=FORMULA, **options):
    options = {"amenity": "green", "market": "year", "annualize": 0.05} | options
    return hj.fit_prices(formula, sales, **options)


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    table = designs.greening(rng, 800)
    n = len(table)
    table = table.assign(count=rng.integers(1, 4, n), tract=rng.integers(60, size=n))
    table = table.assign(lat=rng.uniform(52, 52.2, n), lon=rng.uniform(21, 21.3, n))
    return table.assign(income=np.exp(10 + table["size"] / 3)).set_axis(np.arange(n)[::-1] * 2)


@pytest.fixture(scope="module")
def value(sales):
    return hj.ex_post(fit(sales), **YEARS, households=50_000)


def test_it_is_exact_for_straight_curves():
    """MWTP is taste − 2z, and the gradient goes from 3 + z to 1 + z/2."""
    taste = np.random.default_rng(0).uniform(8, 12, 50)
    z = {2010: (taste - 3) / 3, 2020: (taste - 1) / 2.5}
    buyers = pd.concat(pd.DataFrame({"z": z[year], "year": year}) for year in z).reset_index()
    buyers["slope"] = np.tile(taste, 2) - 2 * buyers["z"]
    buyers["bend"] = np.where(buyers["year"] == 2010, 1, 0.5)
    prices = hj.known_prices(gradient="slope", curvature="bend", amenity="z", market="year")
    right = taste * (z[2020] - z[2010]) - (z[2020] ** 2 - z[2010] ** 2)
    found = hj.ex_post(prices, buyers.sample(frac=1, random_state=0), **YEARS)
    assert_allclose(found.by_household.sort_index(), np.append(np.full(50, np.nan), right))
    assert hj.ex_post(prices, buyers, before="2020", after=2010.0).mean == pytest.approx(
        -right.mean()
    )


def test_it_is_a_welfare_near_the_truth(value):
    assert isinstance(value, hj.Welfare)
    assert abs(value.mean - designs.value_of_greening()) < 3 * value.se
    assert value.total()["Estimate"] == pytest.approx(50_000 * value.mean)
    assert value.outside_range == 0
    assert value.dropped == {}
    assert "the change in green from 2010 to 2020" in str(value)


def test_counts_are_repeated_rows(sales):
    counted = hj.ex_post(fit(sales, weights="count", weights_type="fweights"), **YEARS)
    rows = sales.loc[sales.index.repeat(sales["count"])]
    repeated = hj.ex_post(fit(rows), **YEARS)
    assert counted.mean == pytest.approx(repeated.mean, rel=1e-9)
    assert counted.se == pytest.approx(repeated.se, rel=1e-3)
    assert counted.reached == pytest.approx(repeated.reached)


def test_the_order_of_rows_and_other_markets_do_not_matter(sales, value):
    other = designs.greening(np.random.default_rng(1), 400).assign(year=2015)
    more = pd.concat([sales, other]).sample(frac=1, random_state=1)
    found = hj.ex_post(fit(more), **YEARS)
    assert_allclose([found.mean, found.se], [value.mean, value.se], rtol=1e-7)


def test_years_are_compared_within_each_city(sales, value):
    other = designs.greening(np.random.default_rng(1), 400)
    both = pd.concat([sales.assign(city="A"), other.assign(city="B"), other[:300].assign(city="C")])
    prices = fit(both, market=["city", "year"])
    first, second = (hj.ex_post(prices, before=(c, 2010), after=(c, 2020)) for c in "AB")
    with pytest.warns(hj.DroppedRowsWarning, match="only one of the two periods.*: C"):
        found = hj.ex_post(prices, **YEARS)
    assert first.mean == pytest.approx(value.mean)
    assert found.mean == pytest.approx((2 * first.mean + second.mean) / 3)
    assert found.se == pytest.approx(np.hypot(2 * first.se, second.se) / 3, rel=0.02)


def test_a_pooled_clustered_first_stage(sales, value):
    prices = fit(sales, "log(price) ~ green:C(year) + size | year", market=None, cluster="tract")
    found = hj.ex_post(prices, **YEARS)
    assert abs(found.mean - value.mean) < value.se
    assert found.tidy().shape == (1, 6)
    assert found.table_entry().statistics["se_type"] == "clustered by tract"
    with pytest.raises(hj.DataError, match="only one cluster in market 2010"):
        hj.ex_post(prices, **YEARS, cluster="year")


def test_inflation_is_noticed(sales):
    nominal = sales.assign(price=sales["price"] * np.where(sales["year"] == 2020, 2.5, 1))
    with pytest.warns(hj.HedojaxWarning) as caught:
        found = hj.ex_post(fit(nominal), **YEARS)
    assert ["both rose" in str(one.message) for one in caught] == [True, False]
    assert "deflate" in str(caught[1].message)
    result = hj.benefit_cost({"parks": found}, years=10, discount=0.03)
    assert "Do not rely" in result.verdict
    assert "95% confidence" not in result.verdict
    assert "Do not rely" in result.to_html()


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"market": None}, {}, "market="),
        ({}, {"after": 2021}, "2010; 2020"),
        ({}, {"after": 2010}, "two different"),
        ({}, {"households": "count"}, "fweights"),
        ({"amenity": ["green", "size"]}, {}, "one amenity"),
    ],
)
def test_what_it_cannot_value(sales, first, second, message):
    with pytest.raises(hj.OptionError, match=message):
        hj.ex_post(fit(sales, **first), **YEARS | second)


def test_it_goes_into_benefit_cost(sales, value):
    annuity = (1 - 1.03**-10) / 0.03
    terms = {"years": 10, "discount": 0.03, "cost": 1e8}
    result = hj.benefit_cost({"<b>": value}, **terms, coordinates=("lat", "lon"))
    row = result.table.iloc[0]
    assert_allclose(row[["central", "low", "high"]], annuity * value.total().iloc[[0, 2, 3]])
    assert row["households"] == pytest.approx(50_000)
    assert_allclose(result.by_household()["<b>"], value.by_household)
    page = result.to_html()
    assert "A map of" in page
    assert "<b>" not in page
    assert "elasticity" not in page + result.verdict
    assert "hj.ex_post(prices, before=2010" in html.unescape(page)

    weighted = hj.benefit_cost({"parks": value}, **terms, income="income")
    later = sales.query("year == 2020")["income"]
    right = (value.by_household[later.index] * later.median() / later).mean()
    assert weighted.table["central"].item() == pytest.approx(annuity * 50_000 * right)
    assert "Lowest third by income" in weighted.to_html()


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_beside_an_appraisal(sales, value):
    more = hj.appraise(fit(sales), change=0.5, households=25)
    result = hj.benefit_cost({"done": value, "more": more}, years=10, discount=0.03)
    done, more = (row for _, row in result.table.iterrows())
    gap = result.differences().iloc[0]
    assert gap["central"] == pytest.approx(more["central"] - done["central"])
    assert gap["low"] == pytest.approx(more["low"] - done["high"])
    assert result.by_household().count().tolist() == [1200, 2000]
    assert "For a change that has happened" in result.to_html()


@pytest.mark.slow
def test_errors_from_the_ranks_alone_equal_the_spread_over_samples():
    """With exact prices, and for a part of the market too."""
    found = []
    for seed in range(300):
        buyers = designs.greening(np.random.default_rng(seed), 1000)
        theta = np.where(buyers["year"] == 2010, 0.06, 0.04)
        buyers["slope"] = theta * 2e5 * np.exp(0.3 * buyers["size"] + theta * buyers["green"])
        buyers["bend"] = theta * buyers["slope"]
        buyers["part"] = (buyers["green"] > 5) | (buyers.index % 7 == 0)
        prices = hj.known_prices(gradient="slope", curvature="bend", amenity="green", market="year")
        value = hj.ex_post(prices, buyers, **YEARS)
        found.append(pd.concat([value.summary(), value.summary("part")])[["mean", "se"]].to_numpy())
    means, errors = np.transpose(found)
    assert_allclose(errors.mean(axis=1), means.std(axis=1), rtol=0.12)
