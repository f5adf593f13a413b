"""What a frame remembers about the file it came from, and names as people vary them."""

import re
import unicodedata

FROM_FILE = "hedojax.from_file"  # in ``attrs``: match column names loosely
CODES = "hedojax.codes"  # in ``attrs``: the numbers behind each Stata column's value labels


def tidy(text: str) -> str:
    """Without invisible characters or spare spaces, and with accents stored one way."""
    visible = re.sub("[\x00\ufeff\u200b\u200e\u200f\u2060]", "", unicodedata.normalize("NFC", text))
    return " ".join(visible.split())


def loosely(name: object) -> str:
    """The same for ``Lot Size``, ``lot_size`` and ``LotSize``."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", str(name)).casefold())
