"""Letters that matplotlib's own font lacks, as in Japanese names."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hedojax.errors import HedojaxWarning, warn

if TYPE_CHECKING:
    from matplotlib.artist import Artist


def add_fallbacks(artist: "Artist") -> bool:
    """Give its texts any installed fonts that they need. Returns whether every letter has one."""
    from matplotlib.text import Text

    complete = True
    for text in artist.findobj(Text):
        families = [_family_with(letter) for letter in text.get_text() if not letter.isascii()]
        complete &= None not in families
        if found := list(filter(None, families)):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))
    return complete


@contextlib.contextmanager
def saving(figure: "Artist", warns: bool = True) -> Iterator[None]:
    """With one warning in place of matplotlib's for each letter that no font has.

    In an SVG the text is then left for the browser to draw.
    """
    import matplotlib

    complete = add_fallbacks(figure)
    if warns and not complete:
        warn(
            "No installed font has some letters in your names, so the figures show boxes for them. "
            "Install one, such as Noto Sans CJK, and delete matplotlib's cache of fonts.",
            HedojaxWarning,
        )
    with (
        matplotlib.rc_context({} if complete else {"svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


@functools.cache
def _family_with(letter: str) -> str | None:
    """The first installed font that has it, beginning with matplotlib's own."""
    from matplotlib import font_manager

    entries = sorted(font_manager.fontManager.ttflist, key=lambda one: one.name != "DejaVu Sans")
    for entry in entries:
        with contextlib.suppress(OSError, RuntimeError):
            has_it = font_manager.get_font(entry.fname).get_char_index(ord(letter))
            if has_it and entry.style == "normal" and not entry.name.startswith("Last Resort"):
                return entry.name
    return None
