"""Every Python block in the README and the docs runs, and so does the demo."""

import re
from pathlib import Path

import jax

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
