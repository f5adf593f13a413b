"""`fit_dataset` and its result."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from hedojax._placement import Placement
from hedojax._precision import float64
from hedojax.data.formula import parse
from hedojax.data.labels import match
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.dataset.buyers import SecondStage
from hedojax.dataset.market import Market, Model
from hedojax.dataset.source import Source, usable, with_examples
from hedojax.errors import CollinearityWarning, DataError, DroppedRowsWarning, _check_option, _warn
from hedojax.inference.dependence import standard_errors
from hedojax.prices.base import check_annualize
from hedojax.report import tables


@dataclass(frozen=True, repr=False)
class DatasetFit(tables.Printable):
    """The result of `fit_dataset`. It holds no rows, and is the same in every process.

    Attributes:
        prices: first-stage estimates and robust errors, with a row for each market and term.
        welfare, welfare_se: the mean value of the change and its error; NaN if none was given.
        nobs: buyers used.
        dropped: the sales and the buyers left out, counted by reason.
    """

    prices: pd.DataFrame
    welfare: float
    welfare_se: float
    nobs: int
    dropped: dict[str, dict[str, int]]
    _coef: pd.Series
    _vcov: pd.DataFrame
    _facts: dict[str, str]

    def coef(self) -> pd.Series:
        """Second-stage estimates, named as by `fit_mwtp`."""
        return self._coef.copy()

    def vcov(self) -> pd.DataFrame:
        """Their robust covariance matrix."""
        return self._vcov.copy()

    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(standard_errors(np.diag(self._vcov)), self._coef.index, name="Std. Error")

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, errors, tests and 1 − alpha intervals, with a row a term."""
        return tables.coefficient_table(self._coef, self.se(), alpha)

    def summary(self) -> tables.Summary:
        """The models, the sample and the estimates."""
        facts: dict[str, Any] = {**self._facts, "Buyers": self.nobs}
        facts |= {
            f"{role.title()} dropped": tables.describe_dropped(d)
            for role, d in self.dropped.items()
        }
        if not np.isnan(self.welfare):
            facts["Mean value"] = (
                f"{tables.number(self.welfare)} (error {tables.number(self.welfare_se)})"
            )
        note = "fit_mwtp on a subsample checks what identifies the slope: see its diagnose()."
        return tables.summary(
            "MWTP from a data set", facts, [self.tidy().rename_axis(None)], [note]
        )


@float64
def fit_dataset(
    sales: str | os.PathLike[str],
    buyers: str | os.PathLike[str] | None = None,
    *,
    prices: str,
    mwtp: str,
    amenity: str,
    market: str,
    annualize: float = 1.0,
    at: str = "fitted",
    method: str = "ml",
    first_stage_error: bool = True,
    change: float | None = None,
    scale: float | None = None,
    to: float | None = None,
    devices: Sequence[Any] | None = None,
) -> DatasetFit:
    """Fit both stages on Parquet data, holding one market's sales at a time.

    After ``jax.distributed.initialize``, call it with the same arguments in every process. Each
    reads its own share of the files, and rows are split over all their devices.

    Args:
        sales, buyers: Parquet files or folders. By default each sale is its own buyer; a separate
            table of buyers is taken as an unrelated sample.
        prices, mwtp: the formulas of `fit_prices` and `fit_mwtp`, without ``smooth()`` or
            transforms that learn from the data, such as ``poly()`` and splines.
        amenity, market, annualize, at: as in `fit_prices`.
        method: ``"ml"``, ``"rosen"`` or ``"flat"``.
        first_stage_error: count the first stage in the robust errors, by reading the sales again.
        change, scale, to: one number, for a change to value as in ``welfare()``.
        devices: in a single process, the JAX devices to split rows over.
    """
    _check_option("at", at, ["fitted", "observed", "typical"])
    _check_option("method", method, ["ml", "rosen", "flat"])
    placement = (
        Placement(tuple(jax.devices())) if jax.process_count() > 1 else Placement.read(devices)
    )
    model = Model(
        parse(prices), parse(mwtp), amenity, market, check_annualize(annualize), at, placement
    )
    sold = Source(sales, "sales", market)
    bought = Source(sales if buyers is None else buyers, "buyers", market)
    found = match(pd.Index(bought.markets), pd.Index(sold.markets))
    if (found < 0).any():
        raise DataError(
            f"There are no sales in {market} {bought.markets[found.argmin()]}, only buyers."
        )
    labels = dict(zip(found.tolist(), bought.markets, strict=True))
    kept = [*bought.named_in(mwtp), "_gradient", "_curvature"]

    def priced(m: int, count: bool) -> tuple[Market, pd.DataFrame]:
        first = Market(model, sold, sold.markets[m], sold.named_in(prices), count)
        if m not in labels:
            return first, pd.DataFrame()
        with processes.together():
            table = bought.read(labels[m], bought.named_in(prices, mwtp))
            values = np.zeros((2, len(table)))

            def check(sample: Sample) -> None:
                model.drop_unusable(model.mwtp, sample)
                values[:] = first.price(sample)[1:]

            table = usable(table.assign(_row=np.arange(len(table))), bought, check, count)
            return first, table.assign(
                _gradient=values[0, table["_row"]], _curvature=values[1, table["_row"]]
            )

    coefficients, parts = {}, {}
    for m, label in enumerate(sold.markets):
        first, table = priced(m, count=True)
        coefficients[label] = first.coefficients()
        if m in labels:
            parts[m] = table[kept].copy()
        del first, table
    ends = np.cumsum([0, *map(len, parts.values())])
    table, markets = pd.concat(parts.values(), ignore_index=True), list(parts)
    del parts
    second = SecondStage(
        model, mwtp, method, *with_examples(table, model.groupings(model.mwtp, bought))
    )
    if (change, scale, to) != (None, None, None):
        second.value({"change": change, "scale": scale, "to": to})
    for m, start, stop in zip(markets, ends[:-1], ends[1:], strict=True):
        again = priced(m, count=False) if first_stage_error else (None, None)
        second.add_market(slice(start, stop), again[0], again[1], linked=buyers is None)
        del again

    relation = "the same sales" if buyers is None else "unrelated samples"
    errors = f"both stages, taken as {relation}" if first_stage_error else "second stage only"
    facts = {
        "Model": f"{mwtp}, method={method!r}",
        "Prices": f"{prices}, by {market}",
        "Errors": f"robust; {errors}",
    }
    dropped = {source.role: source.all_dropped() for source in (sold, bought)}
    return _result(second, pd.concat(coefficients, names=[market, "term"]), dropped, facts)


def _result(
    second: SecondStage, prices: pd.DataFrame, dropped: Any, facts: dict[str, str]
) -> DatasetFit:
    for role, counts in dropped.items():
        if counts:
            _warn(
                f"Some {role} were left out: {tables.describe_dropped(counts)}.", DroppedRowsWarning
            )
    lost = [
        *prices[prices["Estimate"].isna()].index.unique("term"),
        *np.compress(second.collinear, second.names),
    ]
    if lost:
        _warn(
            f"Dropped as collinear, in some markets at least: {', '.join(lost)}.",
            CollinearityWarning,
        )
    covariance, names = second.covariance(), pd.Index(second.names, name="term")
    known = np.where(second.collinear, np.nan, 1)
    coef = pd.Series(second.coef * known, names, name="Estimate").iloc[second.order]
    vcov = pd.DataFrame(covariance[:-1, :-1] * np.outer(known, known), names, names)
    value = (
        (np.nan, np.nan) if second.welfare is None else (second.welfare, covariance[-1, -1] ** 0.5)
    )
    return DatasetFit(
        prices,
        value[0],
        value[1],
        second.nobs,
        dropped,
        coef,
        vcov.iloc[second.order, second.order],
        facts,
    )
