"""Every Python block in the README and the docs runs, and so does the demo."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import hedojax as hj
from docs.refresh import refreshed
from hedojax.cli import main
from hedojax.refusals import KINDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run(page):
    names = {"__name__": "example"}
    before = jax.config.jax_enable_x64
    try:
        exec(compile("\n".join(blocks(page)), str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", before)
    return names


def example(name):
    return run(ROOT / "docs" / f"{name}.md")


def assert_near_the_truth(fit, share=0.2):
    """Within four errors of the simulated markets' slope, and those within a share of it."""
    assert abs(fit.coef()["crime"] + 0.6) < 4 * fit.se()["crime"] < share * 0.6


def test_every_page_with_code_has_a_test_here():
    names = [page.stem.lower().replace("-", "_") for page in PAGES if blocks(page)]
    assert [name for name in names if f"test_{name}_page" not in globals()] == []


def test_readme_page():
    found = run(PAGES[0])
    town, appraisal, demand = found["town"], found["appraisal"], found["demand"]
    step = -0.3 * town.buyers["crime"].to_numpy()
    truth = hj.core.linear_welfare(town.truth.buyers["gradient"].to_numpy(), -0.6, step).mean()
    assert appraisal.low < round(float(truth)) == 174 < appraisal.high
    low, high = demand.confint().loc["crime"]
    assert -0.66 < low < -0.6 < high < -0.53
    low, high = demand.welfare(scale=0.7).confint()
    assert 0.95 * truth < low < truth < high < 1.05 * truth
    papers = hj.fit_mwtp(demand.formula, town.buyers, demand.prices, published=True)
    assert_near_the_truth(papers, share=0.1)


def assert_up_to_date(page, pictures):
    assert refreshed(page, pictures).split() == page.read_text("utf-8").split(), "run make figures"
    drawn = {path.name for path in pictures.iterdir()}
    assert drawn == set(re.findall(r"figures/(.*\.png)", page.read_text("utf-8")))


@pytest.mark.slow
def test_the_readmes_output(tmp_path):
    assert_up_to_date(PAGES[0], tmp_path)


@pytest.mark.slow
def test_tutorial_page(tmp_path):
    assert_up_to_date(ROOT / "docs" / "tutorial.md", tmp_path)


@pytest.mark.slow
def test_values_page(tmp_path):
    assert_up_to_date(ROOT / "docs" / "values.md", tmp_path)


@pytest.mark.slow
def test_policy_page(tmp_path):
    assert_up_to_date(ROOT / "docs" / "policy.md", tmp_path)


@pytest.mark.slow
def test_designs_page(tmp_path):
    assert_up_to_date(ROOT / "docs" / "designs.md", tmp_path)


def test_the_citation_names_this_version():
    for path in (ROOT / "CITATION.cff", ROOT / "docs" / "sources.md"):
        assert hj.__version__ in path.read_text("utf-8")


def test_data_page():
    found = example("data")
    assert found["sales"]["days"].between(2, 6).all()
    assert found["removed"]["left"].iloc[-1] == len(found["sales"])
    assert found["removed"]["removed"].sum() == 4000 - len(found["sales"]) > 0


def test_identification_page():
    with pytest.warns(hj.RestOfHouseWarning):
        found = example("identification")
    low, high = found["bounds"].confint()
    assert -1 < low < -0.6 < high < -0.4
    low, high = found["between"].confint().loc["crime"]
    assert -0.8 < low < -0.6 < high < -0.4
    papers, demand = found["papers"], found["demand"]
    for fit, slope, error in [(papers, -0.81, 0.006), (demand, -0.60, 0.014)]:  # as the page says
        assert fit.coef()["crime"] == pytest.approx(slope, abs=0.005)
        assert fit.se()["crime"] == pytest.approx(error, abs=0.0005)
    assert abs(demand.coef()["crime"] + 0.6) < 3 * demand.se()["crime"] < 0.05
    assert papers.findings
    assert not demand.findings
    table = found["table"].table
    assert list(table[["low", "high"]].iloc[1]) == pytest.approx(list(demand.confint().iloc[0]))
    assert table["status"].iloc[-1] == "does not apply"


def test_inference_page():
    found = example("inference")
    assert list(found["boot"].draws.index) == list(range(100))
    assert found["boot"].se()["crime"] == pytest.approx(found["demand"].se()["crime"], rel=0.25)


def test_large_data_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = example("large-data")["fit"]
    assert_near_the_truth(fit)
    assert fit.nobs == 20_000


@pytest.mark.slow
def test_methods_page():
    found = example("methods")
    ml, rosen = found["fits"]
    assert_near_the_truth(ml)
    assert rosen.coef()["crime"] > ml.confint().loc["crime", "97.5%"]
    slopes = found["dots"].curves.query("status == 'ok'")["slope"]
    assert slopes.median() == pytest.approx(found["panel"].truth["slope"].median(), rel=0.1)


def test_saving_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = example("saving")
    own = found["fit"].welfare(scale=0.7, population=found["homes"])
    assert (found["value"].mean, found["value"].se) == pytest.approx((own.mean, own.se))


@pytest.mark.slow
def test_jax_page():
    found = example("jax")
    value = found["fit"].welfare(scale=0.7)
    assert float(found["mean"]) == pytest.approx(value.mean)
    assert np.linalg.norm(found["influence"]) == pytest.approx(value.se, rel=0.03)
    assert np.std(np.asarray(found["draws"])) == pytest.approx(value.se, rel=0.3)
    ends = [found["fit"].welfare(scale=0.7 + step).mean for step in (-1e-5, 1e-5)]
    assert float(found["in_policy"]) == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-4)
    assert found["form"].slope == pytest.approx(float(found["exact"].slope), abs=1e-3)

    town = found["town"]
    step = -0.3 * town.buyers["crime"].to_numpy()
    gradient = town.truth.buyers["gradient"].to_numpy()
    truth = float(hj.core.linear_welfare(gradient, town.truth.slope, step).mean())
    network = found["by_network"]
    assert network.low < truth < network.high < network.marginal
    assert not network.table.index.str.contains("likelihood").any()
    own = found["by_own"].table.loc["BetweenMarkets"]
    assert own["slope"] == pytest.approx(found["between"].coef()["crime"])
    error = (own["high"] - own["low"]) / 2 / 1.96
    assert abs(own["value"] - truth) < 3 * error < 0.2 * truth


@pytest.mark.parametrize("name", ["eqx.nn.MLP", "SlopeEstimator"])
def test_a_users_own_stage_takes_few_lines_of_public_names(name):
    (block,) = [one for one in blocks(ROOT / "docs" / "jax.md") if name in one]
    assert len(block.splitlines()) <= 25
    assert re.findall(r".*hedojax.*", block) == ["import hedojax as hj"]
    assert "appraise" in re.findall(r"hj\.(\w+)", block)
    assert set(re.findall(r"hj\.(\w+)", block)) <= {*hj.__all__, "simulate"}


def test_every_kind_of_refusal_is_in_the_manual_and_the_changelog():
    section = (ROOT / "docs" / "data.md").read_text("utf-8").split("## Refusals")[1].split("##")[0]
    assert tuple(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == KINDS
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert [kind for kind in KINDS if f"`{kind}`" not in changes] == []


def test_every_public_name_has_a_docstring():
    for module in (hj, hj.core, hj.prepare, hj.simulate):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    value, low, high = map(
        float, re.search(r"value is (\S+).*?between (\S+) and (\S+)", printed, re.S).groups()
    )
    assert low < value < high
    truth, estimate, error, rosen = map(float, re.search(r"\ncrime(.*)", printed)[1].split())
    assert abs(estimate - truth) < 4 * error < abs(rosen - truth)
