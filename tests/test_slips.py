"""Ordinary slips work, or get an error that names them."""

import io
import json
from importlib import metadata

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.cli import main
from tests.designs import untidy_prices

COMMAND = "benefit-cost sales.csv --prices log(price)~crime+log(size) --amenity crime "
COMMAND += "--annualize 0.05 --no-flexible --years 1 --discount 0 --json"


@pytest.fixture(scope="module")
def town():
    return hj.simulate.markets(2000, count=4)


@pytest.fixture(scope="module")
def fit(town):
    return hj.fit_mwtp("crime ~ income", town.buyers, untidy_prices(town.sales), published=True)


@pytest.fixture
def run(town, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sales = town.sales.query("market == 1")[["price", "crime", "size"]]
    sales.assign(**{"2030": 0.7 * sales["crime"]}).to_csv("sales.csv", index=False)

    def command(text):
        status = main(text.split())
        printed = capsys.readouterr()
        return printed.err if status else next(iter(json.loads(printed.out)["table"].values()))

    return command


def test_a_column_named_like_a_number(run):
    assert "column" in run(f"{COMMAND} --to 2030")
    assert run(f"{COMMAND} --to `2030`") == pytest.approx(run(f"{COMMAND} --scale 0.7"))


def test_names_for_a_file_with_no_header(run):
    expected = run(f"{COMMAND} --scale 0.7")
    pd.read_csv("sales.csv").to_csv("sales.csv", index=False, header=False)
    assert "--columns" in run(f"{COMMAND} --scale 0.7")
    named = run(f"{COMMAND} --scale 0.7 --columns price crime size plan")
    assert named == pytest.approx(expected)


def test_a_cost_that_was_edited_to_one_number(run, tmp_path, capsys):
    run(f"{COMMAND} --scale 0.7 --cost 1 --out results")
    path = tmp_path / "results" / "specification.json"
    record = json.loads(path.read_text())
    record["options"]["cost"] = 4e5
    path.write_text(json.dumps(record))
    assert run("rerun results --json")["cost"] == 4e5


def test_a_group_called_missing(town, fit):
    homes = town.buyers.assign(ward=np.resize(["north", "missing", None], 2000))
    groups = hj.appraise(
        fit.prices, scale=0.7, population=homes, by="ward", flexible=False
    ).by_group
    assert groups.index.is_unique
    assert sorted(groups["households"]) == pytest.approx([667, 1333])


def test_aversion_needs_an_income(fit):
    appraisal = hj.appraise(fit.prices, scale=0.7, flexible=False)
    with pytest.raises(hj.OptionError, match="income"):
        hj.benefit_cost({"a": appraisal}, years=5, discount=0.03, aversion=2)


def test_weights_as_a_series(fit):
    weights = np.linspace(0.5, 1.5, 2000)
    with jax.enable_x64(True):
        found = [jax.tree.leaves(fit.model().solve(one)) for one in (weights, pd.Series(weights))]
    for first, second in zip(*found, strict=True):
        assert_allclose(first, second)


def test_saving_and_loading_need_a_path(fit):
    for call in (fit.save, hj.load):
        with pytest.raises(hj.HedojaxError, match="path"):
            call(io.BytesIO())


def test_saving_from_a_checkout_that_is_not_installed(fit, tmp_path, monkeypatch):
    installed = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: installed(name.replace("hedojax", "no_")))
    fit.save(tmp_path / "fit")
    assert hj.load(tmp_path / "fit").versions["hedojax"] == hj.__version__


class Line(eqx.Module):
    extra: object
    level: float = 0.0
    slope: float = 0.0

    def __call__(self, z, x):
        return self.level + self.slope * (self.extra(z) if callable(self.extra) else z)


@pytest.mark.parametrize("extra", [eqx.nn.Dropout(0.0), jax.random.key(0)], ids=["dropout", "key"])
def test_a_module_may_hold_what_is_no_parameter(extra):
    z, x, noise = np.random.default_rng(0).normal(size=(3, 500))
    sales = pd.DataFrame({"z": z, "x": x, "price": np.exp(12 - 0.1 * z + 0.05 * noise)})
    prices = hj.fit_prices("log(price) ~ z + x", sales, amenity="z", model=Line(extra))
    line = np.polyval(np.polyfit(z, np.log(sales["price"]), 1), z)
    assert_allclose(prices.predict(), line, atol=2e-3)


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_a_rising_slope_that_the_markets_leave_unbounded_is_valued_as_flat():
    buyers = hj.simulate.city(3000, seed=1, years=4).buyers
    prices = hj.fit_prices(
        "log(price) ~ crime + sqft", buyers, amenity="crime", market="year", annualize=0.05
    )
    between, flat = (
        hj.fit_mwtp("crime ~ 1", buyers, prices, method=one) for one in ("between", "flat")
    )
    assert between.coef().iloc[0] > 0
    with pytest.warns(hj.IdentificationWarning, match="flat MWTP"):
        value = between.welfare(scale=0.9)
    assert value.mean == pytest.approx(flat.welfare(scale=0.9).mean)
