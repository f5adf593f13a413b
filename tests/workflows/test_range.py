"""What an appraisal's range allows for: the price function's form, location, moves and signs."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.optimize import linear_sum_assignment

import hedojax as hj
from bench import realistic
from hedojax.cli import main
from tests import equilibrium
from tests.conftest import shared
from tests.designs import UNTIDY, repickled, untidy_prices
from tests.prices.test_flexible import FLEXIBLE, LOCATED, OPTIONS, town

WRITTEN = "log(price) ~ log(z) + log(size) + age"
FORM = "takes the form of the price function as right"
LOCATION = "with whatever goes with it, as"


def total(appraisal, **options):
    return hj.benefit_cost({"a": appraisal}, years=1, discount=0, **options)


@pytest.fixture(scope="module")
def sales():
    sales = town(noise=0.01)
    return sales.assign(
        plan=sales["z"].mask(sales["z"] > sales["z"].quantile(0.9), 0.8 * sales["z"])
    )


@pytest.fixture(scope="module")
def prices(sales):
    return hj.fit_prices(WRITTEN, sales, **OPTIONS)


def test_the_default_is_the_flexible_form_with_the_written_one_beside_it(sales, prices):
    default, written = (hj.appraise(prices, to="plan", flexible=one) for one in (True, False))
    truth = np.mean(3 * (sales["z"] ** 2 - sales["plan"] ** 2))
    assert written.table.loc["price change", "high"] < 0.8 * truth
    assert default.price_change == pytest.approx(truth, rel=0.1)
    explicit = hj.appraise(hj.fit_prices(FLEXIBLE, sales, **OPTIONS), to="plan")
    line = hj.appraise(
        hj.fit_prices(FLEXIBLE.replace("flexible(z)", "z"), sales, **OPTIONS), to="plan"
    )
    assert (line.low, line.central, line.high) == pytest.approx(
        (explicit.low, explicit.central, explicit.high)
    )
    assert default.as_written == pytest.approx(written.central) == written.as_written
    assert f"As written: The price formula as written gives {written.central:.0f}" in str(default)
    figure = total(written).verdict.split("about ")[1].split()[0]
    for text in (str(total(default)), total(default).to_html()):
        assert f"as written gives {figure[:2]}" in text
    assert FORM in written.verdict
    assert FORM in total(written).verdict
    assert FORM not in default.verdict
    assert "as written" not in written.verdict + explicit.verdict
    assert repickled(default).summary() == default.summary()


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("log(price) ~ log(size) | z ~ wind", {}),
        ("log(price) ~ z * market + log(size)", {"effect": "z:market"}),
        ("log(price) ~ I(z < 20) + log(size)", {}),
        pytest.param("log(price) ~ smooth(z, 2) + log(size)", {}, marks=pytest.mark.slow),
    ],
)
def test_a_design_stays_as_written(sales, formula, options):
    sales = sales.assign(wind=sales["z"] + sales["x"])
    prices = hj.fit_prices(formula, sales, **OPTIONS, **options)
    default, written = (hj.appraise(prices, scale=0.8, flexible=one) for one in (True, False))
    assert (default.high, default.verdict) == (written.high, written.verdict)
    assert FORM in default.verdict


@pytest.mark.parametrize("term", ["z:shore + shore", "I(z * shore) + shore", "minimum(z, 22)"])
def test_a_zero_that_the_formula_builds_in_is_kept(sales, term):
    sales = sales.assign(shore=1 * (sales["tract"] < 10))
    priced = sales["z"] < 22 if "minimum" in term else sales["shore"] == 1
    level = sales["z"].clip(upper=22) if "minimum" in term else sales["z"] * sales["shore"]
    sales["price"] = 3000 * sales["size"] * np.exp(-0.001 * level**2 + 0.01 * np.sin(sales.index))
    prices = hj.fit_prices(f"log(price) ~ {term} + log(size)", sales, **OPTIONS)
    appraisal = hj.appraise(prices, change=1)
    values = appraisal.by_household[["marginal", "price change", "elasticity 0.5"]]
    assert not values[~priced].any(axis=None)
    assert values[priced].all(axis=None)
    assert FORM not in appraisal.verdict


def test_homes_with_no_gradient_do_not_dilute_an_elasticity():
    random = np.random.default_rng(0)
    homes = pd.DataFrame({"z": random.uniform(1, 2, 900), "c": 0.0, "market": np.arange(900) % 6})
    homes["g"] = np.where(np.arange(900) < 300, 50 + 5 * homes["market"], 0.0)
    homes["z"] += 5 * (homes["g"] == 0)
    prices = hj.known_prices("g", "c", "market", amenity="z")
    slope = -homes["g"][:300].mean() / homes["z"][:300].mean() / 0.5
    fits = [
        hj.fit_mwtp("z ~ 1", one, prices, method="assumed", elasticity=0.5)
        for one in (homes, homes[:300])
    ]
    assert fits[0].coef()["z"] == pytest.approx(slope)
    assert fits[0].se()["z"] == pytest.approx(fits[1].se()["z"], rel=0.01)
    appraisal = hj.appraise(prices, homes, change=-0.2)
    assert appraisal.table.loc["elasticity 0.5", "slope"] == pytest.approx(slope)
    assert appraisal.bounds is None


def test_a_discrete_amenity_gets_the_products_with_the_house(sales):
    sales = sales.assign(park=1 * (sales["tract"] < 10))
    sales["price"] = np.exp(np.log(sales["size"]) + 8) + 20_000 * sales["park"]
    sales["price"] *= np.exp(np.random.default_rng(0).normal(0, 0.01, len(sales)))
    prices = hj.fit_prices("log(price) ~ park + log(size)", sales, amenity="park", annualize=0.05)
    largest = sales.query("park == 0").nlargest(100, "size")
    default, written = (
        hj.appraise(prices, to=1, population=largest, flexible=one) for one in (True, False)
    )
    assert default.price_change == pytest.approx(1000, rel=0.1)
    assert written.price_change > 1400


@pytest.mark.slow
def test_coordinates_take_out_what_goes_with_the_amenity(sales):
    unseen = np.sin(sales["x"] / 2) + np.cos(sales["y"] / 2)
    sales = sales.assign(z=sales["z"] - 3 * unseen + 6)
    sales["price"] = 2e5 * np.exp(0.1 * unseen - 0.01 * sales["z"] + 0.01 * np.sin(sales.index))
    truth = 0.05 * 0.01 * sales["price"].mean()
    plain, located = (
        hj.appraise(hj.fit_prices("log(price) ~ z", sales, **OPTIONS, **place), change=-1)
        for place in ({}, LOCATED)
    )
    assert plain.table.loc["marginal", "low"] > 1.2 * truth
    assert located.marginal == pytest.approx(truth, rel=0.1)
    assert LOCATION in plain.verdict
    assert LOCATION not in located.verdict
    assert "apart from location" not in located.verdict
    for effects, said in (("tract", False), ("year", True)):
        prices = hj.fit_prices(
            f"log(price) ~ z | {effects}", sales.assign(year=2000 + sales["w"]), **OPTIONS
        )
        assert (LOCATION in hj.appraise(prices, change=-1).verdict) == said


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_an_amenity_that_is_location_gets_the_figure_without_it_too(sales):
    sales = sales.assign(z=np.hypot(sales["x"], sales["y"]))
    sales["price"] = 2e5 * np.exp(-0.02 * sales["z"] + 0.1 * np.sin(sales.index))
    plain, located = (
        hj.appraise(hj.fit_prices("log(price) ~ z", sales, **OPTIONS, **place), scale=0.9)
        for place in ({}, LOCATED)
    )
    assert "hardly tell z apart from location" in str(total(located))
    assert f"whatever goes with it gives {round(plain.central, -1):.0f}" in located.verdict

    # One level in each of a few places leaves the neighbourhoods' effects nothing to compare.
    sales = sales.assign(x=sales["tract"], y=0, z=sales["tract"] ** 1.1)
    absorbed = hj.appraise(hj.fit_prices("log(price) ~ z", sales, **OPTIONS, **LOCATED), scale=0.9)
    assert "no effects for neighbourhoods" in absorbed.notes()[0]
    assert LOCATION in absorbed.verdict


@pytest.mark.parametrize("direction", [1, -1])
def test_a_value_is_the_area_under_the_continuous_rule(direction):
    gradient, step = np.meshgrid([-3, -1e-9, 1e-9, 0.4, 3], [-2, 0.3, 2])
    path = step[..., None] * np.linspace(0, 1, 20_001)
    good = direction * gradient[..., None]
    heights = direction * np.maximum(good + direction * -0.8 * path, np.minimum(good, 0))
    expected = integrate.trapezoid(heights, path)

    def by_quadrature(gradient, step):
        return hj.core.curve_welfare(lambda z: gradient - 0.8 * z, 0 * step, step, True, direction)

    with jax.enable_x64(True):
        found = hj.core.linear_welfare(gradient, -0.8, step, direction=direction)
        assert_allclose(found, expected, atol=1e-6)
        assert_allclose(jax.vmap(jax.vmap(by_quadrature))(gradient, step), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*minority sign:hedojax.DataWarning")
def test_every_route_has_the_samples_direction_and_one_error(tmp_path):
    random = np.random.default_rng(1)
    market = np.arange(3000) % 6
    beta = np.linspace(0.001, -0.006, 6)[market]
    sales = pd.DataFrame({"market": market, "crime": 30 - 2500 * beta + random.normal(0, 6, 3000)})
    sales["price"] = np.exp(11.5 + beta * sales["crime"] + random.normal(0, 0.05, 3000))
    prices = untidy_prices(sales, "log(price) ~ crime")
    fit = hj.fit_mwtp("crime ~ 1", sales, prices)
    value = fit.welfare(scale=0.3)
    sales.to_parquet(tmp_path / "sales.parquet")
    options = {"amenity": "crime", "market": "market", "annualize": 0.05, "scale": 0.3}
    files = hj.fit_dataset(tmp_path, prices="log(price) ~ crime", mwtp="crime ~ 1", **options)
    assert (files.welfare, files.welfare_se) == pytest.approx((value.mean, value.se))
    assert fit.standard_error(lambda one: one.welfare(scale=0.3)) == pytest.approx(value.se)

    contrary = sales[market == 0]
    flat = -0.7 * contrary["crime"] * prices.gradient(contrary)["gradient"]
    fit.save(tmp_path / "fit.hedojax")
    for one in (fit, hj.load(tmp_path / "fit.hedojax")):
        assert_allclose(one.welfare(scale=0.3, population=contrary).by_household, flat)


def test_the_floor_holds_as_the_sign_becomes_unsure():
    random = np.random.default_rng(0)
    sales = pd.DataFrame({"z": random.uniform(1, 2, 900), "size": random.normal(size=900)})
    design = np.column_stack([np.ones(900), sales])
    noise = random.normal(0, 0.3, 900)
    noise -= design @ np.linalg.lstsq(design, noise)[0]
    lows = []
    for t in (2.1, 1.8, 0.5):
        sales["price"] = np.exp(13 + t * 0.035 * sales["z"] + 0.2 * sales["size"] + noise)
        prices = hj.fit_prices("log(price) ~ z + size", sales, **OPTIONS)
        appraisal = hj.appraise(prices, change=0.8, households=1, flexible=False)
        slope = min(prices.confint().loc[("all", "z"), "2.5%"], 0)
        # At that end of its interval z is a nuisance, whose cost grows along the line.
        worst = 0.05 * slope * sales["price"].mean() * 0.8 * (1 + 0.8 / (2 * 0.1 * 1.5))
        lows.append(total(appraisal).table["low"].item() / 900)
        assert lows[-1] == pytest.approx(worst, abs=0.05 * appraisal.high)
    assert lows == sorted(lows, reverse=True)


def test_households_move_if_only_some_homes_change(sales, prices):
    default, moving, staying = (
        hj.appraise(prices, to="plan", moving=one) for one in (None, True, False)
    )
    assert default.moving
    assert staying.central < default.central == moving.central
    assert not hj.appraise(prices, scale=0.8).moving

    reached = sales[sales["plan"] < sales["z"]]
    for moving in (None, True):
        part = hj.appraise(prices, to="plan", population=reached, moving=moving)
        row = total(part).table.iloc[0]
        assert not part.moving
        assert part.high == part.table.loc["price change", "high"]
        assert row["low"] < 900 * staying.central < 900 * default.central < row["high"]
        assert "from the value if nobody moves up to the change in prices" in part.verdict


@pytest.mark.parametrize("n", [400, 1000, 1500])
@pytest.mark.parametrize("elasticity", [0.5, 0.1])
def test_the_interval_holds_the_exact_assignment_for_small_homes(n, elasticity):
    city = hj.simulate.markets(n, count=1, noise=0)
    prices = untidy_prices(city.sales)
    fit = hj.fit_mwtp("crime ~ 1", city.buyers, prices, method="assumed", elasticity=elasticity)
    crime, size = city.buyers["crime"].to_numpy(), city.buyers["size"].to_numpy() / 1800
    new = np.where(size <= np.quantile(size, 0.1), 0.7 * crime, crime)

    gradient, slope = city.truth.buyers["gradient"].to_numpy()[:, None], fit.coef()["crime"]
    rent = gradient / city.truth.markets["crime"].item()
    step, larger = np.maximum(new - crime[:, None], -gradient / slope), size - size[:, None]
    gain = step * (gradient + slope * step / 2) + larger * (rent / size[:, None] - 5000 * larger)
    exact = gain[linear_sum_assignment(gain, maximize=True)].mean()

    low, high = fit.welfare(to=new, moving=True, households=1).confint()
    assert low < exact < high
    row = total(hj.appraise(prices, to=new, households=1)).table.iloc[0]
    assert row["low"] < n * exact < row["high"]


@pytest.mark.parametrize("flexible", [True, False])
def test_the_range_allows_for_income_effects(flexible):
    city = hj.simulate.equilibrium()
    prices = untidy_prices(city.sales, "log(price) ~ log(quality)", amenity="quality")
    for scale in (0.6, 2):
        appraisal = hj.appraise(prices, scale=scale, flexible=flexible)
        assert appraisal.low < city.value(scale).mean() < appraisal.high


@pytest.mark.parametrize("flexible", [True, False])
def test_a_floor_that_prices_refute_as_a_line_is_kept_as_a_curve(flexible):
    random = np.random.default_rng(0)
    sales = pd.DataFrame({"z": random.lognormal(size=4000), "size": random.uniform(60, 200, 4000)})
    noise = random.normal(0, 0.1, 4000)
    sales["price"] = np.exp(9 + 0.05 * np.log(sales["z"]) + 0.7 * np.log(sales["size"]) + noise)
    prices = hj.fit_prices("log(price) ~ log(z) + log(size)", sales, **OPTIONS)
    scale = np.where(sales["z"] < 0.25, 1.5, 1)
    answer = total(hj.appraise(prices, scale=scale, households=1, flexible=flexible))
    assert 0 < answer.table["low"].item() < answer.table["central"].item()
    assert "contradict" not in answer.verdict


@pytest.mark.parametrize(("column", "factor"), [("size", 0.0929), ("size", 10.76), ("crime", 1000)])
def test_homes_in_other_units_are_refused(column, factor, tmp_path):
    city = hj.simulate.markets(2000, count=4)
    fit = hj.fit_mwtp(UNTIDY, city.buyers, untidy_prices(city.sales))
    homes = city.buyers.assign(**{column: factor * city.buyers[column]})
    fit.save(tmp_path / "fit.hedojax")
    for one in (fit, hj.load(tmp_path / "fit.hedojax")):
        with pytest.raises(hj.DataError, match=f"median '{column}' of the homes.*same units"):
            one.welfare(scale=0.7, population=homes)
    with pytest.raises(hj.DataError, match=f"median '{column}' of the buyers"):
        hj.appraise(fit.prices, homes, scale=0.7)


def test_the_command_has_the_same_defaults(sales, prices, tmp_path, capsys):
    sales.to_parquet(tmp_path / "sales.parquet")
    located = hj.fit_prices(WRITTEN, sales, **OPTIONS, **LOCATED)
    start = ["appraise", str(tmp_path / "sales.parquet"), "--prices", WRITTEN]
    start += ["--amenity", "z", "--annualize", "0.05", "--to", "plan", "--json"]
    for flags, expected in {
        "--coordinates x y --unit km": hj.appraise(located, to="plan"),
        "--no-flexible --no-moving": hj.appraise(prices, to="plan", flexible=False, moving=False),
    }.items():
        assert main([*start, *flags.split()]) == 0
        assert json.loads(capsys.readouterr().out)["high"] == pytest.approx(expected.high)


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["poland", "lucas"])
@pytest.mark.parametrize("omitted", [0, realistic.UNSEEN])
def test_the_range_covers_exact_equilibria(stock, omitted):
    """`python -m bench realistic` has more designs and samples."""
    shared("poland_flats.parquet")
    design = equilibrium.Design(stock, omitted=omitted)
    samples = (realistic.appraisals(design, seed, "log(z)") for seed in range(1000, 1008))
    found = realistic.summarise(pd.DataFrame(one for sample in samples for one in sample))
    assert found["covers"] >= 0.9
    assert found["error"] <= 0.25 < found["as written"]
