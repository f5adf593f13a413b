"""Text that prints on any console.

hedojax's own sentences are ASCII. Users' names for their columns and categories need not be.
"""

import sys


def printable(text: str) -> str:
    """``text``, with escapes for any characters that would make ``print`` fail."""
    if text.isascii() or getattr(sys.stdout, "errors", None) not in ("strict", "surrogateescape"):
        return text
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
