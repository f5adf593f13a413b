"""Who lives where once households can move: a market matches tastes to levels by rank."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.core.sums import take


class Moves(NamedTuple):
    """Households matched to homes, in order of group and then of the homes' new levels.

    Attributes:
        household: the row whose household moves.
        home: the row whose home it takes.
        weight: how many such households do. It is zero for a move that is only padding.
    """

    household: Int[Array, " m"]
    home: Int[Array, " m"]
    weight: Float[Array, " m"]


def re_sort(
    levels: Float[Array, " n"],
    new: Float[Array, " n"],
    gradient: Float[Array, " n"],
    weights: Float[Array, " n"] | None = None,
    groups: Int[Array, " n"] | None = None,
) -> Moves:
    """Give the household at each rank in ``levels`` the home at that rank in ``new``.

    A row is a household and its home. The policy is worth the sum over moves of ``weight`` times
    the household's value of going from ``levels[household]`` to ``new[home]``.

    Args:
        levels, new: each home's amenity before and after the policy.
        gradient: each household's P′, which breaks ties in ``levels``.
        weights: how many households each row stands for. One row's may then take several homes,
            so there are 2n moves, differentiable in the weights. Without weights there are n.
        groups: whole numbers for markets, or sets of comparable homes, that nobody leaves.
    """
    groups = jnp.zeros(len(levels), int) if groups is None else groups
    households = jnp.lexsort((gradient, levels, groups))
    homes = households[jnp.lexsort((take(new, households), take(groups, households)))]
    if weights is None:
        return Moves(households, homes, jnp.ones_like(levels))

    # Lay each side's weights end to end. A move runs from one end, on either side, to the next.
    ends = jnp.concatenate([jnp.cumsum(take(weights, side)) for side in (households, homes)])
    order = jnp.argsort(ends, stable=True)
    ends_a_household = (order < len(levels)).astype(order.dtype)
    households_placed = jnp.cumsum(ends_a_household) - ends_a_household
    homes_filled = jnp.arange(len(order), dtype=order.dtype) - households_placed
    household = households[jnp.minimum(households_placed, len(levels) - 1)]
    home = homes[jnp.minimum(homes_filled, len(levels) - 1)]
    weight = jnp.diff(ends[order], prepend=jnp.zeros(1, ends.dtype))
    within = take(groups, household) == take(groups, home)  # rounding may carry a trace over
    return Moves(household, home, jnp.where(within, weight, 0))
