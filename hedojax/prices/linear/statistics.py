"""What a regression reports besides its coefficients."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from hedojax.data.sample import Sample
from hedojax.errors import OptionError
from hedojax.inference.dependence import Dependence, standard_errors
from hedojax.inference.scores import Scores
from hedojax.prices.formula import FormulaPrices
from hedojax.prices.linear.instruments import InstrumentTests
from hedojax.prices.linear.regression import LinearRegression, Regression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.market import sales_rows


def r_squared(spec: Specification, fit: Regression) -> tuple[float, float, float]:
    """Plain, adjusted and within, as pyfixest defines them."""
    counts = fit.counts
    outcome = fit.outcome()[counts.counted]
    weights = fit.weights[: len(fit.rows)][counts.counted]
    variation = np.einsum("i,i", weights, (outcome - np.average(outcome, weights=weights)) ** 2)
    left = np.divide(fit.squares, [variation, fit.within_squares])
    adjustment = (counts.nobs - bool(spec.effects)) / counts.residual_degrees(fit.rank)
    return 1 - left[0], 1 - left[0] * adjustment, 1 - left[1] if spec.absorbs else np.nan


def predictions(
    prices: FormulaPrices, fits: Sequence[Regression], sample: Sample, shifted: bool
) -> np.ndarray:
    """The fitted outcome, or if ``shifted`` left side. Rows that have none are dropped, and NaN."""
    values = np.full(len(sample), np.nan)
    _, found = prices.reader.read(sample, "fitted", 1.0)
    for m, (rows, houses) in found.items():
        size = 0 if houses.log_size is None else houses.log_size
        outcome = fits[m].function.unsmeared().outcome(houses)
        shift = fits[m].function.shift if shifted else 0
        values[rows] = (np.asarray(outcome) - size + shift)[: len(rows)]
    prices.drop_undetermined(sample, found, gradients=False)
    sample.drop(~np.isfinite(values), "an undefined fitted value")
    return np.where(sample.keep, values, np.nan)


def joint_covariance(fits: Sequence[Regression], dependence: Dependence) -> np.ndarray:
    """Of every regression's ``coef`` in turn. ``dependence`` covers the whole table."""
    if dependence.independent or len(fits) == 1:
        return block_diag(*(fit.covariance() for fit in fits))
    k = len(fits[0].coef)
    parts = []
    for m, fit in enumerate(fits):
        scores = fit.scores() * np.sqrt(fit.counts.factor(fit.rank))
        columns = np.tile(m * k + np.arange(k), (len(scores), 1))
        parts.append(Scores.grouped(scores[:, :0], scores, columns, k * len(fits)))
    return dependence[sales_rows(fits)].meat(Scores.concatenate(parts))


def instrument_tests(fits: Sequence[Regression]) -> list[InstrumentTests]:
    """Each regression's."""
    found = [
        fit.instruments for fit in fits if isinstance(fit, LinearRegression) and fit.instruments
    ]
    if not found:
        raise OptionError(
            "This fit has no instruments. Name them last in the formula, as in "
            "'log(price) ~ sqft | tract | crime ~ instrument'."
        )
    return found


def power_error(fit: LinearRegression) -> float:
    """The standard error of Box–Cox's λ, which is a sandwich; NaN if λ was given."""
    if fit.sales.counted is None:
        return np.nan
    return standard_errors(fit.covariance_of_sums(fit.power_scores)).item()
