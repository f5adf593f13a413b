"""`fit_dataset` and its result."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.change import Policy
from hedojax.arguments import explains_calls
from hedojax.data.discrete import is_discrete
from hedojax.data.formula.parse import parse
from hedojax.data.labels import match
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.dataset.between import MarketBuyers, Placed, between_ratio
from hedojax.dataset.buyers import PooledBuyers
from hedojax.dataset.market import Market
from hedojax.dataset.request import CURVATURE, GRADIENT, ROW, Request
from hedojax.dataset.source import Source, with_examples
from hedojax.demand.estimators.between import Between
from hedojax.demand.estimators.methods import name_of
from hedojax.demand.problem import Problem
from hedojax.errors import CollinearityWarning, DataError, DroppedRowsWarning, check_option, warn
from hedojax.inference.coefficients import Coefficients, HasCoefficients
from hedojax.inference.dependence import ClusterOption, Vcov, VcovOption
from hedojax.inference.ratio import SlopeRatio
from hedojax.prices.interface import AT, check_annualize, warn_if_discrete
from hedojax.report import tables
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress, step


@dataclass(frozen=True, repr=False)
class DatasetFit(HasCoefficients, tables.Printable):
    """The result of `fit_dataset`. It holds no rows, and is the same in every process.

    Attributes:
        prices: first-stage estimates and errors, with a row for each market and term. A market
            that lies within one cluster has no clustered errors.
        welfare, welfare_se: the mean value of the change and its error; NaN if none was given.
        nobs: buyers used.
        dropped: the sales and the buyers left out, counted by reason.
    """

    prices: pd.DataFrame
    welfare: float
    welfare_se: float
    nobs: int
    dropped: dict[str, dict[str, int]]
    _coefficients: Coefficients
    _facts: dict[str, str]

    def summary(self) -> tables.Summary:
        """The models, the sample and the estimates."""
        facts: dict[str, object] = {
            **self._facts,
            **self._coefficients.facts(),
            "Buyers": self.nobs,
        }
        facts |= {
            f"{role.title()} dropped": tables.describe_dropped(d)
            for role, d in self.dropped.items()
        }
        if not np.isnan(self.welfare):
            facts["Mean value"] = (
                f"{tables.number(self.welfare)} (error {tables.number(self.welfare_se)})"
            )
        note = "None of fit_mwtp's checks has run. Use it on a subsample, and see its diagnose()."
        return tables.summary(
            "MWTP from a data set", facts, [self.tidy().rename_axis(None)], [note]
        )


@explains_calls
@float64
@shows_progress("Fitting the dataset")
def fit_dataset(
    sales: str | os.PathLike[str],
    buyers: str | os.PathLike[str] | None = None,
    *,
    prices: str,
    mwtp: str,
    amenity: str,
    market: str,
    annualize: float = 1.0,
    at: str | None = None,
    method: str | Between = "ml",
    first_stage_error: bool = True,
    change: float | None = None,
    scale: float | None = None,
    to: float | None = None,
    devices: Sequence[jax.Device] | None = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    vcov: VcovOption = "hetero",
    cluster: ClusterOption = None,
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
        method: ``"ml"``, ``"rosen"``, ``"flat"``, or ``"between"`` or a `Between`, which reads the
            sales once more.
        first_stage_error: count the first stage in the errors, by reading the sales again.
        change, scale, to: one number, for a change to value as in ``welfare()``.
        devices: in a single process, the JAX devices to split rows over.
        weights, weights_type: a column of both tables, as in `fit_mwtp`.
        vcov, cluster: robust errors, or clustered on columns of both tables, in both stages.
    """
    at = at or "smeared"
    check_option("at", at, AT)
    name = name_of(method)
    check_option("method", name, ["ml", "rosen", "flat", "between"])
    between = Between() if method == "between" else method if isinstance(method, Between) else None
    check_option("weights_type", weights_type, ["aweights", "fweights"])
    several = jax.process_count() > 1
    placement = Placement(tuple(jax.devices())) if several else Placement.read(devices)
    annualize = check_annualize(annualize)
    sold = Source(sales, "sales", market)
    request = Request(
        prices=parse(prices),
        mwtp=parse(mwtp),
        amenity=amenity,
        market=market,
        annualize=annualize,
        at=at,
        placement=placement,
        weights=weights,
        counted=weights is not None and weights_type == "fweights",
        vcov=Vcov.parse(vcov, cluster, sold.columns),
        columns=tuple(between.columns()) if between else (),
    )
    bought = Source(sales if buyers is None else buyers, "buyers", market)
    reader = _Reader(request, sold, bought, prices, mwtp)

    # The first pass fits each market and keeps only what the second stage needs of its buyers.
    coefficients = {}
    parts = {}
    for label in sold.markets:
        first = reader.market(label, count=True)
        coefficients[label] = first.coefficients()
        log_price = first.log_price
        if reader.has_buyers(label):
            needed = [*bought.named_in(mwtp, *request.buyers_columns), GRADIENT, CURVATURE]
            parts[label] = reader.buyers(label, first, count=True)[needed].copy()
        del first
    sizes = {label: len(part) for label, part in parts.items()}
    table = pd.concat(parts.values(), ignore_index=True)
    del parts
    if len(table) and is_discrete(Sample(table, "buyers").values(amenity)):
        warn_if_discrete([amenity])
    table, examples = with_examples(table, request.groupings(request.mwtp, bought))
    policy = Policy(change, scale, to)

    def ratio_of(problem: Problem, weights: np.ndarray) -> SlopeRatio:
        assert between is not None
        codes = np.append(
            np.zeros(examples, int), np.repeat(np.arange(len(sizes)), [*sizes.values()])
        )
        markets = map(reader.market_with_buyers, sizes)
        return between_ratio(request, between, problem, Placed(codes, weights, len(sizes)), markets)

    arguments = (mwtp, name, table, examples, policy, log_price)
    second = PooledBuyers(request, *arguments, ratio_of if between else None)

    # The second pass follows each market's sales through to the estimates.
    start = 0
    for label, size in sizes.items():
        rows = np.arange(start, start + size)
        start += size
        if first_stage_error:
            second.add_market(rows, *reader.market_with_buyers(label), linked=buyers is None)
        else:
            second.add_buyers(rows)

    relation = "the same sales" if buyers is None else "unrelated samples"
    relation = "linked by their clusters" if request.vcov.ways else relation
    errors = f"both stages, taken as {relation}" if first_stage_error else "second stage only"
    facts = {
        "Model": f"{mwtp}, method={name!r}",
        "Prices": f"{prices}, by {market}",
        "Errors": f"{request.vcov if request.vcov.ways else 'robust'}; {errors}",
    }
    if weights is not None:
        facts["Weights"] = f"{weights} ({weights_type})"
    first_stage = pd.concat(coefficients, names=[market, "term"])
    dropped = {source.role: source.all_dropped() for source in (sold, bought)}
    _warn_of_losses(dropped, first_stage, second.terms.collinear)
    covariance, welfare_se = second.errors(first_stage_error)
    coef = second.terms.estimates()
    return DatasetFit(
        first_stage,
        second.welfare,
        welfare_se,
        second.nobs,
        dropped,
        Coefficients(coef, covariance, second.df, second.ratio),
        facts,
    )


class _Reader:
    """Reads a market's sales or buyers. With ``count``, the rows left out are recorded."""

    def __init__(
        self, request: Request, sold: Source, bought: Source, prices: str, mwtp: str
    ) -> None:
        self._request = request
        self._sold = sold
        self._bought = bought
        self._sales_columns = sold.named_in(prices, *request.design_columns)
        self._buyers_columns = bought.named_in(prices, mwtp, *request.buyers_columns)
        found = match(pd.Index(bought.markets), pd.Index(sold.markets))
        if (found < 0).any():
            lost = bought.markets[found.argmin()]
            raise DataError(f"There are no sales in {request.market} {lost}, only buyers.")
        # The two tables may spell a market differently.
        self._buyers_label = {
            sold.markets[m]: label for m, label in zip(found, bought.markets, strict=True)
        }

    def has_buyers(self, label: Hashable) -> bool:
        return label in self._buyers_label

    def market(self, label: Hashable, count: bool) -> Market:
        step(f"{self._request.market} {label}")
        return Market(self._request, self._sold, label, self._sales_columns, count)

    def market_with_buyers(self, label: Hashable) -> MarketBuyers:
        market = self.market(label, count=False)
        return MarketBuyers(market, self.buyers(label, market, count=False))

    def buyers(self, label: Hashable, market: Market, count: bool) -> pd.DataFrame:
        """This process's usable buyers, with their prices."""
        with processes.together():
            table = self._bought.read(self._buyers_label[label], self._buyers_columns)
            table[ROW] = np.arange(len(table))
            prices = np.zeros((2, len(table)))

            def check(sample: Sample) -> None:
                self._request.drop_unusable(self._request.mwtp, sample)
                for name in self._request.columns:
                    sample.numeric(name)
                implicit = market.price(sample)
                self._request.vcov.read(sample)
                prices[:] = implicit.gradient.ravel(), implicit.curvature.ravel()

            table = self._bought.usable(table, check, count)
            gradient, curvature = prices[:, table[ROW]]
            return table.assign(**{GRADIENT: gradient, CURVATURE: curvature})


def _warn_of_losses(
    dropped: dict[str, dict[str, int]], first_stage: pd.DataFrame, collinear: list[str]
) -> None:
    for role, counts in dropped.items():
        if counts:
            reasons = tables.describe_dropped(counts)
            warn(f"Some {role} were left out: {reasons}.", DroppedRowsWarning)
    controls = first_stage[first_stage["Estimate"].isna()].index.unique("term")
    if lost := ", ".join([*controls, *collinear]):
        warn(f"Dropped as collinear, in some markets at least: {lost}.", CollinearityWarning)
