"""How large a formula may be. Each check comes before the work that it would prevent."""

from hedojax.errors import FormulaError

MAX_COLUMNS = 2_000
MAX_CELLS = 2**31  # 16 GB of float64


def check_columns(count: float, rows: int, cause: str, fix: str) -> None:
    """Raise unless a regression may have that many."""
    if count > MAX_COLUMNS or count * rows > MAX_CELLS:
        size = f"{count:,.0f} columns" + (f" of {rows:,} rows" if rows else "")
        raise FormulaError(
            f"The formula expands to about {size}; {cause}. The limits are {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. {fix}"
        )


def too_deep(text: str) -> FormulaError:
    """The error for an expression that Python cannot parse for its length."""
    return FormulaError(
        f"{text.strip()[:40]}... has too many operations in one expression. Compute it as a column "
        "first, or put some of it in brackets."
    )
