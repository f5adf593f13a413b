"""Instruments, against pyfixest, linearmodels, dense algebra and a simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hedojax as hj
from bench.instruments import coverage
from hedojax.core.instrumented import two_stage_least_squares
from tests.designs import fit_prices, repickled
from tests.optional import optional

pf = optional("pyfixest")
IV2SLS = optional("linearmodels.iv", "IV2SLS")
IVGMM = optional("linearmodels.iv", "IVGMM")

TIGHT = pf.MapDemeaner(fixef_tol=1e-12)
IV = "log(price) ~ sqft | tract | crime ~ wind + rain"
SEVERAL = "log(price) ~ sqft | crime + I(crime**2) ~ wind + rain + I(wind**2) + I(rain**2)"
VCOVS = ["iid", "hetero", {"CRV1": "tract"}, {"CRV1": "zone"}, {"CRV1": "tract+zone"}]
slow = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("ignore:.*singleton")


def fit(houses, formula=IV, **options):
    return fit_prices(houses, formula, **{"market": None, **options})


@pytest.mark.parametrize(
    "weights",
    [{}, {"weights": "w"}, {"weights": "count", "weights_type": "fweights"}],
    ids=["unweighted", "analytic", "frequency"],
)
@pytest.mark.parametrize("vcov", VCOVS, ids=str)
@pytest.mark.parametrize(
    "effects",
    ["| tract", pytest.param("", marks=slow), pytest.param("| tract + year", marks=slow)],
)
def test_equals_pyfixest(houses, effects, vcov, weights):
    formula = f"log(price) ~ sqft {effects} | crime ~ wind + rain"
    ours = fit(houses, formula, vcov=vcov, **weights)
    if "weights_type" in weights:  # the peer, on repeated rows
        houses, weights = houses.loc[houses.index.repeat(houses["count"])], {}
    houses = houses.reset_index(drop=True)
    peer = pf.feols(formula, houses, vcov=vcov, demeaner=TIGHT, **weights)
    assert_allclose(ours.tidy().loc["all"].loc[peer.tidy().index], peer.tidy(), 1e-6, 1e-13)

    first = pf.feols(
        f"crime ~ wind + rain + sqft {effects}", houses, vcov, demeaner=TIGHT, **weights
    )
    names = list(first.coef().index)
    at = [names.index("wind"), names.index("rain")]
    coef, covariance = first.coef().to_numpy()[at], vars(first)["_vcov"][np.ix_(at, at)]
    strength = ours.first_stage_f().iloc[0]
    assert strength["F"] == pytest.approx(coef @ np.linalg.solve(covariance, coef) / 2, rel=1e-6)
    if vcov == "hetero" and not effects and not weights:
        z = houses[["wind", "rain"]].to_numpy()
        x = np.column_stack([np.ones(len(z)), houses["sqft"]])
        z = z - x @ np.linalg.lstsq(x, z)[0]
        effective = coef @ z.T @ z @ coef / np.trace(covariance @ z.T @ z)
        assert strength["effective F"] == pytest.approx(effective, rel=1e-6)


def test_by_market_with_singletons_and_missing_instruments(houses):
    houses = houses.assign(wind=houses["wind"].mask(np.arange(len(houses)) < 7))
    with pytest.warns(hj.DroppedRowsWarning, match="7 with missing wind"):
        ours = fit(houses, market="year", cluster="zone", weights="w")
    assert ours.dropped["singleton fixed effect"] > 0
    for year, part in houses.dropna().groupby("year"):
        peer = pf.feols(IV, part, {"CRV1": "zone"}, weights="w", demeaner=TIGHT).tidy()
        assert_allclose(ours.tidy().loc[year].loc[peer.index], peer, 1e-6, 1e-13)
    assert list(ours.first_stage_f().index) == [(year, "crime") for year in range(1998, 2002)]
    assert ours.gradient(houses.drop(columns=["wind", "rain"]).iloc[7:]).notna().all(axis=None)
    assert repickled(ours).summary() == ours.summary()


@pytest.mark.filterwarnings("ignore::hedojax.WeakInstrumentWarning")
@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "zone"}], ids=str)
def test_several_endogenous_terms_equal_linearmodels(houses, vcov):
    ours = fit(houses, SEVERAL, vcov=vcov, weights="w")
    arrays = (
        np.log(houses["price"]),
        houses[["sqft"]].assign(Intercept=1.0),
        houses[["crime"]].assign(**{"I(crime ** 2)": houses["crime"] ** 2}),
        houses[["wind", "rain"]].assign(a=houses["wind"] ** 2, b=houses["rain"] ** 2),
    )
    kind = {"iid": "unadjusted", "hetero": "robust"}.get(str(vcov), "clustered")
    groups = {"clusters": houses["zone"].to_numpy()} if kind == "clustered" else {}
    peer = IV2SLS(*arrays, weights=houses["w"]).fit(cov_type=kind, debiased=True, **groups)
    assert_allclose(ours.coef().iloc[0][peer.params.index], peer.params, rtol=1e-6)
    assert_allclose(ours.vcov().loc[peer.cov.index, peer.cov.index], peer.cov, rtol=1e-6)

    j = IVGMM(*arrays, weights=houses["w"], weight_type=kind, **groups).fit().j_stat
    j = peer.sargan if vcov == "iid" else j
    assert_allclose(ours.overidentification().iloc[0], [j.stat, 2, j.pval], rtol=1e-6)


@pytest.mark.slow
def test_conditional_f_is_sanderson_and_windmeijers(houses):
    """Each term has a large F of its own, but both instruments move them alike."""
    random = np.random.default_rng(0)
    houses = houses.assign(noise=houses["crime"] + random.normal(size=len(houses)))
    with pytest.warns(hj.WeakInstrumentWarning, match="below 10") as caught:
        ours = fit(houses, "log(price) ~ 1 | crime + noise ~ wind + rain", vcov="iid")
    assert (ours.first_stage_f()["F"] > 500).all()
    instruments, constant = houses[["wind", "rain"]], np.ones(len(houses))
    left = IV2SLS(houses["crime"], constant, houses["noise"], instruments).fit().resids
    z = np.column_stack([constant, instruments])
    fitted = z @ np.linalg.lstsq(z, left)[0]
    expected = (fitted**2).sum() / ((left - fitted) ** 2).sum() * (len(z) - 3)
    assert ours.first_stage_f()["effective F"].iloc[0] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(hj.DataError, match="allow='weak_instruments'") as refusal:
        hj.appraise(ours, scale=0.9)
    assert str(caught[0].message) in str(refusal.value)


def test_conley_errors_equal_a_double_sum(houses):
    window = {"conley": {"lat": "lat", "lon": "lon", "cutoff": 2, "kernel": "bartlett"}}
    ours = fit(houses, "log(price) ~ 1 | crime ~ wind + rain", vcov=window)
    z = np.column_stack([np.ones(len(houses)), houses[["wind", "rain"]]])
    x = np.column_stack([z[:, 0], houses["crime"]])
    predicted = z @ np.linalg.lstsq(z, x)[0]
    scores = np.linalg.pinv(predicted) * ours.resid().to_numpy()
    lat, lon = np.radians(houses[["lat", "lon"]].to_numpy().T)
    places = 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    kernel = np.maximum(1 - cdist(places, places) / 2, 0)
    assert_allclose(ours.vcov(), scores @ kernel @ scores.T * 1000 / 998, rtol=1e-4)


def test_derivatives_in_the_weights_equal_finite_differences(houses):
    y, x = np.log(houses["price"].to_numpy()), houses[["sqft", "crime"]].to_numpy()
    z = np.column_stack([houses["wind"], houses["rain"], houses["sqft"] ** 2 / 1e6])
    effects = hj.core.FixedEffects((houses["tract"].to_numpy(),), (40,))
    weights, direction = (
        houses["w"].to_numpy(),
        houses["rain"].to_numpy() * houses["near"].to_numpy(),
    )

    @jax.jit
    def estimates(weights):
        found = two_stage_least_squares(y, x, z, (1,), weights, effects)
        return jax.numpy.append(found.coef, found.effects)

    with jax.enable_x64(True):
        difference = estimates(weights + 1e-4 * direction) - estimates(weights - 1e-4 * direction)
        assert_allclose(jax.jacrev(estimates)(weights) @ direction, difference / 2e-4, 1e-5, 1e-10)


@slow
def test_mixed_precision(houses):
    double, mixed = (fit(houses, precision=precision) for precision in ("double", "mixed"))
    assert_allclose([mixed.coef(), mixed.se()], [double.coef(), double.se()], rtol=1e-4)
    assert_allclose(mixed.first_stage_f(), double.first_stage_f(), rtol=1e-4)


def test_an_invalid_instrument_is_noted(houses):
    spoilt = houses.assign(price=houses["price"] * np.exp(houses["rain"] / 10))
    assert "instruments disagree" in fit(spoilt).summary()
    assert "instruments disagree" not in fit(spoilt, IV.removesuffix(" + rain")).summary()


@pytest.mark.parametrize(
    ("right", "error", "words"),
    [
        ("sqft | crime + I(crime**2) ~ wind", hj.FormulaError, "too few instruments"),
        ("sqft | tract | crime ~ I(tract * 2)", hj.DataError, "too few.*determine I"),
        ("crime + sqft | crime ~ wind", hj.FormulaError, "both a control and instrumented"),
        ("wind | crime ~ wind", hj.FormulaError, "both a control and an instrument"),
        ("sqft | crime ~ crime", hj.FormulaError, "its own instrument"),
        ("sqft | crime ~ wind | tract", hj.FormulaError, "instruments last"),
        ("sqft | crime ~", hj.FormulaError, "needs endogenous terms"),
        ("sqft + [crime ~ wind]", hj.FormulaError, "[Ii]nstruments"),
        ("sqft + (crime = wind)", hj.FormulaError, "[Ii]nstruments"),
        ("sqft | smooth(crime) ~ wind", hj.FormulaError, "not supported with instruments"),
    ],
)
def test_mistakes(houses, right, error, words):
    with pytest.raises(error, match=words):
        fit(houses, f"log(price) ~ {right}")


def test_a_power_of_an_instrumented_amenity_is_not_exogenous(houses):
    with pytest.raises(hj.FormulaError, match="taken as exogenous"):
        fit(houses, "log(price) ~ I(crime**2) | crime ~ wind")
    with pytest.warns(hj.IdentificationWarning) as caught:
        fit(houses, "log(price) ~ I(crime**2) | crime ~ wind", allow="partly_instrumented")
    assert "taken as exogenous" in str(caught[0].message)


def test_only_the_price_formula_takes_instruments(houses):
    with pytest.raises(hj.FormulaError, match="not supported in an MWTP formula"):
        hj.fit_mwtp("crime ~ 1 | sqft ~ wind", houses, fit(houses))


@slow
def test_pooled_markets_with_an_instrument_each(houses):
    formula = "log(price) ~ sqft | year | crime:C(year) ~ wind:C(year)"
    ours = fit(houses, formula)
    dummies = pd.get_dummies(houses["year"], dtype=float).rename(columns=str)
    crossed = [dummies.mul(houses[name], axis=0).add_prefix(name) for name in ("crime", "wind")]
    peer = IV2SLS(np.log(houses["price"]), dummies.assign(sqft=houses["sqft"]), *crossed)
    peer = peer.fit(debiased=True)
    assert_allclose(ours.tidy().iloc[:, :2].T, [peer.params[4:], peer.std_errors[4:]], rtol=1e-6)
    assert (ours.first_stage_f()["effective F"] > 100).all()


@slow
@pytest.mark.parametrize("design", ["log price", "quadratic"])
def test_instruments_recover_what_least_squares_misses(design):
    """`python -m bench instruments` measures coverage in 400 samples."""
    found = coverage(design, samples=20)
    assert (found.loc["instrumented", "covered"] >= 0.8).all()  # a true 95% fails 3 times in 1,000
    assert found.loc[("least squares", "gradient"), "covered"] < 0.1
