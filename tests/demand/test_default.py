"""The default likelihood: its corrections, its intervals, and what takes its place."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hedojax as hj
from bench import between, departures
from tests.designs import (
    KNOWN,
    UNTIDY,
    fit_published,
    linear_markets,
    numpy_ml,
    repickled,
    untidy_prices,
)

OPTIONS = {"amenity": "crime", "market": "market", "annualize": 0.05}
FORMULA = "log(price) ~ crime + log(size)"
LINEAR = "price ~ z + I(z**2)"


@pytest.fixture(scope="module")
def buyers():
    options = {"count": 6, "size_taste": 2, "size_elasticity": 0.7, "market_taste": 1}
    return hj.simulate.markets(6000, 1, noise=0.03, **options).buyers


@pytest.fixture(scope="module")
def fit(buyers):
    return hj.fit_mwtp(UNTIDY, buyers, untidy_prices(buyers))


def noisy_levels(seed):
    """Forty markets whose P′ is about half noise, and whose P″ has none: prices are straight."""
    random = np.random.default_rng(seed)
    market = np.repeat(np.arange(40), 300)
    gradient = np.linspace(2, 3, 40)[market]
    z = (random.normal(8, 1, len(market)) - gradient) / 0.5
    price = 100 + gradient * z + random.normal(0, 10, len(market))
    table = pd.DataFrame({"z": z, "market": market, "price": price})
    return table, hj.fit_prices("price ~ z", table, amenity="z", market="market")


@pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
@pytest.mark.parametrize(
    ("options", "low", "high"),
    [({}, -0.6, -0.4), ({"tastes": "t"}, -0.6, -0.4), ({"corrected": False}, -2, -0.8)],
    ids=str,
)
def test_the_correction_takes_out_the_first_stages_noise(options, low, high):
    fits = [hj.fit_mwtp("z ~ 1", *noisy_levels(seed), **options) for seed in range(6)]
    assert {fit.method for fit in fits} == {"ml"}
    assert low < np.median([fit.coef()["z"] for fit in fits]) < high


def test_the_draws_have_the_first_stages_variance():
    table, prices = noisy_levels(0)
    noise = hj.fit_mwtp("z ~ 1", table, prices).state.problem.buyers.noise[0][: len(table)]
    assert np.mean(noise**2) == pytest.approx(np.mean(prices.se()["z"] ** 2), rel=0.25)


def test_the_estimate_maximises_the_corrected_likelihood():
    table = linear_markets(5000)
    table["price"] += np.random.default_rng(0).normal(0, 0.2, len(table))
    prices = hj.fit_prices(LINEAR, table, amenity="z", market="market")
    fit = hj.fit_mwtp("z ~ 1", table, prices)
    gradient, curvature = prices.gradient(table, se=False).to_numpy().T
    in_gradient, in_curvature = (np.asarray(e)[:5000, 0] for e in fit.state.problem.buyers.noise)

    def loss(slope):
        margin = curvature - slope
        jacobian = 2 * np.log(margin) - np.log(margin**2 - in_curvature**2) / 2
        variance = np.var(gradient - slope * table["z"]) - np.mean(in_gradient**2)
        return np.log(variance) / 2 - jacobian.mean()

    best = optimize.minimize_scalar(loss, bounds=(-1, 0), options={"xatol": 1e-10})
    assert fit.coef()["z"] == pytest.approx(best.x, abs=1e-6)


def test_markets_are_left_out_one_at_a_time():
    table = linear_markets(3000, markets=6)
    table["z"] += np.random.default_rng(0).normal(0, 0.3, 6)[table["market"]]
    fit = hj.fit_mwtp("z ~ x", table, KNOWN)

    def slope(rows):
        x = np.column_stack([np.ones(len(rows)), rows["x"]])
        return numpy_ml(*rows[["z", "gradient", "curvature"]].to_numpy().T, x)[0]

    slopes = [slope(table[table["market"] != m]) for m in range(6)]
    assert fit.se()["z"] == pytest.approx(np.sqrt(5 * np.var(slopes)), rel=1e-6)
    low, high = fit.confint().loc["z"]
    assert low < fit.coef()["z"] - stats.t.ppf(0.975, 5) * fit.se()["z"]
    assert high >= hj.bound_slope("z ~ x", table, KNOWN).confint()[1] - 1e-9


@pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
def test_each_correction_can_be_set_alone(buyers, fit):
    prices = fit.prices
    published = fit_published(UNTIDY, buyers, prices)
    off = {"rest_of_house": "independent", "corrected": False, "cluster_markets": False}
    on = {"rest_of_house": "chosen", "corrected": True, "cluster_markets": True}
    assert_allclose(hj.fit_mwtp(UNTIDY, buyers, prices, **off).vcov(), published.vcov())
    assert_allclose(fit_published(UNTIDY, buyers, prices, **on).vcov(), fit.vcov())
    assert f"gives a slope of {published.coef()['crime']:.4g}" in " ".join(fit.summary().split())
    assert not fit.findings
    assert set(fit.diagnose().departures) == {one.category.__name__ for one in published.findings}
    with pytest.raises(hj.OptionError, match="corrected= applies only"):
        hj.fit_mwtp(UNTIDY, buyers, prices, method="rosen", corrected=True)


def test_order_units_and_counts_do_not_matter(buyers, fit):
    other = (
        buyers.eval("price = price / 1000").eval("crime = -crime").sample(frac=1, random_state=0)
    )
    found = hj.fit_mwtp(UNTIDY, other, untidy_prices(other))
    assert_allclose(1000 * found.confint().loc["crime"], fit.confint().loc["crime"], rtol=1e-6)

    counted = {"weights": 1 + buyers.index % 3, "weights_type": "fweights"}
    rows = buyers.loc[buyers.index.repeat(counted["weights"])]
    weighted = hj.fit_mwtp(UNTIDY, buyers, untidy_prices(buyers, **counted), **counted)
    assert_allclose(
        weighted.tidy(), hj.fit_mwtp(UNTIDY, rows, untidy_prices(rows)).tidy(), rtol=1e-6
    )


def test_the_model_the_bootstrap_and_a_saved_fit_agree_with_it(buyers, fit, tmp_path):
    value = fit.welfare(scale=0.7)
    with jax.enable_x64(True):
        assert_allclose(fit.model().solve().coef, fit.coef(), rtol=1e-8)
    assert_allclose(fit.standard_error(lambda solved: solved.coef), fit.se(), rtol=1e-5)
    assert fit.standard_error(lambda one: one.welfare(scale=0.7)) == pytest.approx(
        value.se, rel=1e-5
    )
    draws = hj.bootstrap(repickled(fit), draws=60)
    assert draws.se()["crime"] == pytest.approx(fit.se()["crime"], rel=0.3)
    assert draws.confint().loc["crime"].iloc[1] >= fit.confint().loc["crime"].iloc[1]

    fit.save(tmp_path / "fit")
    saved = hj.load(tmp_path / "fit")
    assert_allclose(saved.confint(0.1), fit.confint(0.1))
    each = [one.welfare(scale=0.7, population=buyers[:50]).confint() for one in (fit, saved)]
    assert_allclose(*each, rtol=1e-9)


@pytest.mark.filterwarnings(
    "ignore::hedojax.NoisyGradientsWarning", "ignore::hedojax.InferenceWarning"
)
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"count": 6, "market_taste": 1}, {}),
        ({"count": 24, "market_taste": 1, "noise": 0.01}, {"cluster": "block"}),
        ({"count": 24, "noise": 0.15}, {}),
        ({"count": 4, "tract_size": 30, "tract_noise": 0.01}, {}),
        ({"count": 12, "market_taste": 2}, {"cluster": "block", "method": "between"}),
    ],
    ids=["refits", "many markets", "too noisy", "tracts", "between"],
)
def test_a_data_set_gives_the_same(design, options, tmp_path):
    table = hj.simulate.markets(7200, **design).buyers.assign(block=lambda d: d.index % 50)
    table.to_parquet(tmp_path / "sales")
    ours = hj.fit_dataset(
        tmp_path / "sales", prices=FORMULA, mwtp=UNTIDY, scale=0.7, **OPTIONS, **options
    )
    fit = hj.fit_mwtp(
        UNTIDY, table, untidy_prices(table, cluster=options.get("cluster")), **options
    )
    assert_allclose(ours.tidy(), fit.tidy(), rtol=1e-6)
    value = fit.welfare(scale=0.7)
    assert (ours.welfare, ours.welfare_se) == pytest.approx((value.mean, value.se), rel=1e-6)
    assert ours.welfare_interval == pytest.approx(value.confint(), rel=1e-6)


def test_a_noisy_curvature_hands_over_to_the_markets_or_is_refused():
    table = between.quadratic(40, 400, 1.5, seed=0).table
    prices = hj.fit_prices(LINEAR, table, amenity="z", market="market")
    with pytest.warns(hj.NoisyGradientsWarning, match="between markets instead"):
        fit = hj.fit_mwtp("z ~ 1", table, prices)
    assert fit.method == "between"
    assert_allclose(fit.coef(), hj.fit_mwtp("z ~ 1", table, prices, method="between").coef())
    assert (
        fit.confint().loc["z"].iloc[1] >= hj.bound_slope("z ~ 1", table, prices).confint()[1] - 1e-9
    )

    two = table[table["market"].isin([0, 39])]
    prices = hj.fit_prices(LINEAR, two, amenity="z", market="market")
    with pytest.raises(hj.NotIdentifiedError, match="too noisy.*too few to compare") as caught:
        hj.fit_mwtp("z ~ 1", two, prices)
    assert caught.value.finding.kind == "noisy_gradients"


def test_a_values_interval_follows_its_slopes():
    table = hj.simulate.markets(6000, 3, count=5, market_taste=3).buyers
    known = untidy_prices(table).gradient(table, se=False)
    table = table.join(known)
    fit = hj.fit_mwtp(UNTIDY, table, KNOWN)
    value = fit.welfare(change=20, population=table)  # so that only the slope has an error
    steep, flat = fit.confint().loc["crime"]
    expected = 20 * known["gradient"].mean() + 200 * np.array([steep, min(flat, 0)])
    assert_allclose(value.confint(), expected, rtol=1e-6)


def test_an_unbounded_slope_leaves_a_loss_unbounded_but_not_a_gain():
    table = hj.simulate.markets(6000, count=12, spread=0).buyers
    with pytest.warns(hj.IdentificationWarning, match="unbounded"):
        fit = hj.fit_mwtp(UNTIDY, table, untidy_prices(table), method="between")
    assert np.isinf(fit.confint().loc["Intercept"]).all()
    assert fit.welfare(change=20).confint()[0] == -np.inf
    assert np.isfinite(fit.welfare(change=-20).confint()).all()
    draws = hj.bootstrap(fit, draws=5)
    assert draws.confint().loc["crime"].iloc[0] == -np.inf
    assert draws.welfare(change=20).confint().loc["mean"].iloc[0] == -np.inf


def test_a_slope_that_rests_on_normal_tastes_is_refused_if_they_are_not():
    random = np.random.default_rng(0)
    market = np.repeat(np.arange(4), 2500)
    taste = 3 - (random.gamma(30, size=10_000) - 30) / 30**0.5 * 0.5
    level, rate = 1 + 0.1 * market, 0.5 + 0.02 * market
    z = optimize.newton(lambda z: level * np.exp(rate * z) + 0.5 * z - taste, np.zeros(10_000))
    gradient = level * np.exp(rate * z)
    table = pd.DataFrame(
        {"z": z, "market": market, "gradient": gradient, "curvature": rate * gradient}
    )
    with pytest.raises(hj.NotIdentifiedError, match="do not look normal"):
        hj.fit_mwtp("z ~ 1 | market", table, KNOWN)
    with pytest.warns(hj.IdentificationWarning, match="overruled"):
        assert (
            "overruled"
            in hj.fit_mwtp("z ~ 1 | market", table, KNOWN, allow="skewed_tastes").summary()
        )


class Line(eqx.Module):
    slope: float = -0.5
    constant: float = 10.0

    def __call__(self, gradient, z, x):
        return gradient - self.slope * z - self.constant


def test_a_module_has_no_control_so_a_failed_check_refuses():
    table = hj.simulate.departure("rest_of_house", n=6000).buyers
    with pytest.raises(hj.NotIdentifiedError, match="rest of their house"):
        hj.fit_mwtp("crime ~ 1", table, untidy_prices(table), form=Line())


def test_the_multiplicative_form_is_corrected_too():
    found = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        market = np.repeat(np.arange(40), 400)
        gradient = np.exp(np.linspace(0.8, 1.2, 40))[market]
        z = (np.exp(random.normal(2, 0.2, len(market))) / gradient) ** 2
        price = 100 + gradient * z + random.normal(0, 18, len(market))
        table = pd.DataFrame({"z": z, "market": market, "price": price})
        prices = hj.fit_prices("price ~ z", table, amenity="z", market="market")
        fits = (hj.fit_mwtp("z ~ 1", table, prices, form="multiplicative"),)
        with pytest.warns(hj.IdentificationWarning):
            fits += (fit_published("z ~ 1", table, prices, form="multiplicative"),)
        found.append([one.coef()["z"] for one in fits])
    corrected, published = np.median(found, axis=0)
    assert published < -0.75
    assert corrected == pytest.approx(-0.5, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rest_of_house", "market_tastes", "tracts", "noisy_gradients"])
def test_it_covers_under_each_departure(name):
    """`python -m bench coverage` measures this in many samples, at every strength."""
    found = [
        departures.trial(departures.SCANNED[f"{name} at 1"], seed) for seed in range(1000, 1012)
    ]
    assert sum(one["covers"] for one in found) >= 10
