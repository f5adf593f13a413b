"""`Between`: the slope from differences between markets, corrected for noise in their gradients."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hedojax.core.arrays import Array
from hedojax.demand.estimators.public import Choices, SlopeEstimator
from hedojax.demand.markets.line import MarketLine, noise_left, residuals, with_controls
from hedojax.errors import (
    Caution,
    IdentificationWarning,
    OptionError,
    argument,
    routine,
    warn,
    warn_and_note,
)
from hedojax.inference.ratio import SlopeRatio
from hedojax.runtime.compiling import compiled

_NEAR_ZERO = 1 / 3  # an error in a log gradient this large: the gradient is within three of zero


def column_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """``controls`` or ``instruments``, as the user gave them."""
    given = tuple(names) if isinstance(names, list | tuple) else (names,)
    texts = tuple(name for name in given if isinstance(name, str))
    if len(texts) < len(given):
        raise OptionError(
            f"{argument('controls')} and {argument('instruments')} take the names of columns of "
            "the buyers."
        )
    return texts


class Between(SlopeEstimator):
    """The slope from how markets' mean choices differ with their gradients. Pass it as ``method=``.

    It assumes nothing about the density of tastes or the rest of the house, and it subtracts what
    noise in the gradients would add. Its error comes from the scatter of the markets, each counting
    once, and its interval is Anderson and Rubin's, which may be unbounded. With ``| city`` in the
    formula, markets are compared within cities, and the errors are clustered on those.

    Without ``instruments``, tastes that pass into prices make the slope too steep.

    Attributes:
        controls: columns of the buyers whose markets' means may shift tastes, such as income.
        instruments: columns whose markets' means shift supply and not tastes. By default, each
            market's gradient at one common level.
    """

    compares_markets = True
    takes_logs = True

    controls: Sequence[str] = eqx.field(static=True, default=(), converter=column_names)
    instruments: Sequence[str] = eqx.field(static=True, default=(), converter=column_names)

    def __check_init__(self) -> None:
        if both := [name for name in self.instruments if name in self.controls]:
            raise OptionError(f"{both[0]!r} cannot be both a control and an instrument.")

    def columns(self) -> Sequence[str]:
        """The controls and the instruments."""
        return (*self.controls, *self.instruments)

    def slope(self, choices: Choices, weights: Float[Array, " n"]) -> Float[Array, ""]:
        """On arrays that are not traced. A fit calls that of the `prepared` estimator."""
        return self.prepared(choices, np.asarray(weights)).slope(choices, weights)

    def prepared(self, choices: Choices, weights: Float[np.ndarray, " n"]) -> SlopeEstimator:
        """With the instrument and the correction fixed, so that only the markets' means move."""
        line = self._line(choices, weights)
        return _Instrumented(line.instrument, np.asarray(line.noise.sum()))

    def ratio(self, choices: Choices, weights: Float[np.ndarray, " n"]) -> SlopeRatio:
        """With the share of the gradients' spread that is noise, and the instrument's strength."""
        across = choices.across
        assert across is not None
        line = self._line(choices, weights)
        ratio = line.ratio(*map(np.asarray, _means(choices, weights)))
        covariance = np.asarray(across.common_covariance)
        ratio = described(ratio, line, np.asarray(across.common_gradient), covariance)
        notes = [] if self.instruments else [TOO_STEEP]
        if across.logs and (near := np.count_nonzero(np.diag(covariance) > _NEAR_ZERO**2)):
            notes.append(
                f"In {near} market(s) the gradient is within three errors of zero, so its log has "
                "a huge error, for which the correction is rough. Compare "
                f"{argument('form', 'linear')}."
            )
        return replace(ratio, notes=notes)

    def _line(self, choices: Choices, weights: np.ndarray) -> MarketLine:
        across = choices.across
        assert across is not None
        mass = np.bincount(choices.market, weights)

        def means(names: Sequence[str]) -> np.ndarray:
            totals = [np.bincount(choices.market, weights * choices.columns[n]) for n in names]
            return (np.reshape(totals, (len(names), len(mass))) / mass).T

        terms = with_controls(np.asarray(across.terms), means(self.controls))
        clusters = np.asarray(across.clusters)
        z = np.bincount(choices.market, weights * choices.z) / mass
        if self.instruments:
            return MarketLine.of(z, means(self.instruments), terms, clusters)
        gradients = np.asarray(across.common_gradient)[:, None]
        return MarketLine.of(z, gradients, terms, clusters, np.asarray(across.shared_covariance))


TOO_STEEP = (
    "If markets' tastes pass into their prices, the slope is too steep. Controls, effects such as "
    "'| city', or an instrument that shifts supply can mend that."
)


def described(
    ratio: SlopeRatio, line: MarketLine, gradients: np.ndarray, covariance: np.ndarray
) -> SlopeRatio:
    """With statistics, from the markets' common ``gradients`` and their errors."""
    spread = (residuals(gradients, line.terms) ** 2).sum()
    noise = noise_left(covariance, line.terms).sum()
    statistics = {
        "markets": len(gradients),
        "clusters": int(line.clusters.max()) + 1,
        "noise share": float(min(noise / spread, 1)) if spread else np.nan,
        "instrument F": ratio.strength,
    }
    return replace(ratio, statistics=statistics)


def check_ratio(ratio: SlopeRatio) -> list[str]:
    """Refuse a slope that clearly rises, and warn of an unbounded interval. Returns notes."""
    notes = [*ratio.warnings, *ratio.notes]
    for warning in ratio.warnings:
        warn(warning, IdentificationWarning)
    low, _ = ratio.interval()
    if np.isinf(low):
        weak = Caution(
            f"The markets do not determine the slope: the instrument's F is {ratio.strength:.2g}, "
            "so its interval is unbounded.",
            "Only intervals hold, and no standard error. Use more markets, or "
            f"{routine('appraise')}.",
        )
        notes += warn_and_note(weak, IdentificationWarning)
    return notes + ratio.refuse_if_rising() if low > 0 else notes


class _Instrumented(SlopeEstimator):
    """A `MarketLine` in JAX."""

    instrument: Float[Array, " markets"]
    noise: Float[Array, ""]

    def slope(self, choices: Choices, weights: Float[Array, " n"]) -> Float[Array, ""]:
        z, gradient = _means(choices, weights)
        return (self.instrument @ gradient - self.noise) / (self.instrument @ z)


@compiled
def _means(choices: Choices, weights: Array) -> tuple[Array, Array]:
    """Each market's mean level and gradient, net of its buyers' attributes."""
    across = choices.across
    assert across is not None
    z = choices.market_means(across.net(choices.z, choices.x, weights), weights)
    return z, choices.market_means(across.net(choices.gradient, choices.x, weights), weights)
