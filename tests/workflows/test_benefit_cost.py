"""`benefit_cost`, against sums by hand and each appraisal's own rows."""

import html
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.report.rounding import money, money_span, rounded
from tests.designs import UNTIDY, repickled, untidy_prices

TERMS = {"years": 20, "discount": 0.04}
ANNUITY = sum(1.04**-year for year in range(1, 21))
NAMES = ["lights <b>$1$", "patrols"]


@pytest.fixture(scope="module")
def homes():
    homes = hj.simulate.markets(3000, seed=5, count=1).buyers
    homes["crime"] += 20  # all above zero, so that a cut is nobody's loss
    homes["ward"] = np.where(homes.index % 25 == 0, "north", "south")
    homes["lights"] = homes["crime"] * np.where(homes["ward"] == "north", 0.7, 1)
    homes["patrols"] = homes["crime"] * np.where(homes["ward"] == "north", 0.6, 1)
    return homes


@pytest.fixture(scope="module")
def prices(homes):
    return untidy_prices(homes)


@pytest.fixture(scope="module")
def scenarios(prices):
    options = {"households": 10, "moving": True, "by": "ward", "elasticities": [0.1, 0.5]}
    columns = zip(NAMES, ["lights", "patrols"], strict=True)
    return {name: hj.appraise(prices, to=column, **options) for name, column in columns}


@pytest.fixture(scope="module")
def result(scenarios):
    costs = dict(zip(NAMES, [5e6, 9e6], strict=True))
    return hj.benefit_cost(scenarios, **TERMS, cost=costs, currency="$", title="Safer <i>streets")


def test_the_table_is_each_appraisal_added_up(scenarios, result):
    for name, appraisal in scenarios.items():
        row = result.table.loc[name]
        rows = appraisal.table
        each = [
            rows.loc["elasticity 0.1", "low"],
            rows.loc["elasticity 0.5", "value"],
            appraisal.high,
        ]
        expected = ANNUITY * 30_000 * np.array(each)
        assert_allclose(row[["low", "central", "high"]], expected)
        assert_allclose(row[["net_low", "net_central", "net_high"]], expected - row["cost"])
        assert_allclose(row[["ratio_low", "ratio_central", "ratio_high"]], expected / row["cost"])
        assert row["low_without_floor"] == appraisal.low == 0
        assert row["reached"] == pytest.approx(1200)
        assert ANNUITY * 10 * result.by_household()[name].sum() == pytest.approx(row["central"])
    assert re.search(
        r"on the assumption[^.]*above 0\.1\)\. It credits[^.]*\. Without that assumption",
        result.verdict,
    )
    assert repickled(result).summary() == result.summary()


def test_horizons(scenarios):
    one = {"a": scenarios["patrols"]}
    yearly = 30_000 * scenarios["patrols"].central
    for years, discount, factor in [(1, 0.25, 0.8), (7, 0, 7), (np.inf, 0.05, 20)]:
        table = hj.benefit_cost(one, years=years, discount=discount).table
        assert table["central"].item() == pytest.approx(factor * yearly)
        assert table[["break_even", "cost", "net_low"]].isna().all(axis=None)


def test_break_even_is_where_benefits_meet_the_cost(prices, scenarios):
    one = {"a": scenarios["patrols"]}
    table = hj.appraise(prices, to="patrols", moving=True, elasticities=0.07).table
    cost = ANNUITY * 30_000 * table.loc["elasticity 0.07", "value"]
    for given, elasticity in [(cost, 0.07), (0, 0), (10 * cost, np.inf)]:
        found = hj.benefit_cost(one, **TERMS, cost=given)
        assert found.table["break_even"].item() == pytest.approx(elasticity)
    assert "fall short" in found.verdict


def test_a_difference_has_its_own_error(homes, prices):
    steps = {"a": -4.0, "b": -5.0, "same": -5.0}
    scenarios = {
        name: hj.appraise(prices, change=step, flexible=False) for name, step in steps.items()
    }
    result = hj.benefit_cost(scenarios, years=1, discount=0, cost=[10, 30, 30])
    row = result.differences().loc["b", "a"]
    fit = hj.fit_mwtp("crime ~ 1", homes, prices, method="assumed", elasticity=0.5)
    error = fit.standard_error(lambda solved: solved.welfare(-5.0) - solved.welfare(-4.0))
    assert row["se"] == pytest.approx(3000 * error, rel=0.01)
    assert row["central"] == pytest.approx(result.table["central"].diff()["b"])
    assert row["net_central"] == pytest.approx(row["central"] - 20)
    assert result.table.loc["b", "low"] < result.table.loc["a", "high"]
    assert 0 < row["low"] < row["central"] < row["high"]
    assert not result.differences().loc["same", "b"].any()


def test_weights_by_income(homes, scenarios):
    result = hj.benefit_cost(scenarios, **TERMS, income="income", aversion=1.3)
    weights = (homes["income"] / homes["income"].median()) ** -1.3
    each = scenarios["patrols"].by_household["elasticity 0.5"]
    row = result.table.loc["patrols"]
    assert row["central"] == pytest.approx(ANNUITY * 10 * weights @ each)
    assert row["low"] < row["central"] < row["high"]
    assert "Lowest third by income" in result.to_html()
    unweighted = hj.benefit_cost(scenarios, **TERMS, income="income", aversion=0)
    assert_allclose(unweighted.table, hj.benefit_cost(scenarios, **TERMS).table)


def test_markets_that_show_more_than_the_floor_set_the_range():
    town = hj.simulate.markets(6000, seed=3, count=12)
    appraisal = hj.appraise(untidy_prices(town.sales), town.buyers, UNTIDY, scale=0.7)
    for floor, words in [(0.1, "no wider than assuming"), (3, "contradict"), (0, "12 markets")]:
        result = hj.benefit_cost({"a": appraisal}, years=1, discount=0, min_elasticity=floor)
        assert_allclose(
            result.table[["low", "high"]], [[6000 * appraisal.low, 6000 * appraisal.high]]
        )
        assert words in result.verdict
    assert "only the 6,000 homes in the data" in " ".join(result.summary().split())


@pytest.mark.parametrize("moving", [False, True])
def test_one_household_of_the_minority_sign(homes, moving):
    table = homes.assign(gradient=np.where(homes.index == 0, 1.0, -15), curvature=0.0)
    prices = hj.known_prices("gradient", "curvature", amenity="crime")
    appraisal = hj.appraise(prices, table, to="lights", moving=moving)
    row = hj.benefit_cost({"a": appraisal}, **TERMS).table.iloc[0]
    her_loss = ANNUITY * -0.3 * homes["crime"][0]
    assert 3 * her_loss < row["low_without_floor"] < her_loss
    assert 0 < row["low"] < row["central"] < row["high"]


def test_an_amenity_with_no_elasticity_has_no_central_figure(homes):
    centred = homes.assign(crime=homes["crime"] - homes["crime"].mean())
    scenarios = {str(step): hj.appraise(untidy_prices(centred), change=step) for step in (-1, -2)}
    result = hj.benefit_cost(scenarios, **TERMS, cost=1e5)
    assert result.table[["central", "break_even"]].isna().all(axis=None)
    assert (result.table["low"] == 0).all()
    assert "no elasticity" in result.verdict
    assert not re.search(
        r"\bnan\b", re.sub(r'src="[^"]*"', "", result.to_html()) + result.summary()
    )


def test_the_page_is_for_a_reader_without_code(result, tmp_path):
    result.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert not re.search(r"<(b|i|script|link)\b|https?:", page)
    front, appendix = page.split("<body>")[1].split('<section id="appendix">')
    assert front.count("<img") == 1
    front = html.unescape(re.sub(r"<[^>]*>", "", front))
    for text in ["Safer <i>streets", *NAMES, "north", "tenants", "$5 million", "assumption"]:
        assert text in front
    assert not re.search(r"MWTP|hj\.|\w=|\(\)|_|\bnan\b|\binf\b", front)
    assert "hj.benefit_cost(scenarios, years=20" in appendix


def test_the_chart_draws_the_table(result):
    ax = result.plot()
    ax.figure.draw_without_rendering()
    bars = [bar.get_bbox() for bar in ax.containers[0]]
    assert_allclose([[bar.x0, bar.x1] for bar in bars], result.table[["low", "high"]] / 1e6)
    assert [line[0, 0] for line in ax.collections[0].get_segments()] == [5, 9]


def test_rounding():
    assert [rounded(one, 199.9, 2144) for one in (199.9, 2144, 0.0)] == ["200", "2,100", "0"]
    assert rounded(0.012345, 0.012, 0.013) == "0.01235"
    assert money(-4_230_000, 3e6, 5e6, "$") == "-$4.2 million"
    assert money(999_700, 0, 2e6, "PLN") == "1.00 million PLN"
    assert money(1.5e9, 1.5e9, 1.5e9, None) == "1.5 billion"
    assert money_span((3.1e6, 4.6e6), 3.1e6, 4.6e6, "PLN") == "3.1 to 4.6 million PLN"
    assert money_span((-np.inf, 830), -np.inf, 830, "$") == "at most $830"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 3}, "write discount=0.03"),
        ({"discount": -0.01}, "yearly rate"),
        ({"years": 2.5}, "whole number"),
        ({"years": np.inf, "discount": 0}, "for ever"),
        ({"cost": {"patrols": 1}}, "do not both have 'lights"),
        ({"cost": [1, 2, 3]}, "3 entries"),
        ({"cost": -1}, "zero or more"),
        ({"min_elasticity": -0.1}, "size of an elasticity"),
        ({"income": "wage"}, "no column 'wage'"),
        ({"currency": 1}, "must be text"),
    ],
)
def test_mistakes(scenarios, options, message):
    with pytest.raises(hj.HedojaxError, match=message):
        hj.benefit_cost(scenarios, **TERMS | options)


def test_scenarios_must_be_alike_and_yearly(homes, prices):
    first = hj.appraise(prices, scale=0.9)
    others = {
        "different fits": hj.appraise(untidy_prices(homes, "log(price) ~ crime"), scale=0.8),
        "different populations": hj.appraise(prices, scale=0.8, households=2),
        "not an appraisal": first.table,
    }
    for message, other in others.items():
        with pytest.raises(hj.HedojaxError, match=message):
            hj.benefit_cost({"a": first, "b": other}, **TERMS)
    single = hj.appraise(untidy_prices(homes, annualize=1), scale=0.9)
    with pytest.raises(hj.OptionError, match="not annualised"):
        hj.benefit_cost({"a": single}, **TERMS)
    as_rents = hj.benefit_cost({"a": single}, **TERMS, rents=True).table["central"].item()
    assert as_rents == pytest.approx(20 * ANNUITY * 3000 * first.central)
    poor = hj.appraise(prices, scale=0.9, population=homes.assign(income=homes.index))
    with pytest.raises(hj.DataError, match="above zero"):
        hj.benefit_cost({"a": poor}, **TERMS, income="income")
