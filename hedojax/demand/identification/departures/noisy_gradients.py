"""Do markets' gradients differ partly by estimation error?

Buyers do not respond to that part, so demand looks steep. To second order, the share of the
information on the slope that is noise is also the share by which P″ − slope is overstated.
"""

from dataclasses import dataclass

import numpy as np

from hedojax.demand.identification.departures.evidence import Evidence
from hedojax.demand.identification.departures.finding import Finding
from hedojax.errors import NoisyGradientsWarning, argument, routine
from hedojax.prices.influence import Influence
from hedojax.report import tables

# Every estimated first stage has some of this bias, so more is let pass than of the others. This
# many standard errors take a 95% interval's coverage down to 78%.
_TOLERATED = 1.2

# Each noisy dimension biases the slope by about its variance over P″ − slope. A market has two or
# three, so this bound is generous. Where it is small, the sales need not be read again.
_DIMENSIONS = 6

_PRESSED = 2  # errors from the slope up to a market's mean P″, within which that P″ holds it down


@dataclass(frozen=True, kw_only=True)
class NoisyGradients(Finding):
    """It has no numbers if one market's noisy P″ holds the slope down."""

    category = NoisyGradientsWarning
    too_steep = True

    @property
    def message(self) -> str:
        if np.isnan(self.bias):
            effect = (
                "the slope must lie below every market's P'', and is held down by one that is "
                f"within {_PRESSED} errors of it. That makes the slope too steep, perhaps many "
                "times over"
            )
        else:
            size = tables.number(float(f"{-self.bias:.2g}"))
            effect = (
                f"about {self.noise_share:.0%} of the information on the slope is noise, to which "
                f"buyers do not respond. That makes the slope too steep, by roughly {size}"
            )
        return (
            f"Markets' gradients differ partly by estimation error: {effect}, and its interval "
            f"does not allow for that. Use {argument('method', 'between')} or "
            f"{routine('bound_slope')}, or fewer and larger markets."
        )


def check_noisy_gradients(evidence: Evidence) -> Finding | None:
    """Compare the bias that the first stage's errors imply with the slope's error."""
    state = evidence.state
    count = len(evidence.problem.markets.levels)
    if not (state.estimator.kind.structural and evidence.errors.priced_markets and count > 2):
        return None
    margin = float(evidence.share @ evidence.tastes.margin)
    error = np.sqrt(max(evidence.variance, 0))
    if not _DIMENSIONS * count * error / margin > _TOLERATED:
        return None

    between = evidence.between
    none = np.zeros_like(between.share)
    of_curvature = evidence.by_market(Influence(none, none, between.share)).first_stage
    margins = between.means(evidence.tastes.margin)
    if (margins**2 < _PRESSED**2 * of_curvature.diagonal()).any():  # far beyond second order
        return NoisyGradients()
    classical = evidence.of_slope(state.sandwich.classical())
    information = margin**2 / (state.nobs * classical)  # a buyer, on log(P″ − slope)
    share = min(_noise(evidence, of_curvature, margin) / information, 1)
    # Compared as 1/(P″ − slope), which the data measure. The slope's own error grows with its bias.
    if not share * margin > _TOLERATED * error * (1 - share):
        return None
    return NoisyGradients(bias=-share * margin, noise_share=share)


def _noise(evidence: Evidence, of_curvature: np.ndarray, margin: float) -> float:
    """The information a buyer that errors in markets' mean P′ and P″ would seem to supply."""
    problem = evidence.problem
    between = evidence.between
    tastes = evidence.tastes
    mass = between.mass

    def spread(covariance: np.ndarray) -> np.ndarray:
        """Each market's variance about the mean of all. Shared errors are not differences."""
        return covariance.diagonal() - 2 * (covariance @ mass) + mass @ (covariance @ mass)

    level = spread(evidence.mean_tastes.first_stage)
    curvature = spread(of_curvature)

    # An error in the level moves ν between markets, unless intercepts absorb it. With a log price
    # it moves ν within them too, in proportion to each house's value.
    reach = np.full(between.count, between.free / (between.count - 1))
    if control := problem.rest_of_house():
        value = np.exp(control.centred)
        reach += between.variances(value) / between.means(value) ** 2
    z = problem.trimmed(problem.buyers.z)
    tilt = between.variances(z) * between.means(tastes.per_gradient**2)
    in_tastes = level * reach + curvature * tilt
    each = in_tastes / (evidence.share @ tastes.nu**2) + curvature / margin**2
    return float(mass @ each * (between.count - 2) / (between.count - 1))  # the slope takes one
