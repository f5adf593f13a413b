"""A number that is computed from a fit, and the commonest one: a weighted mean over households."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.data.padding import on_device
from hedojax.inference.regression import Pool
from hedojax.prices.influence import Influence
from hedojax.prices.market import PriceFunction
from hedojax.runtime.compiling import compiled


class Statistic(NamedTuple):
    """A number that is computed from a fit, to first order. Arrays by row are as in `Influence`.

    Attributes:
        in_parameters: its derivative in the curves' ``theta``, and then in any other parameters.
        buyers: each buyer's direct share of its error.
        in_gradient: its direct derivative in each buyer's P′.
        in_functions: and in each priced market's function.
    """

    in_parameters: np.ndarray
    buyers: Array | None = None
    in_gradient: Array | None = None
    in_functions: Sequence[PriceFunction] | None = None

    def influence(self, through_parameters: Callable[[np.ndarray], Influence]) -> Influence:
        """Return the whole influence, given a function for the part through the parameters."""
        buyers, gradient = jax.tree.map(on_device, (self.buyers, self.in_gradient))
        if buyers is not None and gradient is not None and not self.in_parameters.any():
            return Influence(buyers, gradient, functions=self.in_functions)
        whole = through_parameters(self.in_parameters)._replace(functions=self.in_functions)
        if buyers is not None:
            whole = whole._replace(buyers=_sum(whole.buyers, buyers))
        if gradient is not None:
            whole = whole._replace(gradient=_sum(whole.gradient, gradient))
        return whole


class Mean(NamedTuple):
    """A weighted mean, the values that it is of (padded), and how the data move it."""

    value: float
    each: Array
    statistic: Statistic

    @classmethod
    def of(cls, each: Array, share: Array, of_values: Statistic, pool: Pool = np.asarray) -> "Mean":
        """The mean of ``each`` under weights ``share``, which sum to one.

        ``of_values`` says how the estimates move that sum. This adds how each weight does.
        ``pool`` adds up over processes that each have some of the households.
        """
        each = on_device(each)
        share = on_device(share)
        value = pool(np.asarray(_total(each, share)))
        in_parameters = pool(of_values.in_parameters)
        buyers = _deviations(each, share, value)
        return cls(
            float(value), each, of_values._replace(in_parameters=in_parameters, buyers=buyers)
        )

    def per(self, share: np.ndarray, counted: np.ndarray) -> "Mean":
        """As a total over everybody for each household that the mask ``counted`` marks.

        It must have been made with this ``share``, which sums to one over those.
        """
        return self.plus(np.where(counted, 0, share * self.value))

    def plus(self, influence: np.ndarray) -> "Mean":
        """With some further ``influence`` of each household's weight."""
        assert self.statistic.buyers is not None
        buyers = _sum(self.statistic.buyers, on_device(influence))
        return self._replace(statistic=self.statistic._replace(buyers=buyers))


@compiled
def _total(each: Array, share: Array) -> Array:
    return share @ jnp.where(share > 0, each, 0)  # a household with no share may have no value


@compiled
def _deviations(each: Array, share: Array, mean: Array) -> Array:
    return share * jnp.where(share > 0, each - mean, 0)


@compiled
def _sum(first: Array, second: Array) -> Array:
    return first + second.reshape(first.shape)
