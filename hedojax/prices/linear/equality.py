"""A Wald test that markets' gradients are equal.

Markets may learn different knots or centres, and pooled ones share coefficients. So the test
compares slopes at the same houses, as many as the amenity's terms have free coefficients.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from hedojax.data.formula.basis import basis_terms, probe
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError, argument
from hedojax.inference.joint import SalesTable
from hedojax.inference.wald import wald
from hedojax.prices.formula import FormulaPrices
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.linear.statistics import joint_covariance
from hedojax.prices.market import sales_rows


def equal_gradients(
    prices: FormulaPrices, spec: Specification, fits: Sequence[LinearRegression], sales: SalesTable
) -> tuple[float, int, float]:
    """The statistic, its degrees of freedom, and the p-value."""
    markets = spec.markets if spec.pooled is None else spec.pooled
    if len(markets) < 2:
        raise OptionError(
            f"There is only one market, so no gradients to compare. Give {argument('market')}, or "
            f"cross the amenity with it: '{spec.amenities[0]}:C(year) | year'."
        )
    if spec.outcome.estimated and len(fits) > 1:
        raise OptionError(
            "Each market has its own lambda, so their slopes are in different units. Give one "
            "lambda, as in boxcox(price, 0.5), or pool the markets."
        )
    rows = sales_rows(fits)
    houses = sales.sample.frame.iloc[rows[np.unique(probe(len(rows)))]]
    slopes = np.array([_slopes(prices, fits, houses, market) for market in markets])
    slopes = slopes[:, np.isfinite(slopes).all(axis=(0, 2))]
    if not slopes.size:
        raise DataError("No house has a gradient in every market. Simplify the amenity's terms.")

    # Where each market's slopes lie among all the regressions' coefficients.
    k = len(fits[0].coef)
    ends = k * (1 + np.arange(len(markets)) * (len(fits) > 1))
    chosen = _independent_rows(max(slopes, key=lambda own: len(_independent_rows(own))))
    loadings = np.zeros((len(markets), len(chosen), k * len(fits)))
    for own, end, into in zip(slopes, ends, loadings, strict=True):
        into[:, end - own.shape[1] : end] = own[chosen]
    contrasts = np.concatenate(loadings[1:] - loadings[0])
    contrasts = contrasts[_independent_rows(contrasts)]
    if not contrasts.size:
        raise OptionError("The formula gives every market the same gradient. Cross the amenity.")

    covariance = joint_covariance(fits, sales.dependence)
    # Contrasts that are orthonormal in units of the errors keep the matrix well conditioned.
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(scale > 0, scale, 1)
    contrasts = np.linalg.qr((contrasts * scale).T)[0].T / scale
    coef = np.concatenate([fit.coef for fit in fits])
    statistic = wald(contrasts @ coef, contrasts @ covariance @ contrasts.T)

    df = len(contrasts)
    clusters = sales.dependence[rows].degrees_of_freedom()
    if np.isnan(statistic):
        raise DataError(
            f"The errors ({sales.dependence.vcov}) cannot support a test of {df:,} restrictions. "
            "It needs more clusters than that, and a positive definite covariance."
        )
    residual = clusters or sum(fit.counts.residual_degrees(fit.rank) for fit in fits)
    return statistic, df, float(special.fdtrc(df, residual, statistic / df))


def _slopes(
    prices: FormulaPrices, fits: Sequence[LinearRegression], houses: pd.DataFrame, market: object
) -> np.ndarray:
    """The moving columns' slopes (houses and amenities × columns), were all in ``market``."""
    reader = prices.reader
    labels = market if isinstance(market, tuple) else (market,)
    moved = houses.assign(**dict(zip(prices.market_columns, labels, strict=True)))
    sample = Sample(moved, "sales")
    _, found = reader.read(sample, None, 1.0)
    prices.drop_undetermined(sample, found)
    ((m, (rows, priced)),) = found.items()
    own = np.asarray(basis_terms(fits[m].sales.basis, priced.z, priced.inputs)[1]).swapaxes(1, 2)
    slopes = np.full((len(houses), *own.shape[1:]), np.nan)
    slopes[rows] = own[: len(rows)] * fits[m].kept[-own.shape[-1] :]
    slopes[~sample.keep] = np.nan
    return slopes.reshape(-1, own.shape[-1])


def _independent_rows(matrix: np.ndarray) -> np.ndarray:
    sizes = np.abs(matrix).max(axis=0)
    triangle, order = linalg.qr((matrix / np.where(sizes > 0, sizes, 1)).T, mode="r", pivoting=True)
    strength = np.abs(np.diag(triangle))
    return order[: np.count_nonzero(strength > 1e-9 * strength[0])]
