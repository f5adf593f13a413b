"""Every bandwidth rule, and pair of rules, against direct sums."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.data.sample import Sample
from hedojax.prices.repeat_sales import trials
from hedojax.prices.repeat_sales.pairs import PairColumns, Pairing
from tests import direct

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
WORDS = {
    "rule": "rule of thumb",
    "cv": "cross-validation",
    "monotone": "is monotone",
    "one-sign": "keeps one sign",
    "likelihood": "aims at P''",
}
SHAPES = ("monotone", "one-sign")


def levels(random, n, tail):
    if tail == "short":
        return random.uniform(0, 4, n)
    z = np.exp(0.5 * random.normal(size=n))
    z[0] = z.mean() + 25 * z.std()
    return z


def said(fit):
    return " ".join(fit.summary().split())


def has_shape(rule, gradient):
    values = gradient if rule == "one-sign" else np.diff(gradient)
    return (values > 0).all() or (values < 0).all()


def is_local_minimum(score, h, summary):
    others = [h * 1.1] * ("top of" not in summary) + [h / 1.1] * ("bottom of" not in summary)
    return all(score(h) <= score(other) for other in others)


def single_sales(tail):
    random = np.random.default_rng(0)
    z = levels(random, 500, tail)
    return pd.DataFrame({"z": z, "price": 50 - 3 * np.log1p(z) + 0.5 * random.normal(size=500)})


@pytest.mark.parametrize("tail", ["short", "long"])
@pytest.mark.parametrize("rule", WORDS)
def test_smooth(rule, tail):
    sales = single_sales(tail)
    z, y = sales["z"].to_numpy(), sales["price"].to_numpy()
    fit = hj.fit_prices(f"price ~ smooth(z, '{rule}', degree=1)", sales, amenity="z")
    assert WORDS[rule] in said(fit)
    low, high = np.quantile(z, [0.01, 0.99], method="inverted_cdf")
    line = np.linspace(low, high, 300)

    def gradient(h):
        return direct.local_rows(z, line, h * z.std(ddof=1))[:, 1] @ y

    def left_out_error(h):
        hat = direct.local_rows(z, z, h * z.std(ddof=1))[:, 0]
        bulk = (z >= low) & (z <= high)
        return np.sum(((y - hat @ y)[bulk] / (1 - np.diag(hat)[bulk])) ** 2)

    found = fit.gradient(pd.DataFrame({"z": line}), se=False)["gradient"]
    assert_allclose(found, gradient(fit.bandwidth), rtol=1e-6)
    if rule in SHAPES:
        assert has_shape(rule, gradient(fit.bandwidth))
        assert "bottom of" in said(fit) or not has_shape(rule, gradient(0.98 * fit.bandwidth))
    if rule == "cv":
        assert is_local_minimum(left_out_error, fit.bandwidth, said(fit))


@pytest.mark.slow
@pytest.mark.parametrize("rule", WORDS)
def test_adaptive_searches_start_where_the_grid_allows(rule):
    fit = hj.fit_prices(
        f"price ~ smooth(z, '{rule}', adaptive=0.5)", single_sales("long"), amenity="z"
    )
    assert WORDS[rule] in said(fit)


@pytest.mark.parametrize("rule", WORDS)
@pytest.mark.slow
def test_only_frequency_weights_count_sales(rule):
    sales = single_sales("short").assign(w=np.arange(500) % 3 + 1)

    def bandwidth(table, **options):
        return hj.fit_prices(
            f"price ~ smooth(z, '{rule}')", table, amenity="z", **options
        ).bandwidth

    repeated = bandwidth(sales.loc[sales.index.repeat(sales["w"])])
    assert bandwidth(sales, weights="w", weights_type="fweights") == pytest.approx(repeated)
    assert bandwidth(sales, weights=100 * sales["w"]) == pytest.approx(
        bandwidth(sales, weights=sales["w"] / 7)
    )
    assert bandwidth(sales, weights=np.full(500, 100)) == pytest.approx(bandwidth(sales))


def paired_sales(tail, houses=400):
    random = np.random.default_rng(0)
    time = 2000 + np.c_[random.integers(0, 2, houses), random.integers(2, 4, houses)].ravel()
    z = levels(random, 2 * houses, tail)
    price = 100 - (3 + 0.3 * (time - 2000)) * np.log1p(z) + 0.5 * random.normal(size=2 * houses)
    return pd.DataFrame({"house": np.arange(2 * houses) // 2, "time": time, "z": z, "price": price})


def fit_pairs(sales, bandwidth, **options):
    names = {"price": "price", "amenity": "z", "house": "house", "time": "time"}
    return hj.fit_repeat_sales(sales, bandwidth=bandwidth, **names, **options)


def left_out_error(sales, bandwidth):
    values = sales[["z", "time", "price"]].to_numpy()
    old, new = values[::2], values[1::2]
    step, middle = new - old, (new + old) / 2
    h = np.multiply(bandwidth, sales[["z", "time"]].std().to_numpy())
    low, high = np.quantile(sales["z"], [0.01, 0.99], method="inverted_cdf")
    total = 0
    for i in np.flatnonzero((middle[:, 0] >= low) & (middle[:, 0] <= high)):
        squares = sum((((end - middle[i])[:, :2] / h) ** 2).sum(axis=1) for end in (old, new))
        left = step[:, :2].T * np.exp(-squares / 2) * (np.arange(len(step)) != i)
        slopes = np.linalg.solve(left @ step[:, :2], left @ step[:, 2])
        total += (step[i, 2] - step[i, :2] @ slopes) ** 2
    return total


PAIRS = [
    *itertools.product([1.5, "rule", "cv", *SHAPES], [1.5, "rule", "cv"]),
    *((rule, rule) for rule in SHAPES),
]


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["rule", *SHAPES])
def test_repeat_sales_with_the_default_degree(rule):
    sales = paired_sales("short")
    fit = fit_pairs(sales, (rule, 1.5))
    years = sales.groupby("time")["z"].quantile([0.01, 0.99]).unstack()
    for year, low, high in years.itertuples():
        line = np.linspace((low, year), (high, year), 200)
        expected = direct.repeat_sales(sales, line, fit.bandwidth, degree=2)
        found = fit.gradient(pd.DataFrame(line, columns=["z", "time"]), se=False)["gradient"]
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
        if rule in SHAPES:
            assert has_shape(rule, expected)


@pytest.mark.slow
@pytest.mark.parametrize("tail", ["short", "long"])
@pytest.mark.parametrize("pair", PAIRS, ids=str)
def test_repeat_sales(pair, tail):
    sales = paired_sales(tail)
    fit = fit_pairs(sales, pair, degree=1)
    of_z, of_t = said(fit).split("Bandwidths:")[1].split("Kernel:")[0].split(";")
    for_z, for_t = fit.bandwidth
    for choice, h, words in zip(pair, fit.bandwidth, (of_z, of_t), strict=True):
        named = [rule for rule in WORDS if WORDS[rule] in words]
        if choice in SHAPES and words is of_t:
            assert h in (0.5, 1, 2, 4)
            assert "whichever of" in words
        else:
            assert named == [choice] * isinstance(choice, str)
        if choice == "rule" and "bottom of" not in words:
            assert h == pytest.approx(400 ** (-1 / 8))

    years = sales.groupby("time")["z"].quantile([0.01, 0.99]).unstack()
    lines = [np.linspace((low, year), (high, year), 200) for year, low, high in years.itertuples()]

    def holds(h):
        return all(has_shape(pair[0], direct.repeat_sales(sales, at, (h, for_t))) for at in lines)

    found = fit.gradient(pd.DataFrame(lines[1][:100], columns=["z", "time"]), se=False)["gradient"]
    assert_allclose(found, direct.repeat_sales(sales, lines[1][:100], fit.bandwidth), rtol=1e-6)
    if pair[0] in SHAPES:
        assert holds(for_z)
        assert "bottom of" in of_z or not holds(0.98 * for_z)
    if pair[0] == "cv":
        start = 400 ** (-1 / 8) if pair[1] == "cv" else for_t  # time is chosen second
        assert is_local_minimum(lambda h: left_out_error(sales, (h, start)), for_z, of_z)
    if pair[1] == "cv":
        assert is_local_minimum(lambda h: left_out_error(sales, (for_z, h)), for_t, of_t)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_search_gets_the_same_from_direct_sums_the_grid_and_lines(monkeypatch, degree):
    sample = Sample(paired_sales("short"), "sales")
    pairing = Pairing(sample, PairColumns("price", "z", "house", "time"))
    found = []
    for cost in (np.inf, -np.inf):
        monkeypatch.setattr(trials, "_COMPILING", cost)
        with jax.enable_x64(True):
            found.append(trials.local_fits(pairing, (3.0, 3.0), degree, pairing.points[:50]))
    monkeypatch.setattr(trials, "_LINES", 0)
    assert pairing.periods is not None
    for periods in (pairing.periods, None):  # as for sales dated by year, and by day
        pairing.periods = periods
        with jax.enable_x64(True):
            found.append(trials.local_fits(pairing, (3.0, 3.0), degree, pairing.points[:50]))
    for one, *others in zip(*found, strict=True):
        assert_allclose(others, [one] * 3, rtol=1e-7, atol=1e-10)
