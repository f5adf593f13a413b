"""Files that a command writes by default never replace the user's own."""

import hedojax as hj
from hedojax.cli import main


def test_an_appraisal_spares_a_file_named_as_its_incidence(tmp_path, capsys):
    sales = hj.simulate.markets(600, count=1).sales
    plan = sales["crime"].mask(sales.index % 10 == 0, sales["crime"] - 1)
    sales.assign(plan=plan).to_csv(tmp_path / "sales.csv", index=False)
    own = tmp_path / "out" / "incidence.csv"
    own.parent.mkdir()
    own.write_text("mine")
    options = ["--prices", "log(price) ~ crime", "--amenity", "crime", "--to", "plan"]
    assert main(["appraise", str(tmp_path / "sales.csv"), *options, "--out", str(own.parent)])
    assert own.read_text() == "mine"
    assert "incidence.csv" in capsys.readouterr().err
