"""A file's column is found in the same way wherever it is named, in any mix of spellings."""

import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.cli import main
from tests.inference import grid

pytestmark = pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
HEADERS = {
    "z": "Noise Level",
    "price": "Sale Price",
    "year": "Sale Year",
    "tract": "ZIP+4 (2010)",
    "month": "Sale Month",
    "weight": "Row Weight",
    "income": "Net Income",
    "street": "Street No.",
    "sale": "Sale ID",
    "home": "Home ID",
    "goal": "New Level",
    "east": "Km East",
}


@pytest.fixture(scope="module")
def table():
    sales = grid.table()
    return sales.assign(sale=sales.index, home=sales.index // 2, goal=sales["z"] - 0.3)


class Names:
    """Gives each column in another spelling every time that it is asked for."""

    def __init__(self, turn, in_formula=False):
        self._turns = itertools.count(turn)
        self._in_formula = in_formula

    def __getattr__(self, column):
        header = HEADERS[column]
        loose = header.lower().replace(" ", "_")
        spelled = [header, loose, header.upper(), f"`{header}`"][next(self._turns) % 4]
        needs_quotes = self._in_formula and not spelled.isidentifier()
        return f"`{spelled.strip('`')}`" if needs_quotes else spelled


class Plain:
    def __getattr__(self, column):
        return column


def cross_section(data, n, f):
    formula = f"log({f.price}) ~ {f.z} + I({f.z}**2) + sqft | {f.street}"
    shared = {"weights": n.weight, "vcov": {"CRV1": n.tract}}
    prices = hj.fit_prices(formula, data, amenity=n.z, market=n.year, **shared)
    mwtp = f"{f.z} ~ {f.income} + {f.z}:{f.income}"
    fit = hj.fit_mwtp(mwtp, data, prices, link=n.sale, weights=n.weight, cluster=[n.tract, n.month])
    value = fit.welfare(to={n.z: n.goal})
    draws = hj.bootstrap(fit, draws=2, cluster=n.tract)
    bounds = hj.bound_slope(f"{f.z} ~ {f.income}", data, prices, cluster=n.tract)
    found = [prices.se(), fit.coef(), fit.se(), value.summary(by=n.year), draws.curve(amenity=n.z)]
    return [*found, bounds.markets.to_numpy(float)]


def other_first_stages(data, n, f):
    conley = {"conley": {"x": n.east, "y": "north", "cutoff": 3}}
    smooth = hj.fit_prices(f"{f.price} ~ smooth({f.z}, 3)", data, amenity=n.z, market=n.year)
    pooled = hj.fit_prices(
        f"{f.price} ~ {f.z}:C({f.year}) | {f.year}", data, amenity=n.z, vcov=conley
    )
    assert len(pooled.market_columns) == 1
    known = hj.known_prices(n.goal, 0.5, market=n.year, amenity=n.z)
    names = {"buyer": n.home, "time": n.year, "amenity": n.z, "adjust": f.income}
    dots = [hj.connect_the_dots(data, prices, **names) for prices in (pooled, known)]
    curves = [one.curves["slope"] for one in dots]
    return [smooth.gradient(data, se=False), pooled.gradient(data), *curves]


@pytest.mark.parametrize("job", [cross_section, other_first_stages])
@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.slow
def test_every_argument(tmp_path, table, job):
    table.rename(columns=HEADERS).to_parquet(tmp_path / "a")
    expected = job(table, Plain(), Plain())
    for turn in range(4):
        found = job(tmp_path / "a", Names(turn), Names(turn + 1, in_formula=True))
        for one, other in zip(found, expected, strict=True):
            assert_allclose(np.asarray(one, float), np.asarray(other, float), rtol=1e-9)


def test_checks_see_through_spellings(tmp_path, table):
    table.rename(columns=HEADERS).to_parquet(tmp_path / "a")
    with pytest.raises(hj.DataError, match="absorbed"):
        hj.fit_prices(
            "sale_price ~ noise_level | NoiseLevel", tmp_path / "a", amenity="Noise Level"
        )
    with pytest.raises(hj.DataError, match="no column 'Sale Mont'. Did you mean 'Sale Month'"):
        hj.fit_prices(
            "sale_price ~ noise_level", tmp_path / "a", amenity="Noise Level", cluster="Sale Mont"
        )


def test_a_data_set(tmp_path, table):
    def fit(sales, n, f):
        sales.to_parquet(tmp_path / "a")
        formulas = {"prices": f"{f.price} ~ {f.z} + I({f.z}**2)", "mwtp": f"{f.z} ~ {f.income}"}
        return hj.fit_dataset(tmp_path / "a", **formulas, amenity=n.z, market=n.year).se()

    found = fit(table.rename(columns=HEADERS), Names(0), Names(1, in_formula=True))
    assert_allclose(found, fit(table, Plain(), Plain()))


def test_the_command_line(tmp_path, table, capsys):
    def run(sales, n, f):
        sales.to_csv(tmp_path / "a.csv", index=False)
        formulas = ["--prices", f"{f.price} ~ {f.z} + I({f.z}**2)", "--mwtp", f"{f.z} ~ {f.income}"]
        flags = {"cluster": n.tract, "amenity": n.z, "market": n.year, "weights": n.weight}
        flags |= {"link": n.sale, "to": n.goal}
        options = [part for flag, name in flags.items() for part in (f"--{flag}", name)]
        assert main(["fit", str(tmp_path / "a.csv"), *formulas, *options, "--json"]) == 0
        return json.loads(capsys.readouterr().out)["welfare"]["se"]

    found = run(table.rename(columns=HEADERS), Names(0), Names(1, in_formula=True))
    assert found == pytest.approx(run(table, Plain(), Plain()))


def test_out_guards_an_arrow_backed_market(tmp_path, table):
    year = ("=1994+" + table["year"].astype(str)).astype("string[pyarrow]")
    table.assign(year=year).to_parquet(tmp_path / "a")
    formulas = ["--prices", "price ~ z + I(z**2)", "--mwtp", "z ~ income"]
    options = ["--amenity", "z", "--market", "year", "--out", str(tmp_path / "run")]
    assert main(["fit", str(tmp_path / "a"), *formulas, *options]) == 0
    rows = (tmp_path / "run" / "prices.csv").read_text("utf-8").splitlines()[1:]
    assert {row.split(",")[0] for row in rows} == {"'=1994+0", "'=1994+1"}


@pytest.mark.filterwarnings("always::hedojax.DataWarning")
def test_numeric_on_the_command_line(tmp_path, table, capsys):
    table.assign(area=table["street"].map("{:03}".format)).to_csv(tmp_path / "a.csv", index=False)
    formulas = ["--prices", "price ~ z + I(z**2) + area", "--mwtp", "z ~ income"]
    command = ["fit", str(tmp_path / "a.csv"), *formulas, "--amenity", "z", "--market", "year"]
    for flags in ([], ["--numeric", "AREA"]):
        assert main([*command, "--published", *flags]) == 0
        assert ("like an identifier" in capsys.readouterr().err) == (not flags)
