"""The result of ``diagnose()``: the answers to this package's questions, in words and a figure."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from hedojax.demand.estimators.interface import Test, table_of_tests
from hedojax.demand.estimators.methods import METHODS
from hedojax.demand.identification.departures.checks import departures
from hedojax.demand.identification.departures.finding import Finding
from hedojax.demand.identification.existence import gap
from hedojax.demand.identification.interval import allowed_fall, profile_of
from hedojax.demand.identification.normality import hausman_test, normality_test, shape_of_tastes
from hedojax.demand.identification.refit import refitted
from hedojax.demand.identification.strength import Margins, closest_buyers, share_between_markets
from hedojax.demand.state import CrossSection
from hedojax.errors import IdentificationWarning, OptionError, argument, routine, warn
from hedojax.report import figures, tables
from hedojax.report.tables import number, percent
from hedojax.runtime.parallel import meanwhile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORMAL = "normal tastes"
_HAUSMAN = "ML against GMM"
_TASTE_SHARES = np.linspace(0.005, 0.995, 199)
_PERCENTILES = np.linspace(0, 100, 201)


def _by_method(state: CrossSection, method: str) -> CrossSection | None:
    """The fit itself if it used that method, or else a refit; None if that has no estimate."""
    return state if type(state.estimator) is METHODS[method] else refitted(state, method)


def _by_gmm(state: CrossSection) -> tuple[CrossSection | None, dict[str, Test]]:
    """GMM's fit, if it has one, and its own tests."""
    gmm = _by_method(state, "gmm")
    return gmm, gmm.estimator.tests(gmm.problem, gmm.solution, gmm.errors) if gmm else {}


class Diagnosis(tables.Printable):
    """What identifies the slope under normal maximum likelihood, whatever the fit's method.

    Attributes:
        statistics: the figures behind the text, by name.
        departures: what the fit's checks found, by the name of each warning's class.
        tests: of normal tastes, of ML against GMM, and of GMM's own conditions.
        profile: the log-likelihood below its maximum, by slope; empty unless there is one slope.
        closest: the buyers whose P″ is nearest the slope.
    """

    def __init__(
        self, state: CrossSection, findings: list[Finding], published: CrossSection | None = None
    ) -> None:
        """The ``findings`` are those of the ``published`` fit, if this one corrects it."""
        problem = state.problem
        if len(problem.amenities) > 1:
            raise OptionError(
                f"{routine('diagnose()')} looks at one slope. Fit and diagnose each amenity alone."
            )
        self.profile = pd.Series(dtype=float)
        self.closest = pd.DataFrame()
        self._amenity = problem.amenities[0]
        self._unit = figures.money(problem.prices.annualize)
        self._curvature = np.percentile(problem.trimmed(problem.buyers.curvature), _PERCENTILES)
        self._tastes: np.ndarray | None = None
        self._checked = "Checks on the published likelihood" if published else "Checks"

        gradient = problem.trimmed(problem.buyers.gradient)
        found: dict[str, float] = {}
        tests: dict[str, Test] = {}
        with meanwhile(lambda: _by_gmm(state)) as by_gmm:  # each works while the other compiles
            found |= gap(problem, state.errors)
            found["positive"] = problem.mean(gradient > 0)
            found["unexpected sign"] = min(found["positive"], problem.mean(gradient < 0))
            if ml := _by_method(state, "ml"):
                found |= self._examine(ml) | self._trace_profile(ml)
                tests[_NORMAL] = normality_test(ml)
                if not state.estimator.kind.recovers_slope:
                    findings = departures(ml)
        gmm, of_gmm = by_gmm.result()
        self.departures = {one.category.__name__: one.message for one in findings}
        if gmm:
            found["gmm slope"] = gmm.slope
            tests |= of_gmm
        if ml and gmm:
            tests[_HAUSMAN] = hausman_test(ml, gmm)
        self.statistics = pd.Series(found, dtype=float)
        self.tests = table_of_tests(tests)
        if _HAUSMAN in tests and tests[_HAUSMAN].p_value < 0.05 and not findings:
            warn(self._against_gmm(), IdentificationWarning)

    def summary(self) -> tables.Summary:
        """The findings, in words."""
        found = self.statistics
        facts = {"A maximum?": self._existence()}
        facts[self._checked] = " ".join(self.departures.values()) or (
            "None found a departure that is large beside the slope's error. They look at the rest "
            "of the house, markets' tastes, noisy gradients and tracts."
        )
        if "profile low" in found:
            facts["Interval"] = (
                f"The slope is {number(found['ml slope'])}, which is {found['margin']:.1f} "
                "standard errors below mean P''. The profile likelihood, widened to "
                f"count what the fit's errors count, gives {number(found['profile low'])} to "
                f"{number(found['profile high'])} at 95%."
            )
        if "ml slope" in found:
            share = found["between markets"]
            p = self.tests["p-value"][_NORMAL]
            verdict = "rejected" if p < 0.05 else "not rejected"
            facts["Information"] = (
                f"{share:.0%} comes from differences between markets, and {1 - share:.0%} from the "
                "gradient's curvature, which is informative only if tastes are normal."
            )
            facts["Tastes"] = (
                f"Skewness is {found['skewness']:.2f} and excess kurtosis "
                f"{found['excess kurtosis']:.2f}: normality is {verdict} (p = {p:.3f})."
            )
            if p < 0.05 and self.departures:
                facts["Tastes"] += " What the checks found can do that, even if tastes are normal."
            facts["Extremes"] = (
                "Without the 1% of buyers whose P'' is closest to it, the slope is "
                f"{number(found['slope without closest 1%'])}. The five closest are listed below."
            )
        facts["GMM"] = self._against_gmm()
        sign = "negative" if found["positive"] > 0.5 else "positive"
        share = found["unexpected sign"]
        facts["Signs"] = f"{percent(share)} of gradients are {sign}, unlike the rest."
        closest = self.closest.rename(columns={"P″": "P''", "P″ − slope": "P'' - slope"})
        parts = [table for table in (self.tests, closest) if not table.empty]
        title = f"What identifies the slope of MWTP for {self._amenity}"
        return tables.summary(title, facts, parts)

    def plot(self, ax: figures.Canvas = None) -> figures.Drawn:
        """Draw the profile likelihood, the tastes against normal ones, and P″ against the slopes.

        ``ax`` is up to three axes. Returns the axes.
        """
        axes = figures.panels(ax, 3)
        drawings = (self._draw_profile, self._draw_tastes, self._draw_curvature)
        for draw, panel in zip(drawings, axes, strict=False):
            draw(panel)
        return figures.drawn(axes)

    def _examine(self, ml: CrossSection) -> dict[str, float]:
        nu = ml.tastes()
        self._tastes = np.quantile((nu - nu.mean()) / nu.std(), _TASTE_SHARES)
        self.closest, without = closest_buyers(ml)
        skewness, excess = shape_of_tastes(ml)
        return {
            "slope without closest 1%": without,
            "skewness": skewness,
            "excess kurtosis": excess,
            "ml slope": ml.slope,
            "margin": Margins.of(ml).errors,
            "between markets": share_between_markets(ml),
        }

    def _trace_profile(self, ml: CrossSection) -> dict[str, float]:
        profile = profile_of(ml.problem, ml.estimator, ml.solution)
        if profile is None:
            return {}
        best = profile.index(ml.slope)
        first, last = sorted(map(profile.index, profile.interval(ml.slope, 0.001, ml.inflation)))
        grid = np.linspace(max(first, best / 6), last, 60)
        top = profile.level(best)
        slopes = pd.Index([profile.slope(t) for t in grid], name="slope")
        self.profile = pd.Series([profile.level(t) - top for t in grid], slopes, name="loglik")
        low, high = profile.interval(ml.slope, 0.05, ml.inflation)
        cut = -allowed_fall(0.05, ml.inflation)
        return {"profile low": low, "profile high": high, "profile cut": cut}

    def _existence(self) -> str:
        found = self.statistics
        rule = (
            f"For a straight line one exists only if Rosen's slope "
            f"({number(found['rosen slope'])}) is below mean P'' "
            f"({number(found['mean curvature'])})."
        )
        if found["gap"] <= 1e-9 * abs(found["mean curvature"]):
            return f"{rule} It is not, so the likelihood gives no estimate."
        return f"{rule} It is."

    def _against_gmm(self) -> str:
        found = self.statistics
        if "gmm slope" not in found:
            return "GMM has no estimate: differences between markets do not identify the slope."
        text = f"GMM, which does not assume normal tastes, gives {number(found['gmm slope'])}."
        if "ml slope" not in found:
            return text
        p = self.tests["p-value"][_HAUSMAN]
        if p >= 0.05:
            return f"{text} That is compatible with maximum likelihood (p = {p:.3f})."
        advice = f"prefer {argument('method', 'gmm')} or {argument('tastes', 'skewed')}"
        if self.departures:
            advice = "first mend what the checks found, which affects both"
        return (
            f"{text} That disagrees with maximum likelihood's {number(found['ml slope'])} (p = "
            f"{p:.3f}): {advice}."
        )

    def _draw_profile(self, ax: "Axes") -> None:
        if not self.profile.empty:
            ax.plot(self.profile.index, self.profile, color=figures.BLUE)
            cut = self.statistics["profile cut"]
            ax.axhline(cut, color="black", ls="--", lw=1, label="95% cut")
        figures.finish(ax, "Slope of MWTP", "Log-likelihood, less its maximum")

    def _draw_tastes(self, ax: "Axes") -> None:
        if self._tastes is not None:
            ax.plot(special.ndtri(_TASTE_SHARES), self._tastes, ".", color=figures.BLUE)
            ax.axline((0, 0), slope=1, color="black", ls="--", lw=1, label="Normal")
        figures.finish(ax, "Normal quantile", "Quantile of tastes (standard deviations)")

    def _draw_curvature(self, ax: "Axes") -> None:
        ax.plot(_PERCENTILES, self._curvature, color=figures.BLUE, label="P″")
        slopes = [
            ("rosen slope", "Rosen's slope", ":", figures.ORANGE),
            ("ml slope", "ML slope", "--", figures.GREEN),
            ("gmm slope", "GMM slope", "-.", figures.PINK),
        ]
        for key, label, style, colour in slopes:
            if key in self.statistics:
                ax.axhline(self.statistics[key], color=colour, ls=style, label=label)
        unit = f"{self._unit} per unit of {self._amenity}, squared"
        figures.finish(ax, "Buyers, by P″ (percentile)", unit.capitalize())
