"""Formulas and markets share compiled programs, and the sharing changes no answer."""

import operator
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.data import padding
from hedojax.prices.kernel.robinson import SmoothSales
from hedojax.runtime import compiling, markets
from tests.designs import fit_published
from tests.runtime.counting import compilations

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.errors.HedojaxWarning")

CONTROLS = ["sqft", "baths", *(f"c{j}" for j in range(6)), "C(kind)", "c0:c1"]
ATTRIBUTES = ["income", "a0", "a1", "I(a0**2)", "C(race)"]


def extended(table):
    random = np.random.default_rng(0)
    n = len(table)
    names = [*(f"c{j}" for j in range(6)), "a0", "a1"]
    return table.assign(
        **{name: random.normal(size=n) for name in names},
        kind=random.choice(list("abc"), n),
        weight=random.integers(1, 4, n),
        wind=table["crime"] + random.normal(0, table["crime"].std(), n),
    )


@pytest.fixture(scope="module")
def houses(city):
    return extended(city.buyers)


def first_stage(houses, right="sqft + baths | tract", **options):
    options = {"market": "year", "annualize": 0.05, **options}
    return hj.fit_prices(f"log(price) ~ crime + {right}", houses, amenity="crime", **options)


def test_ten_formulas_compile_once(houses):
    def whole_job(i):
        prices = first_stage(houses, " + ".join(CONTROLS[: i + 1]) + " | tract")
        attributes = " + ".join(["1", *ATTRIBUTES[: (i + 1) // 2]])
        fit = fit_published(f"crime ~ {attributes} | year", houses, prices)
        welfare = fit.welfare(scale=0.7)
        assert "crime" in str(fit.summary())
        assert np.isfinite(prices.gradient(houses)["se"]).all()
        return fit.coef()["crime"], welfare.se

    results = [whole_job(0)]
    with compilations() as later:
        results += [whole_job(i) for i in range(1, 10)]
    assert later == []
    assert len(set(results)) == 10


@pytest.mark.parametrize("rule", ["cv", "one-sign"])
@pytest.mark.slow
def test_a_bandwidth_search_compiles_one_size_of_grid(houses, rule):
    formula = f"log(price) ~ smooth(crime, bandwidth={rule!r}) + sqft"
    with compilations() as found:
        chosen = hj.fit_prices(formula, houses[:500], amenity="crime")
    assert found.count("jit(solve)") <= 2  # with the controls, and without

    given = formula.replace(repr(rule), repr(chosen.bandwidth))
    fixed = hj.fit_prices(given, houses[:500], amenity="crime")
    assert_allclose(chosen.gradient(houses, se=False), fixed.gradient(houses, se=False), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("years", "small"), [(1, True), (20, False)])
def test_a_search_through_many_markets_is_no_small_job(years, small, monkeypatch):
    houses = hj.simulate.city(300 * years, seed=2, years=years, tracts=30).buyers
    is_small = compiling.is_small
    verdicts = set()

    def recorded(arguments):
        positional = arguments[0] if isinstance(arguments, tuple) else [None]
        if isinstance(positional[0], SmoothSales):
            verdicts.add(is_small(arguments))
        return is_small(arguments)

    monkeypatch.setattr(compiling, "is_small", recorded)
    hj.fit_prices("log(price) ~ smooth(crime, 'cv')", houses, amenity="crime", market="year")
    assert verdicts == {small}


def numbers(houses, right, first, second):
    prices = first_stage(houses, right, **first)
    fit = fit_published("crime ~ income + C(race) | year", houses, prices, **second)
    welfare = fit.welfare(scale=0.7)
    tables = [
        prices.coef(),
        prices.se(),
        prices.gradient(houses),
        fit.coef(),
        fit.vcov(),
        fit.tests,
    ]
    return [*tables, pd.Series([welfare.mean, welfare.se])]


def assert_same(ours, theirs):
    for own, other in zip(ours, theirs, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(own), pd.DataFrame(other), rtol=1e-7, atol=0)


WEIGHTED = {"weights": "weight", "weights_type": "fweights", "cluster": "tract"}
DESIGNS = [
    pytest.param("sqft + I(2 * sqft) + baths | tract", {}, {}, id="collinear"),
    pytest.param(
        "sqft + baths | tract",
        WEIGHTED,
        {**WEIGHTED, "rest_of_house": "chosen"},
        id="clusters, control",
    ),
    pytest.param(
        "sqft + baths | tract + kind", {}, {"method": "gmm"}, id="GMM", marks=pytest.mark.slow
    ),
]


@pytest.mark.parametrize(("right", "first", "second"), DESIGNS)
def test_spare_columns_change_nothing(houses, right, first, second, monkeypatch):
    padded = numbers(houses, right, first, second)
    monkeypatch.setattr(padding, "SMALL", 0)
    assert_same(padded, numbers(houses, right, first, second))


@pytest.mark.slow
@pytest.mark.parametrize(("right", "first", "second"), DESIGNS)
def test_stacked_markets_are_as_one_at_a_time(right, first, second, monkeypatch):
    houses = extended(hj.simulate.city(12_000, seed=2, years=19, tracts=30, noise=0.02).buyers)
    with compilations() as found:
        grouped = numbers(houses, right, first, second)
    assert "jit(over_markets)" in found
    monkeypatch.setattr(markets, "_LARGEST", 0)
    assert_same(grouped, numbers(houses, right, first, second))


def test_each_market_gets_its_own_result_from_a_stack():
    each = [(np.full(size, m, np.int32),) for m, size in enumerate([1024, 2048, 2**17] * 20)]
    stacks = markets.stacks_of(each)
    assert sorted(len(stack.numbers) for stack in stacks) == [1] * 20 + [20] * 2

    def doubled(stack):
        return stack.split(stack.map(operator.mul, stack.of([each[m] for m in stack.numbers]), 2))

    found = markets.in_order(stacks, list(map(doubled, stacks)))
    assert [(len(one), one[0]) for one in found] == [(len(a), 2 * a[0]) for (a,) in each]


@pytest.mark.slow
def test_quick_and_thorough_programs_agree(houses, monkeypatch):
    quick = numbers(houses, "sqft | tract", {}, {})
    monkeypatch.setattr(compiling, "SMALL", 0)
    assert_same(quick, numbers(houses, "sqft | tract", {}, {}))


def test_only_the_options_that_xla_does_not_know_are_dropped(monkeypatch):
    known = {"xla_backend_optimization_level": 0}
    options = compiling._quick_options.__wrapped__  # noqa: SLF001
    monkeypatch.setattr(compiling, "_QUICK", {"xla_no_such_option": 1, **known})
    monkeypatch.setattr(compiling, "_quick_options", options)
    assert options() == known
    assert compiling.compiled(lambda a: a + 1)(np.ones(2)).tolist() == [2, 2]


def test_a_fit_that_kept_its_derivatives_can_be_pickled(houses):
    fit = fit_published("crime ~ income", houses, first_stage(houses))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.welfare(scale=0.7).se == pytest.approx(fit.welfare(scale=0.7).se, rel=1e-12)
