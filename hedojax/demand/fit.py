"""`fit_mwtp`: the second stage from a formula."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from hedojax._precision import float64
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, solve
from hedojax.demand.identification import raise_unless_solved
from hedojax.demand.likelihood import Likelihood
from hedojax.demand.problem import Problem
from hedojax.demand.result import MWTPFit
from hedojax.demand.rosen import Flat, Rosen
from hedojax.demand.sampling import Sampling
from hedojax.errors import FormulaError, _check_option
from hedojax.inference.dependence import Vcov
from hedojax.prices.base import FirstStage

METHODS: dict[str, type[Estimator]] = {"ml": Likelihood, "rosen": Rosen, "flat": Flat}


@float64
def fit_mwtp(
    formula: str,
    data: pd.DataFrame,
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
) -> MWTPFit:
    """Estimate the marginal-willingness-to-pay (MWTP) curve for an amenity.

    Args:
        formula: such as ``"crime ~ income + C(race) | year"``. The amenity is on the left. Terms on
            the right shift MWTP, and ``| year`` gives each year its own intercept.
        data: one row a buyer, with her amenity level, market and attributes. It is never changed.
        prices: the first stage.
        method: ``"ml"`` (Bishop and Timmins), ``"rosen"`` or ``"flat"``.
        form: ``"linear"``.
        tastes: ``"normal"``.
        vcov: ``"iid"`` (the inverse Hessian), ``"hetero"`` (the sandwich) or ``{"CRV1": "tract"}``.
        first_stage_error: count the sampling error of the price function too.
        weights: a column name, or one non-negative number a row.
        weights_type: ``"aweights"``, or ``"fweights"`` if a row stands for that many buyers.
        link: a column of both tables that identifies the sale. By default a buyer is linked to the
            sale that agrees with her in every first-stage column; ``False`` links nobody.

    Raises:
        NotIdentifiedError: if the likelihood is flat or has no finite maximum.
        DataError, FormulaError: with the cause and the fix.
    """
    _check_option("method", method, METHODS)
    _check_option("form", form, ["linear"])
    _check_option("tastes", tastes, ["normal"])
    _check_option("weights_type", weights_type, ["aweights", "fweights"])
    errors = Vcov.parse(vcov)
    problem = Problem(formula, data, prices, weights, weights_type == "fweights")
    if len(problem.amenities) > 1 or not problem.basis.straight:
        raise FormulaError("MWTP must be a straight line in one amenity.")
    sampling = Sampling(problem, errors, first_stage_error, link)
    names = problem.slope_names + problem.attribute_names
    curve = Additive(basis=problem.basis, size=len(names))
    estimator = METHODS[method](curve, problem.padded_groups, problem.intercepts)
    solution = jax.tree.map(np.asarray, solve(estimator, problem.buyers, problem.weights))
    problem.sample.warn_of_dropped()
    raise_unless_solved(problem, solution, names)
    return MWTPFit(method, problem, sampling, estimator, solution, names)
