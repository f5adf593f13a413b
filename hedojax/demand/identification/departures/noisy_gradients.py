"""Do markets' gradients differ partly by estimation error?

Buyers do not respond to that part, so demand looks steep. To second order, the share of the
information on the slope that is noise is also the share by which P″ − slope is overstated.
"""

import numpy as np

from hedojax.demand.identification.departures.evidence import Evidence, Finding
from hedojax.errors import NoisyGradientsWarning
from hedojax.prices.influence import Influence
from hedojax.report import tables

# Every estimated first stage has some of this bias, so more is let pass than of the others. This
# many standard errors take a 95% interval's coverage down to 78%.
_TOLERATED = 1.2

# Each noisy dimension biases the slope by about its variance over P″ − slope. A market has two or
# three, so this bound is generous. Where it is small, the sales need not be read again.
_DIMENSIONS = 6


def check_noisy_gradients(evidence: Evidence) -> Finding | None:
    """Compare the bias that the first stage's errors imply with the slope's error."""
    state = evidence.state
    count = len(evidence.problem.markets.levels)
    if not (state.estimator.kind.structural and evidence.errors.pieces and count > 2):
        return None
    margin = evidence.tastes.margin
    error = np.sqrt(max(evidence.variance, 0))
    if not _DIMENSIONS * count * error / margin > _TOLERATED:
        return None
    classical = evidence.of_slope(state.sandwich.around(state.sandwich.classical_meat()))
    information = margin**2 / (state.nobs * classical)  # a buyer, on log(P″ − slope)
    share = min(_noise(evidence) / information, 1)
    if not share * margin > _TOLERATED * error:
        return None
    bias = tables.number(float(f"{share * margin:.2g}"))
    message = (
        f"Markets' gradients differ partly by estimation error: about {share:.0%} of the "
        "information on the slope is noise, to which buyers do not respond. That makes the slope "
        f"too steep, by roughly {bias}, and its interval does not allow for that. Use "
        "hedojax.bound_slope, or fewer and larger markets."
    )
    return Finding(NoisyGradientsWarning, message, steep=True)


def _noise(evidence: Evidence) -> float:
    """The information a buyer that errors in markets' mean P′ and P″ would seem to supply."""
    problem = evidence.problem
    between = evidence.between
    tastes = evidence.tastes
    none = np.zeros_like(between.share)
    mass = between.mass[evidence.examined] / between.mass[evidence.examined].sum()

    def spread(covariance: np.ndarray) -> np.ndarray:
        """Each market's variance about the mean of all. Shared errors are not differences."""
        return np.diag(covariance) - 2 * covariance @ mass + mass @ covariance @ mass

    level = spread(evidence.mean_tastes.first_stage)
    curvature = spread(evidence.by_market(Influence(none, none, between.share)).first_stage)

    # An error in the level moves ν between markets, unless intercepts absorb it. With a log price
    # it moves ν within them too, in proportion to each house's value.
    reach = np.full(between.count, between.free / (between.count - 1))
    if control := problem.rest_of_house():
        value = np.exp(control.centred)
        reach += between.variances(value) / between.means(value) ** 2
    tilt = between.variances(problem.trimmed(problem.buyers.z)) * between.means(
        tastes.per_gradient**2
    )
    in_tastes = level * reach[evidence.examined] + curvature * tilt[evidence.examined]
    each = in_tastes / (evidence.share @ tastes.nu**2) + curvature / tastes.margin**2
    return float(mass @ each * (between.count - 2) / (between.count - 1))  # the slope takes one
