"""Another regression on a fit's sales, with its fixed effects, weights and errors."""

from typing import NamedTuple

import numpy as np

from hedojax.inference.scores import Scores
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.sales import Instruments, regress_columns
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host


class Auxiliary(NamedTuple):
    """Of collinear columns, the later ones are not ``kept``. ``df`` is for Student's t."""

    coef: np.ndarray
    covariance: np.ndarray
    kept: np.ndarray
    df: int


def regress_on(
    fit: LinearRegression,
    outcome: np.ndarray,
    columns: np.ndarray,
    instruments: Instruments | None = None,
) -> Auxiliary:
    """``columns`` is (columns × sales). All arrays have the fit's padding."""
    found = on_host(_solve(outcome, columns, instruments, fit.weights, fit.sales.effects))
    kept = np.asarray(found.kept)
    bread = np.asarray(found.bread)
    rank = int(kept.sum())
    n = len(fit.rows)
    weighted = (fit.weights * np.asarray(found.residual))[:n]
    if fit.counts.residual_degrees(rank) < 1:
        covariance = np.nan * bread
    elif fit.dependence.vcov.kind == "iid":
        covariance = bread * (weighted @ found.residual[:n]) / fit.counts.residual_degrees(rank)
    else:
        scores = Scores.dense(np.asarray(found.within)[:n] @ bread * weighted[:, None])
        covariance = fit.counts.factor(rank) * fit.dependence.meat(scores)
    return Auxiliary(np.asarray(found.coef), covariance, kept, fit.counts.degrees_of_freedom(rank))


_solve = compiled(regress_columns)
