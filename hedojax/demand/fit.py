"""`fit_mwtp`: the second stage from a formula."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hedojax._placement import Placement
from hedojax._precision import float64
from hedojax.data.files.table import Table
from hedojax.demand.estimator import Estimator
from hedojax.demand.identification import raise_unless_solved
from hedojax.demand.methods.closed_form import IndirectLeastSquares, KahnLang
from hedojax.demand.methods.gmm import GMM
from hedojax.demand.methods.instruments import EHN, Bartik
from hedojax.demand.methods.inversion import Flat, Simple, UnitElasticity
from hedojax.demand.methods.likelihood import Likelihood
from hedojax.demand.methods.rosen import Rosen
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem
from hedojax.demand.result import MWTPFit
from hedojax.demand.sampling import Sampling
from hedojax.errors import OptionError, _check_option
from hedojax.inference.dependence import Vcov
from hedojax.prices.base import FirstStage

METHODS: dict[str, type[Estimator]] = {
    "ml": Likelihood,
    "gmm": GMM,
    "ils": IndirectLeastSquares,
    "nls": KahnLang,
    "bartik": Bartik,
    "ehn": EHN,
    "rosen": Rosen,
    "flat": Flat,
    "simple": Simple,
    "unit_elastic": UnitElasticity,
}


@float64
def fit_mwtp(
    formula: str,
    data: Table,
    prices: FirstStage,
    *,
    method: str = "ml",
    form: Any = "linear",
    tastes: Any = "normal",
    vcov: str | dict[str, Any] = "hetero",
    first_stage_error: bool = True,
    weights: Any = None,
    weights_type: str = "aweights",
    link: str | bool | None = None,
    sigma: str = "common",
    cross_terms: bool | Sequence[str] = True,
    pole: float | None = None,
    optimizer: Any = None,
    steps: int | None = None,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    precision: str = "double",
) -> MWTPFit:
    """Estimate the marginal-willingness-to-pay (MWTP) curve for an amenity.

    Args:
        formula: such as ``"crime ~ income + C(race) | year"``. The amenity is on the left, or
            several joined by ``+``. Terms on the right shift MWTP, ``crime:income`` shifts its
            slope, ``I(crime**2)`` bends it, and ``| year`` gives each year its own intercept.
        data: one row a buyer, with her amenity level, market and attributes. It is never changed.
        prices: the first stage.
        method: ``"ml"`` (Bishop and Timmins), ``"gmm"``, ``"ils"``, ``"nls"``, ``"bartik"``,
            ``"ehn"``, ``"rosen"``, ``"flat"``, ``"simple"`` or ``"unit_elastic"``.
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

    Raises:
        NotIdentifiedError: if the data do not determine the slope.
        ConvergenceError: if the gradient and Hessian do not show a maximum.
        DataError, FormulaError, OptionError: with the cause and the fix.
    """
    _check_option("method", method, METHODS)
    _check_option("weights_type", weights_type, ["aweights", "fweights"])
    placement = Placement.read(devices, precision)
    options = Options(
        form, tastes, sigma, cross_terms, pole, optimizer, steps, batch_size, placement
    )
    errors, kind = Vcov.parse(vcov), METHODS[method]
    with jax.default_device(
        placement.devices[0] if placement.devices else jax.config.jax_default_device
    ):
        problem = Problem(formula, data, prices, weights, weights_type == "fweights", kind.at)
        problem.sample.warn_of_dropped()
        sampling = Sampling(problem, errors, first_stage_error, link)
        estimator = kind.build(problem, options)
        if placement.mixed and not estimator.shards:
            raise OptionError("This second stage needs precision='double'.")
        solution = jax.tree.map(np.asarray, estimator.estimate(problem, options))
        raise_unless_solved(problem, estimator, solution)
        return MWTPFit(method, problem, sampling, estimator, solution)
