"""`appraise`: one call that always says what the data support."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from hedojax.analysis.change import Amount, Change, Policy
from hedojax.analysis.interface import EstimatedCurves
from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table, as_frame
from hedojax.data.formula.context import ContextOption, mentioned
from hedojax.data.formula.parse import quote
from hedojax.data.sample import PerRow
from hedojax.demand.estimates import FittedEstimates
from hedojax.demand.estimators.assumed import check_elasticity
from hedojax.demand.estimators.between import Between
from hedojax.demand.estimators.methods import Method, check_method, columns_for
from hedojax.demand.population import Population
from hedojax.demand.problem import Problem
from hedojax.errors import DroppedRowsWarning, OptionError, argument, held_warnings, warn
from hedojax.inference.dependence import ClusterOption, VcovOption
from hedojax.prices.interface import FirstStage, check_first_stage
from hedojax.refusals import Allow, allowed, overrulable, overruled
from hedojax.report.calls import Name, written_call
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress
from hedojax.workflows.appraisal.assumed import UnitElasticity
from hedojax.workflows.appraisal.bounded import Bounded
from hedojax.workflows.appraisal.cautions import warn_of_range
from hedojax.workflows.appraisal.discrete import across_rings
from hedojax.workflows.appraisal.findings import Findings
from hedojax.workflows.appraisal.forms import Forms
from hedojax.workflows.appraisal.groups import Groups
from hedojax.workflows.appraisal.inherited import Weighted, sampled
from hedojax.workflows.appraisal.result import Appraisal
from hedojax.workflows.appraisal.scenario import Scenario
from hedojax.workflows.appraisal.state import AppraisalState, Request


@explains_calls
@overrulable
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
    population: Table | None = None,
    households: PerRow | None = None,
    moving: bool | None = None,
    by: str | None = None,
    flexible: bool = True,
    published: bool = False,
    allow: Allow = (),
) -> Appraisal:
    """Value a change in the amenity by every method, from the weakest assumptions to the strongest.

    Data that do not identify the slope of MWTP give a wide range, never `NotIdentifiedError`. An
    amenity with only a few values, such as yes/no or rings, is valued by the exact change in price.
    Give one of ``change``, ``scale`` and ``to``, as a number or a column of the table valued.

    Args:
        prices: the first stage.
        buyers: one row a household, with her house and any attributes. By default the sales. The
            slope comes from them, so do not pick them by the amenity: use ``population``.
        mwtp: a formula as in `fit_mwtp`, such as ``"crime ~ income"``. By default no attributes.
        change: add this to each household's level.
        scale: multiply her level by this; 0.7 is a 30% fall.
        to: her new level. For an amenity that holds names, it may be one of them.
        elasticities: of demand, to assume in the last rows.
        vcov: as in `fit_mwtp`. By default the buyers inherit the first stage's clusters.
        weights: the households' weights: a column name, or one non-negative number a row. By
            default the sales' own, if the buyers are sales.
        weights_type: ``"aweights"``, or ``"fweights"`` if a row stands for that many households.
        link, cluster, context: as in `fit_mwtp`.
        method: further second stages, as in `fit_mwtp`: one, or a list. Each gets a row.
            A `Between` among them gives the central figure its controls and instruments.
        population, households: the homes to value in place of the buyers, and how many households
            each stands for, as in `MWTPFit.welfare`.
        moving: whether households re-sort. By default they do if the policy reaches only some
            homes. If the homes cannot stand for the market, the range runs from the value if
            nobody moves up to the price change.
        by: a column of the table valued. Each of its groups gets a range, from the one fit.
        flexible: take the range and the central figure from the flexible form of the price
            formula, as if it had ``flexible()``. False takes the formula as it is written.
        published: leave the row with the house chosen otherwise as the papers have it, uncorrected.
        allow: the kinds of refusal to overrule, as their messages name them.

    Raises:
        DataError, FormulaError, OptionError: with the cause and the fix.
    """
    check_first_stage(prices, rings=True)
    policy = Policy(change, scale, to)
    options = {
        "mwtp": mwtp,
        **policy.given(),
        "elasticities": elasticities,
        "vcov": vcov,
        "weights": weights,
        "weights_type": weights_type,
        "link": link,
        "cluster": cluster,
        "context": mentioned(context, mwtp),
        "method": method,
        "population": None if population is None else Name("homes"),
        "households": households,
        "moving": moving,
        "by": by,
        "flexible": flexible,
        "published": published,
        "allow": allow,
    }
    methods = _methods(method)
    call = written_call(appraise, ["prices"] if buyers is None else ["prices", "buyers"], options)
    sizes = list(dict.fromkeys(map(check_elasticity, np.ravel(elasticities).tolist())))
    if not isinstance(flexible, bool | np.bool_):
        raise OptionError(f"{argument('flexible', flexible)} must be True or False.")
    columns = [name for one in methods for name in columns_for(one)]
    between = next((one for one in methods if isinstance(one, Between)), Between())

    def findings_from(form: FirstStage, written: Findings | None = None) -> Findings:
        table, own_weights, frequency = weighted
        problem = Problem(formula, table, form, own_weights, frequency, None, context, columns)
        problem.sample.warn_of_dropped()
        sample = sampled(problem, vcov, cluster, link)
        homes = _homes(sample, population, households)
        valued = homes.households()
        change = Change.read(policy, valued.sample, problem.amenities, valued.levels)
        scenario = Scenario(sample, homes, across_rings(change, form), moving)
        return Findings(scenario, Bounded(problem, sample.errors, between), written)

    # A reader's warnings quote cells, so they must not become notes.
    buyers = None if buyers is None else as_frame(buyers, "buyers")
    population = None if population is None else as_frame(population, "homes")
    with held_warnings() as held:
        weighted = Weighted.read(prices, buyers, weights, weights_type)
        formula = _formula(mwtp, prices)
        forms = Forms.of(prices, flexible)
        with held_warnings():  # they would repeat those of the main form
            written = None if forms.main is prices else findings_from(prices)
            unlocated = findings_from(forms.unlocated, written) if forms.unlocated else None
        findings = findings_from(forms.main, written)
        scenario = findings.scenario
        groups = None if by is None else Groups.read(scenario, by)
        warn_of_range(findings)
    for warning in held:
        warn(warning.args[0], type(warning))
    accounts = [one.args[0] for one in held if isinstance(one, DroppedRowsWarning)]
    texts = [*overruled(), *prices.cautions, *forms.cautions, *(one.args[0] for one in held)]
    texts += [*scenario.households.notes, *scenario.cautions]
    cautions = [text for text in texts if text not in accounts]
    request = Request(
        policy, sizes, methods, weighted.describe(), call, groups, allowed(), bool(published)
    )
    return Appraisal(AppraisalState(findings, unlocated, request, cautions, accounts))


def _homes(
    sample: UnitElasticity, population: Table | None, households: PerRow | None
) -> EstimatedCurves:
    if population is None and households is None:
        return sample
    estimates = FittedEstimates.with_curve(sample, sample.problem, sample.curve)
    homes = sample.problem.sample.frame if population is None else population
    return Population(estimates, homes, households)


def _methods(method: Method | Sequence[Method]) -> list[Method]:
    several = isinstance(method, Sequence) and not isinstance(method, str)
    methods = list(cast(Sequence[Method], method if several else [method]))
    for one in methods:
        check_method(one)
        if isinstance(one, str) and one in ("simple", "assumed"):
            raise OptionError(
                f"appraise has no row for {argument('method', one)}. Use fit_mwtp, or here "
                f"{argument('elasticities')}."
            )
    return methods


def _formula(mwtp: str | None, prices: FirstStage) -> str:
    if mwtp is not None:
        return mwtp
    if not prices.amenities:
        raise OptionError(
            f"Name the amenity: pass {argument('amenity')} to known_prices, or "
            f"{argument('mwtp', 'crime ~ 1')}."
        )
    return f"{' + '.join(map(quote, prices.amenities))} ~ 1"
