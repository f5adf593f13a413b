"""Calls whose results are pinned. They use public names only.

Where a default has changed since the numbers were recorded, the old one is spelled out.
"""

import contextlib
import functools
import io
import json
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import hedojax as hj
from hedojax.cli import main
from tests import designs as helpers
from tests.conftest import shared
from tests.designs import KNOWN, MWTP, PRICES, UNTIDY, curved_markets, fit_published, linear_markets

CASES = {}
SENTENCES = {"errors", "notes", "verdict", "assumption", "note"}
CONLEY = {"conley": {"x": "east", "y": "north", "cutoff": 3, "kernel": "bartlett"}}

fit_prices = functools.partial(helpers.fit_prices, at="fitted", allow="zero_price")
untidy_prices = functools.partial(helpers.untidy_prices, at="fitted")
appraise = functools.partial(hj.appraise, moving=False, flexible=False, published=True)


def case(function):
    CASES[function.__name__] = function
    return function


def run(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.HedojaxWarning)
        return CASES[name]()


def city():
    """Sales with their buyers, some unusable, and columns for weights, clusters and places."""
    table = hj.simulate.city(3000, seed=1, years=4, noise=0.05).buyers
    random = np.random.default_rng(0)
    table["block"] = random.integers(60, size=len(table))
    table["month"] = random.integers(24, size=len(table))
    table["weight"] = random.uniform(0.5, 2, len(table))
    table["count"] = random.integers(1, 4, len(table))
    table["east"], table["north"] = random.uniform(0, 40, (2, len(table)))
    table.loc[3, "price"] = 0
    table.loc[5, "income"] = np.nan
    table.loc[6, "tract"] = 1
    return table


def first_stage(prices, houses):
    found = {"gradient": prices.gradient(houses[10:16], status=True), "dropped": prices.dropped}
    found |= {"nobs": prices.nobs, "bandwidth": prices.bandwidth, "annualize": prices.annualize}
    found |= {"amenities": prices.amenities, "market": prices.market}
    if isinstance(prices, hj.PriceFit):
        found |= {"coef": prices.coef(), "se": prices.se(), "by market": prices.by_market()}
        found |= {"tidy": prices.tidy()[:2], "formula": prices.formula, "at": prices.at}
    return found


def welfare(value):
    names = ("mean", "se", "median", "iqr", "outside_range", "dropped")
    return {"each": value.by_household[:6], **{name: getattr(value, name) for name in names}}


def second_stage(fit, **change):
    found = {"coef": fit.coef(), "se": fit.se(), "confint": fit.confint()[:1], "tests": fit.tests}
    found |= {name: getattr(fit, name) for name in ("loglik", "nobs", "dropped", "method")}
    return found | {"welfare": welfare(fit.welfare(**change))}


def draws(fit, cluster=None, **change):
    boot = hj.bootstrap(fit, draws=3, seed=5, cluster=cluster)
    found = {"draws": boot.draws, "status": boot.status, "curve": boot.curve()[::10]}
    return found | {"welfare": boot.welfare(**change).draws}


def no_estimate(*arguments, **options):
    try:
        fit_published(*arguments, **options)
    except hj.NotIdentifiedError as error:
        names = ("reason", "rosen_slope", "mean_curvature", "upper_bound")
        return {name: getattr(error, name) for name in names}


@case
def main_job():
    table = city()
    prices = fit_prices(table)
    fit = fit_published(MWTP, table, prices)
    diagnosis = fit.diagnose()
    rivals = [fit_published(MWTP, table, prices, method=m) for m in ("rosen", "simple")]
    comparison = hj.compare([fit, *rivals], scale=0.7)
    options = {"amenity": "crime", "market": "year", "annualize": 0.05, "scale": 0.7}
    firsts = {  # under the names that they were recorded with
        PRICES: {"formula": PRICES, "at": "fitted"},
        f"{PRICES}, at='typical'": {"formula": PRICES, "at": "typical"},
    }
    published = {"formula": MWTP, "published": True}
    sensitivity = hj.sensitivity(table, prices=firsts, mwtp={MWTP: published}, **options)
    return {
        "prices": first_stage(prices, table),
        "fit": second_stage(fit, scale=0.7),
        "tidy": fit.tidy(),
        "vcov": fit.vcov(),
        "profile": fit.profile_interval(),
        "by race": fit.welfare(change=-50, clip=False).summary(by="race"),
        "draws": draws(fit, scale=0.7),
        "gradient band": hj.bootstrap(fit, draws=3).gradient(table[:4]),
        "diagnosis": [diagnosis.statistics, diagnosis.tests, diagnosis.closest],
        "profile likelihood": diagnosis.profile[::10].reset_index(),
        "comparison": [comparison.coef(), comparison.se(), comparison.welfare(), comparison.bias()],
        "sensitivity": sensitivity.table.drop(columns="notes"),
    }


@case
def weights_and_dependence():
    table, found = city(), {}
    counted = {"weights": "count", "weights_type": "fweights"}
    by_block = {"vcov": {"CRV1": "block"}}
    stages = {
        "iid": ({"vcov": "iid"}, {"vcov": "iid"}),
        "papers": ({}, {"vcov": "iid", "first_stage_error": False}),
        "weighted": ({"weights": "weight"}, {"weights": "weight", "link": "sale_id"}),
        "counted": (counted, counted),
        "unlinked": ({}, {"link": False}),
        "clustered": (by_block, by_block),
        "sales clustered": (by_block, {}),
        "two ways": ({"vcov": {"CRV1": "block+month"}},) * 2,
        "conley": ({"vcov": CONLEY},) * 2,
    }
    for name, (first, second) in stages.items():
        prices = fit_prices(table, **first)
        fit = fit_published(MWTP, table, prices, **second)
        found[name] = [prices.se(), second_stage(fit, scale=0.7), draws(fit, scale=0.7)["draws"]]
    fit = fit_published(MWTP, table, fit_prices(table.drop(columns="block")), **by_block)
    found["buyers clustered"] = [second_stage(fit, scale=0.7), draws(fit, scale=0.7)["draws"]]
    return found


@case
def regressions():
    table = city()
    stages = {
        "observed": fit_prices(table, at="observed"),
        "typical": fit_prices(table, at="typical"),
        "levels": fit_prices(table, "price ~ crime + I(crime**2) + sqft"),
        "spline": fit_prices(table, "log(price) ~ bs(crime, df=4) + sqft | tract + month"),
    }
    return {name: first_stage(prices, table) for name, prices in stages.items()}


@case
def kernel():
    table = city()
    prices = fit_prices(table, "log(price) ~ smooth(crime, 3) + sqft + baths | tract")
    fit = fit_published(MWTP, table, prices, method="rosen")
    return [first_stage(prices, table), second_stage(fit, scale=0.7), draws(fit, scale=0.7)]


@case
def rival_methods():
    buyers = linear_markets(markets=2)
    methods = ("gmm", "ils", "nls", "bartik", "ehn", "flat")
    fits = {m: fit_published("z ~ x", buyers, KNOWN, method=m) for m in methods}
    pole = {"pole": buyers["z"].max(), "allow": "rising_curve"}
    fits["unit_elastic"] = fit_published("z ~ x", buyers, KNOWN, method="unit_elastic", **pole)
    return {name: second_stage(fit, change=-0.5) for name, fit in fits.items()}


@case
def likelihoods():
    buyers = curved_markets(0.1 * (np.random.default_rng(0).gamma(8, size=1000) - 8))
    buyers["z"] += 5
    module = hj.core.LinearMWTP(0.0, 0.0, np.zeros(1))
    fits = {
        "bent": fit_published("z ~ x + z:x + I(z**2)", buyers, KNOWN),
        "multiplicative": fit_published("z ~ x", buyers, KNOWN, form="multiplicative"),
        "skewed": fit_published("z ~ x", buyers, KNOWN, tastes="skewed", sigma="market"),
        "module": fit_published("z ~ x", buyers, KNOWN, form=module),
    }
    return {name: second_stage(fit, change=0.5) for name, fit in fits.items()}


@case
def two_amenities():
    a, b = linear_markets(), linear_markets(seed=1, slope=-0.5, gamma=-2)
    buyers = a.join(b.add_suffix("2"))
    curvature = [["curvature", 0.05], [0.05, "curvature2"]]
    prices = hj.known_prices(["gradient", "gradient2"], curvature, "market")
    return second_stage(fit_published("z + z2 ~ x", buyers, prices), scale=0.9)


@case
def no_estimates():
    buyers = linear_markets()
    return [
        no_estimate("z ~ x", buyers.eval("curvature = curvature - 1"), KNOWN),
        no_estimate("z ~ 1", linear_markets(markets=1), KNOWN),
        no_estimate("z ~ 1 | market", buyers, KNOWN, method="bartik"),
    ]


@case
def buyer_panel():
    panel = hj.simulate.panel(300, houses=1500, changes=True)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    prices = hj.fit_repeat_sales(panel.sales, bandwidth=1.5, degree=1, annualize=0.05, **names)
    found = {"prices": first_stage(prices, panel.buyers)}
    for name, adjust in {"plain": None, "hansen": "C(children) + income"}.items():
        fit = hj.connect_the_dots(
            panel.buyers, prices, buyer="household", time="year", adjust=adjust
        )
        found[name] = {
            "curves": [fit.curves[:6], fit.se()[:6], fit.counts, fit.dropped, fit.method],
            "regressions": [fit.segmentation, fit.decompose("income"), fit.rosen()[:2]],
            "welfare": welfare(fit.welfare(scale=1.33)),
            "rivals": hj.compare(fit, scale=1.33).welfare(),
            "draws": draws(fit, scale=1.33),
            "households": hj.bootstrap(fit, draws=3).households()[:6],
        }
    return found


@case
def data_set():
    with tempfile.TemporaryDirectory() as folder:
        city().to_parquet(Path(folder) / "sales.parquet")
        options = {"amenity": "crime", "market": "year", "annualize": 0.05, "scale": 0.7}
        fit = hj.fit_dataset(
            folder, prices=PRICES, mwtp=MWTP, at="fitted", published=True, **options
        )
    return [fit.coef(), fit.se(), fit.prices, fit.welfare, fit.welfare_se, fit.nobs, fit.dropped]


@case
def simulation_and_core():
    study = hj.simulate.monte_carlo(hj.simulate.papers_design(n=500), replications=20)
    z, gradient, curvature = linear_markets()[["z", "gradient", "curvature"]].to_numpy().T
    with jax.enable_x64(True):
        solution = jax.jit(hj.core.fit_linear_mwtp)(z, gradient, curvature)
        estimates = [float(solution.slope), float(solution.sigma), float(solution.rosen_slope)]
    return [study.summary(), estimates]


@case
def lucas_county():
    sales = pd.read_csv(shared("lucas_county.csv"))
    formula = "log(price) ~ age + log(lot_sqft) + sqft + baths + garage_sqft | cell"
    options = {"amenity": "age", "market": "year", "annualize": 0.05}
    fitted = hj.fit_prices(formula, sales, at="fitted", vcov="hetero", **options)
    typical = hj.fit_prices(formula, sales, at="typical", **options)
    fit = fit_published("age ~ 1 | year", sales, typical)
    value = fit.welfare(change=-10)
    return {
        "prices": [fitted.coef(), fitted.se(), fitted.dropped],
        "fitted": no_estimate("age ~ 1 | year", sales, fitted),
        "typical": [fit.coef(), fit.se(), fit.loglik, fit.profile_interval()],
        "welfare": [value.mean, value.se, value.median],
    }


def untidy():
    """Markets that bound the slope, with an instrument, weights and clusters."""
    table = hj.simulate.markets(3000, seed=2, count=6, unseen_quality=0.01).buyers
    random = np.random.default_rng(0)
    table["block"] = random.integers(40, size=len(table))
    table["count"] = random.integers(1, 4, len(table))
    table["park"] = np.where(random.random(len(table)) < 0.3, "yes", "no")
    table["price"] *= np.where(table["park"] == "yes", 1.05, 1)
    table.loc[4, "income"] = np.nan
    return table


def appraisal(result):
    names = ("low", "high", "marginal", "price_change", "nobs", "dropped")
    found = {name: getattr(result, name) for name in names}
    found["table"] = result.table.drop(columns=["assumption", "note"])
    return found | {"each": result.by_household[:6], "fits": list(result.fits)}


@case
def appraisals():
    table = untidy()
    prices = untidy_prices(table)
    counted = untidy_prices(table, weights="count", weights_type="fweights")
    park = untidy_prices(table, "log(price) ~ crime + log(size) + park", amenity="park")
    return {
        "plain": appraisal(appraise(prices, table, UNTIDY, scale=0.7)),
        "loss": appraisal(appraise(prices, table, UNTIDY, change=5, cluster="block")),
        "counted": appraisal(appraise(counted, scale=0.7, elasticities=0.3)),
        "yes or no": appraisal(appraise(park, to="yes")),
    }


@case
def bounds_and_assumptions():
    table = untidy()
    prices = untidy_prices(table)
    bounds = hj.bound_slope(UNTIDY, table, prices, cluster="block", weights="count")
    options = {
        "chosen": {"rest_of_house": "chosen"},
        "slope": {"method": "assumed", "slope": -0.4},
        "elasticity": {"method": "assumed", "elasticity": 0.5},
    }
    fits = {name: fit_published(UNTIDY, table, prices, **own) for name, own in options.items()}
    value = fits["chosen"].welfare(scale=0.7)
    return {
        "bounds": [bounds.lower, bounds.upper, bounds.confint(), bounds.markets],
        "value": [value.confint(), value.tidy(), value.total(1000)],
        "draws": draws(fits["chosen"], scale=0.7),
        **{name: second_stage(fit, scale=0.7) for name, fit in fits.items()},
    }


@case
def designs():
    table = untidy()
    stages = {
        "instrumented": untidy_prices(table, "log(price) ~ log(size) | crime ~ instrument"),
        "box-cox": untidy_prices(table, "boxcox(price) ~ crime + log(size)"),
        "pooled": untidy_prices(
            table, "log(price) ~ crime:C(market) + log(size) | market + block", pooled=True
        ),
    }
    found = {
        name: [
            first_stage(prices, table),
            [prices.r2(), prices.predict()[:6], prices.vcov()[:2]],
            second_stage(fit_published(UNTIDY, table, prices, method="rosen"), scale=0.7),
        ]
        for name, prices in stages.items()
    }
    found["own"] = [stages["instrumented"].first_stage_f(), stages["box-cox"].boxcox()]
    pooled = stages["pooled"]
    return found | {"pooled markets": [pooled.fixef()["block"][:6], pooled.equal_gradients()]}


def first_rows(path):
    table = pd.read_csv(path, nrows=2)
    return table.assign(**dict.fromkeys(SENTENCES & set(table), "text"))


def command(tables, arguments, draws=("--bootstrap", "3")):
    """What ``--json`` prints and what ``--out`` holds, without the sentences."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, table in tables.items():
            table.to_csv(name, index=False)
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
            status = main([*arguments, *draws, "--at", "fitted", "--json", "--out", "run"])
        results = json.loads(printed.getvalue())
        assert results == json.loads(Path("run/results.json").read_text("utf-8"))
        specification = json.loads(Path("run/specification.json").read_text("utf-8"))
        files = {
            path.name: first_rows(path) if path.suffix == ".csv" else None
            for path in sorted(Path("run").iterdir())
        }
    for part in (results, *results.get("table", {}).values()):
        for key in SENTENCES & set(part):
            part[key] = type(part[key]).__name__
    for key in ("versions", "sha256", "files"):
        specification[key] = dict.fromkeys(specification[key])
    return {"status": status, "json": results, "specification": specification, "files": files}


@case
def fit_command():
    options = "sales.csv --amenity crime --market year --annualize 0.05 --scale 0.7"
    formulas = ["--prices", PRICES, "--mwtp", MWTP]
    return command({"sales.csv": city()}, ["fit", "--published", *options.split(), *formulas])


@case
def panel_command():
    panel = hj.simulate.panel(300, houses=1500, changes=True)
    options = "sales.csv --buyers buyers.csv --amenity ozone --house house --time year"
    options += " --buyer household --bandwidth 1.5 --degree 1 --adjust income --scale 1.33"
    tables = {"sales.csv": panel.sales, "buyers.csv": panel.buyers}
    return command(tables, ["panel", *options.split()])


@case
def appraise_command():
    options = "sales.csv --amenity crime --market market --annualize 0.05 --scale 0.7 --id tract"
    options += " --no-flexible --no-moving --published"
    formulas = ["--prices", "log(price) ~ crime + log(size)", "--mwtp", UNTIDY]
    return command({"sales.csv": untidy()}, ["appraise", *options.split(), *formulas], draws=())
