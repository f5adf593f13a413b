"""`appraise` for other homes, for groups and with moving; and the limits on its range."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import UNTIDY, repickled, untidy_prices
from tests.optional import optional

maketables = optional("maketables")

POLAND = Path(__file__).parents[3] / "shared" / "data" / "poland_flats.parquet"
FLATS = "log(price) ~ centre_km + log(m2) + age + I(age**2)"


@pytest.fixture(scope="module")
def town():
    town = hj.simulate.markets(6000, seed=3, count=12)
    buyers = town.buyers
    buyers["hit"] = buyers.index % 20 == 0
    buyers["new"] = buyers["crime"].mask(buyers["hit"], 0.7 * buyers["crime"])
    buyers["n"] = 1 + buyers.index % 3
    return town


@pytest.fixture(scope="module")
def prices(town):
    return untidy_prices(town.sales)


@pytest.fixture(scope="module")
def parks():
    """A fifth of homes are near a park, which adds 4,000 to their price."""
    random = np.random.default_rng(0)
    sales = pd.DataFrame({"site": np.where(np.arange(2000) % 5, "plain", "green")})
    sales["price"] = 1e5 + 4000 * (sales["site"] == "green") + random.normal(0, 3000, 2000)
    sales["plan"] = sales["site"].mask(sales.index % 50 == 1, "green")
    return sales, hj.fit_prices("price ~ site", sales, amenity="site", annualize=0.05)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.slow
def test_a_populations_rows_are_each_fits_welfare(town, prices, moving):
    homes = town.buyers[::2].drop(columns=["price", "income"])
    options = {"to": "new", "population": homes, "households": "n", "moving": moving}
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, flexible=False, **options)
    assert appraisal.nobs == homes["n"].sum()
    assert appraisal.reached == pytest.approx(homes["n"] @ homes["hit"])
    assert appraisal.bounds.confint() == hj.bound_slope(UNTIDY, town.buyers, prices).confint()
    fits = {
        "likelihood, house chosen": hj.fit_mwtp(UNTIDY, town.buyers, prices),
        "likelihood, as published": hj.fit_mwtp(UNTIDY, town.buyers, prices, published=True),
        "elasticity 0.5": hj.fit_mwtp(
            UNTIDY, town.buyers, prices, method="assumed", elasticity=0.5
        ),
    }
    for name, fit in fits.items():
        value = fit.welfare(**options)
        row = appraisal.table.loc[name, ["value", "low", "high"]]
        assert row.tolist() == pytest.approx([value.mean, *value.confint()], rel=1e-4)
        assert_allclose(appraisal.by_household[name], value.by_household, atol=1e-8)
    value = hj.fit_mwtp(UNTIDY, town.buyers, prices, method="between").welfare(**options)
    assert appraisal.central == pytest.approx(value.mean)
    assert appraisal.per_reached()["central"] == pytest.approx(value.per_reached()["Estimate"])
    assert repickled(appraisal).summary() == appraisal.summary()
    if moving:
        assert_allclose(appraisal.incidence(), value.incidence(), atol=1e-8)


@pytest.mark.slow
def test_the_affected_homes_as_a_population_hold_the_truth(town, prices):
    hit = (town.buyers["crime"] > town.buyers["crime"].median()).to_numpy()
    step = -0.3 * town.buyers["crime"].to_numpy()
    each = hj.core.linear_welfare(town.truth.buyers["gradient"].to_numpy(), -0.6, step)
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, scale=0.7, population=town.buyers[hit])
    assert appraisal.low < np.mean(np.asarray(each)[hit]) < appraisal.high

    tilted = np.where(hit, 5, 1)
    for options in ({"data": town.buyers[hit]}, {"data": town.buyers, "weights": tilted}):
        for estimate in (hj.fit_mwtp, hj.bound_slope):
            with pytest.raises(hj.DataError, match="picked or weighted.*population="):
                estimate(UNTIDY, prices=prices, **options)
    picked = functools.partial(hj.appraise, prices, town.buyers[hit], UNTIDY, scale=0.7)
    with pytest.raises(hj.DataError, match="picked or weighted by crime"):
        picked()
    with pytest.warns(hj.IdentificationWarning, match="picked or weighted by crime"):
        assert "picked" in picked(allow="picked_buyers").notes()[0]
    hj.appraise(prices, town.buyers.sample(500, random_state=0), UNTIDY, scale=0.7)


@pytest.mark.slow
def test_a_groups_range_is_that_of_its_homes_alone(town, prices):
    homes = town.buyers.assign(side=np.where(town.buyers["market"] > 4, "<east>", None))
    options = {"scale": 0.7, "households": "n"}
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, population=homes, by="side", **options)
    groups = appraisal.by_group
    assert groups.index.tolist() == ["<east>", "missing"]
    east = hj.appraise(prices, town.buyers, UNTIDY, population=homes.dropna(), **options)
    row = groups.loc["<east>", ["households", "low", "central", "high"]]
    assert row.tolist() == pytest.approx([east.nobs, east.low, east.central, east.high])
    assert "<east>" in appraisal.summary()
    assert "&lt;east&gt;" in appraisal.to_html()
    assert east.by_group is None


def test_movers_groups_add_up_and_the_homes_reached_get_the_most(town, prices):
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, to="new", moving=True, by="hit")
    groups = appraisal.by_group
    assert groups["households"] @ groups["central"] / 6000 == pytest.approx(appraisal.central)
    assert groups.loc[True, "low"] > 20 * groups.loc[False, "high"] > 0
    staying = hj.appraise(prices, town.buyers, UNTIDY, to="new", moving=False)
    assert staying.central < appraisal.central < appraisal.price_change
    assert appraisal.marginal == pytest.approx(staying.marginal)


def test_an_open_range_gains_a_floor(town):
    homes = town.buyers.query("market == 12")
    prices = untidy_prices(homes)
    local = hj.appraise(prices, to="new")
    assert "reaches 25 homes (5%)" in local.verdict
    for appraisal in (local, hj.appraise(prices, scale=0.7)):
        assert "elasticity is above 0.1, which is an assumption" in appraisal.verdict


def test_two_names_are_an_amenity(parks, tmp_path):
    sales, prices = parks
    premium = -0.05 * prices.coef().loc["all", "site"]
    assert "site is 1 for 'plain'" in prices.describe()
    appraisal = hj.appraise(prices, to="green")
    assert appraisal.price_change == pytest.approx(0.8 * premium)
    assert appraisal.per_reached()["high"] == pytest.approx(appraisal.high / 0.8, rel=0.02)
    first = appraisal.verdict.split(". ")[0]
    assert "for each home that changes" in first
    assert f"a gain of {premium:.0f}" in first
    only_plain = sales.query("site == 'plain'")
    alone = hj.appraise(prices, to="green", population=only_plain)
    assert alone.price_change == pytest.approx(premium)
    assert hj.appraise(prices, to="plan").price_change == pytest.approx(0.02 * premium)

    with pytest.raises(hj.DataError, match="'green' and 'plain'"):
        hj.appraise(prices, to="Green")
    with pytest.raises(hj.DataError, match="has 'wood'"):
        hj.appraise(prices, to="green", population=pd.DataFrame({"site": ["wood"]}))
    with pytest.warns(hj.DiscreteAmenityWarning):
        hj.fit_mwtp(
            "site ~ 1", sales, prices, method="assumed", slope=0, allow="discrete_amenity"
        ).save(tmp_path / "f")
    with pytest.warns(hj.DiscreteAmenityWarning):
        saved = hj.load(tmp_path / "f").welfare(to="green", population=only_plain)
    assert saved.mean == pytest.approx(premium)


def test_a_floor_does_not_hide_that_a_gain_may_be_a_loss(parks):
    sales = parks[0].assign(site=lambda d: np.where(d.index % 7, "plain", "green"))
    prices = hj.fit_prices("price ~ site", sales, amenity="site", annualize=0.05)
    for level in ("green", "plain"):
        appraisal = hj.appraise(prices, to=level)
        row = hj.benefit_cost({"a": appraisal}, years=1, discount=0).table.iloc[0]
        assert -np.inf < row["low"] <= 2000 * appraisal.table.loc["price change", "low"] < 0


def test_a_yes_or_no_amenity_follows_the_markets_demand(parks):
    """At an elasticity of 0.5, willingness to pay falls to zero over a further tenth of homes."""
    sales, prices = parks
    premium = -0.05 * prices.coef().loc["all", "site"]
    willing = premium * np.clip(1 - (np.arange(1600) + 0.5) / 200, 0, None)
    moving = hj.appraise(prices, to="plan", moving=True)
    assert moving.central == pytest.approx(willing[:40].sum() / 2000)
    assert moving.table.loc["elasticity 0.5", "value"] == pytest.approx(moving.central)
    assert hj.appraise(prices, to="plan", moving=False).central == pytest.approx(
        0.02 * willing.mean()
    )
    assert moving.low == 0 < moving.per_reached()["low_with_floor"]

    recoded = sales.replace({"green": "yes", "plain": "no"})
    other = hj.fit_prices("price ~ site", recoded, amenity="site", annualize=0.05)
    assert_allclose(hj.appraise(other, to="plan", moving=True).per_reached(), moving.per_reached())
    with pytest.raises(hj.OptionError, match="few values"):
        moving.incidence()


@pytest.mark.filterwarnings("ignore:.*picked:hedojax.IdentificationWarning")
def test_a_few_chosen_clusters_keep_the_sales_interval():
    random = np.random.default_rng(0)
    tract = np.repeat(np.arange(40), 25)
    sales = pd.DataFrame({"tract": tract, "z": random.normal(50, 8, 40)[tract]})
    sales["price"] = 2e5 - 800 * sales["z"] + random.normal(0, 8e3, 40)[tract]
    prices = hj.fit_prices("price ~ z", sales, amenity="z", cluster="tract")
    expected = -prices.confint().loc[("all", "z")].to_numpy()[::-1]
    for count in (1, 2):
        homes = sales[sales["tract"] < count]
        for table in ({"buyers": homes}, {"population": homes}):
            appraisal = hj.appraise(prices, change=-1, flexible=False, **table)
            row = appraisal.table.loc["price change", ["low", "high"]]
            assert_allclose(row.astype(float), expected, rtol=1e-3)


@pytest.mark.parametrize("kind", ["aweights", "fweights"])
def test_the_sales_keep_their_weights(town, kind):
    sales = town.buyers
    for weights in ("n", sales["n"].to_numpy()):
        prices = untidy_prices(sales, weights=weights, weights_type=kind)
        default, passed = hj.appraise(prices, change=-5), hj.appraise(prices, sales, change=-5)
        assert (passed.low, passed.high, passed.nobs) == (default.low, default.high, default.nobs)
    prices = untidy_prices(sales, weights="n", weights_type=kind)
    with pytest.warns(hj.DataWarning, match="count alike"):
        hj.appraise(prices, sales.drop(columns="price"), change=-5)
    assert "each counts alike" in hj.appraise(prices, change=-5, households=10).notes()[0]


def test_the_range_never_exceeds_the_price_change():
    """Buyers have a bliss point, and the change goes far past it."""
    random = np.random.default_rng(0)
    taste = random.normal(1700, 50, 3000)
    z = (taste - 1000) / 10
    sales = pd.DataFrame({"z": z, "price": 1e4 + 1000 * z - 5 * z**2 + random.normal(0, 100, 3000)})
    prices = hj.fit_prices("price ~ z + I(z**2)", sales, amenity="z", annualize=12)
    with pytest.warns(hj.IdentificationWarning, match="refutes"):
        appraisal = hj.appraise(prices, change=70, flexible=False)
    truth = 12 * np.mean(70 * (taste - 20 * z) - 10 * 70**2)
    assert appraisal.low < truth < appraisal.high == appraisal.table.loc["price change", "high"] < 0
    assert appraisal.central <= appraisal.price_change
    assert appraisal.table.loc["elasticity 2", "note"].endswith("which rules it out.")
    assert hj.benefit_cost({"a": appraisal}, years=1, discount=0).table["low"].item() == -np.inf


def test_known_prices_are_yearly(town):
    homes = town.buyers.join(town.truth.buyers)
    prices = hj.known_prices("gradient", "curvature", "market", amenity="crime")
    assert "per household and year" in hj.appraise(prices, homes, scale=0.7).verdict
    assert "money a year" in str(hj.fit_mwtp(UNTIDY, homes, prices).welfare(scale=0.7))


def test_it_goes_into_a_table(town, prices):
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, scale=0.7)
    table = maketables.ETable([appraisal, hj.latex_safe(appraisal)], coef_fmt="b:.2f (se:.2f)").df
    cells = table.iloc[:, 0].droplevel(0)
    row = appraisal.table.loc["marginal"]
    error = (row["high"] - row["value"]) / 1.959964
    assert cells["marginal"].replace("*", "") == f"{row['value']:.2f} ({error:.2f})"
    assert cells["range, low"].startswith(f"{appraisal.low:.2f}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"population": d.drop(columns="size")}, "homes table has no column 'size'"),
        (lambda d: {"population": d.drop(columns="market")}, "no column 'market'"),
        (lambda d: {"population": d.assign(market=99)}, "no price function for market 99"),
        (lambda d: {"population": d.assign(n=-d["n"]), "households": "n"}, "'n' is negative"),
        (lambda d: {"households": -d["n"].to_numpy()}, "'households' is negative"),
        (lambda d: {"households": -3}, "households=-3"),
        (lambda d: {"by": "area"}, "no column 'area'"),
        (lambda d: {"by": "crime"}, "6,000 groups"),
    ],
)
def test_mistakes(town, prices, change, message):
    with pytest.raises(hj.HedojaxError, match=message):
        hj.appraise(prices, scale=0.7, **change(town.buyers))


@pytest.fixture(scope="module")
def flats():
    if not POLAND.exists():
        pytest.skip("the Polish flats are not in ../shared/data")
    return pd.read_parquet(POLAND)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_a_district_of_warsaw(flats):
    """The shares of the price change that a separate NumPy prototype gave."""
    flats = flats.query("city == 'warszawa'")
    km = 111.2 * np.hypot(flats["lat"] - 52.30, (flats["lon"] - 21.03) * np.cos(np.radians(52.3)))
    prices = hj.fit_prices(FLATS, flats, amenity="centre_km", annualize=0.05)
    local = np.where(km < 2.5, 0.7, 1)
    for scale, moving, shares in [
        (local, False, [0.02, 0.06, 0.12, 0.55]),
        (local, True, [0.38, 0.63, 0.78, 0.95]),
        (0.7, True, [0.04, 0.09, 0.18, 0.60]),
    ]:
        options = {"elasticities": [0.02, 0.05, 0.1, 0.5], "flexible": False}
        found = hj.appraise(prices, scale=scale, moving=moving, **options)
        values = found.table["value"].filter(like="elasticity")
        assert_allclose(values / found.price_change, shares, atol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize("by", [None, "city", "month"])
def test_the_summary_fits_a_screen(flats, by):
    prices = hj.fit_prices(FLATS, flats, amenity="centre_km", market="city", annualize=0.05)
    scale = np.where(flats.index % 30, 1, 0.7)
    appraisal = hj.appraise(prices, scale=scale, households=30, by=by)
    assert len(appraisal.summary().splitlines()) <= 36
    notes = appraisal.notes()
    assert len({note.split("] ")[-1][:60] for note in notes}) == len(notes)


def test_a_policy_for_small_homes_is_capped_and_refutes_nothing(town, prices):
    """Two groups a market are too coarse for it, so its movers have larger homes."""
    small = town.buyers.groupby("market")["size"].rank(pct=True) <= 0.03
    step = np.where(small, -3.0, 0)
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, change=step, moving=True, households=1)
    assert appraisal.table.loc["elasticity 2", "value"] > 1.3 * appraisal.price_change
    staying = hj.appraise(prices, town.buyers, UNTIDY, change=step, moving=False, households=1)
    assert appraisal.low == pytest.approx(staying.low)
    assert appraisal.low < appraisal.central < appraisal.high
    assert appraisal.central == pytest.approx(appraisal.price_change)
    assert "too high" in appraisal.notes()[0]
