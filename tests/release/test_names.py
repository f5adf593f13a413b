"""The public names are those that ``docs/api.md`` shows."""

import ast
import dataclasses
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import hedojax as hj
from tests.designs import KNOWN

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
MODULES = ("hedojax", "hedojax.core", "hedojax.prepare", "hedojax.simulate")
NAME = re.compile(r"`(\w+)(\([^`]*\))?`")  # with its brackets, if it is a method
ASIDE = re.compile(r" \([^()]*\)")  # as in "`prices` (a `SavedPrices`)"
UNNAMED = {"a first stage": type(KNOWN)}


def assigned(cls):
    """The attributes that only instances have."""
    found = set()
    if dataclasses.is_dataclass(cls):
        found |= {field.name for field in dataclasses.fields(cls)}
    for base in cls.__mro__:
        if base.__module__.startswith("hedojax"):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if stored and ast.unparse(node.value) == "self":
                    found.add(node.attr)
    return found


def has(cls, name, brackets):
    if brackets:
        return callable(getattr(cls, name, None))
    return hasattr(cls, name) or name in assigned(cls)


def faults(title, text):
    """Where a module and its section of the page disagree."""
    module = importlib.import_module(title)
    public = {name: getattr(module, name) for name in module.__all__}
    classes = list(filter(inspect.isclass, public.values()))
    shown = {name for name in public if f"{title}.{name}" in MODULES}  # by their headings
    for line in text.splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if len(cells) == 3 and (members := NAME.findall(ASIDE.sub("", cells[2]))):
            cls = UNNAMED.get(cells[1]) or public.get(cells[1].strip("`"))
            for name, brackets in members:
                if cls is None or not has(cls, name, brackets):
                    yield f"{cells[1]} has no {name}{brackets}"
            line = " ".join([*cells[:2], *ASIDE.findall(cells[2])])
        for name, brackets in NAME.findall(line):
            if not brackets:
                shown.add(name)
            elif not any(has(cls, name, brackets) for cls in classes):
                yield f"no class of {title} has {name}{brackets}"
    yield from (f"{title}.{name} is not public" for name in sorted(shown - set(public)))
    yield from (f"{title}.{name} is not shown" for name in sorted(set(public) - shown))


def test_the_api_page_shows_the_public_names():
    _, *parts = re.split(r"^## `([\w.]+)`$", PAGE.read_text("utf-8"), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert set(sections) == set(MODULES)
    assert [fault for section in sections.items() for fault in faults(*section)] == []

    # The same check notices a name that is gone, of each kind.
    wrong = "| `fit_nothing` | `PriceFit` | `nobs`, `nobs()`, `gone` (a `Gone`), `coef()` |"
    noticed = list(faults(hj.__name__, wrong))
    assert noticed[:4] == [
        "`PriceFit` has no nobs()",
        "`PriceFit` has no gone",
        "hedojax.Gone is not public",
        "hedojax.fit_nothing is not public",
    ]
    assert "hedojax.fit_prices is not shown" in noticed
