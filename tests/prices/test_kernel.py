"""``smooth()`` in a price formula, against direct sums and simulated truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from bench.coverage import likelihoods_rule_covers
from tests import direct
from tests.designs import linear_markets, repickled

FORMULA = "price ~ smooth(z, bandwidth={}) + x | tract"


def simulate(n=600, seed=0, noise=0.1, tracts=12):
    """Tracts predict both the amenity and the price."""
    random = np.random.default_rng(seed)
    tract = random.integers(tracts, size=n)
    z = 2 * tract / tracts + random.uniform(0, 2, n)
    x = z / 2 + random.normal(size=n)
    price = 10 - 3 * np.exp(-z / 2) + x + 3 * tract / tracts + random.normal(0, noise, n)
    columns = {"z": z, "x": x, "tract": tract, "price": price, "w": random.uniform(0.5, 2, n)}
    return pd.DataFrame({**columns, "month": random.integers(3, size=n)})


@pytest.fixture(scope="module")
def sales():
    return simulate()


def fit(sales, bandwidth=0.7, formula=FORMULA, **options):
    return hj.fit_prices(formula.format(bandwidth), sales, amenity="z", **options)


def controls(sales, *effects):
    return np.column_stack(
        [sales["x"], *(pd.get_dummies(sales[e], drop_first=True) for e in effects)]
    )


@pytest.mark.parametrize(("degree", "effects"), [(1, ["tract"]), (2, ["tract", "month"])])
def test_equals_robinson_with_dummies(sales, degree, effects):
    formula = f"log(price) ~ smooth(z, {{}}, degree={degree}) + x | {' + '.join(effects)}"
    ours = fit(sales, 0.7, formula, weights="w", annualize=0.05, at="fitted")
    z, y, w = sales["z"].to_numpy(), np.log(sales["price"].to_numpy()), sales["w"].to_numpy()
    h = 0.7 * np.sqrt(np.cov(z, aweights=w, ddof=0) * 600 / 599)
    coef, rest = direct.robinson(y, controls(sales, *effects), z, h, degree, w)

    def gradient(step):
        level, slope = (direct.local_rows(z, z + step, h, degree, w) @ rest).T
        return 0.05 * slope * np.exp(level + y - rest)

    assert ours.coef()["x"].item() == pytest.approx(coef[0], rel=1e-9)
    assert ours.by_market()["bandwidth"].item() == pytest.approx(h)
    table = ours.gradient(sales, se=False)
    assert_allclose(table["gradient"], gradient(0), rtol=1e-8)
    assert_allclose(table["curvature"], (gradient(1e-4) - gradient(-1e-4)) / 2e-4, atol=1e-8)


@pytest.mark.slow
def test_errors_equal_those_of_the_direct_estimator(sales):
    small = sales.iloc[:150]
    z, y, x = small["z"].to_numpy(), small["price"].to_numpy(), controls(small, "tract")
    h, ours = 0.7 * z.std(ddof=1), fit(small)
    left = np.eye(150) - direct.local_rows(z, z, h)[:, 0]
    rest = direct.robinson(y, x, z, h)[1]
    factor = 150 / (150 - 2 - 12)
    sandwich = factor * ((np.linalg.pinv(left @ x)[0] * (left @ rest)) ** 2).sum()
    assert ours.se()["x"].item() == pytest.approx(np.sqrt(sandwich), rel=1e-7)

    def slopes(w):
        return direct.local_rows(z, z[:10], h, 1, w)[:, 1] @ direct.robinson(y, x, z, h, 1, w)[1]

    base = slopes(np.ones(150))
    jackknife = np.array([(slopes(1 + 1e-6 * unit) - base) / 1e-6 for unit in np.eye(150)])
    expected = np.sqrt(factor * (jackknife**2).sum(axis=0))
    assert_allclose(ours.gradient(small[:10])["se"], expected, rtol=0.01)


def test_adaptive_bandwidth(sales):
    z, y = sales["z"].to_numpy(), sales["price"].to_numpy()
    h = 0.7 * z.std(ddof=1)
    density = np.exp(-(((z[:, None] - z) / h) ** 2) / 2).sum(axis=1)
    stretch = (density / np.exp(np.log(density).mean()) + 1e-3) ** -0.5
    ours = fit(sales, 0.7, "price ~ smooth(z, {}, adaptive=0.5)").gradient(sales, se=False)
    assert_allclose(
        ours["gradient"], direct.local_rows(z, z, h * stretch[:, None])[:, 1] @ y, rtol=1e-8
    )


@pytest.mark.slow
def test_default_bandwidth_recovers_a_curved_gradient():
    prices = fit(simulate(30_000, tracts=300), formula="price ~ smooth(z) + x | tract")
    at = pd.DataFrame({"z": np.linspace(0.7, 3.3, 14)})
    table = prices.gradient(at)
    assert_allclose(table["gradient"], 1.5 * np.exp(-at["z"] / 2), rtol=0.06)
    assert "rule of thumb" in " ".join(prices.summary().split())


def test_cross_validation_minimises_the_left_out_error():
    sales = simulate(300).eval("price = sin(2 * z) + x - z / 2")
    z, y = sales["z"].to_numpy(), sales["price"].to_numpy()
    low, high = np.quantile(z, [0.01, 0.99], method="inverted_cdf")

    def error(h):
        rows = np.flatnonzero((z >= low) & (z <= high))
        left = [direct.local_rows(z, z[[i]], h, 1, z != z[i])[0, 0] @ y for i in rows]
        return ((y[rows] - left) ** 2).sum()

    h = fit(sales, "'cv'", "price ~ smooth(z, {})").bandwidth * z.std(ddof=1)
    assert error(h) < min(error(h * factor) for factor in (0.5, 0.9, 1.1, 2))


@pytest.mark.parametrize(("rule", "column"), [("monotone", "curvature"), ("one-sign", "gradient")])
@pytest.mark.slow
def test_shape_rules_find_the_smallest_bandwidth(rule, column):
    sales = simulate(1200, noise=1).assign(year=np.arange(1200) % 2)
    bulk = sales.groupby("year")["z"].apply(np.quantile, [0.01, 0.99], method="inverted_cdf")
    at = pd.concat(pd.DataFrame({"z": np.linspace(*bulk[y], 500), "year": y}) for y in (0, 1))

    def holds(prices):
        signs = np.sign(prices.gradient(at, se=False)[column])
        return (signs.groupby(at["year"].to_numpy()).nunique() == 1).all()

    chosen = fit(sales, repr(rule), market="year")
    assert holds(chosen)
    assert not holds(fit(sales, 0.98 * chosen.bandwidth, market="year"))


def test_a_rule_that_no_bandwidth_satisfies():
    z = np.linspace(-1, 1, 500)
    with pytest.raises(hj.DataError, match="No bandwidth.*never of one sign"):
        fit(pd.DataFrame({"z": z, "price": z**2}), "'one-sign'", "price ~ smooth(z, {})")


@pytest.mark.slow
def test_buyers_beyond_the_sales_are_flagged_and_counted(sales):
    lonely = pd.concat([sales, sales[:2].assign(z=[7.0, 7.3])], ignore_index=True)
    prices = fit(lonely, 0.4)
    buyers = pd.DataFrame({"z": [2, sales["z"].min() - 0.01, 7.1, 50]})
    with pytest.warns(hj.HedojaxWarning) as caught:
        table = prices.gradient(buyers, status=True)
    assert {w.category for w in caught} == {hj.DroppedRowsWarning, hj.ExtrapolationWarning}
    causes = ["ok", "level outside", "too few sales", "far outside"]
    assert all(cause in status for cause, status in zip(causes, table["status"], strict=True))
    assert table["gradient"].isna().tolist() == [False, False, False, True]
    with pytest.warns(hj.DroppedRowsWarning):
        demand = hj.fit_mwtp("z ~ x", lonely, prices, method="flat", first_stage_error=False)
    assert demand.dropped == {"too few sales near their amenity level": 2}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("price ~ smooth(z, bandwidth=0)", "positive"),
        ("price ~ smooth(z, bandwidth=-1)", "positive"),
        ("price ~ smooth(z, bandwidth='monotonic')", "Did you mean 'monotone'"),
        ("price ~ smooth(z, degree=4)", "1, 2 or 3"),
        ("price ~ smooth(z, bw=1)", "Cannot read the options"),
        ("price ~ smooth(x) + z", "already includes|must smooth"),
        ("price ~ smooth(z):x", "term of its own"),
        ("price ~ smooth(z) + z:x", "no other term"),
    ],
)
def test_bad_terms(sales, formula, message):
    with pytest.raises(hj.FormulaError, match=message):
        fit(sales, formula=formula)


def test_few_distinct_values_and_an_outlier(sales):
    with pytest.raises(hj.DataError, match="only 2 distinct values"):
        fit(sales.eval("z = z > 2"))
    with pytest.raises(hj.DataError, match="hardly varies within a bandwidth.*5 distinct"):
        fit(sales.round({"z": 0}), 0.1)
    wild = sales.assign(z=sales["z"].where(sales.index != 3, 1e9))
    with (
        pytest.warns(hj.DataWarning, match="Outliers|extreme outlier.*row 3"),
        pytest.raises(hj.DataError, match="outliers"),
    ):
        fit(wild, allow="outlier")


def test_integer_weights_units_and_pickling(sales):
    copies = 1 + (sales.index % 3 == 0)
    weighted = repickled(fit(sales, "'rule'", weights=copies, weights_type="fweights"))
    scaled = sales.assign(z=sales["z"] * 1e6, price=sales["price"] * 1e-6)
    repeated = fit(scaled.loc[sales.index.repeat(copies)], "'rule'")
    inner = sales["z"].between(1, 3)
    expected = repeated.gradient(scaled[inner]) * [1e12, 1e18, 1e12]
    assert_allclose(weighted.gradient(sales[inner]), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_likelihoods_rule_narrows_only_for_curvature_that_the_data_show(sales):
    quadratic = sales.eval("price = price + 3 * exp(-z / 2) - z**2 / 5")
    assert fit(quadratic, "'likelihood'").bandwidth == pytest.approx(10)
    curved = fit(simulate(noise=0.001), "'likelihood'")
    assert fit(simulate(noise=0.001), "'rule', degree=2").bandwidth < curved.bandwidth < 1
    assert "degree 2" in curved.summary()
    assert "degree 3" in fit(sales, "'likelihood', degree=3").summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
@pytest.mark.filterwarnings("ignore:.*too few sales near")  # a lone buyer in some samples
@pytest.mark.parametrize("curved", [False, True])
def test_the_likelihoods_rule_covers(curved):
    """`python -m bench coverage` measures it in 200 samples."""
    covered = [likelihoods_rule_covers(curved, seed) for seed in range(5)]
    assert sum(covered) >= 4  # which a true 95% gives 98 times in 100


def test_a_slope_pinned_by_the_default_bandwidth_names_the_likelihoods_rule():
    table = linear_markets(5000)
    table["price"] += np.random.default_rng([0, 1]).normal(0, 0.25, 5000)
    prices = fit(table, formula="price ~ smooth(z)", market="market")
    with pytest.warns(hj.HedojaxWarning) as caught:
        hj.fit_mwtp("z ~ x", table, prices, first_stage_error=False, published=True)
    assert any("smooth(z, bandwidth='likelihood')" in str(one.message) for one in caught)
