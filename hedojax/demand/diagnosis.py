"""The result of ``diagnose()``: the evidence in plain words, and a figure."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hedojax.demand import evidence
from hedojax.demand.cautions import shape_of
from hedojax.demand.profile import profile_of
from hedojax.errors import IdentificationWarning, OptionError, _warn
from hedojax.report import figures, tables
from hedojax.report.tables import number, percent


class Diagnosis(tables.Printable):
    """What identifies the slope under normal maximum likelihood, whatever the fit's method.

    Attributes:
        statistics: every figure in the text, by name.
        tests: of normal tastes, of ML against GMM, and of GMM's own conditions.
        profile: the log-likelihood below its maximum, by slope; empty unless there is one slope.
        closest: the buyers whose P″ is nearest the slope.
    """

    def __init__(self, fit: Any) -> None:
        problem = fit._problem
        if len(problem.amenities) > 1:
            raise OptionError("diagnose() looks at one slope. Fit and diagnose each amenity alone.")
        self._amenity, self._unit = problem.amenities[0], figures.money(problem.prices.annualize)
        gradient = problem.trimmed(problem.buyers.gradient)
        positive = problem.mean(gradient > 0)
        found = evidence.gap(problem, fit._sampling)
        found |= {
            "positive": positive,
            "unexpected sign": min(positive, problem.mean(gradient < 0)),
        }
        self.profile, self.closest, tests = pd.Series(dtype=float), pd.DataFrame(), {}
        self._curvature = np.quantile(
            problem.trimmed(problem.buyers.curvature), np.linspace(0, 1, 201)
        )
        self._quantiles = None
        ml, gmm = evidence.companions(fit)
        if ml:
            nu = ml.tastes()
            self._quantiles = np.quantile(
                (nu - nu.mean()) / nu.std(), np.linspace(0.005, 0.995, 199)
            )
            self.closest, found["slope without closest 1%"] = evidence.closest_buyers(ml)
            found["skewness"], found["excess kurtosis"] = shape_of(problem, nu)
            found |= {"ml slope": ml.slope, "between markets": evidence.share_between_markets(ml)}
            tests["normal tastes"] = evidence.normality(ml)
            found |= self._trace(ml)
        if gmm:
            found["gmm slope"] = gmm.slope
            tests |= gmm.estimator.tests(gmm.problem, gmm.solution, gmm.uncertainty.influence)
        if ml and gmm:
            tests["ML against GMM"] = evidence.hausman(ml, gmm)
        self.statistics = pd.Series(found, dtype=float)
        self.tests = pd.DataFrame(tests.values(), list(tests), ["statistic", "df", "p-value"])
        if tests.get("ML against GMM", (1, 1, 1))[2] < 0.05:
            _warn(self._against_gmm(), IdentificationWarning)

    def _trace(self, ml: evidence.Solved) -> dict[str, float]:
        if (profile := profile_of(ml.problem, ml.estimator, ml.solution)) is None:
            return {}
        inflation = ml.uncertainty.inflation()
        low, high = profile.interval(ml.slope, 0.05, inflation)
        best = profile.index(ml.slope)
        wide = sorted(map(profile.index, profile.interval(ml.slope, 0.001, inflation)))
        grid = np.linspace(max(wide[0], best / 6), wide[1], 60)
        levels = [profile.level(t) - profile.level(best) for t in grid]
        self.profile = pd.Series(
            levels, pd.Index(map(profile.slope, grid), name="slope"), name="loglik"
        )
        return {
            "profile low": low,
            "profile high": high,
            "profile cut": -inflation * special.chdtri(1, 0.05) / 2,
        }

    def summary(self) -> tables.Summary:
        """The findings, in words."""
        s = self.statistics
        sign = "negative" if s["positive"] > 0.5 else "positive"
        facts = {"A maximum?": self._existence()}
        if "profile low" in s:
            facts["Interval"] = (
                f"The slope is {number(s['ml slope'])}. The profile likelihood, widened to count "
                f"what the fit's errors count, gives {number(s['profile low'])} to "
                f"{number(s['profile high'])} at 95%."
            )
        if "ml slope" in s:
            share, p = s["between markets"], self.tests["p-value"]["normal tastes"]
            facts["Information"] = (
                f"{share:.0%} comes from differences between markets, and {1 - share:.0%} from the "
                "gradient's curvature, which is informative only if tastes are normal."
            )
            facts["Tastes"] = (
                f"Skewness is {s['skewness']:.2f} and excess kurtosis {s['excess kurtosis']:.2f}: "
                f"normality is {'' if p < 0.05 else 'not '}rejected (p = {p:.3f})."
            )
            facts["Extremes"] = (
                "Without the 1% of buyers whose P″ is closest to it, the slope is "
                f"{number(s['slope without closest 1%'])}. The five closest are listed below."
            )
        facts["GMM"] = self._against_gmm()
        facts["Signs"] = (
            f"{percent(s['unexpected sign'])} of gradients are {sign}, unlike the rest."
        )
        parts = [table for table in (self.tests, self.closest) if not table.empty]
        return tables.summary(
            f"What identifies the slope of MWTP for {self._amenity}", facts, parts
        )

    def _existence(self) -> str:
        s = self.statistics
        text = (
            f"For a straight line one exists only if Rosen's slope ({number(s['rosen slope'])}) is "
            f"below mean P″ ({number(s['mean curvature'])}). "
        )
        if s["gap"] <= 1e-9 * abs(s["mean curvature"]):
            return text + "It is not, so the likelihood gives no estimate."
        distance = s["gap"] / max(s["gap se"], 1e-300)
        verdict = (
            "another sample could well have none" if distance < 3 else "most samples would have one"
        )
        return text + f"It is, by {distance:.1f} standard errors: {verdict}."

    def _against_gmm(self) -> str:
        s = self.statistics
        if "gmm slope" not in s:
            return "GMM has no estimate: differences between markets do not identify the slope."
        text = f"GMM, which does not assume normal tastes, gives {number(s['gmm slope'])}."
        if "ml slope" not in s:
            return text
        p = self.tests["p-value"]["ML against GMM"]
        if p >= 0.05:
            return f"{text} That is compatible with maximum likelihood (p = {p:.3f})."
        return (
            f"{text} That disagrees with maximum likelihood's {number(s['ml slope'])} (p = "
            f"{p:.3f}): prefer method='gmm' or tastes='skewed'."
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the profile likelihood, the tastes against normal ones, and P″ against the slopes.

        ``ax`` is up to three axes. Returns the axes.
        """
        axes = figures.panels(ax, 3)
        for draw, each in zip(
            (self._draw_profile, self._draw_tastes, self._draw_curvature), axes, strict=False
        ):
            draw(each)
        return np.array(axes) if len(axes) > 1 else axes[0]

    def _draw_profile(self, ax: Any) -> None:
        if not self.profile.empty:
            ax.plot(self.profile.index, self.profile, color=figures.BLUE)
            ax.axhline(
                self.statistics["profile cut"], color="black", ls="--", lw=1, label="95% cut"
            )
        figures.finish(ax, "Slope of MWTP", "Log-likelihood, less its maximum")

    def _draw_tastes(self, ax: Any) -> None:
        if self._quantiles is not None:
            ax.plot(
                special.ndtri(np.linspace(0.005, 0.995, 199)),
                self._quantiles,
                ".",
                color=figures.BLUE,
            )
            ax.axline((0, 0), slope=1, color="black", ls="--", lw=1, label="Normal")
        figures.finish(ax, "Normal quantile", "Quantile of tastes (standard deviations)")

    def _draw_curvature(self, ax: Any) -> None:
        ax.plot(np.linspace(0, 100, 201), self._curvature, color=figures.BLUE, label="P″")
        lines = {
            "rosen slope": ("Rosen's slope", ":"),
            "ml slope": ("ML slope", "--"),
            "gmm slope": ("GMM slope", "-."),
        }
        for (key, (label, style)), colour in zip(lines.items(), figures.PALETTE[1:], strict=False):
            if key in self.statistics:
                ax.axhline(self.statistics[key], color=colour, ls=style, label=label)
        figures.finish(
            ax,
            "Buyers, by P″ (percentile)",
            f"{self._unit} per unit of {self._amenity}, squared".capitalize(),
        )
