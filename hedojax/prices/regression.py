"""Run the first-stage regression in every market, and check each."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hedojax._parallel import concurrently
from hedojax._placement import Placement
from hedojax.data.basis import basis_terms
from hedojax.data.padding import pad
from hedojax.data.sample import Sample
from hedojax.errors import ConvergenceError, DataError
from hedojax.inference.dependence import Dependence
from hedojax.prices.checks import check_formula, check_identified
from hedojax.prices.covariance import MarketErrors
from hedojax.prices.estimated import MarketFit, Piece
from hedojax.prices.function import log_price
from hedojax.prices.linear import Solved, spread
from hedojax.prices.specification import Specification


@dataclass(frozen=True)
class Regression:
    """One market's result.

    Attributes:
        coef, covariance: the intercept if there is one, then the specification's columns.
        kept: which of those columns the data determine.
        variance: of the residuals, at unit weight.
        projection: each column's own fixed effects.
    """

    fit: MarketFit
    errors: MarketErrors
    coef: np.ndarray
    covariance: np.ndarray
    kept: np.ndarray
    variance: float
    projection: np.ndarray

    def gradient_covariance(
        self, piece: Piece, gradient: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """Delta-method covariance of the gradients of the piece's rows ``a`` and ``b``."""
        loadings, k = self.loadings(piece, gradient), len(self.kept)
        covariance = ((loadings[a] @ self.covariance[-k:, -k:]) * loadings[b]).sum(axis=-1)
        level = self.typical_variance(piece) + effect_variance(piece, self.variance)[a] * (a == b)
        return covariance + gradient[a] * gradient[b] * level[:, None]

    def loadings(self, piece: Piece, gradient: np.ndarray) -> np.ndarray:
        """Derivatives of the gradients in the coefficients: rows × amenities × columns."""
        houses: Any = piece.houses
        sales: Any = self.fit.sales
        function, n, k = self.fit.function, len(piece.rows), sales.controls
        inputs = houses.inputs
        if houses.at == "typical":
            inputs = np.repeat(function.typical_inputs[:, None], piece.size, axis=1)
        levels, slopes = (np.asarray(a)[:n] for a in basis_terms(sales.basis, houses.z, inputs))
        loadings = np.zeros((*gradient.shape, len(self.kept)))
        loadings[..., k:] = houses.annualize * slopes.swapaxes(1, 2)
        if houses.at is None:
            return loadings
        # A log price: P′ = P × slope, and P itself moves with the coefficients unless observed.
        moves = np.zeros((n, len(self.kept)))
        if houses.at == "fitted":
            columns = np.vstack([houses.others[:, :n], levels.T])
            moves = (columns - spread(houses.effects, self.projection)[:, :n]).T
        elif houses.at == "typical":
            moves[:, k:] = levels - np.average(
                sales.columns[k:-1], axis=1, weights=self.fit.weights
            )
        price = np.exp(np.asarray(log_price(houses, function))[:n])
        return loadings * price[:, None, None] + gradient[..., None] * moves[:, None]

    def rest(self) -> np.ndarray:
        """Each sale's outcome less the amenity's part of it."""
        sales: Any = self.fit.sales
        columns = sales.columns[sales.controls :, : len(self.fit.rows)]
        return columns[-1] - self.fit.function.shape.coef @ columns[:-1]

    def partial_residual(self) -> np.ndarray:
        """Each sale's outcome less its controls and fixed effects."""
        sales: Any = self.fit.sales
        function = self.fit.function
        fitted = (
            function.coef @ sales.columns[: sales.controls]
            + spread(sales.effects, function.effects[None])[0]
        )
        return (sales.columns[-1] - fitted)[: len(self.fit.rows)]

    def typical_variance(self, piece: Piece) -> float:
        """Variance of the typical house's log price, given the coefficients."""
        if getattr(piece.houses, "at", None) != "typical":
            return 0.0
        rest, weights = self.rest(), self.fit.weights
        scores = weights[: len(rest)] * (rest - self.fit.function.typical_rest) / weights.sum()
        return self.errors.covariance(scores[:, None], int(self.kept.sum())).item()


def effect_variance(piece: Piece, residual_variance: float) -> np.ndarray:
    """Variance of each fitted log price from its fixed effects, given the coefficients.

    It assumes equal error variances, as a tract has too few sales to estimate its own.
    """
    houses: Any = piece.houses
    sales: Any = piece.fit.sales
    n, weights = len(piece.rows), piece.fit.weights
    if houses.at != "fitted" or houses.effects is None:
        return np.zeros(n)
    overall = 1 / weights.sum()
    pairs = zip(sales.effects.codes, houses.effects.codes, strict=True)
    shares = sum(1 / np.bincount(own, weights)[theirs[:n]] - overall for own, theirs in pairs)
    return residual_variance * (shares + overall)


def regress(
    spec: Specification,
    sample: Sample,
    weights: np.ndarray | None,
    dependence: Dependence,
    placement: Placement,
) -> list[Regression]:
    """Fit every market."""
    check_formula(spec)
    kind = dependence.vcov.kind if dependence.independent else "rows"
    kind = "counted" if kind == "hetero" and dependence.counts is not None else kind

    def one_market(m: int) -> Regression:
        rows, sales = spec.rows[m], spec.sales[m]
        w = pad(np.ones(len(rows)) if weights is None else weights[rows], sales.z.shape[1], 0)
        result = sales.fit_on(placement, w, kind)
        errors = MarketErrors.count(dependence[rows], sales.effects, len(rows))
        function, solution = jax.tree.map(np.asarray, result)
        _check(spec, sample, m, w, errors, solution)
        fit = MarketFit(sales, w, rows, function)
        return _with_errors(fit, solution, errors, spec.effects == ((),))

    # Collectives must be launched in one order, so sharded markets go one at a time.
    return list(concurrently(one_market, range(len(spec.rows)), most=1 if placement.devices else 8))


def _check(
    spec: Specification,
    sample: Sample,
    m: int,
    weights: np.ndarray,
    errors: MarketErrors,
    solution: Solved,
) -> None:
    kept, rows = np.asarray(solution.kept), spec.rows[m]
    needed = errors.levels + int(kept.sum() if kept[len(spec.controls) :].all() else kept.size)
    if errors.nobs <= needed:
        alone = np.count_nonzero(~errors.counted)
        raise DataError(
            f"There are too few sales{spec.where(m)}: {len(rows):,} ({sample.examples(rows)})"
            + f", of which {alone:,} are alone in their fixed effect,"
            * bool(alone and spec.absorbs)
            + f" for {needed:,} parameters. Pool that market with others, leave it out, or use "
            "fewer terms or coarser fixed effects."
        )
    if not solution.converged:
        raise ConvergenceError(
            f"The fixed effects could not be absorbed{spec.where(m)}. Check for extreme weights, "
            "or use fewer sets of effects."
        )
    check_identified(spec, sample, m, weights, kept)
    if errors.clusters is not None and errors.clusters < 2:
        errors.dependence[errors.counted].count(spec.where(m))


def _with_errors(
    fit: MarketFit, solution: Solved, errors: MarketErrors, intercept: bool
) -> Regression:
    k = int(solution.kept.sum())
    variance = float(solution.squares) / errors.residual_degrees(k)
    if solution.meat is None:
        meat = errors.covariance(np.asarray(solution.scores)[: len(fit.rows)], k)
    else:
        meat = solution.meat * (
            variance if errors.dependence.vcov.kind == "iid" else errors.factor(k)
        )
    coef, bread = solution.coef, np.column_stack([np.zeros(len(solution.coef)), solution.bread])
    if intercept:  # it is the mean outcome less the mean regressors times their coefficients
        top = np.append(1 / fit.weights.sum(), -solution.projection[:, 0] @ solution.bread)
        coef, bread = np.append(fit.function.effects[0], coef), np.vstack([top, bread])
    return Regression(
        fit, errors, coef, bread @ meat @ bread.T, solution.kept, variance, solution.projection
    )
