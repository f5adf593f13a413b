"""Which columns define markets, and which market each row is in."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from hedojax.data.formula.parse import parse_groups
from hedojax.data.labels import Labels, show
from hedojax.data.sample import Sample
from hedojax.errors import Caution, DataError, DataWarning, OptionError, argument, warn
from hedojax.generics import Result

# What a user passes as ``market``: a column, or several whose combinations are the markets.
MarketOption: TypeAlias = str | Sequence[str] | None

THIN_MARKET = "too few sales in their market"  # why rows are left out

_MANY = 200  # markets
_MOST_LOST = 0.2  # of the sales


class ThinMarketsError(DataError):
    """Some markets have too few sales for a price function. It is not public.

    Attributes:
        rows: the positions of their sales.
    """

    def __init__(self, message: str, rows: Sequence[int] | np.ndarray = ()) -> None:
        super().__init__(message)
        self.rows = np.asarray(rows, int)


def without_thin_markets(fit: Callable[[], Result], sample: Sample) -> Result:
    """Return ``fit()``, after leaving out of the ``sample`` any markets that are too thin for it.

    If they hold much of the sales, the formula or the markets are at fault, and the error stands.
    """
    while True:
        try:
            return fit()
        except ThinMarketsError as error:
            lost = len(error.rows) + len(sample.left_out(THIN_MARKET))
            if lost > _MOST_LOST * len(sample):
                raise DataError(error.note) from None
            sample.drop(np.isin(np.arange(len(sample)), error.rows), THIN_MARKET)


def market_columns(market: MarketOption, sample: Sample | None = None) -> tuple[str, ...]:
    """Check the user's argument. With a ``sample``, "city^year" is two columns unless it is one."""
    names = (
        () if market is None else tuple(market) if isinstance(market, list | tuple) else (market,)
    )
    texts = tuple(name for name in names if isinstance(name, str))
    if len(set(texts)) < len(names):
        kind = repr(market) if len(repr(market)) < 60 else f"a {type(market).__name__}"
        raise OptionError(
            f"{argument('market')} must be a column's name, or a list of distinct ones as in "
            f"['city', 'year'], not {kind}."
        )
    if sample is None or len(texts) != 1:
        return texts
    if "^" in texts[0] and "+" not in texts[0] and texts[0] not in sample:
        return parse_groups(texts[0], sample)[0]
    _warn_of_seasons(texts[0], sample)
    return texts


def _warn_of_seasons(name: str, sample: Sample) -> None:
    part = sample.date_part(name)
    if part is None or part.part not in ("quarter", "month"):
        return
    if sample.column(f"year({part.column})").nunique() > 1:
        warn(
            Caution(
                f"{argument('market', name)} puts the same {part.part} of every year in one "
                "market.",
                f"For a market in each {part.part} of each year, write "
                f"'year{part.part}({part.column})'.",
            ),
            DataWarning,
        )


def refuse_identifier(sample: Sample, columns: Sequence[str]) -> None:
    """Raise if these columns give most markets a row or two, before anything is made for each."""
    markets = sample.groups(columns)
    if len(markets.levels) < _MANY:
        return
    counts = np.bincount(markets.codes[sample.keep])
    counts = counts[counts > 0]
    if len(counts) >= _MANY and np.median(counts) <= 2:
        raise DataError(
            f"There are too few {sample.role} in each market: {' and '.join(columns)} takes "
            f"{len(counts):,} values in {counts.sum():,} rows, like an identifier or a "
            "measurement. A market is a period or a place with its own prices, such as a year."
        )


def find_markets(sample: Sample, columns: str | Sequence[str] | None, known: pd.Index) -> Labels:
    """Each row's place among the ``known`` markets, which must include hers."""
    names = market_columns(columns)
    if not names:
        return Labels(np.zeros(len(sample), np.int32), known)
    own = sample.groups(names)
    codes = own.recode(known)
    if (lost := sample.keep & (codes < 0)).any():
        separator = "; " if len(names) > 1 else ", "
        missing = separator.join(map(show, own.levels[pd.unique(own.codes[lost])[:5]]))
        listed = [show(label) for label in known[:12]]
        if len(known) > len(listed):
            listed.append("...")
        raise DataError(
            f"There is no price function for {' and '.join(names)} {missing} ({lost.sum():,} "
            f"{sample.role}: {sample.examples(lost)}). The first stage has "
            f"{separator.join(listed)}. Add sales from those markets, or leave their {sample.role} "
            "out."
        )
    return Labels(codes, known)
