"""`fit_boundary`: compare homes on the two sides of a line where the amenity jumps."""

import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hedojax.arguments import explains_calls
from hedojax.data.files.table import Table
from hedojax.data.formula.context import ContextOption
from hedojax.data.formula.expression import Expression
from hedojax.data.formula.parse import ParsedFormula, Term, parse, parse_terms, written
from hedojax.data.sample import PerRow, Sample
from hedojax.errors import (
    DataError,
    FormulaError,
    IdentificationWarning,
    OptionError,
    held_warnings,
    warn_and_note,
)
from hedojax.inference.dependence import FEW_CLUSTERS, ClusterOption, VcovOption
from hedojax.prices.fit import fit_prices
from hedojax.prices.interface import as_names
from hedojax.prices.linear.across import ACROSS
from hedojax.prices.result import PriceFit
from hedojax.refusals import Allow, overrulable
from hedojax.report import figures, tables
from hedojax.runtime.precision import float64
from hedojax.workflows.places import jump
from hedojax.workflows.places.band import Band, Columns

_WIDTHS = (0.25, 0.5, 1, 2)  # times the chosen one
_UNBALANCED = 0.01  # the level of the test, over all attributes together


@explains_calls
@overrulable
@float64
def fit_boundary(
    formula: str,
    data: Table,
    *,
    amenity: str,
    distance: str,
    segment: str,
    width: float,
    side: str | None = None,
    trend: bool = True,
    annualize: float = 1.0,
    at: str | None = None,
    vcov: VcovOption | None = None,
    cluster: ClusterOption = None,
    weights: PerRow | None = None,
    weights_type: str = "aweights",
    outcome: str | None = None,
    context: ContextOption = None,
    allow: Allow = (),
) -> "BoundaryFit":
    """Estimate the amenity's price from sales near a boundary, with an effect for each segment.

    Args:
        formula: as in `fit_prices`, with the amenity and any controls.
        data: one row a sale.
        amenity: its column. It jumps at the boundary, as a school's test score does.
        distance, segment: columns from `prepare.distance`: how far the boundary is, and which
            stretch of it is nearest.
        width: use the sales at most this far from it, in the units of ``distance``.
        side: a column that names each sale's zone. By default the distance's sign tells the sides
            apart, or if it has only one sign, the amenity does.
        trend: let prices change with the distance on each side, so that only the jump counts.
        vcov, cluster: by default clustered on the segment, if there are 20 or more.
        annualize, at, weights, weights_type, outcome, context: as in `fit_prices`.
        allow: the kinds of refusal to overrule, as their messages name them.
    """
    _check_width(width)
    sample = Sample(data, "sales")
    parsed = parse(formula, context)
    if not (weights is None or isinstance(weights, str)):
        weights = sample.aligned(weights, "weights")
    columns = Columns(sample.spelled(amenity), distance, sample.spelled(segment), side)
    options = {
        "annualize": annualize,
        "at": at,
        "weights_type": weights_type,
        "outcome": outcome,
        "allow": allow,
    }
    design = Design(parsed, sample, columns, bool(trend), vcov, cluster, weights, options)
    return BoundaryFit(design, float(width))


def _check_width(width: object) -> None:
    if not (isinstance(width, numbers.Real) and 0 < float(width) < np.inf):
        raise OptionError(f"width={width!r} must be a distance above zero, such as 0.5.")


@dataclass(frozen=True)
class Design:
    """Everything but the width. The ``options`` go on to `fit_prices` as they are."""

    formula: ParsedFormula
    sales: Sample
    columns: Columns
    trend: bool
    vcov: VcovOption | None
    cluster: ClusterOption
    weights: str | np.ndarray | None
    options: dict[str, Any]

    def fit(self, width: float) -> tuple[Band, PriceFit]:
        band = Band.of(self.sales, self.columns, width)
        keep = band.sample.keep
        formula = self._formula_for(band)
        # A confounder's slope biases the estimate in proportion to its segment's gap.
        scale = 1.0 if formula.endogenous else band.gap
        frame = self.sales.frame[keep].assign(**{ACROSS: band.across * scale})
        cluster = self.cluster
        if self.vcov is None and cluster is None and band.segments >= FEW_CLUSTERS:
            cluster = [self.columns.segment]
        prices = fit_prices(
            written(formula),
            frame,
            amenity=self.columns.amenity,
            vcov=self.vcov,
            cluster=cluster,
            weights=self.weights[keep] if isinstance(self.weights, np.ndarray) else self.weights,
            context=dict(formula.context) or None,
            **self.options,
        )
        prices.by_design = True
        across = band.for_other_homes(self.columns, width, scale)
        prices.reader = replace(prices.reader, across=across)
        return band, prices

    def _formula_for(self, band: Band) -> ParsedFormula:
        formula = self.formula
        trends = parse_terms(jump.TRENDS)[0] if self.trend else ()
        effects = tuple(dict.fromkeys([(self.columns.segment,), *formula.effects]))
        formula = replace(formula, terms=(*formula.terms, *trends), effects=effects)
        if band.sharp or formula.endogenous:
            return formula
        own = tuple(filter(self._has_amenity, self.formula.terms))
        if len(own) > 1:
            raise FormulaError(
                f"{self.columns.amenity} also varies along each side of the boundary, so its one "
                "jump can price only one term. Give it one."
            )
        return replace(formula, endogenous=own, instruments=parse_terms(jump.HIGH_SIDE)[0])

    def _has_amenity(self, term: Term) -> bool:
        used = (Expression(text, self.sales, self.formula.context).columns for text in term)
        return any(self.columns.amenity in names for names in used)


class BoundaryFit(tables.Printable):
    """Made by `fit_boundary`.

    Attributes:
        prices: the first stage on the sales in the band, for `appraise`.
        width: as given.
        dropped: the other sales, counted by reason.
    """

    def __init__(self, design: Design, width: float) -> None:
        self._design = design
        self._band, self.prices = design.fit(width)
        self.width = width
        self.dropped = dict(Counter(self._band.sample.dropped) + Counter(self.prices.dropped))
        self._notes = list(self.prices.cautions)
        if not (self._band.sharp or design.formula.endogenous):
            self._notes.append(
                f"{design.columns.amenity} also varies along each side, so the side is its "
                "instrument, and only its jump counts."
            )
        p_values = self.balance()["Pr(>|t|)"].dropna()
        if len(found := p_values.index[p_values * len(p_values) < _UNBALANCED]):
            self._notes += warn_and_note(
                f"The boundary also has a jump in {' and '.join(found)}. The formula controls for "
                "that, but things that it leaves out may jump too. See balance().",
                IdentificationWarning,
            )

    @float64
    def by_width(self, widths: Sequence[float] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The amenity's coefficients in each band; NaN where there are too few sales.

        By default the ``widths`` are a quarter, a half, once and twice the chosen one.
        """
        widths = [self.width * times for times in _WIDTHS] if widths is None else widths
        if not np.size(widths):
            raise OptionError("widths must hold at least one distance, such as [0.25, 0.5].")
        terms = pd.Index([one.name for one in self.prices.reader.moving.columns], name="term")
        blank = self.prices.tidy(alpha).iloc[:0].droplevel(0).reindex(terms)
        found = {}
        for width in np.ravel(widths).tolist():
            _check_width(width)
            try:
                with held_warnings():  # they were given for the chosen width
                    prices = self.prices if width == self.width else self._design.fit(width)[1]
            except (DataError, FormulaError):
                found[width] = blank.assign(sales=0)
                continue
            found[width] = prices.tidy(alpha).droplevel(0).reindex(terms).assign(sales=prices.nobs)
        return pd.concat(found, names=["width"])

    @float64
    def balance(self, also: str | Sequence[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Each control's jump towards the side that has more of the amenity, with its test.

        ``also`` has further terms to test, such as ``"income + C(race)"``, or a list of them.
        ``in sd`` is the jump in standard deviations.
        """
        design = self._design
        band, prices = self._band, self.prices
        if also is not None:
            also = " + ".join(as_names(also, "also"))
            terms = tuple(dict.fromkeys([*design.formula.terms, *parse_terms(also)[0]]))
            formula = replace(design.formula, terms=terms)
            band, prices = replace(design, formula=formula).fit(self.width)
        return jump.Sides(prices, band.across, design.trend).balance(alpha)

    def summary(self) -> tables.Summary:
        """The estimate at several widths, and the balance of the controls."""
        prices = self.prices
        facts = {
            "Model": prices.describe(),
            "Sales": f"{prices.nobs:,} within {self.width:g}, on {self._band.segments:,} segments",
            "Dropped": tables.describe_dropped(self.dropped),
            "Errors": prices.sales.dependence.vcov,
        }
        parts: list[pd.DataFrame | str] = [self.by_width().drop(columns=["t value", "Pr(>|t|)"])]
        if len(balance := self.balance()):
            parts += ["Jumps in the controls"]
            parts += [balance[["Estimate", "Std. Error", "Pr(>|t|)", "in sd"]]]
        return tables.summary("Prices at a boundary", facts, parts, self._notes)

    @float64
    def plot(self, ax: figures.Canvas = None, *, alpha: float = 0.05) -> figures.Drawn:
        """Draw the jump: prices by distance, net of the controls and effects. Returns the axes."""
        amenity, distance, *_ = self._design.columns
        panel = figures.panels(ax)[0]
        jump.Sides(self.prices, self._band.across, self._design.trend).draw(panel, alpha)
        outcome = f"{self.prices.table_entry().outcome}, net of the controls"
        return figures.finish(panel, f"{distance} (positive where {amenity} is higher)", outcome)
