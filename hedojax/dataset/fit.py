"""`fit_dataset` and its result."""

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from hedojax.analysis.change import Policy
from hedojax.arguments import explains_calls
from hedojax.data.discrete import is_discrete
from hedojax.data.formula.parse import parse
from hedojax.data.sample import Sample
from hedojax.dataset.between import solve_between
from hedojax.dataset.buyers import PooledBuyers
from hedojax.dataset.reader import Reader
from hedojax.dataset.request import MARKET, Request
from hedojax.dataset.source import Source, with_examples
from hedojax.demand.corrections import TOO_FEW_MARKETS, Corrections
from hedojax.demand.estimators.between import Between, check_ratio
from hedojax.demand.estimators.methods import name_of
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.demand.solving import Solved, solve_or_compare_markets
from hedojax.errors import (
    CollinearityWarning,
    DroppedRowsWarning,
    check_option,
    warn,
)
from hedojax.inference.coefficients import Coefficients, HasCoefficients
from hedojax.inference.dependence import ClusterOption, Vcov, VcovOption
from hedojax.prices.interface import AT, check_annualize, check_continuous
from hedojax.prices.linear.shared_levels import say_clustered
from hedojax.refusals import Allow, Overruled, overrulable
from hedojax.report import tables
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress


@dataclass(frozen=True, repr=False)
class DatasetFit(Overruled, HasCoefficients, tables.Printable):
    """The result of `fit_dataset`. It holds no rows, and is the same in every process.

    Attributes:
        prices: first-stage estimates and errors, with a row for each market and term. A market
            that lies within one cluster has no clustered errors.
        welfare, welfare_se: the mean value of the change and its error; NaN if none was given.
        welfare_interval: its 95% interval, which is lopsided or unbounded where the slope's is.
        nobs: buyers used.
        dropped: the sales and the buyers left out, counted by reason.
    """

    prices: pd.DataFrame
    welfare: float
    welfare_se: float
    welfare_interval: tuple[float, float]
    nobs: int
    dropped: dict[str, dict[str, int]]
    _coefficients: Coefficients
    _facts: dict[str, str]
    _notes: list[str]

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
            mean, low, high = map(tables.number, (self.welfare, *self.welfare_interval))
            facts["Mean value"] = f"{mean}, with a 95% interval of {low} to {high}"
        notes = dict.fromkeys([*self.overruled, *self._notes])
        return tables.summary("MWTP from a data set", facts, [self.tidy().rename_axis(None)], notes)


@explains_calls
@overrulable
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
    vcov: VcovOption | None = None,
    cluster: ClusterOption = None,
    published: bool = False,
    rest_of_house: str | None = None,
    corrected: bool | None = None,
    cluster_markets: bool | None = None,
    allow: Allow = (),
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
        vcov, cluster: robust errors, or clustered on columns of both tables, in both stages. By
            default they are robust, or clustered on the amenity's level if sales that share one
            are alike.
        published, rest_of_house, corrected, cluster_markets: as in `fit_mwtp`, for ``"ml"``.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    at = at or "smeared"
    check_option("at", at, AT)
    name = name_of(method)
    check_option("method", name, ["ml", "rosen", "flat", "between"])
    between = Between() if method == "between" else method if isinstance(method, Between) else None
    check_option("weights_type", weights_type, ["aweights", "fweights"])
    check_option("rest_of_house", rest_of_house or "chosen", ["independent", "chosen"])
    corrections = Corrections.read(method, published, rest_of_house, corrected, cluster_markets)
    placement = (
        Placement.read(devices) if jax.process_count() == 1 else Placement(tuple(jax.devices()))
    )
    annualize = check_annualize(annualize)
    sold = Source(sales, "sales", market)
    bought = Source(sales if buyers is None else buyers, "buyers", market)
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
        vcov=Vcov.parse(vcov or "hetero", cluster, sold.columns),
        columns=tuple(between.columns()) if between else (),
    )
    notes: list[str] = []
    reader = Reader(request, sold, bought, prices, mwtp)
    first = reader.first_pass(corrections)
    if vcov is None and cluster is None and first.alike:
        request = replace(request, vcov=Vcov("cluster", ((amenity,),)))
        reader = Reader(request, sold, bought, prices, mwtp)
        first = reader.first_pass(corrections, count=False)
        notes.append(say_clustered(amenity))
    if len(first.buyers) and is_discrete(Sample(first.buyers, "buyers").values(amenity)):
        notes += check_continuous([amenity], refusing=not published)
    # Every process must see each market, and each intercept that its buyers have.
    by_market = (MARKET, *(request.mwtp.effects[0] if request.mwtp.effects else ()))
    table, examples = with_examples(
        first.buyers, [*request.groupings(request.mwtp, bought), by_market]
    )

    def solve(problem: Problem) -> Solved:
        markets = (reader.market_with_buyers(sold.markets[m]) for m in problem.markets.levels)
        compare = functools.partial(solve_between, request, between or Between(), problem, markets)
        if between:
            return compare()
        options = Options(placement=placement)
        solved, said = solve_or_compare_markets(
            name, problem, options, corrections, first.draws(problem), compare
        )
        notes.extend(said)
        return solved

    policy = Policy(change, scale, to)
    second = PooledBuyers(request, mwtp, table, examples, policy, first.log_price, solve)
    if second.stage.ratio:
        name = "between"
        notes += check_ratio(second.stage.ratio)
    elif published:
        notes.append(
            "None of fit_mwtp's checks has run. Use it on a subsample, and see its diagnose()."
        )
    elif corrections.markets and not second.stage.scatter:
        notes.append(TOO_FEW_MARKETS)

    # The second pass follows each market's sales through to the estimates.
    for label, rows in first.rows.items():
        if first_stage_error:
            second.add_market(
                np.array(rows, int), *reader.market_with_buyers(label), linked=buyers is None
            )
        else:
            second.add_buyers(np.array(rows, int))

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
    first_stage = pd.concat(first.coefficients, names=[market, "term"])
    dropped = {source.role: source.all_dropped() for source in (sold, bought)}
    _warn_of_losses(dropped, first_stage, second.terms.collinear)
    coefficients, welfare, error, interval = second.results(first_stage_error, published)
    return DatasetFit(
        first_stage, welfare, error, interval, second.nobs, dropped, coefficients, facts, notes
    )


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
