"""The derivative of any function of the buyers, in their weights and in their prices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.sums import on_each_device
from hedojax.demand.control import Centring, repriced
from hedojax.demand.problem import Problem
from hedojax.prices.influence import Influence
from hedojax.prices.market import Derivatives
from hedojax.runtime.compiling import compiled


def influence_on(
    problem: Problem, statistic: Callable[..., Array], whole: tuple = (), rows: tuple = ()
) -> Influence:
    """Return how the data move ``statistic(*whole, buyers, weights, *rows)``, which is one number.

    The arrays in ``rows`` have an entry for each padded buyer. Any control for the rest of the
    house is made again from the weights and prices, so its error counts too.
    """
    function = jax.tree_util.Partial(statistic, *whole)
    arrays = (problem.buyers, problem.resident_centring, rows)
    buyers, prices = problem.by_row(_influence, function, arrays)
    return Influence(buyers, prices.gradient, prices.curvature, rest=prices.rest)


@compiled
def _influence(
    statistic: Callable[..., Array], arrays: tuple[Buyers, Centring | None, PyTree], weights: Array
) -> tuple[Array, Derivatives]:
    buyers, centring, rows = arrays
    # A buyer's score in a parameter that devices share would be added up over all of them.
    statistic = on_each_device(statistic, weights)

    def value(multipliers: Array, prices: Derivatives) -> Array:
        drawn = weights * multipliers
        return statistic(repriced(buyers, prices, centring, drawn), drawn, *rows)

    prices = Derivatives(buyers.gradient, buyers.curvature, centring.rest if centring else None)
    return jax.grad(value, (0, 1))(jnp.ones_like(weights), prices)
