"""A user's `SlopeEstimator` gets what ours get."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, UNTIDY, fit_published, linear_markets, repickled, untidy_prices
from tests.optional import optional

IV2SLS = optional("linearmodels", "IV2SLS")

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")


class Likelihood(hj.SlopeEstimator):
    def slope(self, choices, weights):
        data = (choices.z, choices.gradient, choices.curvature, choices.x)
        return hj.core.fit_linear_mwtp(*data, weights).slope


class Instrumented(hj.SlopeEstimator):
    instrument: str

    def columns(self):
        return [self.instrument]

    def slope(self, choices, weights):
        q = choices.columns[self.instrument]
        q = weights * (q - jnp.average(q, weights=weights))
        return q @ choices.gradient / (q @ choices.z)


class Function(hj.SlopeEstimator):
    function: object

    def slope(self, choices, weights):
        return self.function(choices, weights)


@pytest.fixture(scope="module")
def table():
    table = hj.simulate.markets(3000, seed=3, count=4).buyers
    random = np.random.default_rng(0)
    return table.assign(block=random.integers(40, size=3000), count=random.integers(1, 4, 3000))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"rest_of_house": "chosen", "cluster": "block", "weights": "count"},
            marks=pytest.mark.slow,
        ),
        {"weights": "count", "weights_type": "fweights"},
    ],
    ids=["plain", "control, clusters, weights", "counts"],
)
def test_the_likelihood_written_again_has_the_same_errors(table, options):
    prices = untidy_prices(table)

    def numbers(method):
        fit = fit_published(UNTIDY, table, prices, method=method, **options)
        values = [fit.welfare(scale=0.7, population=homes) for homes in (None, table[:9])]
        draws = hj.bootstrap(repickled(fit), draws=2).draws
        parts = [fit.coef(), fit.vcov(), *((v.mean, v.se) for v in values), draws]
        return np.concatenate(parts, axis=None)

    assert_allclose(numbers(Likelihood()), numbers("ml"), rtol=1e-6)


def test_columns_and_options_against_linearmodels():
    buyers = linear_markets().eval("shifter = market + x / 10")
    buyers.loc[0, "shifter"] = np.nan
    with pytest.warns(hj.DroppedRowsWarning, match="missing shifter"):
        fit = fit_published("z ~ 1", buyers, KNOWN, method=Instrumented("shifter"))
    peer = IV2SLS.from_formula("gradient ~ 1 + [z ~ shifter]", buyers[1:]).fit(debiased=False)
    assert_allclose(fit.tidy().loc[peer.params.index].iloc[:, :2].T, [peer.params, peer.std_errors])
    assert fit.method == "Instrumented"
    assert repr(fit).startswith("MWTP for z: Instrumented")
    with jax.enable_x64(True):
        assert fit.standard_error(lambda one: one.coef[0]) == pytest.approx(peer.std_errors["z"])


@pytest.mark.parametrize("cluster", [None, "block"])
def test_it_sees_the_covariance_of_the_markets_gradients(table, cluster):
    """With a linear price, a market's mean gradient is its coefficient."""
    options = {"amenity": "crime", "market": "market", "cluster": cluster}
    prices = hj.fit_prices("price ~ crime + size", table, **options)
    seen = []

    def slope(choices, weights):
        jax.debug.callback(
            lambda matrix: seen.append(np.array(matrix)), choices.gradient_covariance
        )
        return -0.5

    options = {"method": Function(slope), "cluster": cluster, "first_stage_error": False}
    fit_published(UNTIDY, table, prices, **options)
    expected = prices.vcov().xs("crime", level="term").xs("crime", level="term", axis=1)
    small_sample = 750 / 747 if cluster is None else 749 / 747 * 40 / 39
    assert_allclose(seen[0] * small_sample, expected, rtol=1e-7, atol=1e-12)


def test_a_borrowed_slope_leaves_least_squares_for_the_rest():
    buyers = linear_markets()
    fit = fit_published("z ~ x", buyers, KNOWN, method=Function(lambda *_: -0.25))
    peer = smf.ols("I(gradient + 0.25 * z) ~ x", buyers).fit(cov_type="HC0")
    assert_allclose(fit.tidy().loc[peer.params.index].iloc[:, :2].T, [peer.params, peer.bse])
    assert fit.se()["z"] == pytest.approx(0, abs=1e-15)


@pytest.mark.slow
def test_it_is_a_row_of_an_appraisal(table):
    prices = untidy_prices(table)
    appraisal = hj.appraise(prices, table, UNTIDY, scale=0.7, method=[Likelihood(), "rosen"])
    rows = appraisal.table[["value", "slope"]]
    pd.testing.assert_series_equal(
        rows.loc["Likelihood"], rows.loc["likelihood, as published"], check_names=False
    )
    assert {"Likelihood", "rosen"} <= set(appraisal.fits)
    assert "method=[&lt;Likelihood&gt;" in appraisal.to_html()


@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda c, w: -jnp.std(c.gradient) / jnp.std(c.z), hj.OptionError, "not their weights"),
        (lambda c, w: np.average(c.z, weights=w), hj.OptionError, "JAX code"),
        (lambda c, w: c.market_means(c.z, w), hj.OptionError, "one number"),
        (lambda c, w: -jnp.sqrt(w @ (0 * c.gradient)), hj.OptionError, "NaN or infinite"),
        (lambda c, w: jnp.nan, hj.NotIdentifiedError, "no finite slope"),
    ],
)
def test_a_faulty_estimator_is_named(function, error, words):
    with pytest.raises(error, match=words):
        fit_published("z ~ x", linear_markets(), KNOWN, method=Function(function))


def test_refusals():
    buyers = linear_markets()
    with pytest.raises(hj.OptionError, match="instance of your own subclass"):
        fit_published("z ~ x", buyers, KNOWN, method=Likelihood)
    with pytest.raises(hj.FormulaError, match="one slope"):
        fit_published("z ~ z:x", buyers, KNOWN, method=Likelihood())
    with pytest.raises(hj.OptionError, match="tastes= does not apply to Likelihood"):
        fit_published("z ~ x", buyers, KNOWN, method=Likelihood(), tastes="t")
