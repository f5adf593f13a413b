"""``hedojax benefit-cost``, and ``appraise`` for a population, against the same in Python."""

import json

import numpy as np
import pandas as pd
import pytest

import hedojax as hj
from hedojax.cli import main
from tests.designs import untidy_prices

FIT = "sales.csv --prices log(price)~crime+log(size) --amenity crime --annualize 0.05"
HOMES = "--population homes.csv --households n --by ward"
TERMS = "--to lights patrols --years 20 --discount 0.04"


@pytest.fixture
def homes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales = hj.simulate.markets(3000, seed=5, count=1).sales
    sales["crime"] += 20
    sales.to_csv("sales.csv", index=False)
    homes = sales[["crime", "size"]].assign(
        n=1 + sales.index % 3, id=sales.index.map("{:05}".format)
    )
    homes["ward"] = np.where(homes.index % 25 == 0, "=north", "south")
    homes["lights"] = homes["crime"] * np.where(homes.index % 25 == 0, 0.7, 1)
    homes["patrols"] = homes["crime"] - 2
    homes.to_csv("homes.csv", index=False)
    return homes


def expected(homes, column):
    prices = untidy_prices(pd.read_csv("sales.csv"), market=None)
    return hj.appraise(prices, to=column, population=homes, households="n", moving=True, by="ward")


def test_scenarios_are_columns_of_the_population(homes, tmp_path, capsys):
    more = "--moving --cost 1e6 2e6 --currency $ --id id --json --out results"
    assert main(f"benefit-cost {FIT} {HOMES} {TERMS} {more}".split()) == 0
    record = json.loads(capsys.readouterr().out)
    scenarios = {name: expected(homes, name) for name in ("lights", "patrols")}
    result = hj.benefit_cost(scenarios, years=20, discount=0.04, cost=[1e6, 2e6], currency="$")
    assert record["verdict"] == result.verdict
    row = result.table.loc["lights"].to_dict()
    assert record["table"]["lights"] == pytest.approx(row | {"break_even": None})
    assert row["break_even"] == np.inf
    assert record["differences"][0]["se"] == pytest.approx(result.differences()["se"].item())
    assert record["by_group"]["lights"]["south"]["reached"] == 0

    folder = tmp_path / "results"
    assert "Who gains" in (folder / "report.html").read_text("utf-8")
    assert "'=north" in (folder / "groups.csv").read_text("utf-8")
    values = pd.read_csv(folder / "welfare_by_household.csv", dtype={"id": str})
    assert values["id"].equals(homes["id"])
    assert values["lights"] @ homes["n"] == pytest.approx(6000 * scenarios["lights"].central)

    (tmp_path / "homes.csv").rename(tmp_path / "moved.csv")
    assert main(["rerun", "results", "--population", "moved.csv"]) == 0
    said = capsys.readouterr().err
    assert "population in moved.csv" in said
    assert "numbers are the same" in said


def test_appraise_speaks_in_flags(homes, tmp_path, capsys):
    assert main(f"appraise {FIT} {HOMES} --to lights".split()) == 0
    printed = capsys.readouterr().out
    assert "once households have moved" in " ".join(printed.split())
    assert "annualize=0.05" in printed  # the first stage's description is no advice
    assert "notes()" not in printed

    assert main(f"appraise {FIT} {HOMES} --to lights --moving --json --out results".split()) == 0
    record = json.loads(capsys.readouterr().out)
    appraisal = expected(homes, "lights")
    assert record["per_reached"] == pytest.approx(appraisal.per_reached().to_dict())
    assert record["by_group"]["south"] == pytest.approx(appraisal.by_group.loc["south"].to_dict())
    owners = pd.read_csv(tmp_path / "results" / "incidence.csv")["owner"]
    np.testing.assert_allclose(owners, appraisal.incidence()["owner"], atol=1e-6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--discount 3", "write --discount 0.03"),
        ("--cost 1 2 3", "--cost has 3 entries"),
        ("--names a", "a name of its own"),
        ("--annualize 1", "pass --rents"),
        ("--households -1", "--households -1"),
        ("--to lights cameras", "no column 'cameras'"),
    ],
)
def test_mistakes(homes, capsys, more, message):
    assert main(f"benefit-cost {FIT} {HOMES} {TERMS} {more}".split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["appraise", "benefit-cost --years 5 --discount 0"])
@pytest.mark.slow
def test_an_effect_and_its_map(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    sales = pd.DataFrame(random.uniform(0, 5000, (2000, 2)), columns=["east", "north"])
    sales = sales.assign(km=np.hypot(sales["east"], sales["north"]) / 1000, after=sales.index % 2)
    logs = 12 + sales["km"] * (0.05 + 0.02 * sales["after"]) + random.normal(0, 0.05, 2000)
    sales.assign(price=np.exp(logs)).to_csv("sales.csv", index=False)
    first = "--prices log(price)~km*after --amenity km --effect km:after --annualize 0.05"
    rest = "--change 0.5 --coordinates east north --unit m --json --out results"
    assert main(f"{command} sales.csv {first} {rest}".split()) == 0
    record = json.loads(capsys.readouterr().out)
    if command == "appraise":
        later = np.exp(logs[sales["after"] == 1]).mean()
        assert record["marginal"] == pytest.approx(0.05 * 0.02 * 0.5 * later, rel=0.2)
        assert (tmp_path / "results" / "map.png").stat().st_size > 10_000
    else:
        assert "map" in (tmp_path / "results" / "report.html").read_text("utf-8").lower()
    assert main(["rerun", "results"]) == 0
    assert "numbers are the same" in capsys.readouterr().err
