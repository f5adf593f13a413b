"""Summed estimating equations: how the data move them, and their covariance."""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import estimating
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, RowFunction
from hedojax.core.sums import accumulate, across, take
from hedojax.data.padding import pad, padded_count
from hedojax.demand.influence import influence_on
from hedojax.demand.problem import Problem
from hedojax.inference.parts import Parts
from hedojax.inference.scores import Scores
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.runtime.compiling import SMALL, compiled
from hedojax.runtime.placement import KeepsDeviceCopies

_CHUNK = 512  # buyers; second derivatives have so many temporaries that more would leave the cache


@dataclass(frozen=True)
class Equations(KeepsDeviceCopies):
    """Weighted sums of a function of each buyer.

    Attributes:
        function: a JAX tree, such as a `jax.tree_util.Partial`.
        common: how many of its values, the first, are summed over everybody.
        local: how many are summed within each group.
        codes, groups: each buyer's group, and how many there are.
        wanted: the positions among its values of those whose covariance is needed.
    """

    problem: Problem
    function: RowFunction
    parameters: Parameters
    common: int
    local: int
    codes: np.ndarray
    groups: int
    wanted: np.ndarray

    @property
    def size(self) -> int:
        """The number of sums."""
        return self.common + self.groups * self.local

    @property
    def common_in_use(self) -> np.ndarray:
        """The positions of the common sums that are wanted."""
        return self.wanted[self.wanted < self.common]

    def in_use(self, groups: np.ndarray) -> np.ndarray:
        """Return the positions of the wanted sums: the common ones, then each of these groups'."""
        local = self.wanted[self.wanted >= self.common]
        return np.append(self.common_in_use, groups[:, None] * self.local + local)

    def among(self, rows: np.ndarray, size: int) -> "Equations":
        """Return the sums over the buyers at ``rows``, as in `Problem.among`."""
        return replace(self, problem=self.problem.among(rows, size), codes=self.codes[rows])

    def scores(self) -> Scores:
        """Return each buyer's own share of every sum, with any control taken as known."""
        problem = self.problem
        each = problem.trimmed(_by_row(self.function, self.parameters, problem.buyers))
        each = each * problem.trimmed(problem.weights)[:, None]
        columns = self.codes[:, None] * self.local + np.arange(self.local, dtype=self.codes.dtype)
        c = self.common
        return Scores.grouped(each[:, :c], each[:, c:], columns, self.groups * self.local)

    def influence(self, mix: np.ndarray, codes: np.ndarray | None = None) -> Influence:
        """Return how the data move one ``mix`` of the sums. ``codes`` regroups the buyers."""
        common, local = np.split(mix, [self.common])
        by_group = pad(local.reshape(self.groups, self.local), padded_count(self.groups), 0)
        padded = self.resident_codes if codes is None else pad(codes, self.problem.size, 0)
        whole = (self.function, self.parameters, common, by_group)
        return influence_on(self.problem, _mixed_sum, whole, (padded,))

    def of_sum(self, position: int, codes: np.ndarray | None = None) -> Influence:
        """Return the `influence` on the sum at one ``position``."""
        return self.influence(np.eye(1, self.size, position)[0], codes)

    def covariance(self, errors: TwoStageErrors) -> np.ndarray:
        """Return the covariance matrix of the sums, with zeros for those that are not wanted."""
        problem = self.problem
        if errors.priced_markets:
            markets = errors.priced_markets.market_of_rows(len(self.codes))
        elif problem.control:  # through it, a buyer moves all of her market's sums
            markets = problem.control.market
        else:
            return errors.dependence.among_buyers.meat(self.scores())

        used = self.in_use(np.arange(self.groups))
        parts = Parts.of(self.codes, markets, self.groups)
        if self.groups <= 2 * parts.passes or not self.local:
            found = errors.covariance(map(self.of_sum, used))
        else:
            # Each pass makes the buyers whom it follows into group 1.
            of_group_one = self.in_use(np.ones(1, int))[len(self.common_in_use) :]
            followed = ((parts.turn == turn).astype(np.int32) for turn in range(parts.passes))
            each = (self.of_sum(j, codes) for codes in followed for j in of_group_one)
            local = errors.scores_by_part(each, parts)
            found = errors.covariance(map(self.of_sum, self.common_in_use), local)
        covariance = np.zeros((self.size, self.size))
        covariance[np.ix_(used, used)] = found
        return covariance

    @functools.cached_property
    def resident_codes(self) -> jax.Array:
        return jax.device_put(pad(self.codes.astype(np.int32), self.problem.size, 0))


_by_row = compiled(estimating.by_row)


def _mixed_sum(
    function: RowFunction,
    parameters: Parameters,
    common: Array,
    by_group: Array,
    buyers: Buyers,
    weights: Array,
    codes: Array,
) -> Array:
    def of_buyer(row: tuple[Buyers, Array]) -> Array:
        buyer, group = row
        mix = jnp.concatenate([common, take(by_group, group)])
        return jnp.sum(mix * function(parameters.of(buyer), buyer))

    def of_chunk(chunk: tuple[tuple[Buyers, Array], Array]) -> Array:
        return jax.vmap(of_buyer)(chunk[0]) @ chunk[1]

    rows = ((buyers, codes), weights)
    if len(weights) <= SMALL:  # unoptimised code gains nothing from the cache
        return across(of_chunk(rows))
    return accumulate(jax.checkpoint(of_chunk), rows, _CHUNK)
