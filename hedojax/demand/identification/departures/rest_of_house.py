"""Does the taste for the amenity go with the rest of the house?

The tests are of the control function's scores, in the direction that moves the slope. That of s
alone has the more power, and that of s and exp(s) assumes less.
"""

from typing import NamedTuple

import jax
import numpy as np

from hedojax.analysis.interface import Statistic
from hedojax.demand.identification.departures.evidence import BIAS_THAT_MATTERS, Evidence, Finding
from hedojax.demand.identification.departures.market_tastes import taste_variance
from hedojax.errors import RestOfHouseWarning
from hedojax.prices.influence import Influence
from hedojax.report import tables

_LEVEL = 0.01  # of the test
_ABSORBED = 1e-8  # of a term's variance: the formula's own attributes leave no more than rounding


def check_rest_of_house(evidence: Evidence) -> Finding | None:
    """See how far the control would move the slope, without fitting it."""
    if not evidence.omitted.size or not evidence.variance > 0:
        return None
    scores = _Scores(evidence)
    steps = (scores.step(terms) for terms in (1, 2))
    change = next((step.change for step in steps if _matters(step, evidence)), None)
    if change is None:
        return None
    remedy = "rest_of_house='chosen'"
    if "rest_of_house" not in evidence.state.estimator.kind.options:
        remedy += " with form='linear'"
    message = (
        f"Buyers' taste for {evidence.problem.amenities[0]} goes with the value of the rest of "
        "their house, which the fit takes to be independent of it. That makes the slope too "
        f"{'steep' if change > 0 else 'flat'}, by more than its interval allows for. Use {remedy}."
    )
    return Finding(RestOfHouseWarning, message, steep=change > 0)


class _Step(NamedTuple):
    """How far a Newton step would move the slope, and the data's influence on that."""

    change: float
    influence: Influence


class _Scores:
    """The mean product of ν with each omitted term, allowing for the fit's own estimates."""

    def __init__(self, evidence: Evidence) -> None:
        tastes = evidence.tastes
        weighted = evidence.omitted.T * evidence.share
        self._values = weighted @ tastes.nu
        self._influences = [
            evidence.state.influence(Statistic(moves, term * tastes.nu, term * tastes.per_gradient))
            for moves, term in zip(tastes.in_parameters[1:], weighted, strict=True)
        ]
        # Giving a term a coefficient is like taking that much of it out of each buyer's ν.
        self._as_gradient = evidence.omitted / tastes.per_gradient[:, None]
        self._jacobian = np.array([one.gradient @ self._as_gradient for one in self._influences])
        self._of_slope = evidence.slope.gradient @ self._as_gradient

    def step(self, terms: int) -> _Step:
        """Towards the fit that has the first so many terms."""
        left, values, right = np.linalg.svd(self._jacobian[:terms, :terms])
        kept = values > _ABSORBED
        inverse = right[kept].T / values[kept] @ left[:, kept].T
        mix = -self._of_slope[:terms] @ inverse
        influence = jax.tree.map(lambda *each: mix @ np.stack(each), *self._influences[:terms])
        # The link itself is no error. Left in, it would hide behind a few large clusters.
        linked = self._as_gradient[:, :terms] @ (inverse @ self._values[:terms])
        influence = influence._replace(buyers=influence.buyers - influence.gradient * linked)
        return _Step(float(mix @ self._values[:terms]), influence)


def _matters(step: _Step, evidence: Evidence) -> bool:
    """Whether it is large beside the slope's error, and beyond its own."""
    if not abs(step.change) > BIAS_THAT_MATTERS * np.sqrt(evidence.variance):
        return False
    clusters = evidence.errors.dependence.among_buyers.cluster_count()
    critical = tables.critical_value(_LEVEL, None if clusters is None else clusters - 1)
    allowed = (step.change / critical) ** 2
    if evidence.among_buyers(step.influence) > allowed:
        return False
    variance = evidence.errors.covariance([step.influence]).item()
    if variance > allowed:
        return False
    # Markets' own tastes could move the two fits apart too.
    exposure = (evidence.per_market_taste(step.influence) ** 2).sum()
    return bool(variance + taste_variance(evidence) * exposure < allowed)
