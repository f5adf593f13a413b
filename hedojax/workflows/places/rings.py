"""`fit_rings`: the effect of a place against the distance from it, before and after."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption
from hedojax.data.formula.expression import Expression
from hedojax.data.formula.parse import ParsedFormula, Term, parse, parse_terms, quote, written
from hedojax.data.labels import is_nested
from hedojax.data.rings import read_edges, ring_names
from hedojax.data.sample import PerRow, Sample
from hedojax.errors import DataError, FormulaError, IdentificationWarning, warn_and_note
from hedojax.inference.dependence import ClusterOption, VcovOption, standard_errors
from hedojax.prices.fit import fit_prices
from hedojax.prices.result import PriceFit
from hedojax.refusals import Allow, overrulable, refuse
from hedojax.report import figures, tables
from hedojax.runtime.precision import float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RINGS = (3, 10)  # the fewest and the most, by default
_SALES_IN_A_RING = 200


@explains_calls
@overrulable
@float64
def fit_rings(
    formula: str,
    data: Table,
    *,
    distance: str,
    after: str | None = None,
    edges: Sequence[float] | None = None,
    annualize: float = 1.0,
    at: str | None = None,
    vcov: VcovOption | None = None,
    cluster: ClusterOption = None,
    weights: PerRow | None = None,
    weights_type: str = "aweights",
    outcome: str | None = None,
    context: ContextOption = None,
    allow: Allow = (),
) -> "RingFit":
    """Estimate how prices differ in each ring around a place, against the outermost ring.

    Args:
        formula: the price and the controls, as in `fit_prices`, without the distance.
        data: one row a sale.
        distance: its column, as from `prepare.distance`. It becomes the amenity.
        after: a column with two values, such as 0 and 1 or "before" and "after", that says when
            the place has its effect. Each ring's effect is then the change in its difference.
        edges: as in `prepare.rings`. By default up to ten rings with about equal numbers of sales.
        annualize, at, vcov, cluster, weights, weights_type, outcome, context: as in `fit_prices`.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    parsed = parse(formula, context)
    sample = Sample(data, "sales")
    km = sample.numeric(distance)
    if sample.spelled(distance) in _columns(parsed, sample):
        raise FormulaError(f"The rings stand for {distance}. Leave it out of the formula.")
    limits = _equal_rings(km[sample.keep]) if edges is None else read_edges(edges)
    _require_sales(km[sample.keep], limits)
    if not (parsed.intercept or parsed.effects):
        raise FormulaError(
            "The rings are compared with the outermost, which needs an intercept. Remove the '- 1' "
            "or '+ 0' from the formula."
        )
    rings = _ring_factors(quote(distance), limits)
    terms: list[Term] = [(ring,) for ring in rings]
    effect = None
    if after is not None:
        later = _later(sample, after)
        terms += [(later,)] * _lacks_period(parsed, sample, after)
        terms += [(ring, later) for ring in rings]
        effect = [f"{ring}:{later}" for ring in rings]
    prices = fit_prices(
        written(replace(parsed, terms=(*terms, *parsed.terms))),
        sample.frame,
        amenity=distance,
        annualize=annualize,
        at=at,
        vcov=vcov,
        cluster=cluster,
        weights=weights,
        weights_type=weights_type,
        outcome=outcome,
        context=dict(parsed.context) or None,
        effect=effect,
    )
    # The rings' own table would have the wrong sign, and not only values.
    for finding in prices.unfit_for_values:
        if finding.kind == "old_gap":
            refuse(finding, IdentificationWarning)
    changes = effect and [column.name for column in prices.reader.moving.columns if not column.base]
    return RingFit(prices, limits, rings, changes)


class RingFit(tables.Printable):
    """Made by `fit_rings`. Estimates are in the units of the formula's left side.

    Attributes:
        prices: the first stage, for `appraise`. Its amenity is the distance.
        edges: where one ring ends and the next begins.
        reach: the outer edge of the last ring in the run, from the centre, whose effects are
            significant at 5% and of one sign; zero if the first is not.
    """

    def __init__(
        self, prices: PriceFit, edges: np.ndarray, rings: list[str], changes: list[str] | None
    ) -> None:
        self.prices = prices
        self.edges = edges
        self._terms = {"effect": [rings]}
        if changes:
            self._terms = {"before": [rings], "after": [rings, changes], "effect": [changes]}
        sample = prices.sales.sample
        self._km = sample.values(prices.amenities[0])[sample.keep]
        effect = self.tidy().loc["effect"]
        signs = np.sign(effect["Estimate"]) * (effect["Pr(>|t|)"] < 0.05)
        run = int(np.cumprod((signs != 0) & (signs == signs.iloc[0])).sum())
        self.reach = float(np.append(0, edges)[run])
        self._notes = list(prices.cautions)
        if run == len(edges) > 1:
            self._notes += warn_and_note(
                f"The effect has not died out by {edges[-1]:g}, so the outermost ring may have "
                "some too, and the estimates would then be too small. Add rings further out.",
                IdentificationWarning,
            )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each ring's ``effect``, and any differences ``before`` and ``after``, with intervals."""
        coef = self.prices.coef().iloc[0]
        covariance = self.prices.vcov()
        found = {}
        for period, parts in self._terms.items():
            for ring, *names in zip(ring_names(self.edges)[:-1], *parts, strict=True):
                variance = covariance.loc[names, names].to_numpy().sum()
                found[period, ring] = (coef[names].sum(skipna=False), standard_errors(variance))
        index = pd.MultiIndex.from_tuples(found, names=["period", "ring"])
        table = pd.DataFrame(np.array(list(found.values())), index)
        (fit,) = self.prices.market_fits
        df = fit.counts.degrees_of_freedom(fit.rank)
        return tables.coefficient_table(table[0], table[1], alpha, df)

    def summary(self) -> tables.Summary:
        """Each ring's effect, and how far it reaches."""
        prices = self.prices
        tidy = self.tidy()
        table = tidy.loc[["effect"]].droplevel(0).drop(columns="t value")
        if "before" in self._terms:
            table.insert(0, "gap before", tidy.loc["before"]["Estimate"])
        table.insert(0, "sales", np.bincount(np.searchsorted(self.edges, self._km))[: len(table)])
        seen = f"an effect is seen up to {self.reach:g}; a smaller one may go further"
        facts = {
            "Outcome": f"{prices.table_entry().outcome}, against {ring_names(self.edges)[-1]}",
            "Reach": seen if self.reach else "no effect is seen in the nearest ring",
            "Sales": prices.nobs,
            "Dropped": tables.describe_dropped(prices.dropped),
            "Errors": prices.sales.dependence.vcov,
        }
        return tables.summary(f"Rings of {prices.amenities[0]}", facts, [table], self._notes)

    def plot(self, ax: figures.Canvas = None, *, alpha: float = 0.05) -> figures.Drawn:
        """Draw the differences before and after against distance, and beside them the effect.

        One ``ax`` gets the effect alone. Returns the axes.
        """
        *left, right = axes = figures.panels(ax, 1 + ("before" in self._terms))
        tidy = self.tidy(alpha)
        outcome = self.prices.table_entry().outcome
        if left and "before" in self._terms:
            self._steps(left[0], tidy.loc["before"], "0.45", "Before")
            self._steps(left[0], tidy.loc["after"], figures.ORANGE, "After")
            figures.finish(left[0], self.prices.amenities[0], f"{outcome}, against the last ring")
        self._steps(right, tidy.loc["effect"], figures.BLUE, None)
        if self.reach:
            right.axvline(self.reach, color="black", ls="--", lw=1, label=f"Seen to {self.reach:g}")
        figures.finish(right, self.prices.amenities[0], f"Effect on {outcome}")
        return figures.drawn(axes)

    def _steps(
        self, ax: "Axes", table: pd.DataFrame | pd.Series, colour: str, label: str | None
    ) -> None:
        start = min(self._km.min(), 0)
        x = [start, *self.edges, self.edges[-1] + (self.edges[-1] - start) / 4]
        estimate, *_, low, high = np.pad(table.to_numpy(), ((0, 1), (0, 0))).T
        ax.stairs(estimate, x, baseline=None, color=colour, lw=1.5, label=label)
        ax.stairs(high, x, baseline=np.nan_to_num(low), fill=True, color=colour, alpha=0.15)
        ax.use_sticky_edges = False
        ax.axhline(0, color="0.5", lw=0.6)


def _columns(formula: ParsedFormula, sample: Sample) -> set[str]:
    factors = {factor for term in formula.terms for factor in term}
    return {name for one in factors for name in Expression(one, sample, formula.context).columns}


def _equal_rings(km: np.ndarray) -> np.ndarray:
    count = np.clip(len(km) // _SALES_IN_A_RING, *_RINGS)
    edges = np.unique(
        [float(f"{edge:.2g}") for edge in np.quantile(km, np.arange(1, count) / count)]
    )
    edges = edges[(edges >= km.min()) & (edges < km.max())]
    if not edges.size:
        raise DataError("The distances are nearly all the same, so there are no rings to compare.")
    return edges


def _require_sales(km: np.ndarray, edges: np.ndarray) -> None:
    counts = np.bincount(np.searchsorted(edges, km), minlength=len(edges) + 1)
    if not counts.all():
        raise DataError(
            f"No sale is in the ring {ring_names(edges)[counts.argmin()]!r}: distances run from "
            f"{km.min():.3g} to {km.max():.3g}. Remove an edge, or check its unit."
        )


def _ring_factors(km: str, edges: np.ndarray) -> list[str]:
    """All but the outermost, as a formula spells them."""
    limits = [np.format_float_positional(edge, trim="-") for edge in edges]
    between = [f"I(({km} > {a}) & ({km} <= {b}))" for a, b in itertools.pairwise(limits)]
    return [parse_terms(text)[0][0][0] for text in [f"I({km} <= {limits[0]})", *between]]


def _later(sample: Sample, after: str) -> str:
    """Return the factor that marks the two periods."""
    if len(sample.labels(after).used(sample.keep).levels) != 2:
        raise DataError(
            f"after={after!r} must be 0 or false before the change, and 1 or true afterwards, with "
            "sales in both. Make such a column, as in sales['year'] >= 2015."
        )
    return quote(after)


def _lacks_period(formula: ParsedFormula, sample: Sample, after: str) -> bool:
    """Whether nothing in the formula gives the later sales a level of their own."""
    if (quote(after),) in formula.terms:
        return False
    alone = (term[0] for term in formula.terms if len(term) == 1)
    categories = [text for text in alone if text.startswith(("C(", "i(", "factor("))]
    groupings = [Expression(text, sample, formula.context).columns for text in categories]
    sample = sample.branch()
    later = sample.labels(after).codes
    codes = [sample.groups(names).codes for names in (*formula.effects, *groupings)]
    return not any(is_nested(one[sample.keep], later[sample.keep]) for one in codes)
