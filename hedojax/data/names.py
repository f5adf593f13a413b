"""What a frame remembers about the file it came from, and names as people vary them."""

import re
import unicodedata
from collections.abc import Iterable

# Keys of a frame's ``attrs``. All but the first hold a dict by column.
FROM_FILE = "hedojax.from_file"  # match column names loosely
CODES = "hedojax.codes"  # the numbers behind value labels, and behind Stata's periods
DIGITS = "hedojax.digits"  # an example of text such as 007, which can serve as numbers too
LOST = "hedojax.lost"  # a word such as NA among labels, which was read as missing
MIXED = "hedojax.mixed"  # the units of numbers that were left as text, as they differ
PERIODS = "hedojax.periods"  # how each period was typed, by its first day


def tidy(text: str) -> str:
    """Without invisible characters or spare spaces, and with accents stored one way."""
    visible = re.sub("[\x00\ufeff\u200b\u200e\u200f\u2060]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def loosely(name: object) -> str:
    """The same for ``Lot Size``, ``lot_size`` and ``LotSize``."""
    return re.sub(r"[\s_.`-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def among(name: str, names: Iterable[str]) -> str:
    """The one of ``names`` that is ``name``, if only loosely; failing that, ``name``."""
    near = {other for other in names if loosely(other) == loosely(name)}
    return near.pop() if len(near) == 1 else name
