"""What users stored with a release still opens, whole."""

import json
import shutil
from pathlib import Path

import pytest

import hedojax as hj
from hedojax.cli import main
from tests.release.format1.make import OWN_CODE

STORED = Path(__file__).with_name("format1")
EXPECTED = json.loads((STORED / "expected.json").read_text("utf-8"))
KINDS = json.loads((STORED / "fits" / "expected.json").read_text("utf-8"))
RUNS = ["run", *sorted(f"runs/{path.name}" for path in (STORED / "runs").iterdir())]


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_in_format_1(name):
    expected = EXPECTED[name]
    fit = hj.load(STORED / f"{name}.hedojax")
    assert fit.coef().to_dict() == expected["coef"]
    assert fit.confint()["2.5%"].to_dict() == pytest.approx(expected["confint"], rel=1e-9)
    assert str(fit.summary()) == expected["summary"]
    assert len(fit.prices.tidy())
    value = fit.welfare(scale=0.7, population=hj.read_table(STORED / "sales.csv")[:100])
    assert [value.mean, value.se] == pytest.approx(expected["value"], rel=1e-9)


@pytest.mark.filterwarnings("ignore::hedojax.HedojaxWarning")
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_fit_in_format_1(name):
    expected = KINDS[name]
    fit = hj.load(STORED / "fits" / f"{name}.hedojax", context=OWN_CODE)
    assert fit.coef().to_dict() == expected["coef"]
    for end, recorded in expected["confint"].items():
        assert fit.confint()[end].to_dict() == pytest.approx(recorded, rel=1e-9, nan_ok=True)
    homes = hj.read_table(STORED / expected["valuing"]["population"])
    value = fit.welfare(**expected["valuing"] | {"population": homes})
    assert [value.mean, value.se] == pytest.approx(expected["value"], rel=1e-7)


@pytest.mark.parametrize("name", RUNS)
def test_a_folder_in_format_1_runs_again(name, tmp_path, capsys):
    shutil.copytree(STORED, tmp_path / "project")
    assert main(["rerun", str(tmp_path / "project" / name), "--json"]) == 0
    said = capsys.readouterr().err
    assert "are unchanged" in said
    assert "have changed" not in said
    assert "the numbers are the same" in said
