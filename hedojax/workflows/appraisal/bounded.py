"""What differences between markets say about the slope, in both shapes of MWTP."""

import functools

import numpy as np

from hedojax.demand.bounds.result import SlopeBounds
from hedojax.demand.estimators.between import Between
from hedojax.demand.markets.bounding import Comparing, Lines
from hedojax.demand.markets.points import MarketPoints
from hedojax.demand.problem import Problem
from hedojax.errors import ConvergenceError, NotIdentifiedError
from hedojax.inference.ratio import SlopeRatio
from hedojax.prices.influence import TwoStageErrors
from hedojax.workflows.appraisal.assumed import FLAT, STEEPEST, Line
from hedojax.workflows.appraisal.scenario import ALPHA

_UNPRICED = 0.01  # of the buyers; more would dilute the markets' mean gradients


class Bounded:
    """Constructing it warns of whatever casts doubt on the bounds.

    Attributes:
        bounds: on a straight curve's slope; or None, with a ``note`` on why they do not apply.
        slopes: their 95% interval.
        sign: of every market's mean P′, if a constant-elasticity curve is bounded too, or None.
    """

    def __init__(self, problem: Problem, errors: TwoStageErrors, estimator: Between) -> None:
        """The ``estimator`` gives `between` its controls and instruments."""
        self._estimator = estimator
        self.bounds: SlopeBounds | None = None
        self.note = _why_not(problem)
        self._errors = errors
        if not (self.note or problem.prices.discrete):
            try:
                self._points = MarketPoints(problem)
                self.bounds = SlopeBounds(self._points, errors, Comparing())
            except ConvergenceError as error:
                self.note = f"{error.note} Until then any slope is allowed."
        self.slopes = self.bounds.confint() if self.bounds else (-np.inf, 0.0)
        informative = self.bounds is not None and self.slopes != (-np.inf, 0)
        self.sign = _sign_for_logs(self._points) if informative else None

    @functools.cached_property
    def curved(self) -> tuple[Line, Line]:
        """The steepest and the flattest constant-elasticity curves in the 95% interval."""
        points, sign = self._points, self.sign or 1
        if (sign * points.gradient > 0).all():
            points = MarketPoints(points.problem, sign, like=points)
            lines = Comparing().lines(points, self._errors.dependence)
        else:  # a few gradients have no log, as is usual for a flexible form, but the means do
            z, gradient = points.means
            gradient, instrument = sign * np.log(np.abs([gradient, points.instrument]))
            lines = Lines.of(np.log(z), gradient, instrument, points.terms)
        steepest, flattest = lines.interval(ALPHA)
        steep = STEEPEST if np.isinf(steepest) else Line(steepest, logs=True)
        return steep, Line(flattest, logs=True) if flattest else FLAT

    @property
    def between(self) -> SlopeRatio | None:
        """`Between`'s slope, if its interval is bounded and it does not rise."""
        return None if self.rises else self._bounded_ratio

    @property
    def rises(self) -> bool:
        """Whether buyers clearly take more where the amenity is dearer."""
        return self._bounded_ratio is not None and self._bounded_ratio.slope > 0

    @functools.cached_property
    def _bounded_ratio(self) -> SlopeRatio | None:
        if self.bounds is None or self._points.between.count < 3:
            return None
        as_between = Comparing(
            tuple(self._estimator.controls),
            tuple(self._estimator.instruments),
            corrected=True,
            cluster_markets=True,
        )
        line = as_between.line(self._points, self._errors.dependence)
        try:
            ratio = line.ratio(*self._points.means) if line else None
        except NotIdentifiedError:
            return None
        return ratio if ratio and np.isfinite(ratio.interval(ALPHA)[0]) else None


def _why_not(problem: Problem) -> str:
    if len(problem.amenities) > 1:
        return "Markets bound the slope of one amenity at a time, so any slope is allowed."
    if len(problem.slope_names) > 1 and not problem.prices.discrete:
        term = problem.slope_names[-1]
        return f"Markets bound one common slope, so with {term} any slope is allowed."
    if not problem.prices.discrete and problem.mean(problem.buyers.gradient == 0) > _UNPRICED:
        return "The formula gives some buyers no gradient, so markets' means bound no slope."
    return ""


def _sign_for_logs(points: MarketPoints) -> int | None:
    z, gradient = points.means
    sign = int(np.sign(gradient[0]))
    one_sign = (sign * gradient > 0).all() and points.instrument.all()
    return sign if one_sign and (points.z > 0).all() and (z > 0).all() else None
