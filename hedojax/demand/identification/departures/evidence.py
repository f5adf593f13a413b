"""What the checks read off a fit. Each part is computed when a check first needs it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from hedojax.analysis.statistic import Statistic
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, by_row
from hedojax.data.padding import pad
from hedojax.demand.control import NAMES
from hedojax.demand.estimators.interface import Estimator
from hedojax.demand.influence import influence_on
from hedojax.demand.markets.between import BetweenMarkets
from hedojax.demand.state import CrossSection
from hedojax.prices.influence import Influence, MarketErrors, TwoStageErrors
from hedojax.runtime.compiling import compiled

# A bias of this many standard errors, or errors too small by this factor, takes a 95% interval's
# coverage down to about 88%.
BIAS_THAT_MATTERS = 0.8
FACTOR_THAT_MATTERS = 1.25

MEAN_LEVEL = "the market's mean level of the amenity"

_AT_A_TIME = 1000  # markets, whose covariance is dense; those further apart count as independent


class Tastes(NamedTuple):
    """A fit's tastes, to first order.

    Attributes:
        nu, per_gradient: each buyer's ν, and its derivative in her P′.
        margin: her P″ less her slope.
        in_parameters: derivatives of the mean slope, and then of ν's mean product with each of
            the omitted terms.
    """

    nu: np.ndarray
    per_gradient: np.ndarray
    margin: np.ndarray
    in_parameters: np.ndarray


class Evidence:
    """A fit of one amenity. Its slope is the mean over buyers, where theirs differ.

    Attributes:
        errors: count the first stage, even if the fit's own do not.
        share: each buyer's share of the weight.
    """

    def __init__(self, state: CrossSection, errors: TwoStageErrors) -> None:
        self.state = state
        self.problem = state.problem
        self.errors = errors
        self.share = self.problem.trimmed(self.problem.weights) / self.problem.weights.sum()

    @functools.cached_property
    def between(self) -> BetweenMarkets:
        return BetweenMarkets(self.problem)

    @functools.cached_property
    def omitted(self) -> dict[str, np.ndarray]:
        """Standardised terms that the fit could have had: the control's, and `MEAN_LEVEL`."""
        problem = self.problem
        if problem.control:  # it leaves too little within markets to compare with
            return {}
        terms = {}
        if control := problem.rest_of_house():
            terms = dict(zip(NAMES, control.columns().T, strict=True))
        if self.between.free:
            means = self.between.means(problem.trimmed(problem.buyers.z))
            if np.ptp(means):
                terms[MEAN_LEVEL] = means[self.between.codes]
        centred = {name: values - self.share @ values for name, values in terms.items()}
        return {name: values / np.sqrt(self.share @ values**2) for name, values in centred.items()}

    @functools.cached_property
    def tastes(self) -> Tastes:
        problem = self.problem
        n = len(self.share)
        padded = [pad(values, problem.size, 0) for values in self.omitted.values()]
        columns = np.reshape(padded, (len(padded), problem.size))
        share = problem.weights / problem.weights.sum()
        parameters = self.state.solution.parameters
        found = _tastes_and_derivatives(
            self.state.estimator, parameters, problem.buyers, share, columns
        )
        nu, per_gradient, margin, in_parameters = map(np.asarray, found)
        in_parameters = in_parameters[:, : len(self.state.sandwich.bread)]
        return Tastes(nu[:n], per_gradient[:n], margin[:n], in_parameters)

    @functools.cached_property
    def slope(self) -> Influence:
        """How the data move the mean slope."""
        return self.state.influence_by_row(Statistic(self.tastes.in_parameters[0]))

    @functools.cached_property
    def variance(self) -> float:
        """The slope's sampling variance, through both stages."""
        if self.errors is self.state.errors:
            return self.of_slope(self.state.parameter_covariance)
        return self.errors.covariance([self.slope]).item()

    def of_slope(self, covariance: np.ndarray) -> float:
        """The slope's variance, under a ``covariance`` of the parameters."""
        k = self.state.theta.size
        moves = self.tastes.in_parameters[0, :k]
        return float(moves @ covariance[:k, :k] @ moves)

    @functools.cached_property
    def mean_taste(self) -> Influence:
        """Each buyer's influence on her market's mean ν, at the fit's parameters."""
        problem = self.problem
        per_weight = pad(self.between.share / problem.trimmed(problem.weights), problem.size)
        whole = (self.state.estimator, self.state.solution.parameters)
        influence = influence_on(problem, _total_taste, whole, (per_weight,))
        return jax.tree.map(problem.trimmed, influence._replace(curvature=None))

    @functools.cached_property
    def mean_tastes(self) -> MarketErrors:
        """The errors in the markets' mean ν."""
        return self.by_market(self.mean_taste)

    def by_market(self, influence: Influence, first_stage: bool = True) -> MarketErrors:
        """The errors in each market's part of a statistic, as sparse matrices."""
        errors = self.errors if first_stage else self.errors.with_prices_exact()
        codes = self.between.codes
        blocks = []
        for start in range(0, self.between.count, _AT_A_TIME):
            count = min(_AT_A_TIME, self.between.count - start)
            position = np.where((codes >= start) & (codes < start + count), codes - start, -1)
            blocks.append(list(map(sparse.csr_array, errors.by_market(influence, position, count))))
        both, of_sales = (sparse.block_diag(each, "csr") for each in zip(*blocks, strict=True))
        return MarketErrors(both, of_sales)

    def per_market_taste(self, influence: Influence) -> np.ndarray:
        """A statistic's derivative in a shift of every taste in each market."""
        moves = influence.gradient / self.tastes.per_gradient
        return np.bincount(self.between.codes, moves, self.between.count)


def _total_taste(
    estimator: Estimator, parameters: Parameters, buyers: Buyers, weights: Array, factor: Array
) -> Array:
    return (weights * factor) @ by_row(estimator.taste, parameters, buyers)


@compiled
def _tastes_and_derivatives(
    estimator: Estimator, parameters: Parameters, buyers: Buyers, share: Array, columns: Array
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Tastes`."""
    curve = estimator.curve

    def means(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        at = parameters.like(flat)
        nu = by_row(estimator.taste, at, buyers)
        slope = jax.vmap(curve.slope, (None, 0))(at.curve, buyers)
        return jnp.append(share @ slope, columns @ (share * nu)), (nu, slope)

    in_parameters, (nu, slope) = jax.jacrev(means, has_aux=True)(parameters.flat())
    per_gradient, _ = jax.vmap(curve.partials, (None, 0))(parameters.curve, buyers)
    return nu, per_gradient, buyers.curvature - slope, in_parameters
