"""`fit_mwtp`: the second stage from a formula."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax

from hedojax.arguments import explains_calls
from hedojax.core.likelihood import Density, Form
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption
from hedojax.data.sample import PerRow
from hedojax.demand.corrections import Corrections
from hedojax.demand.estimators.between import Between
from hedojax.demand.estimators.methods import (
    Method,
    check_method,
    columns_for,
    kind_of,
    name_of,
)
from hedojax.demand.estimators.options import Options
from hedojax.demand.identification.selection import check_selection
from hedojax.demand.identification.strength import limits_of
from hedojax.demand.inherited import buyers_vcov
from hedojax.demand.problem import Problem
from hedojax.demand.result import MWTPFit
from hedojax.demand.solving import solve, solve_or_compare_markets, too_noisy
from hedojax.demand.state import CrossSection
from hedojax.errors import (
    IdentificationWarning,
    check_option,
    warn_and_note,
)
from hedojax.inference.dependence import ClusterOption, VcovOption
from hedojax.prices.influence import TwoStageErrors
from hedojax.prices.interface import FirstStage, check_continuous, check_first_stage
from hedojax.prices.noise import price_errors
from hedojax.refusals import Allow, overrulable
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

if TYPE_CHECKING:
    import optax


@explains_calls
@overrulable
@float64
@shows_progress("Fitting MWTP")
def fit_mwtp(
    formula: str,
    data: Table,
    prices: FirstStage,
    *,
    method: Method = "ml",
    form: str | Form = "linear",
    tastes: str | Density = "normal",
    vcov: VcovOption | None = None,
    first_stage_error: bool = True,
    weights: PerRow | None = None,
    weights_type: str = "aweights",
    link: str | bool | None = None,
    sigma: str = "common",
    cross_terms: bool | Sequence[str] = True,
    pole: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    precision: str = "double",
    rest_of_house: str | None = None,
    elasticity: float | None = None,
    slope: float | None = None,
    cluster: ClusterOption = None,
    context: ContextOption = None,
    published: bool = False,
    corrected: bool | None = None,
    cluster_markets: bool | None = None,
    allow: Allow = (),
) -> MWTPFit:
    """Estimate the marginal-willingness-to-pay (MWTP) curve for an amenity.

    By default this is Bishop and Timmins' likelihood, with the house chosen too, corrected for the
    first stage's noise, and with markets as the clusters. Where P″ is too noisy for any likelihood,
    it is `Between`, and says so.

    Args:
        formula: such as ``"crime ~ income + C(race) | year"``. The amenity is on the left, or
            several joined by ``+``. Terms on the right shift MWTP, ``crime:income`` shifts its
            slope, ``I(crime**2)`` bends it, and ``| year`` gives each year its own intercept.
        data: one row a buyer, with her amenity level, market and attributes. It is never changed.
        prices: the first stage.
        method: ``"ml"`` (Bishop and Timmins), ``"gmm"``, ``"ils"``, ``"nls"``, ``"bartik"``,
            ``"ehn"``, ``"rosen"``, ``"flat"``, ``"simple"``, ``"unit_elastic"``, ``"assumed"`` or
            ``"between"``; or a `SlopeEstimator`, such as `Between` with options or your own.
        form: ``"linear"``, ``"multiplicative"``, or an equinox module that maps one buyer's
            ``(gradient, z, x)`` to her ν. Its floating-point leaves are estimated.
        tastes: ``"normal"``, ``"t"``, ``"skewed"``, or a function or module that maps ν/σ to its
            log density.
        vcov: ``"iid"`` (the inverse Hessian), ``"hetero"`` (the sandwich), or clustered or Conley
            errors as in `fit_prices`. By default the first stage's clusters or window, if the
            buyers have those columns; or else clusters of buyers who share an area's level.
        first_stage_error: count the sampling error of the price function too.
        weights: a column name, or one non-negative number a row.
        weights_type: ``"aweights"``, or ``"fweights"`` if a row stands for that many buyers.
        link: a column of both tables that identifies the sale. By default a buyer is linked to the
            sale that agrees with her in every first-stage column; ``False`` links nobody.
        sigma: ``"common"``, or ``"market"`` for a σ in each market.
        cross_terms: with several amenities, which of ``"slopes"``, ``"tastes"`` and ``"prices"``
            have cross terms. ``False`` holds them all at zero.
        pole: the unit-elastic curve's. By default it is a disamenity's highest level, and for an
            amenity zero, or the lowest level if that is negative.
        optimizer: an optax optimiser to use instead of L-BFGS before the final Newton steps.
        steps: the most steps that it takes.
        batch_size: rows in each of its minibatches; by default all.
        devices: JAX devices to split the buyers over. Only ``"rosen"``, ``"flat"`` and ``"ml"``
            with one amenity and normal tastes use more than the first.
        precision: ``"double"``, or for those same methods ``"mixed"``: float32 rows with float64
            sums and solves.
        rest_of_house: ``"independent"`` of the taste for the amenity, as the papers assume, or
            ``"chosen"`` with it. Then s and exp(s) shift MWTP, where s is the log price less the
            amenity's part, centred on the market's buyers. It needs a log price, and a method
            that estimates a slope without a module as ``form``. The likelihood's default is
            ``"chosen"`` wherever it can be had.
        elasticity: for ``method="assumed"``, the price elasticity of demand for the amenity, at
            the means. Its sign is ignored. The slope is then minus the size of mean P′ over mean
            level, divided by it.
        slope: for ``method="assumed"``, the slope itself: zero or less, in money per year and unit
            of the amenity, squared.
        cluster: ``"tract"`` or ``["tract", "year"]``, in place of ``vcov``.
        context: your own functions for the formula, as in `fit_prices`.
        published: the papers' likelihood, with none of the corrections. It then checks for what
            they would mend, and warns.
        corrected: whether the likelihood is corrected for noise in the first stage.
        cluster_markets: whether markets are its clusters, where four or more share an intercept.
            The slope's interval is then at least as flat as `bound_slope`'s.
        allow: the kinds of refusal to overrule, as their messages name them.

    Raises:
        NotIdentifiedError: if the data do not determine the slope.
        ConvergenceError: if the gradient and Hessian do not show a maximum.
        DataError, FormulaError, OptionError: with the cause and the fix.
    """
    check_first_stage(prices)
    check_method(method)
    check_option("weights_type", weights_type, ["aweights", "fweights"])
    corrections = Corrections.read(method, published, rest_of_house, corrected, cluster_markets)
    placement = Placement.read(devices, precision)
    options = Options(
        form,
        tastes,
        sigma,
        cross_terms,
        pole,
        optimizer,
        steps,
        batch_size,
        placement,
        rest_of_house or "independent",
        elasticity,
        slope,
    )
    with placement.on_first_device():
        frequency = weights_type == "fweights"
        at = kind_of(method).at
        problem = Problem(
            formula, data, prices, weights, frequency, at, context, columns_for(method)
        )
        parsed = buyers_vcov(problem, vcov or ("hetero" if published else None), cluster)
        problem.sample.warn_of_dropped()
        errors = problem.sources_of_error(parsed, link, first_stage_error, published)
        errors.dependence.among_buyers.check_enough()
        return fit_problem(method, problem, errors, options, corrections)


@overrulable
def fit_problem(
    method: Method,
    problem: Problem,
    errors: TwoStageErrors,
    options: Options,
    corrections: Corrections,
    allow: Allow = (),
) -> MWTPFit:
    """`fit_mwtp`, once the data have been read."""
    refusing = not corrections.published
    cautions = check_continuous(problem.prices.discrete, refusing)
    if errors.priced_markets and kind_of(method).recovers_slope:
        cautions += check_selection(problem, refusing)
    prices = problem.prices
    if prices.network and kind_of(method).likelihood and not corrections.noise:
        cautions += warn_and_note(too_noisy(prices), IdentificationWarning)
    draws = None
    if corrections.noise and problem.priced_markets and not prices.network:
        draws = price_errors(prices, problem.priced_markets, problem.size)
    options = replace(options, dependence=errors.dependence)
    in_its_place = Options(options.form, dependence=errors.dependence)
    between = functools.partial(solve, Between(), problem, in_its_place, Corrections())
    solved, notes = solve_or_compare_markets(method, problem, options, corrections, draws, between)
    if solved.ratio and corrections.noise:
        method, corrections = Between(), Corrections()
    state = CrossSection(solved.problem, errors, *solved[1:])
    if solved.estimator.kind.structural and not corrections.published:
        state.slope_interval = limits_of(state)
    return MWTPFit(name_of(method), state, cautions + notes, corrections, problem)
