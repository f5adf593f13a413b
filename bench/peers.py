"""The same estimates from other tools, each used as well as we know how."""

from typing import Any

import numpy as np
import pandas as pd

from bench.workload import PRICES


def pyfixest_loop(sales: pd.DataFrame, formula: str = PRICES, **options: Any) -> pd.DataFrame:
    """The amenity's coefficient and robust error in each market, under the fastest settings."""
    import pyfixest

    options = {"lean": True, "copy_data": False, "store_data": False, **options}
    rows = {}
    for year, part in sales.groupby("year"):
        fit = pyfixest.feols(formula, part, vcov="hetero", **options)
        rows[year] = (fit.coef()["crime"], fit.se()["crime"])
    return pd.DataFrame.from_dict(rows, orient="index", columns=["coef", "se"])


def statsmodels_fit(
    z: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, x: np.ndarray
) -> tuple[float, float]:
    """Slope and Hessian error from `GenericLikelihoodModel`, which differentiates numerically.

    It gets standardised columns and a start near the answer, inside the right mode.
    """
    from statsmodels.base.model import GenericLikelihoodModel

    unit = gradient.std() / z.std()
    level, price = (z - z.mean()) / z.std(), gradient / gradient.std()
    bend = curvature / unit
    x = np.asfortranarray(x / np.sqrt((x**2).mean(axis=0)))

    class Model(GenericLikelihoodModel):
        def loglikeobs(self, p: np.ndarray) -> np.ndarray:
            nu = (price - p[0] * level - x @ p[2:]) * np.exp(-p[1])
            return -0.5 * nu**2 - p[1] + np.log(np.abs(bend - p[0]))

    slope = bend.min() - 1
    coef = np.linalg.solve(x.T @ x, x.T @ (price - slope * level))
    start = np.r_[slope, np.log((price - slope * level - x @ coef).std()), coef]
    model = Model(level, x, extra_params_names=["slope", "log_sigma"])
    fit = model.fit(start, method="bfgs", maxiter=500, gtol=1e-6, disp=0)
    return fit.params[0] * unit, fit.bse[0] * unit
