"""Every kind of dependence as a signed sum of squares of groups' total scores."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.data.padding import padded_size
from hedojax.inference.scores import Scores


class ScoreGroups(NamedTuple):
    """Rows whose scores are added up before they are squared.

    Attributes:
        codes: each row's group, or −1 to leave it out; None if each row is a group.
        size: the number of groups.
        scale: multiplies each row's score first.
        sign: −1 to take back what other groups count twice.
        neighbours: gives the covariance of the groups' totals, if nearby groups are correlated.
    """

    codes: np.ndarray | None
    size: int
    scale: np.ndarray | None = None
    sign: int = 1
    neighbours: Callable[[Scores], np.ndarray] | None = None

    def of_rows(self, rows: np.ndarray, scale: np.ndarray | None = None) -> "ScoreGroups":
        """For other rows, which each join one of these ``rows`` (or −1), with that ``scale``."""
        codes = rows if self.codes is None else np.append(self.codes, -1)[rows]
        if self.scale is not None:
            scale = self.scale[rows] * (1 if scale is None else scale)
        return self._replace(codes=codes, scale=scale)

    def meat(self, scores: Scores) -> np.ndarray:
        """Its part of the covariance of the scores' sums."""
        totals = scores if self.scale is None else scores.scaled(self.scale)
        if self.codes is not None:
            totals = totals.totals(self.codes, self.size)
        if self.neighbours is None:
            return self.sign * totals.gram()
        return self.sign * self.neighbours(totals)


class DeviceGroups(eqx.Module):
    """`ScoreGroups` that have no neighbours, for padded rows on the device."""

    codes: Int[Array, " rows"] | None
    scale: Float[Array, " rows"] | None
    sign: int = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, groups: ScoreGroups, positions: np.ndarray, rows: int) -> "DeviceGroups":
        """The groups' rows lie at these ``positions`` among that many ``rows``."""
        codes = None
        scale = None
        if groups.codes is not None:
            codes = np.full(rows, -1, np.int32)
            codes[positions] = groups.codes
        if groups.scale is not None:
            scale = np.zeros(rows)
            scale[positions] = groups.scale
        size = 0 if codes is None else padded_size(groups.size)
        return jax.device_put(cls(codes, scale, groups.sign, size))

    def meat(self, scores: Float[Array, "rows s"]) -> Float[Array, "s s"]:
        """`ScoreGroups.meat`. The padding's scores must be zero."""
        totals = jnp.asarray(scores) if self.scale is None else scores * self.scale[:, None]
        if self.codes is not None:
            totals = jax.ops.segment_sum(totals, self.codes, self.size)
        return self.sign * totals.T @ totals


def summed_meat(score_groups: list[ScoreGroups], scores: Scores) -> np.ndarray:
    """The covariance of the scores' sums."""
    return functools.reduce(np.add, (groups.meat(scores) for groups in score_groups))
