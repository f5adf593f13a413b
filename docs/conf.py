"""Sphinx's settings. `make docs` builds the manual, with a reference from the docstrings."""

import re

from sphinx.application import Sphinx

import hedojax

project = "hedojax"
release = hedojax.__version__
copyright = "The hedojax developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3
default_role = "py:obj"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "separated"  # results are made by the functions, not by their classes

# What one stage supplies to another is internal.
_INTERNAL = (
    "__init__ __new__ describe panel_cautions price price_change smoother table_entry "
    "add_note with_traceback count index"
)
autodoc_default_options = {"members": True, "exclude-members": ", ".join(_INTERNAL.split())}


def _join_attributes(
    app: Sphinx, what: str, name: str, obj: object, options: object, lines: list[str]
) -> None:
    """Sphinx would read "low, high: ..." as an attribute ``high`` of the type ``low``."""
    if what == "class":
        names = re.compile(r"^ +\w+(, \w+)+:")
        lines[:] = [names.sub(lambda found: found[0].replace(", ", "/"), line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _join_attributes, priority=400)  # before napoleon
