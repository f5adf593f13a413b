"""Figures of a price formula's fit: its curves, its coefficients, and an event study."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedojax.data.formula.design import Column
from hedojax.data.labels import Labels, combine, even_spread, show
from hedojax.data.sample import Sample
from hedojax.data.stored.disclosure import FEWEST
from hedojax.errors import OptionError
from hedojax.inference.dependence import standard_errors
from hedojax.prices.gradient_errors import RowPairs
from hedojax.prices.linear.function import Houses
from hedojax.prices.linear.regression import LinearRegression, Regression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.market import PricedMarket
from hedojax.report import figures, tables

_POINTS = 101  # along a curve
_MOST_TICKS = 12


@dataclass(frozen=True)
class Curves:
    """The typical house's price and gradient, in each market and any categories in it."""

    spec: Specification
    fits: Sequence[Regression]
    sample: Sample
    annualize: float

    def draw(self, ax: figures.Canvas, i: int, alpha: float) -> figures.Drawn:
        """Along amenity ``i``."""
        critical = tables.critical_value(alpha)
        name = self.spec.amenities[i]
        discrete = name in self.spec.discrete
        prices = {}
        gradients = {}
        categories = self.spec.categories(self.sample.branch())
        for label, fit, sold in self._each(list(categories.values())):
            x = _with_midpoints(sold[i]) if discrete else _sweep(sold[i])
            priced = self._typical_houses(fit, sold, i, x)
            y = np.asarray(fit.function.typical_outcome(priced.houses.z))[: len(x)]
            if self.spec.outcome.log:
                y = np.exp(fit.function.log_price_at(y))
            gradient = np.asarray(priced.derivatives().gradient)[: len(x)]
            variance = priced.gradient_covariance(gradient, RowPairs.diagonal(priced.rows))
            margin = critical * standard_errors(variance)[:, i]
            if discrete:  # the gradient at a step's midpoint gives its error
                x, y = x[::2], y[::2]
                steps = self.annualize * np.diff(y)
                gradients[label] = figures.band(x[1:], steps, margin[1::2] * np.diff(x))
            else:
                gradients[label] = figures.band(x, gradient[:, i], margin)
            prices[label] = pd.DataFrame({"x": x, "y": y})
        key = ", ".join([*self.spec.split_by, *categories])
        if discrete:
            return figures.price_steps(ax, prices, gradients, name, key, self.annualize)
        rug = self.sample.values(name)[self.sample.keep]
        return figures.price_functions(ax, prices, gradients, rug, name, key, self.annualize)

    def _each(self, categories: list[Labels]) -> Iterator[tuple[str, Regression, np.ndarray]]:
        """A label, a fit and its sales' amenities."""
        spec = self.spec
        groups = combine(categories) if categories else None
        for market, sales, fit in zip(spec.markets, spec.sales, self.fits, strict=True):
            sold = np.asarray(sales.z)[:, : len(fit.rows)]
            if groups is None or not isinstance(fit, LinearRegression):
                yield show(market), fit, sold
                continue
            codes = groups.codes[fit.rows]
            # The curve for a few sales would show their prices.
            for code in np.flatnonzero(np.bincount(codes) >= FEWEST).tolist():
                label = (market, groups.levels[code]) if spec.split_by else groups.levels[code]
                yield show(label), fit.typical_of(codes == code), sold[:, codes == code]

    def _typical_houses(
        self, fit: Regression, sold: np.ndarray, i: int, x: np.ndarray
    ) -> PricedMarket[Houses]:
        """The typical house with amenity i at each ``x``, and any others at their medians."""
        z = np.repeat(np.median(sold, axis=1)[:, None], len(x), axis=1)
        z[i] = x
        at = "typical" if self.spec.outcome.log else None
        houses = fit.function.typical_houses(z, self.annualize, at)
        return PricedMarket(fit, houses, np.arange(len(x)))


def _sweep(sold: np.ndarray) -> np.ndarray:
    """From the 1st to the 99th percentile."""
    low, high = np.quantile(sold, [0.01, 0.99])
    return np.linspace(low, high, _POINTS)


def _with_midpoints(sold: np.ndarray) -> np.ndarray:
    """The levels, with the midpoint of each step between them."""
    levels = np.unique(sold)
    return np.interp(np.arange(2 * len(levels) - 1) / 2, np.arange(len(levels)), levels)


def coefficients(
    ax: figures.Canvas, spec: Specification, tidy: pd.DataFrame, keep: str | None
) -> figures.Drawn:
    """A row for each term but the intercept."""
    terms = tidy.index.get_level_values("term").unique()
    names = _picked([name for name in terms if name != "Intercept"], keep)
    panel = figures.panels(ax)[0]
    figures.whiskers(panel, _by_market(spec, tidy, names), horizontal=True)
    panel.set_yticks(range(len(names)), map(figures.literal, names))
    panel.set_ylim(len(names) - 0.5, -0.5)
    return figures.finish(panel, f"Effect on {spec.outcome.text}", "", ", ".join(spec.split_by))


def event_study(
    ax: figures.Canvas, spec: Specification, tidy: pd.DataFrame, keep: str | None
) -> figures.Drawn:
    """One term's coefficients in the order of its categories."""
    design = spec.design
    marks = {column.name: mark for column in design.columns if (mark := _mark(spec, column))}
    if not marks:
        raise OptionError(
            "The formula has no term with a coefficient for each period, such as "
            "i(year, near, ref=1999). coefplot() draws any coefficients."
        )
    picked = _picked(list(marks), keep)
    candidates = [column for column in design.columns if column.name in picked]
    first = max(candidates, key=lambda column: len(column.parts) > 1)
    factor, _ = marks[first.name]
    others = [(part.factor, part.pick) for part in first.parts if part.factor != factor]
    own = {
        marks[column.name][1]: column
        for column in design.columns
        if column.name in marks
        and column.term == first.term
        and len(column.parts) == len(first.parts)
        if [(part.factor, part.pick) for part in column.parts if part.factor != factor] == others
    }
    levels = design.levels[factor]
    names = [own[j].name if j in own else "" for j in range(len(levels))]
    estimates = _by_market(spec, tidy, names)
    bases = [j for j in range(len(levels)) if j not in own or own[j].base]
    for table in estimates.values():
        table.iloc[bases] = table.iloc[bases].fillna(0)

    panel = figures.panels(ax)[0]
    figures.whiskers(panel, estimates, horizontal=False)
    ticks = even_spread(len(levels), _MOST_TICKS)
    panel.set_xticks(ticks, [figures.literal(show(level)) for level in levels[ticks]])
    effect = " and ".join(text.strip("`") for text, _ in others)
    y = f"Effect of {effect} on {spec.outcome.text}" if effect else f"Effect on {spec.outcome.text}"
    return figures.finish(panel, design.factors[factor].columns[0], y, ", ".join(spec.split_by))


def _mark(spec: Specification, column: Column) -> tuple[str, int] | None:
    """The factor and the level, if the column is for one level of one factor's categories."""
    parts = [part for part in column.parts if part.factor in spec.design.levels]
    if len(parts) != 1 or np.count_nonzero(parts[0].pick) != 1:
        return None
    return parts[0].factor, int(np.argmax(parts[0].pick))


def _picked(names: list[str], keep: str | None) -> list[str]:
    try:
        found = [name for name in names if keep is None or keep in name or re.search(keep, name)]
    except (re.error, TypeError) as error:
        found = [name for name in names if isinstance(keep, str) and keep in name]
        if not found:
            raise OptionError(f"keep={keep!r} must be a name or a pattern: {error}.") from None
    if not found:
        raise OptionError(
            f"There is nothing to draw with keep={keep!r}. The terms are {names[:12]}."
        )
    return found


def _by_market(
    spec: Specification, tidy: pd.DataFrame, names: list[str]
) -> dict[str, pd.DataFrame]:
    """Each regression's estimates of the ``names``, and the ends of their intervals."""
    each = spec.split_tidy(tidy.iloc[:, [0, -2, -1]])
    return {market: table.reindex(names) for market, table in each.items()}
