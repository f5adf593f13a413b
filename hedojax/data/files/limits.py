"""Limits far above real tables, so that a damaged or absurd file is refused quickly."""

from hedojax.errors import DataError

MAX_COLUMNS = 32_767  # Stata's own
MAX_TEXT = 8 * 2**30
MAX_SHEET_CELLS = 100_000_000  # the reader's own
MAX_SPARSE_CELLS = 20_000_000  # a blank cell takes as much memory as any other
_MAX_RATIO = 200
_ALWAYS_ALLOWED = 2**27


def check_size(expanded: int, stored: int) -> None:
    if expanded > MAX_TEXT:
        raise DataError(
            f"It holds more than the limit of {MAX_TEXT // 2**30} GB. Save only the columns that "
            "you need, or use Parquet."
        )
    most = min(max(_ALWAYS_ALLOWED, _MAX_RATIO * stored), MAX_TEXT)
    if expanded > most:
        raise DataError(
            f"It expands past the limit of {most / 2**20:,.0f} MB, for a file of its "
            "size. Unpack it first, or use Parquet."
        )


def check_sheet(cells: int, size: int, corner: str) -> None:
    """For a sheet whose XML has that ``size``. A cell that holds a value takes over 15 bytes."""
    sparse = size < cells
    if cells > (most := MAX_SPARSE_CELLS if sparse else MAX_SHEET_CELLS):
        raise DataError(
            f"A sheet runs to cell {corner}, past the limit of {most:,} cells"
            f"{' for one that is mostly blank' if sparse else ''}. Delete stray cells, or save it "
            "as CSV."
        )


def check_columns(count: int, fix: str = "Save only those that you need.") -> None:
    if count > MAX_COLUMNS:
        raise DataError(f"It has {count:,} columns; the limit is {MAX_COLUMNS:,}. {fix}")
