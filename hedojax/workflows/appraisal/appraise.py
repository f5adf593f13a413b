"""`appraise`: one call that always says what the data support."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from hedojax.analysis.change import Amount, Change, Policy
from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption, mentioned
from hedojax.data.formula.parse import quote
from hedojax.data.sample import PerRow, Sample
from hedojax.demand.estimators.assumed import check_elasticity
from hedojax.demand.estimators.methods import Method, check_method, columns_for
from hedojax.demand.problem import Problem
from hedojax.errors import OptionError, check_option, held_warnings, warn
from hedojax.inference.dependence import ClusterOption, Vcov, VcovOption, warn_if_few_clusters
from hedojax.prices.interface import FirstStage, check_first_stage
from hedojax.report.calls import written_call
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.result import Appraisal, Request
from hedojax.workflows.appraisal.scenario import Scenario


@explains_calls
@float64
@shows_progress("Appraising")
def appraise(
    prices: FirstStage,
    buyers: Table | None = None,
    mwtp: str | None = None,
    *,
    change: Amount = None,
    scale: Amount = None,
    to: Amount = None,
    elasticities: float | Sequence[float] = (2, 1, 0.5),
    vcov: VcovOption | None = None,
    weights: PerRow | None = None,
    weights_type: str | None = None,
    link: str | bool | None = None,
    cluster: ClusterOption = None,
    context: ContextOption = None,
    method: Method | Sequence[Method] = (),
) -> Appraisal:
    """Value a change in the amenity by every method, from the weakest assumptions to the strongest.

    Data that do not identify the slope of MWTP give a wide range, never `NotIdentifiedError`. An
    amenity with only a few values, such as 0/1 or yes/no, is valued by the exact price difference.
    Give one of ``change``, ``scale`` and ``to``, as a number or a column of the buyers.

    Args:
        prices: the first stage.
        buyers: one row a household, with her house and any attributes. By default the sales, with
            their weights. It is never changed.
        mwtp: a formula as in `fit_mwtp`, such as ``"crime ~ income"``. By default no attributes.
        change: add this to each household's level.
        scale: multiply her level by this; 0.7 is a 30% fall.
        to: her new level. It may be ``"yes"`` or ``"no"``.
        elasticities: of demand, to assume in the last rows.
        vcov: as in `fit_mwtp`. By default the first stage's clusters or Conley window, if the
            buyers have those columns, and otherwise ``"hetero"``.
        weights: the households' weights: a column name, or one non-negative number a row.
        weights_type: ``"aweights"``, or ``"fweights"`` if a row stands for that many households.
        link, cluster, context: as in `fit_mwtp`.
        method: further second stages, as in `fit_mwtp`: one, or a list. Each gets a row.

    Raises:
        DataError, FormulaError, OptionError: with the cause and the fix.
    """
    check_first_stage(prices)
    policy = Policy(change, scale, to)
    options: dict[str, object] = {"mwtp": mwtp, **policy.given()}
    options |= {"elasticities": elasticities, "vcov": vcov}
    options |= {"weights": weights, "weights_type": weights_type, "link": link}
    options |= {"cluster": cluster, "context": mentioned(context, mwtp), "method": method}
    methods = _methods(method)
    call = written_call(appraise, ["prices"] if buyers is None else ["prices", "buyers"], options)
    sizes = list(dict.fromkeys(map(check_elasticity, np.ravel(elasticities).tolist())))
    if buyers is None:
        if prices.sales is None:
            raise OptionError("known_prices has no sales to stand for the buyers. Pass buyers=.")
        buyers = prices.sales.sample.frame
        if weights is None:
            weights = prices.sales.weights
        if weights_type is None and prices.sales.dependence.counts is not None:
            weights_type = "fweights"
    check_option("weights_type", weights_type or "aweights", ["aweights", "fweights"])
    frequency = weights_type == "fweights"

    with held_warnings() as held:
        formula = _formula(mwtp, prices)
        columns = [name for one in methods for name in columns_for(one)]
        problem = Problem(formula, buyers, prices, weights, frequency, None, context, columns)
        problem.sample.warn_of_dropped()
        parsed = _vcov(vcov, cluster, prices, problem.sample)
        errors = problem.sources_of_error(parsed, link)
        warn_if_few_clusters(parsed, errors.dependence.among_buyers.cluster_count())
        moves = Change.read(policy, problem.sample, problem.amenities, problem.implicit.z)
        findings = Findings(Scenario(problem, errors, moves))
    for warning in held:
        warn(warning.args[0], type(warning))
    request = Request(policy, sizes, methods, _describe(weights, frequency), call)
    return Appraisal(findings, request, [*prices.cautions, *(one.args[0] for one in held)])


def _methods(method: Method | Sequence[Method]) -> list[Method]:
    several = isinstance(method, Sequence) and not isinstance(method, str)
    methods = list(cast(Sequence[Method], method if several else [method]))
    for one in methods:
        check_method(one)
        if isinstance(one, str) and one in ("simple", "assumed"):
            raise OptionError(
                f"appraise has no row for method={one!r}. Use fit_mwtp, or here elasticities=."
            )
    return methods


def _formula(mwtp: str | None, prices: FirstStage) -> str:
    if mwtp is not None:
        return mwtp
    if not prices.amenities:
        raise OptionError("Name the amenity: pass amenity= to known_prices, or mwtp='crime ~ 1'.")
    return f"{' + '.join(map(quote, prices.amenities))} ~ 1"


def _vcov(
    vcov: VcovOption | None, cluster: ClusterOption, prices: FirstStage, buyers: Sample
) -> Vcov:
    if vcov is not None or cluster is not None:
        return Vcov.parse(vcov, cluster, buyers)
    if prices.sales and prices.sales.clustered_by_choice:
        of_sales = prices.sales.dependence.vcov
        if all(name in buyers for name in of_sales.columns):
            return of_sales
    return Vcov("hetero")


def _describe(weights: PerRow | None, frequency: bool) -> str:
    if weights is None:
        return ""
    source = weights if isinstance(weights, str) else "an array"
    return f"{source}, as {'counts of households' if frequency else 'relative weights'}"
