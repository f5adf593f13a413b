"""The public interface for a user's own estimator of the slope."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.sums import divide, group_totals
from hedojax.demand.markets.points import net_of_attributes
from hedojax.inference.ratio import SlopeRatio
from hedojax.runtime.compiling import compiled


class AcrossMarkets(eqx.Module):
    """What comparing markets needs. It stays as it was fitted, and a row is a market.

    Attributes:
        terms: an orthonormal basis for the formula's intercepts, and for its attributes that only
            markets tell apart. Intercepts for the markets themselves are left out.
        clusters: each one's group, if the formula's effects or the fit's clusters hold whole ones.
        common_gradient: its typical house's P′ at the mean level of all buyers.
        common_covariance, shared_covariance: the first stage's sampling covariance of those with
            each other, and with the markets' mean P′.
        logs: whether all of these, and the buyers' levels and gradients, are in logs.
    """

    terms: Float[Array, "markets t"]
    clusters: Int[Array, " markets"]
    common_gradient: Float[Array, " markets"]
    common_covariance: Float[Array, "markets markets"]
    shared_covariance: Float[Array, "markets markets"]
    logs: bool = eqx.field(static=True)
    _effects: FixedEffects

    def net(
        self, values: Float[Array, " n"], x: Float[Array, "n k"], weights: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """Each buyer's value as if she had the average attributes ``x``, judged within markets."""
        return _net(values, x, weights, self._effects)


_net = compiled(net_of_attributes)


class Choices(eqx.Module):
    """What a `SlopeEstimator` sees: JAX arrays with a row for each buyer in use.

    With ``form="multiplicative"``, ``z`` is the log level and ``gradient`` is the log size of P′,
    negated for a disamenity so that demand still slopes down.

    Attributes:
        z: her level of the amenity.
        gradient: her P′, in money per year and unit of the amenity.
        curvature: her P″, the derivative of that in her level.
        x: her attributes, as the formula codes them, without a constant.
        columns: the table's columns that the estimator asked for, by name.
        market: hers, from 0 to ``markets - 1``, in the order of their labels.
        gradient_covariance: the first stage's sampling covariance of the markets' mean P′, under
            its own ``vcov``. It stays as it was fitted, and is zero for known prices.
        across: for an estimator that ``compares_markets``.
    """

    z: Float[Array, " n"]
    gradient: Float[Array, " n"]
    curvature: Float[Array, " n"]
    x: Float[Array, "n k"]
    columns: Mapping[str, Float[Array, " n"]]
    market: Int[Array, " n"]
    gradient_covariance: Float[Array, "markets markets"]
    across: AcrossMarkets | None = None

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

    Attributes:
        compares_markets: whether it needs the choices' ``across``, which reads the sales again.
        takes_logs: whether it also works with ``form="multiplicative"``.
    """

    compares_markets: ClassVar[bool] = False
    takes_logs: ClassVar[bool] = False

    @abc.abstractmethod
    def slope(self, choices: Choices, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """The slope, in money per year and unit of the amenity, squared; NaN if there is none.

        It must be differentiable JAX code, in which every sum over buyers uses the ``weights``.
        """

    def columns(self) -> Sequence[str]:
        """Numeric columns of the buyers that `slope` needs besides the formula's."""
        return ()

    def prepared(self, choices: Choices, weights: Float[np.ndarray, " n"]) -> "SlopeEstimator":
        """The estimator whose `slope` is called. It may hold arrays that no weight is to move.

        This and `ratio` are called once, on the fit's own NumPy arrays, and may use any code.
        """
        return self

    def ratio(self, choices: Choices, weights: Float[np.ndarray, " n"]) -> SlopeRatio | None:
        """The slope with its own covariance, if rows' weights do not show all its error.

        The fit's interval is then the ratio's, and any further variance goes into every error.
        """
        return None
