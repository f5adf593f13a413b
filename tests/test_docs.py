"""Every Python block in the README and the docs runs, and so does the demo."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import hedojax as hj
from hedojax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def run(page):
    names, before = {"__name__": "example"}, jax.config.jax_enable_x64
    try:
        exec(compile(code(page), str(page), "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", before)
    return names


def test_readme_reaches_the_truth():
    demand = run(PAGES[0])["demand"]
    assert abs(demand.coef()["crime"] + 0.1) < 4 * demand.se()["crime"] < 0.01


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if code(p) and p.stem != "jax"], ids=lambda page: page.stem
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run(page)) > 3


def test_embedding():
    found = run(ROOT / "docs" / "jax.md")
    assert found["form"].slope == pytest.approx(float(found["exact"].slope), abs=1e-3)
    assert np.asarray(found["slopes"]).std() == pytest.approx(0.01, rel=0.5)
    with jax.enable_x64(True):
        welfare, coef = found["mean_welfare"], found["coef"]
        for step in 1e-5 * np.eye(10).reshape(10, 5, 2)[[0, 7]]:
            difference = (welfare(coef + step) - welfare(coef - step)) / 2
            assert (found["sensitivity"] * step).sum() == pytest.approx(float(difference), rel=1e-6)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (hj, hj.core, hj.prepare, hj.simulate):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert re.search(rf"\b{name}\b", page), name


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    truth, estimate, error, rosen = map(float, re.search(r"\ncrime(.*)", printed)[1].split())
    assert abs(estimate - truth) < 4 * error < abs(rosen - truth)
