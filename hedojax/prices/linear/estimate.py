"""Run a specification's regressions, and check each."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from hedojax.core import FixedEffects
from hedojax.data.padding import pad, padded_size
from hedojax.data.stored.disclosure import FEWEST
from hedojax.errors import DataError
from hedojax.inference.dependence import Dependence
from hedojax.inference.regression import Counts
from hedojax.inference.scores import Scores
from hedojax.prices.linear.checks import (
    check_identified,
    check_instruments,
    check_power,
    check_price_varies,
    check_regression,
    omitted_bases,
)
from hedojax.prices.linear.function import HedonicFunction
from hedojax.prices.linear.instruments import instrument_tests
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.sales import Estimates, Job, estimate_each
from hedojax.prices.linear.specification import Specification
from hedojax.prices.markets import ThinMarketsError
from hedojax.runtime.compiling import repeated
from hedojax.runtime.markets import Stack, in_order, stacks_of
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import Placement
from hedojax.runtime.progress import step

_THIN = 30  # spare sales; if a market with fewer fails, its size is to blame


class _Market(NamedTuple):
    number: int
    job: Job
    dependence: Dependence
    counts: Counts


def regress(
    spec: Specification,
    weights: np.ndarray | None,
    dependence: Dependence,
    placement: Placement,
) -> list[LinearRegression]:
    """Fit and check every market. ``weights`` and ``dependence`` cover the whole table."""
    most_clusters = padded_size(max((len(way.levels) for way in dependence.clusters), default=0))

    def set_up(m: int) -> _Market:
        rows = spec.rows[m]
        sales = spec.sales[m]
        own = np.ones(len(rows)) if weights is None else weights[rows]
        among = dependence[rows]
        counts = spec.counts(m, among)
        if spec.outcome.estimated:
            sales = replace(sales, counted=pad(counts.counted, sales.size))
        clusters = None
        if len(among.clusters) == 1:
            codes = pad(among.clusters[0].codes, sales.size)
            clusters = FixedEffects((codes,), (min(most_clusters, sales.size),))
        return _Market(m, Job(sales, clusters, pad(own, sales.size, 0)), among, counts)

    def checked(
        market: _Market, function: HedonicFunction, estimates: Estimates
    ) -> LinearRegression | DataError:
        try:
            fit = _checked(spec, market, function, estimates)
        except DataError as error:
            degrees = market.counts.residual_degrees(len(estimates.kept))
            if not spec.split_by or degrees >= _THIN:
                raise
            return error
        if spec.split_by and len(fit.rows) < FEWEST:
            where = spec.where(market.number)
            return DataError(f"There are only {len(fit.rows)} sales{where}. Merge small markets.")
        return fit

    def of_stack(stack: Stack) -> list[LinearRegression | DataError]:
        step(f"market {stack.numbers[0] + 1} of {len(spec.rows)}")
        markets = list(map(set_up, stack.numbers))
        jobs = [market.job for market in markets]
        with repeated(len(spec.rows)):
            found = estimate_each(jobs, stack, placement, _kind_of_errors(dependence))
            return [checked(market, *own) for market, own in zip(markets, found, strict=True)]

    if placement.devices:  # collectives must be launched in one order, so one market at a time
        fits = [of_stack(Stack([m]))[0] for m in range(len(spec.rows))]
    else:
        stacks = stacks_of(spec.sales)
        fits = in_order(stacks, list(concurrently(of_stack, stacks)))
    if failed := {m: fit for m, fit in enumerate(fits) if isinstance(fit, DataError)}:
        rows = np.concatenate([spec.rows[m] for m in failed])
        raise ThinMarketsError(failed[min(failed)].note, rows)
    return cast(list[LinearRegression], fits)


def _checked(
    spec: Specification,
    market: _Market,
    function: HedonicFunction,
    estimates: Estimates,
) -> LinearRegression:
    """One market's result, unless it does not determine the gradient."""
    m, (sales, _, padded), among, counts = market
    rows = spec.rows[m]
    own = padded[: len(rows)]
    if counts.residual_degrees(len(estimates.kept)) > 0:
        check_price_varies(spec, m, own, function, estimates)
        if spec.outcome.estimated:
            check_power(function.power, spec.where(m))
    check_regression(spec, estimates, counts, spec.where(m))
    check_instruments(spec, estimates, counts, spec.where(m))
    omitted = omitted_bases(spec, m, padded, estimates.kept) | (spec.optional & ~estimates.kept)
    check_identified(spec, m, padded, estimates.kept, omitted)
    if counts.clusters is not None and counts.clusters < 2:
        among[counts.counted].require_clusters(spec.where(m))

    if spec.outcome.estimated:
        sales = replace(sales, power=function.power)  # where any later search starts

    coef = estimates.coef
    reported = np.eye(1 + len(coef))[1:]
    if spec.effects == ((),):
        # The intercept is the mean outcome less the mean regressors times their coefficients.
        coef = np.append(function.effects[0] + function.shift, coef)
        reported = np.vstack([np.append(1 / own.sum(), -estimates.projection[:, 0]), reported])
    tests = None
    if spec.endogenous:
        tests = instrument_tests(estimates, spec.endogenous, own, counts, among)
    return LinearRegression(
        sales=sales,
        weights=padded,
        rows=rows,
        dependence=among,
        function=function,
        counts=counts,
        coef=coef,
        kept=estimates.kept,
        omitted=omitted,
        squares=float(estimates.squares),
        within_squares=float(estimates.within_squares),
        coef_covariance=reported @ sandwich(estimates, counts, among) @ reported.T,
        bread=reported @ _bread(estimates),
        projection=estimates.projection,
        instruments=tests,
    )


def sandwich(estimates: Estimates, counts: Counts, dependence: Dependence) -> np.ndarray:
    """Covariance of the weighted sum of the errors, and then of the coefficients."""
    rank = int(estimates.kept.sum())
    if dependence.vcov.kind == "iid":
        meat = estimates.squares / counts.residual_degrees(rank) * estimates.meat
    elif estimates.meat.size:
        meat = counts.factor(rank) * estimates.meat
    else:
        scores = Scores.dense(estimates.scores[: len(counts.counted)])
        meat = counts.factor(rank) * dependence.meat(scores)
    bread = _bread(estimates)
    return bread @ meat @ bread.T


def _bread(estimates: Estimates) -> np.ndarray:
    """With a first row and column that pass the sum of the errors through."""
    return linalg.block_diag(1.0, estimates.bread)


def _kind_of_errors(dependence: Dependence) -> str:
    """What `LinearSales.estimate` must add up."""
    if not dependence.independent:
        return "rows"
    if dependence.vcov.kind == "hetero" and dependence.counts is not None:
        return "counted"
    return dependence.vcov.kind
