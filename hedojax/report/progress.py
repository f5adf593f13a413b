"""Progress bars, on standard error."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int, label: str, show: bool | None) -> "tqdm":
    """With ``show=None`` it appears only on a terminal or in a notebook, and only if slow."""
    from tqdm import tqdm

    if show is None and "ipykernel" not in sys.modules and not sys.stderr.isatty():
        show = False
    return tqdm(total=total, desc=label, disable=show is False, delay=0 if show else 2, leave=False)
