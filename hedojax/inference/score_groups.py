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
from hedojax.data.padding import padded_size, side_by_side
from hedojax.inference.scores import Scores
from hedojax.runtime.compiling import compiled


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
        """Return its part of the covariance of the scores' sums."""
        return self._squared(self._totals(scores))

    def meat_of_totals(self, totals: list[Array], local: Scores | None) -> np.ndarray:
        """Return `meat` from statistics' padded ``totals``, and any ``local`` rows' scores."""
        if local is None and self.neighbours is None:
            return self.sign * np.asarray(_gram(totals))
        common = side_by_side([np.asarray(one)[: self.size] for one in totals], self.size)
        if local is None:
            return self._squared(Scores.dense(common))
        return self._squared(Scores(common, self._totals(local).local))

    def on_device(
        self, laid_out: Callable[[np.ndarray, float], list[np.ndarray]]
    ) -> list["DeviceGroups"]:
        """Return the groups of each piece of the rows, as ``laid_out`` cuts and pads those."""
        codes = np.arange(self.size) if self.codes is None else self.codes
        pieces = laid_out(codes.astype(np.int32), -1)
        scales = [None] * len(pieces) if self.scale is None else laid_out(self.scale, 0)
        size = padded_size(self.size)
        return jax.device_put(
            [DeviceGroups(*own, size) for own in zip(pieces, scales, strict=True)]
        )

    def _totals(self, scores: Scores) -> Scores:
        scaled = scores if self.scale is None else scores.scaled(self.scale)
        return scaled if self.codes is None else scaled.totals(self.codes, self.size)

    def _squared(self, totals: Scores) -> np.ndarray:
        return self.sign * (totals.gram() if self.neighbours is None else self.neighbours(totals))


class DeviceGroups(eqx.Module):
    """The `ScoreGroups` of some padded rows, of which there are at most ``size``."""

    codes: Int[Array, "*rows"]
    scale: Float[Array, "*rows"] | None
    size: int = eqx.field(static=True)

    def totals(self, scores: Float[Array, "*rows"], start: Array | None) -> Array:
        """Return each group's total score, added to any ``start``."""
        scaled = scores if self.scale is None else scores * self.scale
        totals = jnp.zeros(self.size) if start is None else jnp.asarray(start)
        return totals.at[self.codes].add(scaled, mode="drop", wrap_negative_indices=False)


@jax.jit(donate_argnums=0)
def with_scores(
    totals: list[Array] | None, scores: Array, groups: list[DeviceGroups]
) -> list[Array]:
    """Return one statistic's ``totals`` for each kind of group, plus more rows' ``scores``."""
    return [one.totals(scores, totals[i] if totals else None) for i, one in enumerate(groups)]


@compiled
def _gram(totals: list[Array]) -> Array:
    columns = jnp.stack(totals)
    return columns @ columns.T


def summed_meat(score_groups: list[ScoreGroups], scores: Scores) -> np.ndarray:
    """The covariance of the scores' sums."""
    return functools.reduce(np.add, (groups.meat(scores) for groups in score_groups))
