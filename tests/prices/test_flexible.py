"""`flexible()`, against the same regression built by hand, and where it meets other features."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import hedojax as hj
from hedojax.prices.flexible.fit import FlexibleFit
from tests.designs import repickled

FLEXIBLE = "log(price) ~ flexible(z) + log(size) + age"
OPTIONS = {"amenity": "z", "annualize": 0.05}
LOCATED = {"coordinates": ("x", "y"), "unit": "km"}

pytestmark = pytest.mark.filterwarnings("ignore:.*minority sign:hedojax.DataWarning")


def town(n=900, seed=0, noise=0.05):
    """The gradient grows with z, and is steeper for small houses. No simple formula has both."""
    random = np.random.default_rng(seed)
    sales = pd.DataFrame(random.uniform(0, 10, (n, 2)), columns=["x", "y"])
    sales["z"] = random.lognormal(3, 0.3, n)
    sales["size"] = random.lognormal(4.5, 0.3, n)
    sales["age"] = random.uniform(0, 80, n)
    sales["tract"] = random.integers(30, size=n)
    sales["market"] = np.arange(n) % 2
    sales["w"] = random.integers(1, 4, n)
    rent = 150 * sales["size"] * np.exp(-0.003 * sales["age"]) + 9000 - 3 * sales["z"] ** 2
    sales["price"] = 20 * rent * np.exp(random.normal(0, noise, n))
    return sales.assign(gradient=-6 * sales["z"])


@pytest.fixture(scope="module")
def sales():
    return town()


def natural_spline(values, weights, degrees):
    """SciPy's, continued by its tangents."""
    ordered = np.sort(np.repeat(values, weights.astype(int)))
    ranks = np.round(np.linspace(0.025, 0.975, degrees + 1) * len(ordered), 6)
    knots = (ordered[np.ceil(ranks).astype(int) - 1] + ordered[ranks.astype(int)]) / 2
    spline = CubicSpline(knots, np.eye(degrees + 1)[:, 1:], bc_type="natural")

    def columns(x):
        inside = np.clip(x, knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (x - inside)[:, None]

    return columns


def by_hand(sales, weights, degrees):
    """The fit with a dummy for each tract, and its fitted log price as a function of z."""
    z, y = sales["z"].to_numpy(), np.log(sales["price"].to_numpy())
    numeric = np.column_stack([np.log(sales["size"]), sales["age"]])
    controls = np.column_stack([numeric, pd.get_dummies(sales["tract"], dtype=float)])
    pilot = sm.WLS(y, np.column_stack([controls, z, z**2]), weights).fit()
    index = controls @ pilot.params[:-2]
    own, crossed = (natural_spline(z, weights, count) for count in (degrees, 2))
    house, curve = (natural_spline(index, weights, count)(index) for count in (2, 3))

    def columns(z):
        centred = (crossed(z) - [0, 0.5])[:, :, None]
        products = (centred * (house - np.average(house, 0, weights))[:, None]).reshape(len(z), -1)
        return np.column_stack(
            [controls, numeric**2, curve, own(z), products, z[:, None] * numeric]
        )

    return columns, y


@pytest.mark.parametrize(("cluster", "degrees"), [(None, 4), ("tract", 3)])
def test_it_equals_the_regression_by_hand(sales, cluster, degrees):
    prices = hj.fit_prices(f"{FLEXIBLE} | tract", sales, weights="w", cluster=cluster, **OPTIONS)
    z, w = sales["z"].to_numpy(), sales["w"].to_numpy(float)
    columns, y = by_hand(sales, w, degrees)
    x, slopes = columns(z), (columns(z + 1e-4) - columns(z - 1e-4)) / 2e-4

    def gradient(w):
        coef = np.linalg.lstsq(x * w[:, None] ** 0.5, y * w**0.5, rcond=1e-10)[0]
        return (
            0.05 * (slopes @ coef) * np.exp(x @ coef) * np.average(np.exp(y - x @ coef), weights=w)
        )

    assert_allclose(prices.gradient(sales)["gradient"], gradient(w), rtol=1e-5, atol=1e-4)
    if cluster:  # with the index and the knots held fixed
        steps = [1e-5 * w * (sales["tract"] == tract).to_numpy() for tract in range(30)]
        moves = [(gradient(w + step) - gradient(w - step)).mean() / 2e-5 for step in steps]
        fit = hj.fit_mwtp("z ~ 1", sales, prices, method="assumed", slope=0, cluster="tract")
        error = fit.welfare(change=1, population=sales).se
        assert error == pytest.approx(np.linalg.norm(moves), rel=0.05)


def test_it_comes_nearer_the_gradient_than_simple_formulas_do():
    sales = town(4000, noise=0.001)
    errors = {}
    for term in ("z", "log(z)", "flexible(z)"):
        prices = hj.fit_prices(FLEXIBLE.replace("flexible(z)", term), sales, **OPTIONS)
        gradient = prices.gradient(sales, se=False)["gradient"]
        thirds = gradient.groupby(pd.qcut(sales["z"], 3)).mean()
        truth = sales["gradient"].groupby(pd.qcut(sales["z"], 3)).mean()
        errors[term] = abs(thirds / truth - 1).max()
    assert errors["flexible(z)"] < 0.1 < 0.3 < min(errors["z"], errors["log(z)"])


def test_the_flexible_form_of_a_right_formula_is_right_however_skewed_the_amenity(sales):
    sales = sales.assign(z=(sales["z"] / 20) ** 4)
    noise = np.random.default_rng(0).normal(0, 1e-5, len(sales))
    sales["price"] = 2000 * sales["size"] * sales["z"] ** -0.1 * np.exp(noise)
    prices = hj.fit_prices(FLEXIBLE.replace("flexible", "log"), sales, **OPTIONS)
    gradient = FlexibleFit(prices, ("z",), None).gradient(sales, se=False)["gradient"]
    assert_allclose(gradient, -0.1 * 0.05 * sales["price"] / sales["z"], rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"{FLEXIBLE} | tract", {"market": "market", "weights": "w", **LOCATED}),
        ("price ~ flexible(z) + size + C(market)", {"cluster": "tract"}),
        pytest.param(FLEXIBLE, {"at": "typical", "market": "market"}, marks=pytest.mark.slow),
        pytest.param(FLEXIBLE, {"at": "observed"}, marks=pytest.mark.slow),
        pytest.param("boxcox(price) ~ flexible(z) + size", {}, marks=pytest.mark.slow),
        pytest.param(
            "log(price) ~ flexible(z):C(market) + size | market", {}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_the_model_a_population_and_a_saved_fit_agree(sales, formula, options, tmp_path):
    prices = hj.fit_prices(formula, sales, **OPTIONS, **options)
    fit = hj.fit_mwtp(
        "z ~ 1", sales, prices, method="assumed", elasticity=0.5, cluster=options.get("cluster")
    )
    value = fit.welfare(scale=0.8)
    with jax.enable_x64(True):
        assert fit.model().solve().welfare(scale=0.8) == pytest.approx(value.mean)
    assert fit.standard_error(lambda one: one.welfare(scale=0.8)) == pytest.approx(value.se)

    fit.save(tmp_path / "fit.hedojax")
    homes = sales[::-3]
    live = fit.welfare(scale=0.8, population=homes)
    assert_allclose(live.by_household, value.by_household[homes.index])
    for other in (hj.load(tmp_path / "fit.hedojax"), repickled(fit)):
        found = other.welfare(scale=0.8, population=homes)
        assert (found.mean, found.se) == pytest.approx((live.mean, live.se))
    assert "flexible(z)" in prices.summary()
    assert prices.plot() is not None


@pytest.mark.parametrize("located", [{}, LOCATED])
def test_counts_equal_repeated_rows_in_any_order_and_units(sales, located):
    sales = sales[:450]
    options = {**OPTIONS, **located}
    counted = hj.fit_prices(FLEXIBLE, sales, weights="w", weights_type="fweights", **options)
    rows = sales.loc[sales.index.repeat(sales["w"])].sample(frac=1, random_state=0)
    other_units = {"z": lambda d: 5e4 - 1e3 * d["z"], "age": lambda d: 2020 - d["age"]}
    repeated = hj.fit_prices(FLEXIBLE, rows.assign(**other_units), **options)
    assert_allclose(
        counted.gradient(sales)["gradient"],
        -1e3 * repeated.gradient(sales.assign(**other_units))["gradient"],
        rtol=1e-6,
    )


@pytest.mark.parametrize("n", [6, 12, 25, 60, 150])
def test_a_small_market_gets_fewer_terms(sales, n):
    sales = sales.assign(market=np.arange(len(sales)) < n)
    prices = hj.fit_prices(FLEXIBLE, sales, market="market", **OPTIONS)
    terms = prices.coef().notna().sum(axis=1)
    assert 4 <= terms[True] <= 4 + n // 10
    assert terms[True] <= terms[False]
    assert np.isfinite(prices.gradient(sales)).all(axis=None)


def test_a_house_that_lacks_a_control_is_the_average_one_if_prices_are_in_levels(sales):
    prices = hj.fit_prices("price ~ flexible(z) + size + age", sales, **OPTIONS)
    at_one_level = sales.assign(z=20.0)
    average = prices.gradient(at_one_level)["gradient"].mean()
    assert prices.gradient(at_one_level[["z"]])["gradient"].tolist() == pytest.approx(
        [average] * 900
    )
    some = prices.gradient(at_one_level.assign(age=sales["age"].where(sales.index != 3)))[
        "gradient"
    ]
    assert some[3] == pytest.approx(average)
    assert_allclose(some.drop(3), prices.gradient(at_one_level)["gradient"].drop(3))


def test_a_geodataframe_needs_no_coordinates(sales):
    geopandas = pytest.importorskip("geopandas")
    sales = sales.assign(lat=52 + sales["y"] / 111, lon=21 + sales["x"] / 68)
    points = geopandas.points_from_xy(sales["lon"], sales["lat"])
    shapes = geopandas.GeoDataFrame(sales.drop(columns=["lat", "lon"]), geometry=points, crs=4326)
    by_columns = hj.fit_prices(FLEXIBLE, sales, coordinates=("lat", "lon"), **OPTIONS)
    by_shapes = hj.fit_prices(FLEXIBLE, shapes.to_crs(2180), **OPTIONS)
    assert "neighbourhood effects" in by_shapes.describe()
    assert_allclose(by_shapes.gradient(sales), by_columns.gradient(shapes), rtol=1e-6)


def test_sales_without_coordinates_stay_and_homes_need_them(sales):
    sales = sales.assign(x=sales["x"].where(sales.index % 50 > 0))
    prices = hj.fit_prices(FLEXIBLE, sales, **OPTIONS, **LOCATED)
    assert prices.nobs == len(sales)
    assert prices.fixef()["nearest neighbourhood"].size == pytest.approx(len(sales) / 20, abs=2)
    with pytest.raises(hj.DataError, match="need coordinates like the sales'"):
        prices.gradient(sales.drop(columns="x"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("log(price) ~ z + flexible(size)", {}, "an amenity's column"),
        ("log(price) ~ flexible(log(z))", {}, "an amenity's column"),
        ("log(price) ~ flexible(z, 5)", {}, "nothing else"),
        ("log(price) ~ flexible(z) * market", {"effect": "z:market"}, "not supported with"),
        ("log(price) ~ z", {"coordinates": ("x", "north"), "unit": "km"}, "no column 'north'"),
        ("log(price) ~ z", {"unit": "km"}, "Give coordinates="),
    ],
)
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_mistakes(sales, formula, options, message):
    with pytest.raises(hj.HedojaxError, match=message):
        hj.fit_prices(formula, sales, **OPTIONS, **options)
