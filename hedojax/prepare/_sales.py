"""The papers' cuts to a sample of sales, and real prices."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.files.table import Table
from hedojax.data.labels import factorize, match
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError
from hedojax.runtime.progress import shows_progress


class Cleaned(NamedTuple):
    """The rows that are left, under their own index, and what each rule removed in turn."""

    sales: pd.DataFrame
    removed: pd.DataFrame


@shows_progress("Cleaning sales")
def clean_sales(
    data: Table,
    *,
    price: str = "price",
    house: str | None = None,
    time: str | None = None,
    market: str | None = None,
    built: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    max_sales: int | None = None,
    max_per_year: int | None = None,
    max_appreciation: float | None = None,
    max_rank_change: float | None = None,
    tails: float | None = None,
) -> Cleaned:
    """Remove missing and non-positive prices, then make the other cuts asked for, in order.

    Args:
        data: one row a sale. It is never changed.
        house, time: the columns for the house, and for the year or date of sale.
        market: a column such as the county; prices are compared within it and the year.
        built: remove sales made before the year in this column, or without one.
        bounds: by column, the lowest and highest values to keep; None is no bound.
        max_sales, max_per_year: remove houses that sold more often, in all or in a year.
        max_appreciation: remove houses whose yearly price change between two sales differs from
            that of the market's mean price by more than this. The papers use 0.5.
        max_rank_change: remove houses whose place among the market's prices moves by more than
            this share between two sales. The papers use 0.4.
        tails: remove this share of the lowest prices, and of the highest. The papers use 0.01.
    """
    by_house = [max_sales, max_per_year, max_appreciation, max_rank_change]
    if house is None and any(rule is not None for rule in by_house):
        raise OptionError("Rules about a house's other sales need house=.")
    if time is None and any(rule is not None for rule in (built, *by_house[1:])):
        raise OptionError(
            "built=, max_per_year=, max_appreciation= and max_rank_change= need time=."
        )
    if not 0 <= (tails or 0) < 0.5 or not 0 <= (max_rank_change or 0) <= 1:
        raise OptionError("tails and max_rank_change are shares, such as 0.01 and 0.4.")
    sample = Sample(data, "sales")
    counts = {}

    def cut(rule: str, rows: np.ndarray) -> None:
        counts[rule] = np.count_nonzero(rows & sample.keep)
        sample.keep &= ~rows

    paid = sample.values(price)
    cut("price missing, zero or negative", ~(np.isfinite(paid) & (paid > 0)))
    when = np.zeros(len(sample)) if time is None else sample.branch().times(time)
    for name in filter(None, (house, time, market)):
        cut(f"{name} missing", sample.labels(name, drop=False).codes < 0)
    if built is not None:
        cut(f"sold before built, or {built} missing", ~(np.floor(when) >= sample.values(built)))
    for name, (low, high) in (bounds or {}).items():
        low = -np.inf if low is None else low
        high = np.inf if high is None else high
        values = sample.values(name)
        cut(f"{name} missing or outside {low:g} to {high:g}", ~((values >= low) & (values <= high)))
    if house is not None:
        codes = {"house": house, "market": market}
        table = pd.DataFrame(
            {k: sample.labels(n, drop=False).codes if n else 0 for k, n in codes.items()}
        )
        table = table.assign(price=paid, time=when, year=np.floor(when))
        for (rule, measure), limit in zip(_HOUSE_RULES.items(), by_house, strict=True):
            if limit is not None:
                left = table[sample.keep].sort_values(["house", "time", "price"])
                cut(
                    rule.format(limit),
                    table["house"].isin(left["house"][measure(left) > limit]).to_numpy(),
                )
    if tails and sample.keep.any():
        low, high = np.quantile(paid[sample.keep], [tails, 1 - tails])
        cut(f"price in the top or bottom {100 * tails:g}%", (paid < low) | (paid > high))
    removed = pd.Series(counts, name="removed").rename_axis("rule").to_frame()
    return Cleaned(
        sample.frame[sample.keep], removed.assign(left=len(sample) - removed["removed"].cumsum())
    )


def _excess_appreciation(sales: pd.DataFrame) -> pd.Series:
    mean = sales.groupby(["market", "year"])["price"].transform("mean")
    logs = sales[["year"]].assign(price=np.log(sales["price"]), mean=np.log(mean))
    changes = logs.groupby(sales["house"]).diff()
    years = changes["year"].clip(lower=1)
    excess = np.exp(changes["price"] / years) - np.exp(changes["mean"] / years)
    return pd.Series(excess).abs()


def _rank_change(sales: pd.DataFrame) -> pd.Series:
    ranks = sales.groupby(["market", "year"])["price"].rank(pct=True)
    return ranks.groupby(sales["house"]).diff().abs()


_HOUSE_RULES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "house sold more than {} times": lambda s: s.groupby("house")["price"].transform("size"),
    "house sold more than {} times in a year": lambda s: s.groupby(["house", "year"])[
        "price"
    ].transform("size"),
    "house's yearly price change more than {:.0%} from the market's": _excess_appreciation,
    "house's price rank moved more than {:.0%}": _rank_change,
}


def deflate(
    data: Table,
    index: Mapping[Hashable, float] | pd.Series,
    *,
    time: str,
    base: Hashable,
    price: str = "price",
) -> pd.Series:
    """Prices in the money of the period ``base``, on the table's index.

    Args:
        index: the price index, as a dict or series: by year, or by date or pandas period for an
            index of months or quarters.
        time: the column of years or dates. A row without one is NaN, with a warning.
        base: one of the index's keys; or a year, for that year's mean.
    """
    sample = Sample(data, "sales")
    index = pd.Series(index, dtype=float).dropna()
    keys = Sample(pd.DataFrame({"key": index.index}), "price index").times("key")
    if not (index > 0).all() or len(set(keys)) < len(keys):
        raise DataError("The price index must have one positive value for each period.")
    when = sample.times(time)
    if not (keys % 1).any():
        found = pd.Index(keys).get_indexer(np.floor(when))
    else:
        if not (when[sample.keep] % 1).any():
            raise DataError(
                f"The index is finer than a year, but {time!r} holds years. Give a yearly index."
            )
        step = np.diff(np.sort(_months(keys))).min(initial=12)
        found = pd.Index(_months(keys) // step).get_indexer(_months(np.nan_to_num(when)) // step)
    if (lost := sample.keep & (found < 0)).any():
        raise DataError(f"The price index does not cover {sample.examples(lost, time)}. Extend it.")
    in_base = match(index.index, factorize(pd.Series([base])).levels) == 0
    if not in_base.any():
        start = Sample(pd.DataFrame({"base": [base]}), "base").times("base")
        in_base = (np.floor(keys) if str(base).isdigit() else keys) == start
    if not in_base.any():
        raise DataError(f"The price index has no value for base={base!r}.")
    sample.warn_of_dropped()
    real = sample.values(price) * index[in_base].mean() / np.append(index, np.nan)[found]
    return pd.Series(real, sample.frame.index, name=price)


def _months(years: np.ndarray) -> np.ndarray:
    """Fractional years as whole months since 1970."""
    year = (np.floor(years) - 1970).astype(int).astype("datetime64[Y]")
    start = year.astype("datetime64[D]")
    end = (year + 1).astype("datetime64[D]")
    days = (years % 1 * (end - start).astype(int) + 1e-6).astype(int)
    return (start + days).astype("datetime64[M]").astype(int)
