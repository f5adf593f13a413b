"""`welfare(moving=True)`, against exact assignment, its duals, and resampling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, linprog

import hedojax as hj
from bench import moving as study
from tests.designs import UNTIDY, repickled, untidy_prices

SLOPE = -3.0
CONVEX = hj.known_prices(function=lambda z: 40 * z + z**3 / 30, amenity="z")


def assumed(homes, prices=CONVEX, **options):
    return hj.fit_mwtp("z ~ 1", homes, prices, method="assumed", slope=SLOPE, **options)


def one_attribute(n, seed=0):
    random = np.random.default_rng(seed)
    z = random.uniform(5, 15, n)
    return pd.DataFrame({"z": z, "new": z + random.choice([0] * 8 + [-3, 6], n)})


def values_of(homes, gradient, clip=False):
    """Each household's value of each home."""
    step = homes["new"].to_numpy()[None] - homes["z"].to_numpy()[:, None]
    gradient = np.asarray(gradient)[:, None]
    if clip:
        step = np.minimum(step, -gradient / SLOPE)
    return step * (gradient + SLOPE * step / 2)


def best(values):
    return values[linear_sum_assignment(values, maximize=True)].mean()


@pytest.fixture(scope="module")
def town():
    town = hj.simulate.markets(6000, seed=2, count=4)
    buyers = town.buyers
    buyers["hit"] = buyers.index % 10 == 0
    buyers["new"] = buyers["crime"].mask(buyers["hit"], 0.7 * buyers["crime"])
    buyers["n"] = 1 + buyers.index % 3
    return town


@pytest.fixture(scope="module")
def fit(town):
    return hj.fit_mwtp(UNTIDY, town.buyers, untidy_prices(town.sales))


@pytest.mark.parametrize("clip", [False, True])
def test_one_attribute_equals_the_exact_assignment(clip):
    homes = one_attribute(700)
    homes["g"] = 40 + homes["z"] ** 2 / 10
    homes["c"] = homes["z"] / 5
    exact = best(values_of(homes, homes["g"], clip))
    for prices in (CONVEX, hj.known_prices("g", "c")):
        fit = assumed(homes, prices)
        value = fit.welfare(to="new", moving=True, clip=clip)
        assert value.mean == pytest.approx(exact, rel=1e-9)
        assert value.mean > fit.welfare(to="new", clip=clip).mean
        assert value.reached == pytest.approx((homes["new"] != homes["z"]).sum())
        assert value.per_reached()["Estimate"] == pytest.approx(exact * 700 / value.reached)


def test_a_yes_or_no_amenity_goes_to_those_who_value_it_most():
    random = np.random.default_rng(0)
    z = (random.random(200) < 0.3) * 1.0
    homes = pd.DataFrame({"z": z, "g": random.uniform(10, 12, 200), "c": 0.0})
    homes["new"] = np.where(np.arange(200) < 30, 1.0, z)
    value = assumed(homes, hj.known_prices("g", "c")).welfare(to="new", moving=True)
    assert value.mean == pytest.approx(best(values_of(homes, homes["g"])), rel=1e-9)


def test_the_new_prices_are_the_assignments_duals():
    homes = one_attribute(80)
    values = values_of(homes, 40 + homes["z"] ** 2 / 10)
    table = assumed(homes).welfare(to="new", moving=True, clip=False).incidence()
    n = len(homes)
    sums = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    duals = -linprog(-values.ravel(), A_eq=sums, b_eq=np.ones(2 * n)).eqlin.marginals[n:]
    order = np.argsort(homes["new"].to_numpy())
    gaps = np.diff(homes["new"].to_numpy()[order])
    steps = np.diff(duals[order]) / gaps
    gradient = table["gradient"].to_numpy()[order]
    # A dual's step lies between what the households on either side of it would pay.
    assert (steps >= gradient[:-1] + SLOPE * gaps / 2 - 1e-6).all()
    assert (steps <= gradient[1:] - SLOPE * gaps / 2 + 1e-6).all()

    old_price = 40 * homes["z"] + homes["z"] ** 3 / 30
    price = (old_price + table["owner"]).to_numpy()
    surplus = (values - price).max(axis=1) + old_price  # at her best choice under the new prices
    assert_allclose(table["tenant"], surplus, atol=1e-2)


def test_the_anchor_moves_the_split_and_not_the_total(fit, town):
    value = fit.welfare(to="new", moving=True)
    least, level = value.incidence(), value.incidence("mean rent")
    for table in (least, level):
        assert_allclose(table["tenant"] + table["owner"], value.by_household, atol=1e-8)
    assert_allclose(level["owner"].groupby(town.buyers["market"]).mean(), 0, atol=1e-8)
    worst = town.buyers.groupby("market")["crime"].idxmax()
    assert_allclose(least.loc[worst, "tenant"], 0, atol=1e-8)
    assert least["tenant"].mean() > 0 < least.loc[town.buyers["hit"], "owner"].mean()
    assert "cares least" in str(value)
    assert str(repickled(value)) == str(value)
    with pytest.raises(hj.OptionError, match="moving=True"):
        fit.welfare(to="new").incidence()
    with pytest.raises(hj.OptionError, match="mean rent"):
        value.incidence("mean")


@pytest.mark.parametrize("households", [None, "n"])
def test_a_uniform_change_is_staying_and_none_is_zero(fit, households):
    for policy in ({"change": -5}, {"change": 5}):
        moving = fit.welfare(**policy, moving=True, households=households)
        staying = fit.welfare(**policy, households=households)
        assert_allclose(moving.by_household, staying.by_household, rtol=1e-9)
        assert moving.se == pytest.approx(staying.se)
    nothing = fit.welfare(change=0, moving=True, households=households)
    assert not nothing.by_household.any()
    assert nothing.mean == nothing.se == nothing.reached == 0
    assert not nothing.incidence()[["tenant", "owner"]].any(axis=None)


def test_counts_are_repeated_rows_in_any_order(fit, town):
    homes = town.buyers.assign(crime=town.buyers["crime"].round(), new=town.buyers["new"].round())
    rows = homes.loc[homes.index.repeat(homes["n"])].sample(frac=1, random_state=0)
    counted = fit.welfare(to="new", population=homes, households="n", moving=True)
    repeated = fit.welfare(to="new", population=rows, moving=True)
    assert_allclose(counted.total(), repeated.total(), rtol=1e-9)
    assert_allclose(counted.per_reached(), repeated.per_reached(), rtol=1e-9)
    scaled = fit.welfare(to="new", population=rows, households=40, moving=True)
    assert scaled.mean == pytest.approx(repeated.mean)


def test_nobody_leaves_her_market(fit, town):
    whole = fit.welfare(to="new", population=town.buyers, moving=True).by_household
    own = town.buyers.query("market == 2")
    alone = fit.welfare(to="new", population=own, moving=True).by_household
    assert_allclose(whole[own.index], alone, atol=1e-6)


def test_it_is_the_sort_with_the_true_curves():
    town = hj.simulate.markets(6000, seed=2, count=4, noise=0)
    prices = untidy_prices(town.sales)
    fit = hj.fit_mwtp(UNTIDY, town.buyers, prices, method="assumed", slope=town.truth.slope)
    new = study.POLICIES["3% of homes"](town.buyers).to_numpy()
    value = fit.welfare(to=new, moving=True)
    assert value.mean == pytest.approx(study.true_value(town, new, 6), rel=1e-8)


@pytest.mark.slow
def test_a_gradient_that_depends_on_size_keeps_like_homes_together():
    random = np.random.default_rng(0)
    homes = pd.DataFrame({"z": random.uniform(5, 15, 3000), "big": np.arange(3000) % 2})
    homes["price"] = homes["z"] * (40 + 60 * homes["big"])
    homes["new"] = homes["z"] + 2 * (homes.index % 20 == 1)
    prices = hj.fit_prices("price ~ z*big", homes, amenity="z", outcome="level", effect="z + z:big")
    value = assumed(homes, prices).welfare(to="new", moving=True, clip=False)
    exact = best(values_of(homes[1::2], np.full(1500, 100.0))) / 2
    assert value.mean == pytest.approx(exact, rel=1e-6)


def test_only_the_affected_homes_are_refused(fit, town, tmp_path):
    homes = town.buyers
    worst = homes[homes["crime"] > homes.groupby("market")["crime"].transform("median")]
    for only in (homes[homes["hit"]], worst):
        with pytest.raises(hj.DataError, match="whole market"):
            fit.welfare(scale=0.7, population=only, households=1, moving=True)
    fit.welfare(scale=0.7, population=homes[homes["hit"]], households=50, moving=True)

    fit.save(tmp_path / "fit.hedojax")
    saved = hj.load(tmp_path / "fit.hedojax")
    ours, theirs = (one.welfare(to="new", population=homes, moving=True) for one in (fit, saved))
    assert (theirs.mean, theirs.se) == pytest.approx((ours.mean, ours.se))
    with pytest.raises(hj.DataError, match="whole market"):
        saved.welfare(scale=0.7, population=homes.nlargest(200, "crime"), moving=True)


def test_mistakes(fit):
    with pytest.raises(hj.OptionError, match="True or False"):
        fit.welfare(scale=0.7, moving="yes")
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 50))
    both = hj.known_prices(function=lambda z: z[0] ** 2 + z[1] ** 2, amenity=["a", "b"])
    with pytest.raises(hj.OptionError, match=r"several amenities \(a, b\)"):
        hj.appraise(both, pd.DataFrame({"a": a, "b": b}), scale=1.1, moving=True)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "block"])
def test_errors_agree_with_the_bootstrap(town, cluster):
    buyers = town.buyers.assign(block=np.random.default_rng(0).integers(150, size=6000))
    options = {"weights": "n", "cluster": cluster}
    fit = hj.fit_mwtp(UNTIDY, buyers, untidy_prices(buyers, **options), **options)
    value = fit.welfare(to="new", moving=True)
    draws = hj.bootstrap(fit, draws=200).welfare(to="new", moving=True)
    assert draws.se == pytest.approx(value.se, rel=0.15)


@pytest.mark.slow
def test_a_groups_error_counts_how_the_sample_moves_prices():
    """With known curves, the share of homes that is reached is most of the error."""
    rows = []
    for seed in range(150):
        homes = one_attribute(2000, seed)
        homes["hit"] = homes["new"] > homes["z"]
        value = assumed(homes).welfare(to="new", moving=True)
        rows.append([*value.summary("hit").loc[True, ["mean", "se"]], *value.per_reached()[:2]])
    mean, error, each, each_error = np.transpose(rows)
    assert error.mean() == pytest.approx(mean.std(), rel=0.2)
    assert each_error.mean() == pytest.approx(each.std(), rel=0.2)


@pytest.mark.slow
def test_houses_that_differ_in_two_ways():
    """`python -m bench moving` has each policy's gap, and the intervals' coverage."""
    gaps = (study.gaps(1000, (0.5,)).xs(0.5, level="elasticity") - 1).abs()
    scattered = gaps.loc[["3% of homes", "a loss to 3%", "the worst tenth"]]
    assert scattered["moving"].max() < 0.05 < scattered["staying"].min()
    assert gaps.loc["every home", "moving"] < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_the_errors_of_groups_of_movers_match_their_spread():
    tables = []
    for seed in range(80):
        buyers = hj.simulate.markets(12_000, seed=seed, count=6).buyers
        buyers["reached"] = np.random.default_rng(seed).random(len(buyers)) < 0.2
        buyers["rich"] = buyers["income"] > buyers["income"].median()
        buyers["new"] = buyers["crime"] * np.where(buyers["reached"], 0.7, 1)
        options = {"amenity": "crime", "market": "market", "annualize": 0.05}
        prices = hj.fit_prices("log(price) ~ crime + log(size)", buyers, **options)
        fit = hj.fit_mwtp("crime ~ income", buyers, prices, published=True)
        value = fit.welfare(to="new", moving=True)
        tables.append(np.vstack([value.summary(by)[["mean", "se"]] for by in ("reached", "rich")]))
    means, errors = np.transpose(tables, (2, 0, 1))
    # Eighty samples measure a spread to 8%, and this allows three times that.
    assert_allclose(errors.mean(axis=0), means.std(axis=0, ddof=1), rtol=0.24)
