"""Each market as one point: its buyers' means, and the gradient at one common level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import FixedEffects, least_squares
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.data.labels import is_nested
from hedojax.data.padding import pad, padded_size
from hedojax.demand.identification.between import BetweenMarkets
from hedojax.demand.problem import Problem
from hedojax.errors import ConvergenceError, DataError
from hedojax.inference.dependence import standard_errors
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.prices.interface import THIN
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host


class Means(NamedTuple):
    """Each market's mean of something, and its standard error."""

    value: np.ndarray
    error: np.ndarray


def net_means(
    problem: Problem, between: BetweenMarkets, errors: TwoStageErrors
) -> tuple[Means, Means]:
    """Of the amenity and of P′, as if every market's buyers had the average attributes.

    The errors take the attributes' coefficients, which are estimated within markets, as known.
    """
    codes = [pad(between.codes, problem.size)]
    sizes = [padded_size(between.count, 16)]
    if _groups_cross_markets(problem, between):
        codes.append(np.asarray(problem.buyers.group))
        sizes.append(problem.padded_groups)
    effects = FixedEffects(tuple(codes), tuple(sizes))
    shifts, converged = on_host(_shifts(problem.buyers, problem.weights, effects))
    if not converged.all():
        raise ConvergenceError("The formula's intercepts could not be absorbed. Use coarser ones.")

    def means(values: Array, shift: Array, in_gradient: np.ndarray | None) -> Means:
        net = problem.trimmed(values) - problem.trimmed(shift) + problem.mean(shift)
        mean = between.means(net)
        none = np.zeros_like(net)
        own = between.share * (net - mean[between.codes])
        influence = Influence(own, none if in_gradient is None else in_gradient, none)
        counted = errors.with_prices_exact() if in_gradient is None else errors
        covariance = counted.by_market(influence, between.codes, between.count).both
        return Means(mean, standard_errors(np.diag(covariance)))

    buyers = problem.buyers
    return means(buyers.z, shifts[0], None), means(buyers.gradient, shifts[1], between.share)


def common_gradient(
    problem: Problem, between: BetweenMarkets, level: float
) -> tuple[np.ndarray, int]:
    """Each market's P′ at one ``level`` for its typical house, and how many had to be extrapolated.

    A kernel has no gradient far from its sales. Such a market's follows its buyers' tangents.
    """
    name = problem.amenities[0]
    moved = problem.sample.moved(name, np.full(len(problem.sample), level))
    buyers = jax.tree.map(problem.trimmed, problem.buyers)
    tangent = buyers.gradient + buyers.curvature * (level - buyers.z)
    try:
        implicit = problem.prices.price(moved, problem.amenities, "typical")
    except DataError:  # no market has sales there
        return between.means(tangent), between.count
    priced = moved.keep & ~implicit.flags.get(THIN, np.zeros(len(moved), bool))
    priced = priced[problem.rows]
    gradient = np.where(priced, implicit.gradient[problem.rows, 0], tangent)
    return between.means(gradient), len(np.unique(between.codes[~priced]))


def _groups_cross_markets(problem: Problem, between: BetweenMarkets) -> bool:
    """Whether the formula's groups are more than the markets, or parts or sets of them."""
    group = problem.trimmed(problem.buyers.group)
    return not (is_nested(group, between.codes) or is_nested(between.codes, group))


@compiled
def _shifts(buyers: Buyers, weights: Array, effects: FixedEffects) -> tuple[Array, Array]:
    """What each buyer's attributes and group add to her z and her P′. Markets come first."""

    def shift(outcome: Array) -> tuple[Array, Array]:
        fit = least_squares(outcome, buyers.x, weights, effects)
        groups = jnp.asarray(fit.effects).at[: effects.sizes[0]].set(0)
        return buyers.x @ fit.coef + effects.spread(groups), fit.converged

    return jax.lax.map(shift, jnp.stack([buyers.z, buyers.gradient]))
