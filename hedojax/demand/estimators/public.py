"""The public interface for a user's own estimator of the slope."""

import abc
from collections.abc import Mapping, Sequence

import equinox as eqx
from jaxtyping import Float, Int

from hedojax.core.arrays import Array
from hedojax.core.sums import divide, group_totals


class Choices(eqx.Module):
    """What a `SlopeEstimator` sees: JAX arrays with a row for each buyer in use.

    Attributes:
        z: her level of the amenity.
        gradient: her P′, in money per year and unit of the amenity.
        curvature: her P″, the derivative of that in her level.
        x: her attributes, as the formula codes them, without a constant.
        columns: the table's columns that the estimator asked for, by name.
        market: hers, from 0 to ``markets - 1``, in the order of their labels.
        gradient_covariance: the first stage's sampling covariance of the markets' mean P′, under
            its own ``vcov``. It stays as it was fitted, and is zero for known prices.
    """

    z: Float[Array, " n"]
    gradient: Float[Array, " n"]
    curvature: Float[Array, " n"]
    x: Float[Array, "n k"]
    columns: Mapping[str, Float[Array, " n"]]
    market: Int[Array, " n"]
    gradient_covariance: Float[Array, "markets markets"]

    @property
    def markets(self) -> int:
        """How many there are."""
        return len(self.gradient_covariance)

    def market_means(
        self, values: Float[Array, " n"], weights: Float[Array, " n"]
    ) -> Float[Array, " markets"]:
        """Each market's weighted mean of a value for each buyer."""
        totals = group_totals(values * weights, self.market, self.markets)
        return divide(totals, group_totals(weights, self.market, self.markets))


class SlopeEstimator(eqx.Module):
    """Subclass this to estimate the slope of a straight MWTP curve in your own way.

    Pass an instance as ``method=``. Its fields are its options. Least squares then gives the other
    coefficients, and errors through both stages come from differentiating `slope`.
    """

    @abc.abstractmethod
    def slope(self, choices: Choices, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The slope, in money per year and unit of the amenity, squared; NaN if there is none.

        It must be differentiable JAX code, in which every sum over buyers uses the ``weights``.
        """

    def columns(self) -> Sequence[str]:
        """Numeric columns of the buyers that `slope` needs besides the formula's."""
        return ()
