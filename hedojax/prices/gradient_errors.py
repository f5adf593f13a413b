"""The sampling error of a price gradient, in one form for every first stage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class RowPairs(NamedTuple):
    """Positions of the two rows in each pair."""

    left: np.ndarray
    right: np.ndarray

    @classmethod
    def diagonal(cls, rows: np.ndarray) -> "RowPairs":
        """Each row with itself, which gives variances."""
        return cls(rows, rows)


@dataclass(frozen=True)
class GradientErrors:
    """Each row's error is a weighted sum of the errors in a few anchors, plus one of its own.

    The anchors are a regression's coefficients, or a kernel's estimates on a lattice.

    Attributes:
        loadings: the weights.
        covariance: of all the anchors.
        anchors: which anchor each weight is for; None if every row has a weight for each in turn.
        own: the variance of the part that no other row shares, if there is one.
    """

    loadings: Float[np.ndarray, "n K j"]
    covariance: Float[np.ndarray, "m m"]
    anchors: Int[np.ndarray, "n j"] | None = None
    own: Float[np.ndarray, "n K"] | None = None

    def between(self, pairs: RowPairs) -> Float[np.ndarray, "pairs K"]:
        """Covariance of the two rows' gradients in each amenity."""
        left = self.loadings[pairs.left]
        right = self.loadings[pairs.right]
        if self.anchors is None:
            covariance = ((left @ self.covariance) * right).sum(axis=-1)
        else:
            covariance = np.zeros(left.shape[:2])
            theirs = self.anchors[pairs.right]
            for j, anchor in enumerate(self.anchors[pairs.left].T):
                with_theirs = self.covariance[anchor[:, None], theirs]
                covariance += left[..., j] * np.einsum("pkj,pj->pk", right, with_theirs)
        if self.own is not None:
            covariance += np.where((pairs.left == pairs.right)[:, None], self.own[pairs.left], 0)
        return covariance
