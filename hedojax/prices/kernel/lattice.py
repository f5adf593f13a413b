"""Errors of a kernel gradient: exact on a lattice, and interpolated between its nodes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hedojax.data.labels import rows_by_code
from hedojax.errors import DataError
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.runtime.progress import step

_BUDGET = 2**25  # influence values held for one block of nodes
_MAX_NODES = 10_000


def lattice_axis(low: float, high: float, bandwidth: float) -> np.ndarray:
    """Nodes a third of a bandwidth apart, which give errors to about 1% within the data."""
    return np.linspace(low, high, max(math.ceil(3 * (high - low) / bandwidth), 12) + 1)


def lattice_errors(
    points: np.ndarray,
    pairs: RowPairs,
    axes: Sequence[np.ndarray],
    influence: Callable[[np.ndarray], np.ndarray],
    meat: Callable[[np.ndarray], np.ndarray],
    observations: int,
) -> GradientErrors:
    """The errors of the estimates at ``points`` (n × d), good for those ``pairs`` of them.

    Args:
        axes: the lattice along each variable.
        influence: maps m nodes (m × d) to the influence on the estimates there (observations × m).
        meat: maps that to their covariance.
    """
    corners, weights = _stencils(axes, points)
    shape = [len(axis) for axis in axes]
    used = np.zeros(math.prod(shape), bool)
    used[corners] = True
    if used.sum() > _MAX_NODES:
        raise DataError(
            "The bandwidth is too narrow for pointwise errors. Widen it, or pass se=False."
        )
    places = np.unravel_index(np.flatnonzero(used), shape)
    nodes = np.column_stack([axis[at] for axis, at in zip(axes, places, strict=True)])
    anchors = (np.cumsum(used) - 1)[corners]

    size = max(_BUDGET // observations, 16)
    block = np.arange(len(nodes)) // size
    on_lines = len(axes) > 1 and np.isin(points[:, -1], axes[-1]).all() and shape[0] <= size
    if on_lines and np.array_equal(*pairs):  # then no line of nodes needs another's covariance
        block = np.unique(places[-1], return_inverse=True)[1]
    blocks = rows_by_code(block, block >= 0)
    wanted = _blocks_paired(block[anchors], pairs, len(blocks))
    covariance = np.zeros((len(nodes), len(nodes)))
    for a, own in enumerate(blocks):
        step(f"errors, part {a + 1} of {len(blocks)}")
        scores = influence(nodes[own])
        earlier = [blocks[b] for b in np.flatnonzero(wanted[a, :a])]
        for other in earlier:
            both = np.append(own, other)
            covariance[np.ix_(both, both)] = meat(np.hstack([scores, influence(nodes[other])]))
        if not earlier:
            covariance[np.ix_(own, own)] = meat(scores)
    return GradientErrors(weights[:, None], covariance, anchors)


def _blocks_paired(of_anchors: np.ndarray, pairs: RowPairs, blocks: int) -> np.ndarray:
    """Which blocks of nodes need their covariance with which, given those of each row's anchors."""
    wanted = np.zeros((blocks, blocks), bool)
    if blocks > 1:
        theirs = of_anchors[pairs.right]
        for own in of_anchors[pairs.left].T:
            wanted[own[:, None], theirs] = True
    return wanted | wanted.T


def _stencils(axes: Sequence[np.ndarray], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes around each point, numbered over the whole lattice, and their weights."""
    n = len(points)
    corners = np.zeros((n, 1), int)
    weights = np.ones((n, 1))
    for axis, x in zip(axes, points.T, strict=True):
        near, shares = _stencil(axis, x)
        corners = (corners[:, :, None] * len(axis) + near[:, None]).reshape(n, -1)
        weights = (weights[:, :, None] * shares[:, None]).reshape(n, -1)
    return corners, weights


def _stencil(axis: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the cubic through each point's four neighbours along one axis."""
    x = np.clip(x, axis[0], axis[-1])
    above = np.searchsorted(axis, x)
    if (axis[above] == x).all():
        return above[:, None], np.ones((len(x), 1))
    first = np.clip(above - 2, 0, len(axis) - 4)
    at = [axis[first + j] for j in range(4)]
    weights = [
        math.prod((x - at[k]) / (at[j] - at[k]) for k in range(4) if k != j) for j in range(4)
    ]
    return first[:, None] + np.arange(4), np.column_stack(weights)
