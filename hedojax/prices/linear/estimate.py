"""Run a specification's regressions, and check each."""

from dataclasses import replace

import numpy as np

from hedojax.core import FixedEffects
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.inference.dependence import Dependence
from hedojax.inference.regression import Counts
from hedojax.inference.scores import Scores
from hedojax.prices.linear.checks import (
    check_formula,
    check_identified,
    check_instruments,
    check_power,
    check_regression,
    omitted_bases,
)
from hedojax.prices.linear.instruments import instrument_tests
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.sales import Estimates
from hedojax.prices.linear.specification import Specification
from hedojax.report.progress import step
from hedojax.runtime.parallel import for_markets
from hedojax.runtime.placement import Placement


def regress(
    spec: Specification,
    sample: Sample,
    weights: np.ndarray | None,
    dependence: Dependence,
    placement: Placement,
) -> list[LinearRegression]:
    """Fit and check every market. ``weights`` and ``dependence`` cover the whole table."""
    check_formula(spec, sample)
    most_clusters = padded_size(max((len(way.levels) for way in dependence.clusters), default=0))

    def one_market(m: int) -> LinearRegression:
        step(f"market {m + 1} of {len(spec.rows)}")
        rows = spec.rows[m]
        sales = spec.sales[m]
        own = np.ones(len(rows)) if weights is None else weights[rows]
        padded = pad(own, sales.size, 0)
        among = dependence[rows]
        counts = spec.counts(m, among)
        if spec.outcome.estimated:
            sales = replace(sales, counted=pad(counts.counted, sales.size))
        clusters = None
        if len(among.clusters) == 1:
            codes = pad(among.clusters[0].codes, sales.size)
            clusters = FixedEffects((codes,), (min(most_clusters, sales.size),))
        function, estimates = sales.estimate(placement, padded, _kind_of_errors(among), clusters)
        estimates = estimates.without(spec.spare)

        if spec.outcome.estimated and counts.residual_degrees(len(estimates.kept)) > 0:
            check_power(function.power, spec.where(m))
        check_regression(spec, estimates, counts, spec.where(m), f" ({sample.examples(rows)})")
        check_instruments(spec, estimates, counts, spec.where(m))
        omitted = omitted_bases(spec, m, padded, estimates.kept)
        check_identified(spec, sample, m, padded, estimates.kept, omitted)
        if counts.clusters is not None and counts.clusters < 2:
            among[counts.counted].require_clusters(spec.where(m))

        if spec.outcome.estimated:
            sales = replace(sales, power=function.power)  # where any later search starts

        coef = estimates.coef
        reported = np.eye(1 + len(coef))[1:]
        if spec.effects == ((),):
            # The intercept is the mean outcome less the mean regressors times their coefficients.
            coef = np.append(function.effects[0], coef)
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

    # Collectives must be launched in one order, so sharded markets go one at a time.
    return for_markets(one_market, range(len(spec.rows)), most=1 if placement.devices else 8)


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
    bread = np.eye(1 + len(estimates.bread))
    bread[1:, 1:] = estimates.bread
    return bread


def _kind_of_errors(dependence: Dependence) -> str:
    """What `LinearSales.estimate` must add up."""
    if not dependence.independent:
        return "rows"
    if dependence.vcov.kind == "hetero" and dependence.counts is not None:
        return "counted"
    return dependence.vcov.kind
