"""Tables for other programs, in which users' text must stay text."""

import abc
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, overload

import pandas as pd

from hedojax.errors import OptionError

_COLUMNS = ["b", "se", "t", "p", "ci95l", "ci95u"]
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


class TableEntry(NamedTuple):
    """One model in a regression table. ``tidy`` is a `coefficient_table`."""

    tidy: pd.DataFrame
    outcome: str
    effects: str | None
    statistics: dict[str, float | str]


class Tabular(abc.ABC):
    """A result that ``maketables.ETable`` can set beside other packages' fits."""

    @abc.abstractmethod
    def table_entry(self) -> TableEntry:
        """What the hooks below hand to maketables."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.table_entry().tidy.set_axis(_COLUMNS, axis=1).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self.table_entry().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return self.table_entry().effects

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [
            key for key in ("N", "ll", "r2", "r2_within") if pd.notna(self.__maketables_stat__(key))
        ]

    def __maketables_stat__(self, key: str) -> float | str | None:
        return self.table_entry().statistics.get(key)


class Column(Tabular):
    """An entry on its own."""

    def __init__(self, entry: TableEntry) -> None:
        self._entry = entry

    def table_entry(self) -> TableEntry:
        return self._entry


class Columns:
    """Several entries. maketables gives each a column."""

    def __init__(self, columns: Iterable[Tabular]) -> None:
        self._columns = tuple(columns)

    def to_list(self) -> list[Tabular]:
        """Return the columns in order, as maketables asks for them."""
        return list(self._columns)


@overload
def latex_safe(fit: Tabular) -> Tabular: ...
@overload
def latex_safe(fit: Columns) -> Columns: ...
def latex_safe(fit: Tabular | Columns) -> Tabular | Columns:
    """``fit`` for a LaTeX ``maketables.ETable``, which would otherwise run names as LaTeX.

    Column names and categories such as ``lot_size`` or ``A&B`` then print as they are written.
    """
    if isinstance(fit, Columns):
        return Columns(map(_escaped, fit.to_list()))
    return _escaped(fit)


def _escaped(fit: object) -> Tabular:
    if not isinstance(fit, Tabular):
        raise OptionError(
            "latex_safe takes the result of fit_prices, its table(), fit_mwtp, welfare() or "
            "appraise."
        )
    tidy, outcome, effects, statistics = fit.table_entry()
    statistics = {k: _latex(v) if isinstance(v, str) else v for k, v in statistics.items()}
    effects = effects and _latex(effects)
    return Column(TableEntry(tidy.rename(index=_latex), _latex(outcome), effects, statistics))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def spreadsheet_csv(table: pd.DataFrame) -> str:
    """CSV in which no text starts as a formula does."""

    table = table.set_axis(table.columns.to_flat_index(), axis=1).reset_index(allow_duplicates=True)
    columns = (table.iloc[:, j] for j in range(table.shape[1]))
    cells = [c if c.dtype.kind in "iufbM" else c.astype(object).map(_guarded) for c in columns]
    return (
        pd.concat(cells, axis=1).rename(columns=_guarded).to_csv(index=False, lineterminator="\n")
    )


def _guarded(value: object) -> object:
    """By what would be written, whatever its type."""
    if isinstance(value, numbers.Number):
        return value
    text = unicodedata.normalize("NFKC", str(value))  # full-width signs start formulas too
    return f"'{value}" if re.match(r"\s*[=+@-]|[\t\r]", text) else value
