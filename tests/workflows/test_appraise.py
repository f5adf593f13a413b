"""`appraise` and `method="assumed"`, against direct NumPy and simulated truths."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hedojax as hj
from bench import appraisal as study
from tests.designs import KNOWN, UNTIDY, linear_markets, repickled, untidy_prices

pytestmark = pytest.mark.filterwarnings("ignore:.*clusters:hedojax.InferenceWarning")

CHOSEN = "likelihood, house chosen"
PAPERS = "likelihood, as published"


@pytest.fixture(scope="module")
def town():
    return hj.simulate.markets(6000, seed=3, count=12)


@pytest.fixture(scope="module")
def prices(town):
    return untidy_prices(town.sales)


@pytest.fixture(scope="module")
def appraisal(town, prices):
    return hj.appraise(prices, town.buyers, UNTIDY, scale=0.7)


def area(gradient, slope, step):
    """Under a line that stops at zero, or at a gradient that has the minority sign."""
    better = np.sign(np.mean(gradient)) * step > 0
    to_zero = -gradient / slope
    clipped = np.where(better & (abs(to_zero) < abs(step)), to_zero, step)
    contrary = better & (gradient * step < 0)
    return np.where(contrary, gradient * step, clipped * (gradient + slope * clipped / 2))


def direct(sales, w, step):
    """Both stages by least squares: the marginal value, the price change, that at elasticity 1."""
    z = sales["crime"].to_numpy()
    x = np.column_stack([z, np.log(sales["size"]), np.ones(len(z))])
    y = np.log(sales["price"].to_numpy())
    beta = np.zeros(len(z))
    rent = np.zeros(len(z))
    for rows in sales.groupby("market").indices.values():
        root = np.sqrt(w[rows])
        coef = np.linalg.lstsq(x[rows] * root[:, None], y[rows] * root)[0]
        beta[rows] = coef[0]
        rent[rows] = 0.05 * np.exp(x[rows] @ coef)
    slope = -abs(w @ (beta * rent) / (w @ z))
    values = [beta * rent * step, rent * np.expm1(beta * step), area(beta * rent, slope, step)]
    return np.array(values) @ w / w.sum()


@pytest.mark.parametrize("clustered", [False, True])
def test_values_and_intervals_equal_a_direct_jackknife(clustered):
    sales = hj.simulate.markets(240, seed=1, count=3, noise=0.05).sales
    random = np.random.default_rng(0)
    sales["w"] = random.uniform(0.5, 2, len(sales))
    sales["block"] = random.integers(30, size=len(sales))
    sales["step"] = random.normal(-10, 15, len(sales))  # gains and losses
    vcov = {"CRV1": "block"} if clustered else "hetero"
    prices = untidy_prices(sales, weights="w", vcov=vcov, at="fitted")
    table = hj.appraise(prices, change="step", flexible=False).table.loc[
        ["marginal", "price change", "elasticity 1"]
    ]

    w, step = sales["w"].to_numpy(), sales["step"].to_numpy()
    moves = 1e-5 * np.diag(w)
    influence = [(direct(sales, w + d, step) - direct(sales, w - d, step)) / 2e-5 for d in moves]
    influence = pd.DataFrame(influence).groupby(sales["block"] if clustered else sales.index).sum()
    error = np.sqrt((influence**2).sum()).to_numpy()
    margin = error * (
        stats.t.ppf(0.975, 29) * (30 / 29) ** 0.5 if clustered else stats.norm.ppf(0.975)
    )
    assert_allclose(table["value"], direct(sales, w, step), rtol=1e-9)
    assert_allclose(table["high"] - table["value"], margin, rtol=1e-6)
    assert_allclose(table["value"] - table["low"], margin, rtol=1e-6)

    options = {"weights": "w", "vcov": vcov, "method": "assumed", "elasticity": -1}
    welfare = hj.fit_mwtp("crime ~ 1", sales, prices, **options).welfare(change="step")
    assert welfare.mean == pytest.approx(table.loc["elasticity 1", "value"])
    assert welfare.confint() == pytest.approx(
        table.loc["elasticity 1", ["low", "high"]].tolist(), rel=0.01
    )


def test_a_dozen_markets_determine_the_value(town, prices, appraisal):
    step = -0.3 * town.buyers["crime"]
    truth = area(town.truth.buyers["gradient"], town.truth.slope, step).mean()
    assert 0.85 * truth < appraisal.low < truth < appraisal.high < 1.15 * truth
    assert appraisal.high < appraisal.marginal < appraisal.price_change
    assert "Cutting crime by 30% is worth between" in appraisal.verdict

    flexible = untidy_prices(town.sales, "log(price) ~ flexible(crime) + log(size)")
    bounds = hj.bound_slope(UNTIDY, town.buyers, flexible)
    gradient = flexible.gradient(town.buyers, se=False)["gradient"]
    for end, slope in (("lower", bounds.lower), ("upper", bounds.upper)):
        assert_allclose(appraisal.by_household[end], area(gradient, slope, step))
    table = appraisal.table
    assert table.loc["bounds", ["low", "high"]].tolist() == [appraisal.low, appraisal.high]
    assert table["assumption"].str.len().min() > 20
    assert_allclose(
        appraisal.by_household[table.index.drop("bounds")].mean(), table["value"].dropna()
    )


def test_the_likelihood_rows_are_fit_mwtp(town, prices, appraisal):
    for name in (CHOSEN, PAPERS):
        fit = hj.fit_mwtp(UNTIDY, town.buyers, prices, published=name == PAPERS)
        welfare = fit.welfare(scale=0.7)
        row = appraisal.table.loc[name, ["value", "low", "high", "slope"]]
        assert row.tolist() == pytest.approx(
            [welfare.mean, *welfare.confint(), fit.coef()["crime"]]
        )
        assert_allclose(appraisal.fits[name].se(), fit.se())


def test_the_figure_draws_the_table(town, prices):
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, scale=0.7, flexible=False)
    ax = appraisal.plot()
    ax.figure.draw_without_rendering()
    x, y = ax.lines[0].get_xydata().T
    assert np.interp(1, x, y) == pytest.approx(
        appraisal.table.loc["elasticity 1", "value"], rel=1e-3
    )
    band = ax.patches[0].get_bbox()
    assert (band.y0, band.y1) == pytest.approx((appraisal.low, appraisal.high))
    point = next(one for one in ax.containers if one.get_label() == "Likelihood, as published")
    elasticity, value = point.lines[0].get_xydata()[0]
    assert value == pytest.approx(np.interp(elasticity, x, y), rel=1e-3)


def test_one_market_bounds_a_gain_above_and_a_loss_below(town):
    sales = town.sales.query("market == 12")
    prices = untidy_prices(sales)
    gain = hj.appraise(prices, change=-5)
    assert gain.low == 0 < gain.marginal < gain.high
    assert "one market" in gain.verdict
    loss = hj.appraise(prices, change=5)
    assert loss.low == -np.inf
    assert loss.marginal == pytest.approx(-gain.marginal)
    assert loss.marginal < loss.high < 0
    assert "costs at least" in loss.verdict
    mixed = hj.appraise(prices, change=np.where(np.arange(len(sales)) % 10, -5, 5))
    assert mixed.low == -np.inf < 0 < mixed.high
    assert "the 10% of households who lose" in mixed.verdict
    nothing = hj.appraise(prices, scale=1)
    assert nothing.low == nothing.high == nothing.marginal == nothing.price_change == 0
    assert "nothing" in nothing.verdict


def test_an_unclear_sign_leaves_no_lower_limit(town):
    sales = town.sales.query("market == 12")
    sales = sales.assign(noise=np.random.default_rng(0).uniform(1, 2, len(sales)))
    prices = untidy_prices(sales, "log(price) ~ noise + log(size)", amenity="noise")
    for step in (-0.1, 0.1):
        appraisal = hj.appraise(prices, change=step)
        assert appraisal.low == -np.inf < 0 < appraisal.high
        assert "like or dislike noise" in appraisal.verdict


def test_no_estimate_is_a_row_and_a_concave_price_caps_the_range():
    z = np.random.default_rng(0).uniform(1, 2, 500)
    prices = hj.known_prices(function=lambda z: 10 * z - z**2, amenity="z")
    appraisal = hj.appraise(prices, pd.DataFrame({"z": z}), change=1)
    assert appraisal.marginal == pytest.approx(10 - 2 * z.mean())
    assert appraisal.price_change == pytest.approx(appraisal.marginal - 1)
    assert appraisal.high == appraisal.table.loc["price change", "high"] < appraisal.marginal
    assert np.isnan(appraisal.table.loc[PAPERS, "value"])
    assert "flat" in appraisal.table.loc[PAPERS, "note"]
    assert not appraisal.fits


def test_known_gradients_have_no_price_change():
    buyers = linear_markets()
    appraisal = hj.appraise(KNOWN, buyers, "z ~ x", change=0.1)
    assert np.isnan(appraisal.price_change)
    assert "Only the gradients" in appraisal.table.loc["price change", "note"]
    assert appraisal.low < area(buyers["gradient"], -0.3, 0.1).mean() < appraisal.high
    assert "known, from column" in appraisal.to_html()
    with pytest.raises(hj.OptionError, match="Pass buyers="):
        hj.appraise(KNOWN, change=1)
    with pytest.raises(hj.OptionError, match="Name the amenity"):
        hj.appraise(KNOWN, buyers, change=1)


def test_frequency_weights_equal_repeated_rows_in_any_order(town):
    sales = town.sales[::2].assign(n=lambda d: 1 + d.index % 3)
    before = sales.copy()
    counted = hj.appraise(untidy_prices(sales, weights="n", weights_type="fweights"), scale=0.7)
    rows = sales.loc[sales.index.repeat(sales["n"])].sample(frac=1, random_state=0)
    repeated = hj.appraise(untidy_prices(rows), scale=0.7)
    names = ["low", "high", "marginal", "price_change", "nobs"]
    assert [getattr(counted, n) for n in names] == pytest.approx(
        [getattr(repeated, n) for n in names]
    )
    pd.testing.assert_frame_equal(sales, before)


def test_dropped_rows_are_counted_and_left_blank(town, prices):
    buyers = town.buyers.assign(step=-5.0).set_axis([f"h{i}" for i in town.buyers.index])
    buyers.loc["h1", "income"] = np.nan
    buyers.loc[["h2", "h3"], "step"] = np.nan
    with pytest.warns(hj.DroppedRowsWarning):
        appraisal = hj.appraise(prices, buyers, UNTIDY, change="step")
    assert appraisal.dropped == {"missing income": 1, "missing step": 2}
    assert appraisal.nobs == len(buyers) - 3
    values = appraisal.by_household
    assert values.index[values.isna().any(axis=1)].tolist() == ["h1", "h2", "h3"]
    assert values[PAPERS].mean() == pytest.approx(appraisal.table.loc[PAPERS, "value"])
    assert "1 with missing income" in appraisal.to_html()
    assert "row h1" not in appraisal.to_html()
    assert repickled(appraisal).summary() == appraisal.summary()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, hj.OptionError, "exactly one of"),
        ({"scale": 0.7, "elasticities": [0]}, hj.OptionError, "other than zero"),
        ({"scale": 0.7, "mwtp": "size ~ 1"}, hj.FormulaError, "the amenity itself"),
        ({"scale": 0.7, "mwtp": "crime ~ incme"}, hj.DataError, "no column 'incme'"),
        ({"scale": 0.7, "weights_type": "counts"}, hj.OptionError, "fweights"),
    ],
)
def test_mistakes(prices, options, error, message):
    with pytest.raises(error, match=message):
        hj.appraise(prices, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("log(price) ~ crime + log(size)", "observed"),
        ("log(price) ~ crime*log(size)", "typical"),
        ("price ~ bs(crime, df=4) + size", "fitted"),
        ("log(price) ~ smooth(crime, 2) + log(size)", "fitted"),
        ("log(price) ~ smooth(crime, 2) + log(size)", "typical"),
        ("price ~ smooth(crime, 2, degree=2) + size", "fitted"),
    ],
)
def test_the_price_change_is_the_area_under_the_gradient(town, formula, at):
    prices = untidy_prices(town.sales, formula, at=at)
    appraisal = hj.appraise(prices, scale=0.9, flexible=False)
    house = town.sales.iloc[[7]]
    z = house["crime"].item() * np.linspace(1, 0.9, 41)
    houses = house.iloc[[0] * 41].assign(crime=z)
    if at == "observed":  # her price moves with the level
        houses["price"] *= np.exp(prices.coef().loc[1, "crime"] * (z - z[0]))
    expected = integrate.simpson(prices.gradient(houses, se=False)["gradient"], x=z)
    assert appraisal.by_household["price change"].iloc[7] == pytest.approx(expected, rel=1e-5)
    table = appraisal.table
    assert (table["value"].notna() | table["upper"].notna() | (table["note"] != "")).all()
    assert (CHOSEN in table.index) == formula.startswith("log")
    width = table["high"] - table["low"]
    assert width["price change"] == pytest.approx(width["marginal"], rel=0.2)
    assert appraisal.to_html()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_repeat_sales():
    panel = hj.simulate.panel(300, houses=3000)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    prices = hj.fit_repeat_sales(panel.sales, bandwidth=1.5, annualize=0.05, **names)
    small = hj.appraise(prices, panel.buyers, change=-1e-3).table
    ends = ["value", "low", "high"]
    assert_allclose(*small.loc[["marginal", "price change"], ends].to_numpy(), rtol=1e-3)
    assert "hj.fit_repeat_sales(sales" in hj.appraise(prices, scale=0.9).to_html()
    far = hj.appraise(prices, panel.buyers, scale=50)
    assert np.isnan(far.price_change)
    assert "no price at the new level" in far.table.loc["price change", "note"]


@pytest.mark.slow
def test_several_amenities_and_slope_terms(town, prices):
    def price(z):
        return jnp.exp(z[0] / 4) + z[0] * z[1] + z[1] ** 2

    a, b = np.random.default_rng(0).uniform(1, 2, (2, 400))
    known = hj.known_prices(function=price, amenity=["a", "b"])
    both = hj.appraise(known, pd.DataFrame({"a": a, "b": b}), change={"a": 0.5, "b": 0.25})
    assert both.marginal == pytest.approx(
        np.mean(0.5 * (np.exp(a / 4) / 4 + b) + 0.25 * (a + 2 * b))
    )
    expected = price(np.array([a + 0.5, b + 0.25])) - price(np.array([a, b]))
    assert both.price_change == pytest.approx(float(expected.mean()), rel=1e-5)
    assert both.low == 0
    assert "one amenity at a time" in " ".join(both.notes())
    assert both.to_html()

    mwtp = "crime ~ income + crime:income"
    varying = hj.appraise(prices, town.buyers, mwtp, scale=0.7, flexible=False)
    assert "crime:income" in varying.table.loc["bounds", "note"]
    assert varying.low == 0 < varying.table.loc[PAPERS, "value"] < varying.high
    assert varying.to_html()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["all at 1", "tracts at 1", study.DOZEN])
def test_the_range_covers(name):
    """`python -m bench appraisal` measures coverage in 200 samples of every design."""
    trials = pd.DataFrame(study.trial(study.DESIGNS[name], seed) for seed in range(1000, 1005))
    assert trials.filter(like="covered").mean().min() >= 0.93
    if name == study.DOZEN:
        assert trials.filter(like="furthest").max(axis=None) < 0.15
