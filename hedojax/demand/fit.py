"""`fit_mwtp`: the second stage from a formula."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax

from hedojax.arguments import explains_calls
from hedojax.core.likelihood import Density, Form
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption
from hedojax.data.sample import PerRow
from hedojax.demand.estimators.methods import (
    Method,
    check_method,
    columns_for,
    kind_of,
    name_of,
    resolved,
    set_up,
)
from hedojax.demand.estimators.options import Options
from hedojax.demand.identification.existence import raise_unless_solved
from hedojax.demand.identification.selection import warn_if_selected
from hedojax.demand.problem import Problem
from hedojax.demand.result import MWTPFit
from hedojax.demand.state import CrossSection
from hedojax.errors import IdentificationWarning, check_option, warn_and_note
from hedojax.inference.dependence import ClusterOption, Vcov, VcovOption
from hedojax.prices.influence import TwoStageErrors
from hedojax.prices.interface import FirstStage, check_first_stage, warn_if_discrete
from hedojax.runtime.placement import Placement
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

if TYPE_CHECKING:
    import optax

_NETWORK = (
    "The likelihood reads the slope off each buyer's P'', which in a network is mostly noise. That "
    "makes the slope far too steep, and a value's interval then often misses. Use method='gmm'."
)


@explains_calls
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
    vcov: VcovOption = "hetero",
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
    rest_of_house: str = "independent",
    elasticity: float | None = None,
    slope: float | None = None,
    cluster: ClusterOption = None,
    context: ContextOption = None,
) -> MWTPFit:
    """Estimate the marginal-willingness-to-pay (MWTP) curve for an amenity.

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
            errors as in `fit_prices`.
        first_stage_error: count the sampling error of the price function too.
        weights: a column name, or one non-negative number a row.
        weights_type: ``"aweights"``, or ``"fweights"`` if a row stands for that many buyers.
        link: a column of both tables that identifies the sale. By default a buyer is linked to the
            sale that agrees with her in every first-stage column; ``False`` links nobody.
        sigma: ``"common"``, or ``"market"`` for a σ in each market.
        cross_terms: with several amenities, which of ``"slopes"``, ``"tastes"`` and ``"prices"``
            have cross terms. ``False`` holds them all at zero.
        pole: the unit-elastic curve's; by default the highest level of the amenity.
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
            that estimates a slope without a module as ``form``.
        elasticity: for ``method="assumed"``, the price elasticity of demand for the amenity, at
            the means. Its sign is ignored. The slope is then minus the size of mean P′ over mean
            level, divided by it.
        slope: for ``method="assumed"``, the slope itself: zero or less, in money per year and unit
            of the amenity, squared.
        cluster: ``"tract"`` or ``["tract", "year"]``, in place of ``vcov``.
        context: your own functions for the formula, as in `fit_prices`.

    Raises:
        NotIdentifiedError: if the data do not determine the slope.
        ConvergenceError: if the gradient and Hessian do not show a maximum.
        DataError, FormulaError, OptionError: with the cause and the fix.
    """
    check_first_stage(prices)
    check_method(method)
    check_option("weights_type", weights_type, ["aweights", "fweights"])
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
        rest_of_house,
        elasticity,
        slope,
    )
    with placement.on_first_device():
        frequency = weights_type == "fweights"
        at = kind_of(method).at
        problem = Problem(
            formula, data, prices, weights, frequency, at, context, columns_for(method)
        )
        parsed = Vcov.parse(vcov, cluster, problem.sample)
        problem.sample.warn_of_dropped()
        errors = problem.sources_of_error(parsed, link, first_stage_error)
        errors.dependence.among_buyers.warn_if_too_few()
        checked = first_stage_error and kind_of(method).recovers_slope
        cautions = warn_if_selected(problem) if checked else []
        return fit_problem(method, problem, errors, options, cautions)


def fit_problem(
    method: Method,
    problem: Problem,
    errors: TwoStageErrors,
    options: Options,
    cautions: Sequence[str] = (),
) -> MWTPFit:
    """`fit_mwtp`, once the data have been read and any ``cautions`` about them given."""
    cautions = [*cautions, *warn_if_discrete(problem.prices.discrete)]
    method = resolved(method)
    own = None if isinstance(method, str) else method
    options = replace(options, own=own, dependence=errors.dependence)
    problem, estimator = set_up(method, problem, options)
    ratio = estimator.ratio(problem, options)
    if problem.prices.network and estimator.kind.likelihood:
        cautions += warn_and_note(_NETWORK, IdentificationWarning)
    solution = estimator.estimate(problem, options)
    raise_unless_solved(problem, estimator, solution)
    return MWTPFit(
        name_of(method), CrossSection(problem, errors, estimator, solution, ratio), cautions
    )
