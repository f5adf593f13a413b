"""A web page in one file. Jinja escapes every value, so users' text stays text."""

import base64
import io
import os
from collections.abc import Callable, Mapping

from hedojax.arguments import as_path
from hedojax.errors import OptionError
from hedojax.report import figures, fonts
from hedojax.runtime.writing import replacing_file


def picture(draw: Callable[..., object], size: tuple[float, float] | None = None) -> str:
    """A figure as the source of an image. ``draw`` is given the axes; ``size`` is in inches."""
    stream = io.BytesIO()
    figure = figures.offscreen(draw, size=size)
    with fonts.saving(figure, warns=False):
        figure.savefig(stream, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def render(template: str, values: Mapping[str, object]) -> str:
    """One of this package's ``templates``, filled in."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hedojax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(values)


def deliver(make: Callable[[], str], path: str | os.PathLike[str] | None) -> str | None:
    """Write the page to ``path``, or without one return it."""
    if path is None:
        return make()
    path = as_path(path)
    # A slip in the name must not cost the user her data.
    if path.exists() and (path.is_dir() or path.suffix.lower() not in (".html", ".htm")):
        raise OptionError(f"{path} exists, and is not a page. Give a name that ends in .html.")
    if not path.parent.is_dir():
        raise OptionError(f"There is no folder {path.parent}. Create it, or give another path.")
    with replacing_file(path) as aside:
        aside.write_text(make(), "utf-8")
    return None
