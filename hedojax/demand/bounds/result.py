"""`bound_slope` and its result."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption
from hedojax.data.labels import show
from hedojax.data.sample import PerRow
from hedojax.demand.estimators.additive import additive_curve
from hedojax.demand.estimators.between import Between
from hedojax.demand.identification.selection import check_selection
from hedojax.demand.inherited import buyers_vcov
from hedojax.demand.markets.bounding import Comparing
from hedojax.demand.markets.cautions import caution_of_trend, warn_of_price_levels
from hedojax.demand.markets.points import MarketPoints
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError, check_option
from hedojax.inference.dependence import ClusterOption, VcovOption
from hedojax.prices.influence import TwoStageErrors
from hedojax.prices.interface import FirstStage, check_continuous, check_first_stage
from hedojax.refusals import Allow, Overruled, overrulable
from hedojax.report import figures, tables
from hedojax.report.tables import number
from hedojax.runtime.precision import float64
from hedojax.runtime.progress import shows_progress

_MAX_NAMED = 16  # markets in a figure


@explains_calls
@overrulable
@float64
@shows_progress("Bounding the slope")
def bound_slope(
    formula: str,
    data: Table,
    prices: FirstStage,
    *,
    weights: PerRow | None = None,
    weights_type: str = "aweights",
    vcov: VcovOption | None = None,
    link: str | bool | None = None,
    cluster: ClusterOption = None,
    context: ContextOption = None,
    controls: str | Sequence[str] = (),
    instruments: str | Sequence[str] = (),
    form: str = "linear",
    corrected: bool = False,
    cluster_markets: bool = False,
    allow: Allow = (),
) -> "SlopeBounds":
    """Bound the slope of MWTP by how markets' mean choices differ with their mean gradients.

    It assumes nothing about the density of tastes or the rest of the house, and lets markets differ
    in taste. Those differences must be unrelated to each other and to what shifts supply.

    Args:
        formula: as in `fit_mwtp`, with one amenity and one slope. Intercepts for the markets
            themselves are ignored, since they would leave nothing to compare.
        data: one row a buyer. It is never changed.
        prices: the first stage. Its markets are the ones compared.
        weights, weights_type: as in `fit_mwtp`. They act within markets; each market counts once.
        vcov, cluster, link: as in `fit_mwtp`, for the errors of the markets' means. The bounds and
            their interval do not depend on them.
        context: your own functions for the formula, as in `fit_prices`.
        controls, instruments: as in `Between`.
        form: ``"linear"``, or ``"multiplicative"`` to bound the elasticity of MWTP in the level.
        corrected: take out of the steep bound what noise in the gradients adds, as `Between` does.
        cluster_markets: let markets that share an effect, or one of ``vcov``'s clusters, be alike.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    check_option("form", form, ["linear", "multiplicative"])
    named = Between(controls, instruments)
    comparing = Comparing(
        tuple(named.controls), tuple(named.instruments), bool(corrected), bool(cluster_markets)
    )
    check_option("weights_type", weights_type, ["aweights", "fweights"])
    check_first_stage(prices)
    problem = Problem(
        formula, data, prices, weights, weights_type == "fweights", None, context, named.columns()
    )
    if len(problem.slope_names) > 1:
        raise FormulaError(
            f"bound_slope bounds one slope of one amenity, so {problem.slope_names[-1]} cannot be "
            "a term. Leave it out, or bound each group of buyers alone."
        )
    parsed = buyers_vcov(problem, vcov, cluster)
    problem.sample.warn_of_dropped()
    sign = None if form == "linear" else additive_curve(problem, form).sign
    return SlopeBounds(
        MarketPoints(problem, sign), problem.sources_of_error(parsed, link), comparing
    )


class SlopeBounds(Overruled, tables.Printable):
    """The slopes of MWTP that differences between markets allow. Made by `bound_slope`.

    Slopes are in money per year and unit of the amenity, squared. In the multiplicative form they
    are elasticities, which for a disamenity are zero or more, and the markets' means are of logs.

    Attributes:
        lower, upper: the estimated bounds. The first may be −∞, and the second is at most zero.
        cautions: any signs in these data that the bounds' assumptions fail.
        nobs: buyers used.
        dropped: the other rows, counted by reason.
    """

    def __init__(self, points: MarketPoints, errors: TwoStageErrors, comparing: Comparing) -> None:
        problem = points.problem
        between = points.between
        self.formula = problem.formula
        self.prices = problem.prices
        self.nobs = problem.nobs
        self.dropped = problem.sample.dropped
        self._amenity = problem.amenities[0]
        self._logs = points.sign is not None
        self._sign = points.sign or 1

        self._points = points
        self._errors = errors
        self._lines = comparing.lines(points, errors.dependence)
        self.lower, self.upper = self._signed(self._lines.bounds())
        self.cautions: list[str] = []
        self._notes = [self._verdict(), *check_continuous(self.prices.discrete)]
        if self._lines.df < 1:
            return
        self.cautions += check_selection(problem)
        if not between.free:
            self._notes.append("The formula's intercepts for markets are ignored here.")
        if extrapolated := points.common.extrapolated:
            self._notes.append(
                f"In {extrapolated} market(s) too few sales lie near the common level, so the "
                "instrument follows the buyers' tangents there."
            )
        self._notes.append(
            "The bounds assume that MWTP slopes down, and that markets' tastes are independent of "
            "each other and of what shifts supply. Prices that are not deflated, or a trend in "
            "tastes, break that."
        )
        informative = self._lines.interval(0.05) != (-np.inf, 0)
        used = (*comparing.controls, *comparing.instruments)
        self.cautions += warn_of_price_levels(problem, informative, used)
        self.cautions += caution_of_trend(self._labels(), self._lines.instrument)

    @functools.cached_property
    @float64
    def markets(self) -> pd.DataFrame:
        """A row a market: its ``buyers``, their mean ``amenity`` and ``gradient``, and more.

        The means are net of attributes, and have ``amenity se`` and ``gradient se``. The
        ``instrument`` is its typical house's gradient at the mean level of all buyers.
        """
        points = self._points
        problem = points.problem
        z, gradient = points.means
        z_error, gradient_error = points.errors_of_means(self._errors)
        counts = None if problem.counts is None else problem.counts[problem.rows]
        columns = {
            "buyers": np.bincount(points.between.codes, counts).astype(int),
            "amenity": z,
            "amenity se": z_error,
            "gradient": self._sign * gradient,
            "gradient se": gradient_error,
            "instrument": self._sign * points.instrument,
        }
        return pd.DataFrame(columns, self._labels())

    def confint(self, alpha: float = 0.05) -> tuple[float, float]:
        """A 1 − alpha interval for the slope, from the scatter of the markets. It may reach −∞."""
        return self._signed(self._lines.interval(alpha))

    def summary(self) -> tables.Summary:
        """The bounds, their interval, the markets, and what the bounds assume."""
        low, high = self.confint()
        facts = {
            "Model": self.formula,
            "Prices": self.prices.describe(),
            "Buyers": f"{self.nobs:,} in {len(self.markets):,} market(s)",
            "Dropped": tables.describe_dropped(self.dropped),
            "Bounds": f"{number(self.lower)} to {number(self.upper)}",
            "95% interval": f"{number(low)} to {number(high)}",
        }
        title = (
            f"Bounds on the {'elasticity' if self._logs else 'slope'} of MWTP for {self._amenity}"
        )
        return tables.summary(
            title, facts, [self.markets], [*self.overruled, *self._notes, *self.cautions]
        )

    def plot(self, ax: figures.Canvas = None, *, alpha: float = 0.05) -> figures.Drawn:
        """Draw each market's mean amenity and gradient, with 1 − alpha bars, and both lines.

        Returns the axes.
        """
        panel = figures.panels(ax)[0]
        table = self.markets
        critical = tables.critical_value(alpha)
        x = table["amenity"].to_numpy()
        y = table["gradient"].to_numpy()
        across = critical * table["amenity se"].to_numpy()
        up = critical * table["gradient se"].to_numpy()
        panel.errorbar(x, y, up, across, fmt="o", color="0.25", ecolor="0.65", lw=1, ms=4)
        if len(table) <= _MAX_NAMED:
            for label, point in zip(table.index, zip(x, y, strict=True), strict=True):
                text = figures.literal(show(label))
                panel.annotate(text, point, (4, 4), textcoords="offset points", fontsize="small")
        lines = [
            ("Least squares", self._sign * self._lines.ols, figures.BLUE, "-"),
            ("Instrumented", self._sign * self._lines.iv, figures.ORANGE, "--"),
        ]
        for name, slope, colour, style in lines:
            if np.isfinite(slope):
                label = f"{name}: slope {number(slope)}"
                panel.axline((x.mean(), y.mean()), slope=slope, color=colour, ls=style, label=label)
        if self._logs:
            return figures.finish(
                panel, f"Mean log {self._amenity}", "Mean log size of the gradient"
            )
        unit = f"{figures.money(self.prices.annualize)} per unit of {self._amenity}"
        return figures.finish(panel, f"Mean {self._amenity}", f"Mean gradient ({unit})")

    def _labels(self) -> pd.Index:
        labels = self._points.problem.markets.levels
        names = list(self.prices.market_columns) or ["market"] * (labels.nlevels == 1)
        return labels.set_names(names) if names else labels

    def _signed(self, ends: tuple[float, float]) -> tuple[float, float]:
        low, high = sorted(self._sign * end + 0.0 for end in ends)
        return low, high

    def _verdict(self) -> str:
        count = self._points.between.count
        if count < 3:
            return f"With fewer than three markets ({count} here), the bounds say nothing."
        if self._lines.df < 1:
            return "The formula's terms for markets leave too few markets to compare."
        low, high = self._lines.interval(0.05)
        if np.isfinite(low):
            return "Differences between markets bound the slope on both sides."
        reason = "Buyers do not clearly take less where the amenity is dearer"
        if high < 0:
            flattest = number(self._sign * high)
            return f"{reason}, so the slope could be of any steepness beyond {flattest}."
        return f"{reason}, so these markets do not determine the slope."
