"""Errors of a kernel gradient: exact on a lattice, and interpolated between its nodes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hedojax.errors import DataError

_BUDGET = 2**25  # influence values held for one block of nodes
_MAX_NODES = 10_000


def lattice(low: float, high: float, bandwidth: float) -> np.ndarray:
    """Nodes a third of a bandwidth apart, which give errors to about 1% within the data."""
    return np.linspace(low, high, max(math.ceil(3 * (high - low) / bandwidth), 12) + 1)


def covariance_between(
    points: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    axes: Sequence[np.ndarray],
    influence: Callable[[np.ndarray], np.ndarray],
    meat: Callable[[np.ndarray], np.ndarray],
    rows: int,
) -> np.ndarray:
    """Covariance of the estimates at each pair of ``points`` (n × d).

    ``influence`` maps nodes (m × d) to each of ``rows`` observations' influence on the estimates
    there (rows × m); ``meat`` maps that to their covariance.
    """
    corners = [(np.zeros(len(points), int), np.ones(len(points)))]
    for axis, x in zip(axes, points.T, strict=True):
        stencil = _stencil(axis, x)
        corners = [(i * len(axis) + j, v * w) for i, v in corners for j, w in stencil]
    shape = [len(axis) for axis in axes]
    used = np.zeros(math.prod(shape), bool)
    for index, _ in corners:
        used[index] = True
    if used.sum() > _MAX_NODES:
        raise DataError(
            "The bandwidth is too narrow for pointwise errors. Widen it, or pass se=False."
        )
    places = np.unravel_index(np.flatnonzero(used), shape)
    nodes = np.column_stack([axis[at] for axis, at in zip(axes, places, strict=True)])
    position, size = np.cumsum(used) - 1, max(_BUDGET // rows, 16)
    left, right = ([(position[i[at]], w[at]) for i, w in corners] for at in pairs)

    blocks = -(-len(nodes) // size)
    wanted = np.eye(blocks, dtype=bool)
    for i, j in ((i, j) for i, _ in left for j, _ in right if blocks > 1):
        wanted[i // size, j // size] = wanted[j // size, i // size] = True
    covariance = np.zeros((len(nodes), len(nodes)))
    for a in range(blocks):
        own = np.arange(a * size, min((a + 1) * size, len(nodes)))
        scores = influence(nodes[own])
        for b in np.flatnonzero(wanted[a, :a]):
            other = np.arange(b * size, (b + 1) * size)
            both = np.ix_(*[np.append(own, other)] * 2)
            covariance[both] = meat(np.hstack([scores, influence(nodes[other])]))
        if not wanted[a, :a].any():
            covariance[np.ix_(own, own)] = meat(scores)
    return np.sum([v * sum(w * covariance[i, j] for j, w in right) for i, v in left], axis=0)


def _stencil(axis: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Nodes and weights of the cubic through each point's four neighbours."""
    x = np.clip(x, axis[0], axis[-1])
    above = np.searchsorted(axis, x)
    if (axis[above] == x).all():
        return [(above, np.ones(len(x)))]
    near = [np.clip(above - 2, 0, len(axis) - 4) + j for j in range(4)]
    at = [axis[i] for i in near]
    weights = (
        math.prod((x - at[k]) / (at[j] - at[k]) for k in range(4) if k != j) for j in range(4)
    )
    return list(zip(near, map(np.asarray, weights), strict=True))
