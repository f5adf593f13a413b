"""The same estimates from other tools, each used as well as we know how."""

import contextlib
import importlib
from typing import Any

import numpy as np
import pandas as pd

CONTROLS = "sqft + baths + beds + lot + built + theft"
PRICES = f"log(price) ~ crime + {CONTROLS} | tract"
LEAN = {"lean": True, "copy_data": False, "store_data": False}


def preload() -> None:
    """Import those that are installed, so that importing is not part of any time."""
    for name in ("pyfixest", "fereg"):
        with contextlib.suppress(ModuleNotFoundError):
            importlib.import_module(name)


def pyfixest_loop(sales: pd.DataFrame, formula: str = PRICES, **options: Any) -> pd.DataFrame:
    """The amenity's coefficient and robust error in each market, under the fastest settings."""
    import pyfixest

    options = LEAN | options
    rows = {}
    for year, part in sales.groupby("year"):
        fit = pyfixest.feols(formula, part, vcov="hetero", **options)
        rows[year] = (fit.coef()["crime"], fit.se()["crime"])
    return pd.DataFrame.from_dict(rows, orient="index", columns=["coef", "se"])


def fereg_loop(sales: pd.DataFrame) -> np.ndarray:
    """The same from fereg. A loop over only the columns that it needs is faster than ``split=``."""
    import fereg

    needed = sales[["price", "crime", *CONTROLS.split(" + "), "tract", "year"]]
    fits = [fereg.feols(PRICES, part, vcov="hetero", **LEAN) for _, part in needed.groupby("year")]
    return np.array([(fit.coef()["crime"], fit.se()["crime"]) for fit in fits])


def concentrated(
    z: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, x: np.ndarray, market: np.ndarray
) -> float:
    """The slope, by one pass for cross-products and safeguarded Newton steps. ``x`` is k × n."""
    counts = np.bincount(market)
    columns = np.array(
        [c - (np.bincount(market, c) / counts).take(market) for c in (*x, z, gradient)]
    )
    gram, k = columns @ columns.T / len(z), len(x)
    (zz, zg), (_, gg) = gram[k:, k:] - gram[k:, :k] @ np.linalg.solve(gram[:k, :k], gram[:k, k:])
    top, mean = curvature.min(), curvature.mean()
    slope = min((zg * mean - gg) / (zz * mean - zg), top - 0.1 * (mean - top))
    while True:
        inverse, variance = 1 / (curvature - slope), gg - 2 * slope * zg + slope**2 * zz
        pull = (zg - slope * zz) / variance
        step = (pull - inverse.mean()) / (zz / variance - 2 * pull**2 + inverse @ inverse / len(z))
        slope = min(slope + step, (slope + top) / 2)
        if abs(step) < 1e-7 * abs(slope):
            return slope


def both_stages(sales: pd.DataFrame, buyers: np.ndarray) -> tuple[float, float]:
    """Slope and the value of 30% less crime, by pyfixest and NumPy. ``buyers`` masks the sales."""
    import pyfixest

    beta, fitted = np.empty((2, len(sales)))
    for rows in sales.groupby("year").indices.values():
        part = sales.take(rows)
        options = {"vcov": "iid", "fixef_rm": "none", "copy_data": False, "store_data": False}
        fit = pyfixest.feols(PRICES, part, **options)
        ratio = np.exp(fit.resid())
        beta[rows] = fit.coef()["crime"]
        fitted[rows] = part["price"].to_numpy() / ratio * ratio.mean()  # Duan's smearing
    gradient, table = (0.05 * beta * fitted)[buyers], sales[buyers]
    z, race = table["crime"].to_numpy(), table["race"].cat.codes.to_numpy()
    x = np.array([table["income"], *(race == j for j in (1, 2, 3))], float)
    slope = concentrated(z, gradient, beta[buyers] * gradient, x, table["year"].to_numpy() - 1994)
    change = np.maximum(-0.3 * z, -gradient / slope)
    return slope, float(np.mean((gradient + slope * change / 2) * change))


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
