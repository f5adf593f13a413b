"""What the command says and writes when something around it is amiss."""

import os
import warnings

import numpy as np
import pytest

import hedojax as hj
from hedojax.cli import cache, main
from tests.designs import untidy_prices
from tests.optional import optional

maketables = optional("maketables")

APPRAISE = "appraise sales.csv --prices log(price)~{0} --amenity {0} --scale 0.7 --out"


@pytest.fixture
def sales(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return hj.simulate.markets(3000, count=6).sales


def test_a_folder_that_cannot_be_written_is_found_first(sales, tmp_path, capsys):
    (tmp_path / "file").write_text("")
    assert main(f"{APPRAISE.format('crime')} file/results".split()) == 1  # with no sales.csv yet
    assert f"--out file{os.sep}results cannot be written" in capsys.readouterr().err


def test_a_damaged_cache_entry_goes(tmp_path, monkeypatch):
    warning = "Error reading persistent compilation cache entry for 'jit_solve': Error -5"
    for name, ours in (("hedojax", True), ("shared", False)):
        (folder := tmp_path / name).mkdir()
        for entry in ("jit_solve-ab12-cache", "jit_other-cd34-cache"):
            (folder / entry).touch()
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
        assert cache.mended(warning) is ours
        assert len(list(folder.iterdir())) == 2 - ours


@pytest.mark.filterwarnings("default::hedojax.HedojaxWarning")
def test_advice_is_in_flags_and_the_users_text_stays(sales, capsys):
    sales.assign(crime=sales["crime"].mask(sales.index == 3, 999_999)).rename(
        columns={"crime": "cost=5"}
    ).to_csv("sales.csv", index=False)
    command = [
        "appraise",
        "sales.csv",
        "--prices",
        "log(price) ~ `cost=5`",
        "--amenity",
        "cost=5",
        "--scale",
        "0.7",
    ]
    assert main([*command, "--annualize", "5"]) == 1
    assert (
        "write --annualize 0.05. To go on anyway, pass --allow annualize."
        in capsys.readouterr().err
    )
    assert main(command) == 1
    assert "'cost=5' looks like a code" in capsys.readouterr().err
    assert main([*command, "--allow", "missing_code"]) == 0
    assert "overruled by --allow missing_code" in " ".join(capsys.readouterr().out.split())
    with pytest.raises(hj.OptionError, match=r"write annualize=0\.05"):
        untidy_prices(sales, annualize=5)


def test_letters_that_no_font_has_draw_one_warning(sales, capsys):
    name = "\U00020000\U00020001"
    sales.rename(columns={"crime": name}).to_csv("sales.csv", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(f"{APPRAISE.format(name)} results".split()) == 0
    said = capsys.readouterr().err
    assert said.count("No installed font") <= 1
    assert "Glyph" not in said


def test_markets_stacked_in_one_column_have_readable_labels(sales):
    prices = untidy_prices(sales.assign(kind=["a", "b"] * 1500), "log(price) ~ crime + kind")
    labels = maketables.ETable([prices]).df.index.get_level_values(-1)
    assert {"crime × market=1", "kind=b × market=6"} <= {" ".join(one.split()) for one in labels}


def test_a_yes_no_amenity_is_not_drawn_as_a_slope(sales):
    table = sales.assign(park=sales.index % 2)
    prices = untidy_prices(table, "log(price) ~ park", amenity="park", market=None, annualize=0.05)
    left, right = prices.plot()
    without, with_park = np.exp(np.log(table["price"]).groupby(table["park"]).mean())
    assert left.lines[0].get_xydata() == pytest.approx(np.array([[0, without], [1, with_park]]))
    assert right.lines[0].get_ydata()[1] == pytest.approx(0.05 * (with_park - without))


def test_a_long_name_stays_inside_the_figure(sales):
    name = "distance_to_the_nearest_station"
    table = sales.rename(columns={"crime": name})
    for ax in np.ravel(untidy_prices(table, f"log(price) ~ {name}", amenity=name).plot()):
        ax.figure.draw_without_rendering()
        box = ax.yaxis.label.get_window_extent()
        assert 0 <= box.y0 < box.y1 <= ax.figure.bbox.y1
