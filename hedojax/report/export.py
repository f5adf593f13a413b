"""Tables for other programs, in which users' text must stay text."""

import abc
import re
from typing import Any, NamedTuple

import pandas as pd

from hedojax.errors import OptionError

_COLUMNS = ["b", "se", "t", "p", "ci95l", "ci95u"]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"}


class Column(NamedTuple):
    """One column of a regression table. ``tidy`` is a `coefficient_table`."""

    tidy: pd.DataFrame
    outcome: str
    effects: str | None
    statistics: dict[str, Any]


class Tabular(abc.ABC):
    """A result that ``maketables.ETable`` can set beside other packages' fits."""

    @abc.abstractmethod
    def _column(self) -> Column: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._column().tidy.set_axis(_COLUMNS, axis=1).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._column().outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return self._column().effects

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in ("N", "ll") if pd.notna(self.__maketables_stat__(key))]

    def __maketables_stat__(self, key: str) -> Any:
        return self._column().statistics.get(key)


class _Escaped(Tabular):
    def __init__(self, column: Column) -> None:
        self._given = column

    def _column(self) -> Column:
        tidy, outcome, effects, statistics = self._given
        statistics = {k: _latex(v) if isinstance(v, str) else v for k, v in statistics.items()}
        return Column(
            tidy.rename(index=_latex), _latex(outcome), effects and _latex(effects), statistics
        )


def latex_safe(fit: Any) -> Any:
    """``fit`` for a LaTeX ``maketables.ETable``, which would otherwise run names as LaTeX.

    Column names and categories such as ``lot_size`` or ``A&B`` then print as they are written.
    """
    if not isinstance(fit, Tabular):
        raise OptionError("latex_safe takes the result of fit_prices or fit_mwtp.")
    return _Escaped(fit._column())


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def spreadsheet_csv(table: pd.DataFrame) -> str:
    """CSV in which no text starts as a formula does."""

    def guarded(value: Any) -> Any:
        risky = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
        return f"'{value}" if risky else value

    table = table.reset_index(allow_duplicates=True)
    columns = (table.iloc[:, j] for j in range(table.shape[1]))
    table = pd.concat([c.map(guarded) if c.dtype.kind == "O" else c for c in columns], axis=1)
    return table.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
