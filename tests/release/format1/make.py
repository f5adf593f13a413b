"""How these files were made. They stand for users' files, so are never made again.

``sales.csv``, ``expected.json`` and its two fits come from `first_fits`. ``run/`` is from commit
3923342: ``hedojax fit sales.csv ... --out run``, less its other files.

The other tables, ``fits/`` and ``runs/`` are from commit 3634e2f, with its defaults. Their
gradients are far from zero and of one sign, and each policy is worth under 5% of a year's rent, so
that the numbers check how a file is read and not how a hard case is valued.
"""

import contextlib
import io
import json
import shlex
import warnings
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import hedojax as hj
from hedojax import cli

HERE = Path(__file__).parent
FITS = {
    "regression": (
        "log(price) ~ bs(crime, df=3) + scale(sqft) + C(baths) | tract + race",
        "crime ~ income + crime:center(income) | year",
    ),
    "kernel": ("log(price) ~ smooth(crime, 3) + sqft", "crime ~ income"),
}
PRICES = "log(price) ~ crime + log(size)"
MWTP = "crime ~ income"
TOWN = f"town.csv --amenity crime --market market --annualize 0.05 --prices '{PRICES}'"
TOWN += f" --mwtp '{MWTP}'"
RUNS = {
    "fit": f"fit {TOWN} --change -5",
    "panel": "panel resales.csv --buyers movers.csv --amenity ozone --annualize 0.05 --house house"
    " --time year --buyer household --bandwidth 3 --degree 2 --change -0.1",
    "appraise": f"appraise {TOWN} --change -5",
    "appraise_homes": f"appraise {TOWN} --change -5 --population homes.csv --households households"
    " --moving --by kind --coordinates lat lon",
    "appraise_some": f"appraise {TOWN} --change cut",
    "benefit_cost": f"benefit-cost {TOWN} --change -5 -2 --years 20 --discount 0.03"
    " --cost 400000 100000",
}


class Line(eqx.Module):
    coef: np.ndarray

    def __call__(self, z, x):
        return self.coef[0] + self.coef[1] * z + self.coef[2] * x[0]


def rent(z, market):
    return 5000 * jnp.exp((-0.002 - 0.0006 * (market - 1)) * z)


# A file holds no code, so whoever loads it gives this again.
OWN_CODE = {
    "model": Line(np.zeros(3)),
    "form": hj.core.LinearMWTP(0.0, 0.0, np.zeros(1)),
    "function": rent,
    "ln": np.log,
}


def first_fits():
    sales = hj.read_table(HERE / "sales.csv")
    expected = {}
    for name, (first, second) in FITS.items():
        prices = hj.fit_prices(first, sales, amenity="crime", market="year", annualize=0.05)
        fit = hj.fit_mwtp(second, sales, prices, method="rosen", cluster="sale_id")
        fit.save(HERE / f"{name}.hedojax")
        value = fit.welfare(scale=0.7, population=sales[:100])
        expected[name] = {
            "coef": fit.coef().to_dict(),
            "confint": fit.confint()["2.5%"].to_dict(),
            "value": [value.mean, value.se],
            "summary": str(fit.summary()),
        }
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def tables():
    markets = hj.simulate.markets(600, count=6, noise=0.002, unseen_quality=0.0005)
    town = markets.buyers.drop(columns="tract").join(markets.truth.buyers)
    random, n = np.random.default_rng(0), len(town)
    town["block"] = random.integers(8, size=n)
    town["kind"] = random.choice(["flat", "house"], n)
    town["park"] = random.choice(["no", "yes"], n)
    town["after"] = random.integers(2, size=n)
    town["km"] = random.uniform(0, 3, n)
    # A second amenity, with its own price lines and buyers whose MWTP falls by 0.5 a unit.
    town["trees_curvature"] = 0.2 + 0.1 * town["market"]
    start, taste = 4 + town["market"] % 3, random.normal(20, 1, n)
    town["trees"] = (taste - start) / (town["trees_curvature"] + 0.5)
    town["trees_gradient"] = start + town["trees_curvature"] * town["trees"]
    # Other prices, so that `price` stays the one at which the buyers chose their crime.
    town["park_price"] = town["price"] * np.exp(0.03 * (town["park"] == "yes"))
    town["km_price"] = town["price"] * np.exp(0.01 * town["km"] * town["after"])
    town["near_price"] = town["price"] * np.exp(-0.03 * (town["km"] < 1))
    town["trees_price"] = (
        town["price"] + town["trees"] * (start + town["trees_gradient"]) / 2 / 0.05
    )
    # Every third home in order of crime, so that those reached are like the rest of their market.
    town["cut"] = -5 * (town.groupby("market")["crime"].rank() % 3 == 2)
    homes = town[["market", "crime", "size", "income", "kind"]].assign(
        households=random.integers(1, 4, n),
        lat=random.uniform(41.6, 41.7, n),
        lon=random.uniform(-83.6, -83.5, n),
    )
    panel = hj.simulate.panel(150, houses=400, noise=100)
    movers = panel.buyers[["household", "year", "ozone", "income"]]
    found = {"town": town, "homes": homes, "resales": panel.sales, "movers": movers}
    for name, table in found.items():
        table.to_csv(HERE / f"{name}.csv", index=False, float_format="%.6g")


def kinds():
    """Every kind of first stage and of curve, in pairs: a name, a fit and how to value it."""
    town = hj.read_table(HERE / "town.csv")

    def prices(formula=PRICES, **options):
        options = {"amenity": "crime", "market": "market", "annualize": 0.05, **options}
        return hj.fit_prices(formula, town, **options)

    def fit(first, formula=MWTP, **options):
        return hj.fit_mwtp(formula, town, first, **options)

    yield "fitted_ml", fit(prices()), {}
    yield "smeared_chosen", fit(prices(at="smeared"), rest_of_house="chosen"), {}
    yield "typical_between", fit(prices(at="typical"), method="between"), {}
    first = prices("price ~ crime + size", market=None, cluster="block")
    yield "level_assumed", fit(first, method="assumed", elasticity=0.5, cluster="block"), {}
    first = prices("log(price) ~ bs(crime, df=3) + log(size) + C(kind) | block", market=None)
    yield "spline_unit_elastic", fit(first, method="unit_elastic", pole=200), {}
    first = prices("log(price) ~ crime + log(size) | kind[km] + block^park")
    yield "slopes_interaction", fit(first, "crime ~ income + crime:center(income)"), {}
    first = prices("log(price) ~ log(size) | crime ~ instrument", at="observed")
    yield "instruments_multiplicative", fit(first, form="multiplicative"), {}
    first = prices("log(price) ~ crime:C(market) + log(size) | market + block", pooled=True)
    yield "pooled_simple", fit(first, method="simple"), {}
    yield "box_cox_gmm", fit(prices("boxcox(price) ~ crime + log(size)"), method="gmm"), {}
    first = prices(
        "log(km_price) ~ km * after + crime:C(market) + log(size) | market",
        amenity="km",
        market=None,
        effect="km:after",
    )
    yield "effect_flat", fit(first, "km ~ 1", method="flat"), {"change": 1}
    first = prices("log(park_price) ~ crime + log(size) + park", amenity="park")
    yield "named_flat", fit(first, "park ~ 1", method="flat"), {"change": None, "to": "yes"}
    first = prices("log(near_price) ~ I(km < 1) + crime + log(size)", amenity="I(km < 1)")
    yield "threshold_flat", fit(first, "`I(km < 1)` ~ 1", method="flat"), {"change": None, "to": 0}
    first = prices("log(price) ~ smooth(crime, 30) + log(size)")
    yield "kernel_rosen", fit(first, method="rosen"), {}
    first = prices("log(price) ~ crime + ln(size)", model=OWN_CODE["model"], context=OWN_CODE)
    yield "module_module", fit(first, form=OWN_CODE["form"]), {}
    first = hj.known_prices(function=rent, market="market", amenity="crime")
    yield "function_curved", fit(first, "crime ~ income + I(crime**2)"), {}
    curvature = [["curvature", 0.0], [0.0, "trees_curvature"]]
    first = hj.known_prices(["gradient", "trees_gradient"], curvature, "market")
    both = {"change": {"crime": -5, "trees": 1}}
    yield "columns_joint", fit(first, "crime + trees ~ income"), both
    first = prices(
        "trees_price ~ size + crime:size + I(crime**2):size + trees",
        amenity=["crime", "trees"],
    )
    yield "two_amenities_joint", fit(first, "crime + trees ~ income"), both

    resales, movers = (hj.read_table(HERE / f"{name}.csv") for name in ("resales", "movers"))
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    # A narrower bandwidth makes the file megabytes larger.
    first = hj.fit_repeat_sales(resales, bandwidth=30, annualize=0.05, **names)
    second = hj.fit_mwtp("ozone ~ income", movers, first, method="assumed", slope=-200)
    yield "repeat_sales_assumed", second, {"change": -0.1, "population": "movers.csv"}


def fits():
    (HERE / "fits").mkdir()
    expected = {}
    for name, fit, own in kinds():
        fit.save(HERE / "fits" / f"{name}.hedojax")
        valuing = {"change": -5, "population": "town.csv", **own}
        homes = hj.read_table(HERE / valuing["population"])
        value = fit.welfare(**valuing | {"population": homes})
        expected[name] = {
            "coef": fit.coef().to_dict(),
            "confint": fit.confint().to_dict(),
            "valuing": valuing,
            "value": [value.mean, value.se],
        }
    (HERE / "fits" / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


def runs():
    (HERE / "runs").mkdir()
    for name, command in RUNS.items():
        # From here, so that the paths written down are relative.
        with contextlib.chdir(HERE), contextlib.redirect_stdout(io.StringIO()):
            assert cli.main([*shlex.split(command), "--out", f"runs/{name}"]) == 0
        for path in (HERE / "runs" / name).iterdir():
            if path.name not in ("specification.json", "results.json"):
                path.unlink()


def main():
    warnings.simplefilter("ignore", hj.HedojaxWarning)
    steps = {"expected.json": first_fits, "town.csv": tables, "fits": fits, "runs": runs}
    for made, make in steps.items():
        if not (HERE / made).exists():
            make()


if __name__ == "__main__":
    main()
