"""`Between`, against its formula in NumPy, linearmodels, resampling and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hedojax as hj
from bench import between as study
from hedojax.cli import main
from tests.designs import UNTIDY, repickled, untidy_prices
from tests.optional import optional

IV2SLS = optional("linearmodels.iv", "IV2SLS")

QUADRATIC = "price ~ z + I(z**2)"
KNOWN = hj.known_prices("gradient", "curvature", "market")


@pytest.fixture(scope="module")
def noisy():
    """Thirty markets in ten cities, with noisy gradients and tastes of their own."""
    table = study.quadratic(30, 200, 0.8, seed=0, tastes=0.3).table
    random = np.random.default_rng(1)
    table["block"] = random.integers(25, size=len(table))
    table["street"] = 25 * table["market"] + table["block"]
    table["wealth"] = random.normal(size=30)[table["market"]]
    table["wind"] = table["supply"] + random.normal(size=30)[table["market"]]
    return table.assign(
        city=table["market"] % 10, w=1 + table.index % 3, x=random.normal(size=6000)
    )


def quadratic_prices(table, **options):
    return hj.fit_prices(QUADRATIC, table, amenity="z", market="market", **options)


@pytest.fixture(scope="module")
def fit(noisy):
    return hj.fit_mwtp("z ~ 1", noisy, quadratic_prices(noisy), method="between")


def by_market(table, **errors):
    """Each market's means, its gradient at the common level, and their covariances."""
    common = np.array([0, 1, 2 * table["z"].mean()])
    rows = {}
    for market, own in table.groupby("market"):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": own["street"]}} if errors else {}
        found = smf.ols(QUADRATIC, own).fit(**options or {"cov_type": "HC1"})
        mean = np.array([0, 1, 2 * own["z"].mean()])
        covariance = found.cov_params().to_numpy()
        rows[market] = {
            "gradient": mean @ found.params,
            "q": common @ found.params,
            "shared": common @ covariance @ mean,
            "noise": common @ covariance @ common,
            **own[["z", "wealth", "city", "supply", "wind"]].mean(),
        }
    return pd.DataFrame(rows).T


@pytest.mark.parametrize(
    ("formula", "controls", "terms", "errors"),
    [
        ("z ~ 1", [], "1", {}),
        ("z ~ 1 | market", ["wealth"], "wealth", {"cluster": "street"}),
        ("z ~ wealth | city", [], "wealth + C(city)", {}),
    ],
)
def test_it_is_the_corrected_ratio(noisy, formula, controls, terms, errors):
    points = by_market(noisy, **errors)
    regression = smf.ols(f"q ~ {terms}", points).fit()
    q = regression.resid
    left = 1 - regression.get_influence().hat_matrix_diag
    slope = (q @ points["gradient"] - left @ points["shared"]) / (q @ points["z"])
    prices = quadratic_prices(noisy, **errors)
    fit = hj.fit_mwtp(formula, noisy, prices, method=hj.Between(controls=controls), **errors)
    assert fit.coef()["z"] == pytest.approx(slope, rel=1e-8)
    assert fit.statistics["noise share"] == pytest.approx(left @ points["noise"] / (q @ q))
    assert fit.statistics["clusters"] == (10 if "city" in formula else 30)
    assert fit.method == "between"

    options = {"controls": controls, "corrected": True, "cluster_markets": True}
    bounds = hj.bound_slope(formula, noisy, prices, **options)
    assert slope == pytest.approx(bounds.lower) or slope == pytest.approx(bounds.upper)
    assert bounds.confint()[0] == pytest.approx(fit.confint().loc["z"].iloc[0])


def test_a_shifter_gives_two_stage_least_squares_and_its_interval(noisy):
    points = by_market(noisy)
    method = hj.Between(controls="wealth", instruments="supply")
    fit = hj.fit_mwtp("z ~ 1", noisy, quadratic_prices(noisy), method=method)
    peer = IV2SLS.from_formula("gradient ~ 1 + wealth + [z ~ supply]", points).fit()
    assert fit.coef()["z"] == pytest.approx(peer.params["z"])
    for end in fit.confint().loc["z"]:
        left = points.assign(left=points["gradient"] - end * points["z"])
        test = smf.ols("left ~ wealth + supply", left).fit(cov_type="HC2")
        assert abs(test.tvalues["supply"]) == pytest.approx(stats.t.ppf(0.975, 27))
    strength = smf.ols("z ~ wealth + supply", points).fit(cov_type="HC2").tvalues["supply"] ** 2
    assert fit.statistics["instrument F"] == pytest.approx(strength)

    two = hj.Between(instruments=["supply", "wind"])
    low, high = hj.fit_mwtp("z ~ 1", noisy, fit.prices, method=two).confint().loc["z"]
    assert -np.inf < low < study.SLOPE < high < 0


@pytest.mark.slow
def test_the_markets_scatter_is_in_every_error(noisy, fit, tmp_path):
    assert (fit.state.unseen[0] ** 2).sum() > 0.2 * fit.se()["z"] ** 2
    error = fit.se()["z"]
    value = fit.welfare(change=1, clip=False)
    assert fit.standard_error(lambda solved: solved.coef[0]) == pytest.approx(error, rel=1e-6)
    by_model = fit.standard_error(lambda solved: solved.welfare(1.0, clip=False))
    assert by_model == pytest.approx(value.se, rel=1e-6)
    boot = hj.bootstrap(fit, draws=200)
    assert boot.se()["z"] == pytest.approx(error, rel=0.15)
    assert boot.welfare(change=1, clip=False).se == pytest.approx(value.se, rel=0.15)

    fit.save(tmp_path / "fit.hedojax")
    saved = hj.load(tmp_path / "fit.hedojax")
    pd.testing.assert_frame_equal(saved.tidy(0.1), fit.tidy(0.1))
    assert_allclose(saved.statistics, fit.statistics)
    large = {"change": 40, "clip": False, "population": noisy}
    assert saved.welfare(**large).se == pytest.approx(800 * error, rel=0.02)
    assert repickled(fit).summary() == fit.summary()


def test_counts_are_repeated_rows_and_attributes_are_netted_out(noisy):
    table = noisy.assign(gradient=2 + noisy["supply"] + noisy["z"], curvature=1.0)
    rows = table.loc[table.index.repeat(table["w"])].sample(frac=1, random_state=0)
    options = {"method": "between", "weights": "w", "weights_type": "fweights"}
    counted = hj.fit_mwtp("z ~ x", table, KNOWN, **options)
    pd.testing.assert_frame_equal(
        counted.tidy(), hj.fit_mwtp("z ~ x", rows, KNOWN, method="between").tidy()
    )

    # An attribute that differs among markets, and moves choices along each one's gradient.
    richer = table["x"] + 3 * table["supply"]
    moved = table.assign(x=richer, z=table["z"] + richer, gradient=table["gradient"] + richer)
    plain = table.assign(x=richer)
    slopes = [hj.fit_mwtp("z ~ x", one, KNOWN, **options).coef()["z"] for one in (plain, moved)]
    assert slopes[0] == pytest.approx(slopes[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_constant_elasticity_is_exact_in_logs(sign):
    """For a disamenity, the size of MWTP rises with the level."""
    town = hj.simulate.equilibrium(3000, utility="constant_elasticity", elasticity=-0.8)
    table = town.buyers.assign(z=town.buyers["quality"] ** sign, curvature=0.0)
    table["gradient"] = sign * town.truth["gradient"]
    arguments = ("z ~ 1", table, KNOWN)
    fit = hj.fit_mwtp(*arguments, method="between", form="multiplicative")
    low, high = fit.confint().loc["z"]
    assert low < -0.8 * sign < high < low + 0.3
    bounds = hj.bound_slope(*arguments, form="multiplicative")
    assert bounds.confint()[0] < -0.8 * sign < bounds.confint()[1]
    assert bounds.lower - 1e-9 <= fit.coef()["z"] <= bounds.upper + 1e-9
    assert "log" in bounds.plot().get_xlabel()


def test_markets_that_hardly_differ_give_no_bound():
    town = hj.simulate.markets(6000, count=12, spread=0)
    prices = untidy_prices(town.sales)
    with pytest.warns(hj.IdentificationWarning, match="unbounded"):
        fit = hj.fit_mwtp(UNTIDY, town.buyers, prices, method="between")
    assert fit.confint().loc["crime"].iloc[0] == -np.inf
    assert fit.statistics["noise share"] > 0.5
    appraisal = hj.appraise(prices, town.buyers, UNTIDY, scale=0.7, method="between")
    assert appraisal.central_basis == "elasticity 0.5"
    assert appraisal.central == pytest.approx(appraisal.table.loc["elasticity 0.5", "value"])
    assert appraisal.table.loc["between", "low"] <= 0


def test_it_is_the_central_figure_and_a_row_of_other_tables(noisy, fit):
    appraisal = hj.appraise(fit.prices, change=0.5, method=hj.Between(), flexible=False)
    value = fit.welfare(change=0.5).mean
    assert appraisal.central_basis == "between"
    assert appraisal.central == pytest.approx(value) == appraisal.table.loc["between", "value"]
    result = hj.benefit_cost({"a": appraisal}, years=1, discount=0, rents=True)
    assert result.table["central"].item() == pytest.approx(6000 * value)
    assert "across the markets" in result.verdict

    shifter = hj.appraise(fit.prices, change=0.5, method=hj.Between(instruments="supply"))
    assert value != shifter.central == pytest.approx(shifter.table.loc["between", "value"])

    assert hj.compare([fit], change=0.5).coef().loc["z", "between"] == fit.coef()["z"]
    second = {"formula": "z ~ 1", "method": hj.Between()}
    table = hj.sensitivity(noisy, prices=[fit.prices], mwtp=second, amenity="z").table
    assert_allclose(table[["low", "high"]].iloc[0], fit.confint().loc["z"])


@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("z ~ x", "between", {}),
        pytest.param(
            "z ~ x | city",
            hj.Between(controls="wealth"),
            {"weights": "w", "cluster": "block"},
            marks=pytest.mark.slow,
        ),
        pytest.param("z ~ wealth", hj.Between(instruments="supply"), {}, marks=pytest.mark.slow),
        pytest.param(
            "z ~ x",
            "between",
            {"cluster": "city"},
            marks=[pytest.mark.slow, pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")],
        ),
    ],
)
def test_a_dataset_gives_the_same(noisy, tmp_path, formula, method, options):
    table = noisy.query("market < 20")
    table.to_parquet(tmp_path / "sales.parquet")
    names = {"prices": QUADRATIC, "mwtp": formula, "amenity": "z", "market": "market"}
    streamed = hj.fit_dataset(
        tmp_path / "sales.parquet", **names, method=method, change=1, **options
    )
    prices = quadratic_prices(table, **({} if options.get("cluster") == "city" else options))
    fit = hj.fit_mwtp(formula, table, prices, method=method, **options)
    assert_allclose(streamed.coef(), fit.coef(), rtol=1e-7)
    assert_allclose(streamed.confint().loc["z"], fit.confint().loc["z"], rtol=1e-7)
    assert_allclose(streamed.statistics, fit.statistics, rtol=1e-7)
    value = fit.welfare(change=1)
    assert streamed.welfare == pytest.approx(value.mean)
    assert streamed.welfare_se == pytest.approx(value.se, rel=0.15)


def test_the_command_line(noisy, tmp_path, capsys):
    noisy.to_csv(tmp_path / "sales.csv", index=False)
    arguments = ["fit", str(tmp_path / "sales.csv"), "--prices", QUADRATIC, "--mwtp", "z ~ 1"]
    arguments += ["--amenity", "z", "--market", "market", "--controls", "wealth", "--json"]
    assert main(arguments) == 1
    assert "for --method between" in capsys.readouterr().err
    assert main([*arguments, "--method", "between"]) == 0
    record = json.loads(capsys.readouterr().out)
    fit = hj.fit_mwtp("z ~ 1", noisy, quadratic_prices(noisy), method=hj.Between("wealth"))
    assert record["confint"]["z"] == pytest.approx(fit.confint().loc["z"].tolist())
    assert record["statistics"] == pytest.approx(fit.statistics.to_dict())


def test_mistakes(noisy, fit):
    for formula, table, method, error, message in [
        ("z ~ 1", noisy.query("market < 2"), "between", hj.NotIdentifiedError, "too few"),
        ("z ~ 1", noisy.assign(k=1.0), hj.Between(instruments="k"), hj.NotIdentifiedError, "same"),
        ("z ~ 1", noisy, hj.Between("welth"), hj.DataError, "no column 'welth'"),
        ("z ~ z:x", noisy, "between", hj.FormulaError, "one slope"),
    ]:
        with pytest.raises(error, match=message):
            hj.fit_mwtp(formula, table, fit.prices, method=method)
    with pytest.raises(hj.OptionError, match="both a control and an instrument"):
        hj.Between(["a"], ["a"])
    with pytest.raises(hj.OptionError, match="names of columns"):
        hj.Between(noisy["wealth"])


@pytest.mark.slow
def test_the_correction_removes_the_bias_from_noise():
    """`python -m bench coverage` has 200 samples of each design."""
    slopes = []
    for seed in range(1000, 1012):
        table = study.quadratic(40, 400, 3, seed).table
        prices = quadratic_prices(table)
        bounds = [hj.bound_slope("z ~ 1", table, prices, corrected=on) for on in (False, True)]
        slopes.append([one.lower for one in bounds])
    plain, corrected = np.median(slopes, axis=0) / study.SLOPE
    assert plain > 1.6 > 1.3 > corrected > 0.8
