"""``hedojax rerun``."""

import json
import shutil
from pathlib import Path

import pytest

from hedojax.cli import main

STORED = Path(__file__).parents[1] / "release" / "format1"
pytestmark = pytest.mark.filterwarnings("default::hedojax.HedojaxWarning")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path / "project")
    monkeypatch.chdir(tmp_path / "project")


def edit(**options):
    path = Path("run/specification.json")
    record = json.loads(path.read_text())
    record["options"] |= options
    path.write_text(json.dumps(record))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_it_says_when_the_data_changed_and_writes_nothing(capsys):
    lines = Path("sales.csv").read_text().splitlines(keepends=True)
    Path("sales.csv").write_text("".join(lines[:-20]))
    edit(force=True)
    before = contents()
    assert main(["rerun", "run", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["nobs"] == len(lines) - 21
    assert "have changed since that run" in printed.err
    assert "the first is coef crime, which was" in printed.err
    assert contents() == before
    assert main(["rerun", "run", "--out", "run"]) == 1
    assert "--force" in capsys.readouterr().err


def test_moved_data_and_a_folder_that_runs_again(capsys):
    Path("sales.csv").rename("moved.csv")
    assert main(["rerun", "run"]) == 1
    assert "Give --sales FILE" in capsys.readouterr().err
    assert main(["rerun", "run", "--sales", "moved.csv", "--out", "again"]) == 0
    assert main(["rerun", "again", "--json"]) == 0
    said = capsys.readouterr().err
    assert said.count("moved.csv are unchanged") == said.count("the numbers are the same") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "appraise --prices log(price)~crime+sqft --market year --change -50 --id sale_id",
        "panel --prices log(price)~crime+sqft --buyer household --time year --bootstrap 2 --seed 4",
    ],
)
def test_the_other_commands(command, capsys):
    name, *options = command.split()
    assert main([name, "sales.csv", "--amenity", "crime", *options, "--out", "first"]) == 0
    assert main(["rerun", "first", "--json"]) == 0
    assert "the numbers are the same" in capsys.readouterr().err


@pytest.mark.parametrize("option", ["prices", "mwtp"])
def test_a_strangers_formula_needs_trust(option, capsys):
    stored = json.loads(Path("run/specification.json").read_text())["options"][option]
    code = "I(sqft + 0 * np.size(sqft.to_csv('mark')))"
    edit(**{option: stored.replace("~", f"~ {code} +")})
    assert main(["rerun", "run"]) == 1
    assert "--trust" in capsys.readouterr().err
    assert not Path("mark").exists()
    main(["rerun", "run", "--trust", "--json"])
    assert Path("mark").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format": 1, "options": {"command": "demo"}}', "damaged"),
        ('{"format": 2}', "newer hedojax"),
        ('{"format": 1, "options": {"command": "fit", "later": 1}}', "newer hedojax"),
    ],
)
def test_a_damaged_or_newer_folder(text, words, capsys):
    Path("run/specification.json").write_text(text)
    assert main(["rerun", "run"]) == 1
    assert words in capsys.readouterr().err
