"""Limits far above real tables, so that a damaged or absurd file is refused quickly."""

from hedojax.errors import DataError

MAX_COLUMNS = 32_767  # Stata's own
MAX_TEXT = 8 * 2**30
MAX_SHEET_CELLS = 200_000_000
_MAX_RATIO = 200
_ALWAYS_ALLOWED = 2**27


def most_bytes(stored: int) -> int:
    """How far a file of this size may expand."""
    return min(max(_ALWAYS_ALLOWED, _MAX_RATIO * stored), MAX_TEXT)


def check_size(expanded: int, stored: int) -> None:
    if expanded > most_bytes(stored):
        raise DataError(
            f"It expands past the limit of {most_bytes(stored) / 2**20:,.0f} MB ({_MAX_RATIO} "
            "times "
            f"its size, and at most {MAX_TEXT // 2**30} GB). Unpack it first, or use Parquet."
        )


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise DataError(f"It has {count:,} columns; the limit is {MAX_COLUMNS:,}. Check sep=.")
