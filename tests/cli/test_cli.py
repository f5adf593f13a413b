"""The command line."""

import json
import os
import re
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hedojax as hj
from hedojax.cli import main
from tests.designs import MWTP, ODD, PRICES, fit_prices

OPTIONS = ["--prices", PRICES, "--mwtp", MWTP, "--amenity", "crime", "--market", "year"]
OPTIONS += ["--annualize", "0.05"]


@pytest.fixture
def file(tmp_path, city):
    city.buyers.to_csv(tmp_path / "sales.csv", index=False)
    return tmp_path / "sales.csv"


def fit(file, *more):
    return main(["fit", str(file), *OPTIONS, *map(str, more)])


def test_every_format_gives_the_librarys_estimates(tmp_path, city, capsys):
    table = city.buyers.astype({"tract": float})
    expected = hj.fit_mwtp(MWTP, table, fit_prices(table))
    table.rename(columns=str.upper).to_csv(
        tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-16"
    )
    table.to_excel(tmp_path / "a.xlsx", startrow=2)
    table.to_stata(tmp_path / "a.dta")
    table.to_parquet(tmp_path / "a.parquet")
    for path in tmp_path.iterdir():
        assert fit(path, "--json", "--change", -50) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["coef"] == pytest.approx(expected.coef().to_dict(), rel=1e-8)
        assert printed["se"] == pytest.approx(expected.se().to_dict(), rel=1e-8)
        assert printed["welfare"]["mean"] == pytest.approx(expected.welfare(change=-50).mean)


def test_out_overwrites_only_with_force(file, tmp_path, capsys):
    out = tmp_path / "new" / "run"
    assert fit(file, "--out", out, "--scale", 0.7, "--bootstrap", 5, "--seed", 3) == 0
    assert len(pd.read_csv(out / "bootstrap.csv")) == 5
    specification = json.loads((out / "specification.json").read_text())
    assert (specification["seed"], specification["options"]["mwtp"]) == (3, MWTP)
    assert specification["versions"]["hedojax"] == hj.__version__
    (out / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert fit(file, "--out", out) == 1
    assert "--force" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in out.iterdir()}
    assert fit(file, "--out", out, "--force") == 0
    assert (out / "notes.txt").exists()
    assert not (out / "bootstrap.csv").exists()


def test_a_failed_run_leaves_nothing(file, tmp_path, monkeypatch, capsys):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(Figure, "savefig", full_disk)
    assert fit(file, "--out", tmp_path / "run") == 1
    assert capsys.readouterr().err == "hedojax: error: No space left on device\n"
    assert list(tmp_path.iterdir()) == [file]
    assert fit(file, "--method", "mle") == fit(tmp_path / "none.csv") == 1


@pytest.mark.filterwarnings("ignore:.*first or last sale")
def test_panel(tmp_path, capsys):
    panel = hj.simulate.panel(300, houses=1500, changes=True)
    buyers = panel.buyers.assign(household=ODD + panel.buyers["household"].astype(str))
    panel.sales.to_csv(tmp_path / "sales.csv")
    buyers.to_csv(tmp_path / "buyers.csv")
    options = "--amenity ozone --house house --time year --buyer household --bandwidth 1.5 --json"
    files = [tmp_path / "sales.csv", "--buyers", tmp_path / "buyers.csv", "--out", tmp_path / "run"]
    assert (
        main(["panel", *map(str, files), *options.split(), "--adjust", "income", "--scale", "1.33"])
        == 0
    )
    names = {"price": "price", "amenity": "ozone", "house": "house", "time": "year"}
    prices = hj.fit_repeat_sales(panel.sales, bandwidth=1.5, **names)
    curves = hj.connect_the_dots(
        buyers, prices, buyer="household", time="year", adjust="income"
    ).curves
    median = curves.query("status == 'ok'")["slope"].median()
    assert json.loads(capsys.readouterr().out)["coef"]["slope"] == pytest.approx(median)
    assert pd.read_csv(tmp_path / "run" / "curves.csv")["household"].str.startswith("'=").all()


def test_panel_degree(tmp_path, capsys):
    panel = hj.simulate.panel(300, houses=1500)
    panel.sales.to_csv(tmp_path / "sales.csv")
    panel.buyers.to_csv(tmp_path / "buyers.csv")
    files = ["panel", str(tmp_path / "sales.csv"), "--buyers", str(tmp_path / "buyers.csv")]
    options = "--amenity ozone --time year --buyer household --degree 2"
    assert main([*files, *options.split(), "--house", "house", "--bandwidth", "1.5"]) == 0
    assert "Gaussian, degree 2" in capsys.readouterr().out
    assert main([*files, *options.split(), "--prices", "price ~ ozone"]) == 1
    assert "--degree is for repeat sales" in capsys.readouterr().err


def test_help_needs_no_jax():
    script = """
import sys
from hedojax.cli import main
try:
    main(["fit", "--help"])
finally:
    assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.skipif(sys.platform == "win32", reason="it checks POSIX permissions")
def test_compiled_programs_are_kept_in_a_private_folder(file, tmp_path):
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", "hedojax", "fit", file, *OPTIONS, "--mwtp", "crime ~ incme"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith("hedojax: error: The buyers table has no column 'incme'")
    assert stat.S_IMODE((tmp_path / "hedojax").stat().st_mode) == 0o700
    assert any((tmp_path / "hedojax").iterdir())


@pytest.mark.slow
def test_replicate_prints_every_published_row_beside_ours(capsys):
    assert main(["replicate", "--replications", "50"]) == 0
    printed = capsys.readouterr().out
    assert "42 of 42 rows agree" in printed
    slopes = printed.split("\nslope\n")[1].split("\nintercept\n")[0]
    rows = [line.split() for line in slopes.splitlines() if re.match("ml|rosen", line)]
    ours, theirs = np.array([row[5:7] for row in rows], float).T
    published = hj.simulate.published()
    assert_allclose(theirs, published["mean_slope"], atol=1e-4)
    assert (np.abs(ours - theirs) < published["sd_slope"]).all()


@pytest.mark.filterwarnings("default::hedojax.HedojaxWarning")
@pytest.mark.parametrize(
    ("cluster", "of_sales"),
    [("block", "block"), ("block+year", "block"), ("year", None), ("own", None)],
)
def test_cluster_covers_both_stages_where_it_can(tmp_path, city, capsys, cluster, of_sales):
    sales = city.sales.assign(block=city.sales.index % 40)
    sales.to_csv(tmp_path / "sales.csv", index=False)
    buyers = city.buyers.assign(block=sales["block"], own=sales.index % 50)
    buyers.to_csv(tmp_path / "buyers.csv", index=False)
    more = ["--buyers", tmp_path / "buyers.csv", "--cluster", cluster, "--out", tmp_path / "run"]
    assert fit(tmp_path / "sales.csv", *more) == 0
    assert ("Only the second stage" in capsys.readouterr().err) == (cluster != "block")
    expected = fit_prices(sales, vcov={"CRV1": of_sales} if of_sales else "hetero")
    written = pd.read_csv(tmp_path / "run" / "prices.csv")
    assert_allclose(written["Std. Error"], expected.tidy()["Std. Error"])


@pytest.mark.filterwarnings("ignore::hedojax.IdentificationWarning")
def test_rest_of_house(file, city, capsys):
    assert fit(file, "--rest-of-house", "chosen", "--json") == 0
    expected = hj.fit_mwtp(MWTP, city.buyers, fit_prices(city.buyers), rest_of_house="chosen")
    assert json.loads(capsys.readouterr().out)["se"] == pytest.approx(expected.se().to_dict())


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
def test_appraise(tmp_path, city, capsys):
    ids = ["007", "12.10", "12.1", ODD, *(f"{i:06}" for i in range(4, len(city.buyers)))]
    city.buyers.assign(parcel=ids).to_csv(tmp_path / "sales.csv", index=False)
    out = tmp_path / "run"
    more = ["--scale", "0.7", "--id", "parcel", "--out", str(out)]
    assert main(["appraise", str(tmp_path / "sales.csv"), *OPTIONS, *more, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = hj.appraise(fit_prices(city.buyers), mwtp=MWTP, scale=0.7)
    assert printed["verdict"] == expected.verdict
    assert printed["high"] == pytest.approx(expected.high)
    assert printed["table"]["elasticity 1"]["value"] == pytest.approx(
        expected.table["value"]["elasticity 1"]
    )
    values = pd.read_csv(out / "welfare_by_household.csv", dtype={"parcel": str})
    assert values["parcel"].tolist() == [*ids[:3], "'" + ODD, *ids[4:]]
    assert_allclose(values["marginal"], expected.by_household["marginal"])
    assert "Cutting crime by 30%" in (out / "report.html").read_text("utf-8")
    assert json.loads((out / "specification.json").read_text())["format"] == 1

    assumed = ["--method", "assumed", "--elasticity", "1", "--force"]
    assert fit(tmp_path / "sales.csv", *more, *assumed) == 0
    assert not (out / "report.html").exists()
    written = pd.read_csv(out / "welfare_by_household.csv", dtype={"parcel": str})
    assert written["parcel"].equals(values["parcel"])
    as_written = hj.appraise(fit_prices(city.buyers), mwtp=MWTP, scale=0.7, flexible=False)
    assert_allclose(written["value"], as_written.by_household["elasticity 1"])
    assert printed["as_written"] == pytest.approx(as_written.central)
    assert fit(tmp_path / "sales.csv", "--id", "parcel") == 1
    assert "--out" in capsys.readouterr().err


def test_fit_leaves_a_users_own_report_alone(file, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert fit(file, "--out", tmp_path) == 0
    assert (tmp_path / "report.html").read_text() == "mine"
