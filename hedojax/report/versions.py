"""The software behind a result."""

import importlib
import platform

_PACKAGES = ("hedojax", "jax", "jaxlib", "numpy", "pandas", "formulaic")


def versions() -> dict[str, str]:
    """Of Python, and of the packages that could change a number."""
    installed = {name: importlib.import_module(name).__version__ for name in _PACKAGES}
    return {"python": platform.python_version(), **installed}
