"""A saved fit gives what the fit gives, holds no rows, and runs nothing."""

import io
import json
import os
import subprocess
import sys
import zipfile

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from tests.designs import KNOWN, MWTP, PRICES, fit_prices, linear_markets

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def table(city):
    random = np.random.default_rng(0)
    n = len(city.buyers)
    return city.buyers.assign(
        kind=random.choice(["flat", "house", "caf\u00e9 & <b>"], n),
        band=pd.cut(city.buyers["sqft"], 3),
        sold=pd.to_datetime(city.buyers["year"].astype(str)) + pd.to_timedelta(40, "D"),
        wind=city.buyers["crime"] + random.normal(0, 50, n),
        block=random.integers(30, size=n),
    )


@pytest.fixture(scope="module")
def fit(table):
    return hj.fit_mwtp(MWTP, table, fit_prices(table))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.hedojax"


def assert_round_trip(fit, path, homes, context=None, kept=(), **change):
    fit.save(path, allow=kept)
    loaded = hj.load(path, context=context)
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy(), rtol=1e-12)
    assert repr(loaded) == repr(fit)
    ours, theirs = (one.welfare(population=homes, **change) for one in (loaded, fit))
    assert_allclose(ours.by_household, theirs.by_household, rtol=1e-9)
    assert ours.se == pytest.approx(theirs.se, rel=1e-7)
    assert ours.dropped == theirs.dropped
    return loaded


def test_tables_and_values(fit, table, path):
    loaded = assert_round_trip(fit, path, table[:500], scale=0.7, households="baths")
    pd.testing.assert_frame_equal(loaded.prices.tidy(), fit.prices.tidy())
    assert repr(loaded.prices) == repr(fit.prices)
    assert (loaded.notes(), loaded.nobs, loaded.loglik) == (fit.notes(), fit.nobs, fit.loglik)
    assert loaded.welfare(scale=0.7, population=table).plot(kind="area")
    with pytest.raises(hj.OptionError, match="population="):
        loaded.welfare(scale=0.7)


FIRST_STAGES = {
    "transforms": (
        "log(price / sqft) ~ bs(crime, df=4) + poly(sqft, 2) + scale(baths) + C(band) | tract",
        {"market": "year(sold)"},
    ),
    "slopes": (
        "log(price) ~ crime * i(kind, ref='flat') + sqft + I(2 * sqft) | tract[baths] + block^kind",
        {"market": "sold", "cluster": "block"},
    ),
    "pooled": ("boxcox(price) ~ crime:C(year) + sqft | year + tract", {"market": None}),
    "instruments": (
        "log(price) ~ sqft | band | crime ~ wind",
        {"market": ["year", "kind"], "at": "observed"},
    ),
    "kernel": ("log(price) ~ smooth(crime, 3) + sqft", {"at": "typical"}),
}


@slow
@pytest.mark.parametrize("name", FIRST_STAGES)
def test_every_first_stage(table, path, name):
    formula, options = FIRST_STAGES[name]
    fit = hj.fit_mwtp(
        "crime ~ crime:C(race)", table, fit_prices(table, formula, **options), method="rosen"
    )
    homes = table[:400].assign(tract=table["tract"][:400].to_numpy()[::-1])
    homes.loc[3, "crime"] = 1e5
    kept = "small_groups" if name == "slopes" else ()  # which has cells of a few sales
    assert_round_trip(fit, path, homes, kept=kept, change=-20, allow="outlier")


@slow
def test_repeat_sales(path):
    panel = hj.simulate.panel(300, houses=1500)
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    prices = hj.fit_repeat_sales(panel.sales, bandwidth=1.5, annualize=0.05, **names)
    fit = hj.fit_mwtp("ozone ~ 1", panel.buyers, prices, method="flat")
    loaded = assert_round_trip(fit, path, panel.buyers, change=1)
    home = panel.buyers[:1]
    expected = prices.gradient(home)["se"].item()
    assert loaded.welfare(change=1, population=home).se == pytest.approx(expected, rel=0.05)


@slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z ~ x + I(z**2) + z:center(x)", {}),
        ("z ~ x", {"form": "multiplicative"}),
        ("z ~ x", {"method": "unit_elastic"}),
        ("z ~ x", {"method": "simple"}),
    ],
    ids=["bent", "multiplicative", "unit-elastic", "simple"],
)
def test_every_curve(path, formula, options):
    buyers = linear_markets().eval("z = z + 5")
    fit = hj.fit_mwtp(formula, buyers, KNOWN, **options)
    loaded = assert_round_trip(fit, path, buyers, change=-0.5)
    assert loaded.welfare(-0.5, population=buyers).mean == pytest.approx(fit.welfare(-0.5).mean)


@slow
def test_two_amenities(path):
    buyers = linear_markets().join(linear_markets(seed=1, slope=-0.5, gamma=-2).add_suffix("2"))
    curvature = [["curvature", 0.05], [0.05, "curvature2"]]
    prices = hj.known_prices(["gradient", "gradient2"], curvature, "market")
    fit = hj.fit_mwtp("z + z2 ~ x", buyers, prices)
    loaded = assert_round_trip(fit, path, buyers, scale=0.9)
    value = loaded.welfare(scale=0.9, population=buyers)
    assert value.mean == pytest.approx(fit.welfare(scale=0.9).mean)


class Line(eqx.Module):
    coef: jnp.ndarray

    def __call__(self, z, x):
        return self.coef[0] + self.coef[1] * z + self.coef[2] * z**2 + self.coef[3] * x[0]


@slow
def test_the_users_own_code_is_given_again(path):
    buyers = linear_markets()
    buyers["price"] += np.random.default_rng(1).normal(0, 0.1, 1000)
    code = {
        "bend": np.tanh,
        "model": Line(jnp.zeros(4)),
        "form": hj.core.LinearMWTP(0.0, 0.0, np.zeros(1)),
    }
    prices = hj.fit_prices(
        "price ~ z + bend(x / width)",
        buyers,
        amenity="z",
        market="market",
        model=code["model"],
        context={**code, "width": 2},
    )
    fit = hj.fit_mwtp("z ~ x", buyers, prices, form=code["form"])
    assert_round_trip(fit, path, buyers, code, change=1)
    for name in code:
        loaded = hj.load(path, context={key: one for key, one in code.items() if key != name})
        assert repr(loaded) == repr(fit)
        with pytest.raises(hj.OptionError, match=f"context={{'{name}'"):
            loaded.welfare(1, population=buyers)
    with pytest.raises(hj.OptionError, match="not the 4 that were saved"):
        hj.load(path, context={**code, "model": Line(jnp.zeros(5))}).welfare(1, population=buyers)


@slow
def test_the_readmes_city_in_a_new_process(path):
    city = hj.simulate.city(n=200_000, seed=0)
    fit = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.sales))
    fit.save(path)
    assert path.stat().st_size < 1e6
    city.sales.drop(columns="price").to_parquet(path.with_suffix(".parquet"))
    script = (
        "import sys, pandas as pd, hedojax as hj;"
        "value = hj.load(sys.argv[1]).welfare(scale=0.7, population=pd.read_parquet(sys.argv[2]));"
        "print(value.mean, value.se)"
    )
    command = [sys.executable, "-c", script, path, path.with_suffix(".parquet")]
    mean, se = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
    value = fit.welfare(scale=0.7)
    assert mean == pytest.approx(value.mean, rel=1e-9)
    assert se == pytest.approx(value.se, rel=0.05)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, **changed):
    content = members(path) | changed
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, data)


def edit(path, old, new):
    text = members(path)["hedojax.json"].decode()
    assert old in text
    rewrite(path, **{"hedojax.json": text.replace(old, new)})


def test_it_holds_text_and_small_arrays(fit, path):
    fit.save(path)
    content = members(path)
    assert json.loads(content.pop("hedojax.json"))["format"] == 2
    arrays = [np.load(io.BytesIO(data), allow_pickle=False) for data in content.values()]
    assert max(max(array.shape, default=0) for array in arrays) < 100  # of 750 sales a market


@pytest.mark.parametrize(
    "factor",
    [
        "I(sqft + 0 * np.savetxt('MARK', sqft))",
        "I(sqft.to_csv('MARK'))",
        "I(sqft.pipe(np.savetxt, 'MARK'))",
        "I(sqft + np.sin.__class__.__name__.count('MARK'))",
        "I(sqft + (lambda: 1)())",
        "I(sqft + 9**9**9)",
        "I(sqft + np.sum([0] * 10**10))",
    ],
)
def test_a_strangers_formula_is_not_run(table, path, factor):
    prices = fit_prices(table, PRICES.replace("sqft", "I(sqft / 2)"))
    hj.fit_mwtp(MWTP, table, prices).save(path)
    mark = path.with_name("mark")
    edit(path, "I(sqft / 2)", factor.replace("MARK", mark.as_posix()))
    loaded = hj.load(path)
    assert "crime" in repr(loaded)
    with pytest.raises(hj.FormulaError, match="trust=True"):
        loaded.welfare(scale=0.7, population=table)
    assert not mark.exists()


def test_trust_runs_a_formula_that_is_not_plain(table, path):
    prices = fit_prices(table, PRICES.replace("sqft", "I(sqft.pow(0.5))"))
    fit = hj.fit_mwtp(MWTP, table, prices)
    fit.save(path)
    with pytest.raises(hj.FormulaError, match="trust=True"):
        hj.load(path).welfare(scale=0.7, population=table)
    value = hj.load(path, trust=True).welfare(scale=0.7, population=table)
    assert value.mean == pytest.approx(fit.welfare(scale=0.7).mean)


def test_damage_is_never_read_as_numbers(fit, path):
    fit.save(path)
    whole = path.read_bytes()
    random = np.random.default_rng(0)
    cut = [whole[:n] for n in (0, 3, 100, len(whole) // 2, len(whole) - 5)]
    for content in [*cut, b"price,crime\n1,2\n"]:
        path.write_bytes(content)
        with pytest.raises(hj.DataError, match="damaged"):
            hj.load(path)
    refused = 0
    for at in random.integers(len(whole), size=100):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:  # some bytes, such as dates, mean nothing
            pd.testing.assert_frame_equal(hj.load(path).tidy(), fit.tidy())
        except hj.DataError:
            refused += 1
    assert refused > 50


def test_a_pickled_array_and_a_newer_format_are_refused(fit, path):
    fit.save(path)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    rewrite(path, **{"0.npy": pickled.getvalue()})
    with pytest.raises(hj.DataError, match="damaged"):
        hj.load(path)
    edit(path, '"format": 2', '"format": 3')
    with pytest.raises(hj.DataError, match="newer hedojax"):
        hj.load(path)


def test_a_failed_save_leaves_what_was_there(fit, path, monkeypatch):
    fit.save(path)
    before = path.read_bytes()

    def disk_full(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", disk_full)
        with pytest.raises(OSError, match="No space"):
            fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]

    data = path.with_name("sales.csv")
    data.write_text("price\n1\n")
    for other, words in [(data, "not a saved fit"), (path / "fit", "no folder")]:
        with pytest.raises(hj.OptionError, match=words):
            fit.save(other)
    assert data.read_text() == "price\n1\n"
    for _ in range(2):  # ours may be replaced, whatever its name
        fit.save(path.with_name("fit.zip"))
