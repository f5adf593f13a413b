"""The control function for the rest of the house."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import (
    KNOWN,
    UNTIDY,
    fit_published,
    linear_markets,
    numpy_ml,
    repickled,
    untidy_prices,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::hedojax.errors.IdentificationWarning"),
    pytest.mark.filterwarnings("ignore::hedojax.errors.InferenceWarning"),
]
CHOSEN = {"rest_of_house": "chosen"}


@pytest.fixture(scope="module")
def table():
    simulated = hj.simulate.markets(900, 3, count=3, noise=0.01, size_taste=3, size_elasticity=0.7)
    random = np.random.default_rng(0)
    columns = {"w": (1, 4), "block": (0, 30), "kind": (0, 2)}
    buyers = simulated.buyers.assign(**{c: random.integers(*r, 900) for c, r in columns.items()})
    return buyers.sample(frac=1, random_state=0).reset_index(drop=True)


def by_hand(table, sold, bought):
    """Both stages under row weights, for "crime ~ income | kind". The slope and two intercepts."""
    z = table["crime"].to_numpy()
    gradient, curvature, s = np.zeros((3, len(table)))
    for rows in table.groupby("market").indices.values():
        x = np.column_stack([z[rows], np.ones(len(rows)), np.log(table["size"].to_numpy()[rows])])
        y = np.log(table["price"].to_numpy()[rows])
        coef = np.linalg.solve((x.T * sold[rows]) @ x, (x.T * sold[rows]) @ y)
        gradient[rows] = 0.05 * coef[0] * np.exp(x @ coef)
        curvature[rows] = coef[0] * gradient[rows]
        rest = x[:, 1:] @ coef[1:]
        s[rows] = rest - np.average(rest, weights=bought[rows])
    x = np.column_stack([np.eye(2)[table["kind"]], table["income"], s, np.exp(s)])
    slope, coef, _ = numpy_ml(z, gradient, curvature, x, bought)
    return np.append(slope, coef[:2])


@pytest.fixture(scope="module")
def influences(table):
    """By finite differences: each block's, as sales and as buyers."""
    w = table["w"].to_numpy(float)
    steps = [1e-5 * w * (table["block"] == block).to_numpy() for block in range(30)]
    sales = [by_hand(table, w + step, w) - by_hand(table, w - step, w) for step in steps]
    buyers = [by_hand(table, w, w + step) - by_hand(table, w, w - step) for step in steps]
    return np.array(sales) / 2e-5, np.array(buyers) / 2e-5


def weighted_fit(table, **options):
    prices = untidy_prices(table, weights="w", at="fitted")
    return fit_published("crime ~ income | kind", table, prices, weights="w", **CHOSEN, **options)


TERMS = ["crime", "kind[0]", "kind[1]"]


@pytest.mark.parametrize("both", [True, False])
def test_estimates_and_clustered_errors_equal_finite_differences(table, influences, both):
    fit = weighted_fit(table, vcov={"CRV1": "block"}, first_stage_error=both)
    w = table["w"].to_numpy(float)
    assert_allclose(fit.coef()[TERMS], by_hand(table, w, w), rtol=1e-8)
    sales, buyers = influences
    expected = np.sqrt(((both * sales + buyers) ** 2).sum(axis=0) * 30 / 29)
    assert_allclose(fit.se()[TERMS], expected, rtol=1e-5)


@pytest.mark.slow
def test_the_error_of_rosens_gap_equals_finite_differences(table):
    def gap(weights):
        rows = table.assign(w=weights)
        prices = untidy_prices(rows, weights="w")
        fit = fit_published(UNTIDY, rows, prices, weights="w", method="rosen", **CHOSEN)
        curvature = prices.gradient(rows, se=False)["curvature"]
        return np.average(curvature, weights=weights) - fit.coef()["crime"]

    blocks = table.assign(block=table["block"] % 6)
    steps = [1e-5 * (blocks["block"] == block) for block in range(6)]
    expected = np.linalg.norm([(gap(1 + step) - gap(1 - step)) / 2e-5 for step in steps])
    fit = fit_published(UNTIDY, blocks, untidy_prices(blocks), vcov={"CRV1": "block"}, **CHOSEN)
    assert fit.diagnose().statistics["gap se"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("several", [False, True])
def test_other_likelihoods_equal_the_terms_written_by_hand(several):
    random = np.random.default_rng(1)
    market = np.arange(6000) % 6
    space, *nu = random.normal(size=(3, 6000))
    beta = np.array([-0.002 - 0.0006 * market, -0.002 - 0.0006 * (5 * market % 6)])
    z = np.zeros((2, 6000))
    for _ in range(60):  # both first-order conditions
        rent = 5000 * np.exp(0.4 * space + (beta * z).sum(axis=0))
        z = (z + (25 - space + 3 * np.array(nu) - beta * rent) / 0.6) / 2
    price = 20 * rent * np.exp(random.normal(0, 0.005, 6000))
    rows = pd.DataFrame({"crime": z[0], "ozone": z[1], "market": market, "price": price})
    rows = rows.assign(size=np.exp(0.4 * space), income=random.normal(size=6000))
    amenities = ["crime", "ozone"] if several else ["crime"]
    prices = untidy_prices(rows, "log(price) ~ crime + ozone + log(size)", amenity=amenities)
    coef = prices.coef().loc[rows["market"]].set_axis(rows.index)
    rest = coef["log(size)"] * np.log(rows["size"]) + (not several) * coef["ozone"] * rows["ozone"]
    rows["s"] = rest - rest.groupby(rows["market"]).transform("mean")
    formula = f"{' + '.join(amenities)} ~ income"
    options = {} if several else {"form": "multiplicative"}
    fit = fit_published(formula, rows, prices, **CHOSEN, **options)
    written = fit_published(f"{formula} + s + exp(s)", rows, prices, **options)
    assert_allclose(fit.coef(), written.coef(), rtol=1e-5)
    assert hj.bootstrap(fit, draws=200).se()["crime"] == pytest.approx(fit.se()["crime"], rel=0.25)


def test_robust_errors_are_those_of_one_row_clusters(table):
    rows = table.assign(row=table.index)
    robust, clustered = weighted_fit(rows), weighted_fit(rows, vcov={"CRV1": "row"})
    factor = np.sqrt(900 / 899)
    assert_allclose(robust.se() * factor, clustered.se(), rtol=1e-8)
    assert robust.welfare(scale=0.9).se * factor == pytest.approx(clustered.welfare(scale=0.9).se)


def test_draws_redo_the_control_and_agree_with_the_errors(table):
    fit = repickled(weighted_fit(table))
    boot = hj.bootstrap(fit, draws=400)
    assert_allclose(boot.se(), fit.se(), rtol=0.15)
    assert boot.welfare(scale=0.7).se == pytest.approx(fit.welfare(scale=0.7).se, rel=0.15)


def test_classical_errors_count_the_centring(table):
    prices = untidy_prices(table)
    robust = fit_published(UNTIDY, table, prices, **CHOSEN)
    classical = fit_published(UNTIDY, table, prices, vcov="iid", **CHOSEN)
    assert_allclose(classical.se(), robust.se(), rtol=0.15)


def test_frequency_weights_equal_repeated_rows(table):
    counted = {"weights": "w", "weights_type": "fweights"}
    fit = fit_published(UNTIDY, table, untidy_prices(table, **counted), **CHOSEN, **counted)
    long = table.loc[table.index.repeat(table["w"])].reset_index(drop=True)
    repeated = fit_published(UNTIDY, long, untidy_prices(long), **CHOSEN)
    pd.testing.assert_frame_equal(fit.tidy(), repeated.tidy(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({}, {"method": "gmm"}),
        ({}, {"method": "bartik"}),
        ({}, {"sigma": "market"}),
        ({"at": "observed"}, {}),
        ({"formula": "log(price) ~ smooth(crime, 'likelihood') + log(size)"}, {}),
    ],
    ids=str,
)
def test_recovers_the_slope(first, second):
    buyers = hj.simulate.markets(30_000, noise=0.01, size_taste=6, size_elasticity=0.7).buyers
    prices = untidy_prices(buyers, **first)
    fit = fit_published(UNTIDY, buyers, prices, **CHOSEN, **second)
    assert fit.coef()["crime"] == pytest.approx(-0.6, rel=0.06)
    assert hj.bootstrap(fit, draws=100).se()["crime"] == pytest.approx(fit.se()["crime"], rel=0.25)
    assert fit_published(UNTIDY, buyers, prices).coef()["crime"] < -1


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"formula": "price ~ crime + size"}, {}, r"log\(price\)"),
        ({"at": "typical"}, {}, "at='fitted'"),
        ({"formula": "log(price) ~ crime"}, {}, "nothing to control for"),
        ({}, {"method": "flat"}, "does not apply"),
        ({}, {"form": lambda gradient, z, x: gradient}, "module"),
        ({}, {"rest_of_house": "choosen"}, "Did you mean 'chosen'"),
    ],
)
def test_says_why_it_does_not_apply(table, first, second, message):
    with pytest.raises(hj.OptionError, match=message):
        fit_published(UNTIDY, table, untidy_prices(table, **first), **{**CHOSEN, **second})


def remedies(*arguments, **options):
    with pytest.raises(hj.NotIdentifiedError, match="no finite maximum") as caught:
        fit_published(*arguments, **options)
    return str(caught.value).split("Try: ")[1]


def test_no_maximum_names_it_first_and_nothing_that_was_done():
    buyers = hj.simulate.markets(900, count=3, noise=0.01, size_taste=20).buyers
    prices = untidy_prices(buyers)
    assert remedies(UNTIDY, buyers, prices).startswith("rest_of_house='chosen'")
    assert np.isfinite(fit_published(UNTIDY, buyers, prices, **CHOSEN).coef()["crime"])

    # Buyers who take more where it is dearer have no maximum in any model.
    perverse = buyers.assign(crime=buyers["crime"] - 30 * buyers["market"])
    advice = remedies(UNTIDY, perverse, prices, **CHOSEN)
    assert "rest_of_house" not in advice
    assert "common" not in advice
    known = remedies("z ~ 1", linear_markets().eval("curvature = curvature - 1"), KNOWN)
    assert "rest_of_house" not in known
    assert "levels" not in known


def test_sensitivity_fits_both_ways(table):
    found = hj.sensitivity(
        table,
        prices=["log(price) ~ crime + log(size)", "price ~ crime + size"],
        mwtp={"formula": UNTIDY, "published": True},
        amenity="crime",
        market="market",
        annualize=0.05,
        rest_of_house=["independent", "chosen"],
    ).table
    direct = fit_published(UNTIDY, table, untidy_prices(table), **CHOSEN)
    assert found["slope"].iloc[1] == pytest.approx(direct.coef()["crime"])
    assert "rest_of_house='chosen'" in found["notes"].iloc[0]
    assert found["status"].iloc[3] == "does not apply"
