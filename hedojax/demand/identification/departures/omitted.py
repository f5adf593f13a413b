"""Would a term that the formula omits move the slope?

These are score tests, with the size of the move from one Newton step. The rest of the house and a
taste that rises with markets' mean amenity leave similar traces: both make buyers seem to respond
differently within markets than between them. Tastes that differ would hardly lie on one line, so
markets are blamed if their trace is the stronger and their tastes scatter, or if it is far
stronger.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from hedojax.analysis.statistic import Statistic
from hedojax.demand.identification.departures.evidence import (
    BIAS_THAT_MATTERS,
    MEAN_LEVEL,
    Evidence,
)
from hedojax.demand.identification.departures.finding import Finding
from hedojax.demand.identification.departures.market_tastes import own_intercepts, taste_variance
from hedojax.demand.identification.normality import caution_unless_normal
from hedojax.errors import MarketTastesWarning, RestOfHouseWarning, argument

_LEVEL = 0.002  # of each test on the house
_SCHEFFE = 0.025  # and of that on the markets, which is conservative
_FAR_STRONGER = 2  # times the χ²
_ABSORBED = 1e-8  # of a term's variance: the formula's own attributes leave no more than rounding


class _Trace(NamedTuple):
    """How far some terms would move the slope, and their scores' χ²."""

    change: float
    statistic: float


@dataclass(frozen=True, kw_only=True)
class _OmittedTerm(Finding):
    amenity: str
    remedy: str

    @classmethod
    def of(cls, evidence: Evidence, trace: _Trace, remedy: str) -> Finding:
        """Return the finding that a score test's ``trace`` supports."""
        amenity = evidence.problem.amenities[0]
        return cls(bias=-trace.change, statistic=trace.statistic, amenity=amenity, remedy=remedy)

    @property
    def effect(self) -> str:
        direction = "steep" if self.too_steep else "flat"
        return f"That makes the slope too {direction}, by more than its interval allows for."


class HouseIsChosen(_OmittedTerm):
    """The taste for the amenity goes with the rest of the house."""

    category = RestOfHouseWarning

    @property
    def message(self) -> str:
        return (
            f"Buyers' taste for {self.amenity} goes with the value of the rest of their house, "
            f"which the fit takes to be independent of it. {self.effect} Use {self.remedy}."
        )


class TastesFollowLevels(_OmittedTerm):
    """Markets' tastes go with their mean level of the amenity."""

    category = MarketTastesWarning

    @property
    def message(self) -> str:
        return (
            f"Markets differ in taste, in step with their mean {self.amenity}, but share an "
            f"intercept. {self.effect} Add {self.remedy}."
        )


def check_omitted_terms(evidence: Evidence) -> Finding | None:
    """See how far each would move the slope, without fitting it."""
    names = list(evidence.omitted)
    if not names or not evidence.variance > 0:
        return None
    scores = _Scores(evidence)
    control = [i for i, name in enumerate(names) if name != MEAN_LEVEL]
    house = None
    if control:  # the first test has the more power, and the second assumes less
        house = scores.trace(control, moving=control[:1]) or scores.trace(control, control)
    market = None
    if MEAN_LEVEL in names:
        level = [names.index(MEAN_LEVEL)]
        # Mean z depends on the tastes too, so the data picked this contrast from all there are.
        market = scores.trace(level, level, among=evidence.between.free)
    if house and not (market and market.statistic > house.statistic):
        return _of_house(evidence, house)
    if market and control and not taste_variance(evidence):
        rival = house or scores.implied(control)
        if rival and market.statistic < _FAR_STRONGER * rival.statistic:
            return _of_house(evidence, rival)
    # Tastes that are not normal also set the two kinds of evidence at odds.
    if market and not caution_unless_normal(evidence.state):
        return TastesFollowLevels.of(evidence, market, own_intercepts(evidence))
    return _of_house(evidence, house) if house else None


def _of_house(evidence: Evidence, trace: _Trace) -> Finding:
    remedy = argument("rest_of_house", "chosen")
    if "rest_of_house" not in evidence.state.estimator.kind.options:
        remedy += f" with {argument('form', 'linear')}"
    return HouseIsChosen.of(evidence, trace, remedy)


class _Scores:
    """The mean product of ν with each omitted term, allowing for the fit's own estimates."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        tastes = evidence.tastes
        terms = np.array(list(evidence.omitted.values()))
        weighted = terms * evidence.share
        self._values = weighted @ tastes.nu
        influences = [
            evidence.state.influence_by_row(
                Statistic(moves, term * tastes.nu, term * tastes.per_gradient)
            )
            for moves, term in zip(tastes.in_parameters[1:], weighted, strict=True)
        ]
        # Giving a term a coefficient is like taking that much of it out of each buyer's ν.
        as_gradient = terms / tastes.per_gradient
        self._jacobian = np.array([as_gradient @ one.gradient for one in influences])
        self._of_slope = as_gradient @ evidence.slope.gradient

        # What the terms explain is no error. Left in, it would hide behind a few large clusters.
        basis = _unabsorbed(self._jacobian)
        coef = np.linalg.pinv(basis.T @ self._jacobian) @ basis.T @ self._values
        explained = coef @ as_gradient
        self._influences = [
            one._replace(buyers=one.buyers - one.gradient * explained) for one in influences
        ]

    def trace(self, terms: list[int], moving: list[int], among: int = 0) -> _Trace | None:
        """From the scores of ``terms``, if those that are ``moving`` had coefficients.

        None unless it is both significant and large beside the slope's error. ``among`` is the
        degrees of freedom of Scheffé's test, for terms that were picked from so many.
        """
        if not _unabsorbed(self._jacobian[np.ix_(moving, moving)]).size:
            return None
        level = _SCHEFFE if among else _LEVEL
        for covariance in self._covariances():
            found, df = self._test(terms, moving, covariance)
            if not found.statistic > self._critical_value(among or df, level):
                return None
        large = abs(found.change) > BIAS_THAT_MATTERS * np.sqrt(self._evidence.variance)
        return found if large else None

    def implied(self, terms: list[int]) -> _Trace | None:
        """From the scores of ``terms``, if the first had a coefficient, however significant."""
        if not _unabsorbed(self._jacobian[np.ix_(terms[:1], terms[:1])]).size:
            return None
        *_, covariance = self._covariances()
        return self._test(terms, terms[:1], covariance)[0]

    def _test(
        self, terms: list[int], moving: list[int], covariance: np.ndarray
    ) -> tuple[_Trace, int]:
        """Efficient GMM on the scores, and the degrees of freedom of its coefficients' χ²."""
        basis = _unabsorbed(self._jacobian[np.ix_(terms, terms)])
        weighting = basis @ np.linalg.pinv(basis.T @ covariance[np.ix_(terms, terms)] @ basis)
        jacobian = self._jacobian[np.ix_(terms, moving)]
        pull = jacobian.T @ weighting @ basis.T
        score = pull @ self._values[terms]
        coef = np.linalg.pinv(pull @ jacobian, rtol=1e-10) @ score
        found = _Trace(float(-self._of_slope[moving] @ coef), float(score @ coef))
        return found, min(basis.shape[1], len(moving))

    def _critical_value(self, df: int, level: float) -> float:
        clusters = self._evidence.errors.dependence.among_buyers.cluster_count()
        if clusters is None:
            return special.chdtri(df, level)
        return df * special.fdtri(df, clusters - 1, 1 - level)

    def _covariances(self) -> Iterator[np.ndarray]:
        """Of the scores. Each counts more than the last, and costs more to find."""
        yield self._among_buyers
        yield self._through_both_stages
        shifts = np.array([self._evidence.per_market_taste(one) for one in self._influences])
        yield self._through_both_stages + taste_variance(self._evidence) * shifts @ shifts.T

    @functools.cached_property
    def _among_buyers(self) -> np.ndarray:
        return self._evidence.errors.with_prices_exact().covariance(self._influences)

    @functools.cached_property
    def _through_both_stages(self) -> np.ndarray:
        return self._evidence.errors.covariance(self._influences)


def _unabsorbed(jacobian: np.ndarray) -> np.ndarray:
    """A basis for the combinations of terms that the formula does not already have."""
    left, values, _ = np.linalg.svd(jacobian)
    return left[:, values > _ABSORBED]
