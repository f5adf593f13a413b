"""An MWTP formula, a buyers' table and a first stage, turned into padded arrays."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import jax
import numpy as np
from jaxtyping import PyTree

from hedojax.analysis.interface import Households
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.data.files.table import Table
from hedojax.data.formula.basis import MovingColumns
from hedojax.data.formula.context import ContextOption
from hedojax.data.formula.design import Design
from hedojax.data.formula.expression import Expression
from hedojax.data.formula.parse import ParsedFormula, Term, parse, quote
from hedojax.data.labels import Labels, combine, show
from hedojax.data.padding import pad, padded_count, padded_size, side_by_side, spare_columns
from hedojax.data.sample import PerRow, Sample
from hedojax.data.wild import check_units
from hedojax.demand.control import NAMES, Centring, Control
from hedojax.errors import DataError, FormulaError, NoControlError, argument
from hedojax.generics import Tree
from hedojax.inference.dependence import Vcov
from hedojax.inference.joint import JointDependence
from hedojax.inference.regression import Pool
from hedojax.prices.influence import TwoStageErrors
from hedojax.prices.interface import OWN_PRICE, FirstStage, count_flags
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.runtime.placement import FIRST, WHOLE, KeepsDeviceCopies, Placement, on_host, own_rows

MAX_INTERCEPTS = 5_000  # their covariance matrix is dense
MAX_MARKETS = 5_000  # as is theirs
MAX_POOLED = 1_000  # each of these costs a pass over all the sales, as does each attribute
MAX_ATTRIBUTES = 500
_ATTRIBUTES_AT_A_TIME = 8


class Problem(KeepsDeviceCopies):
    """Everything a second stage needs from the data. Constructing it drops the unusable rows.

    Those include rows that lack a number in any of the further ``columns``.

    Attributes:
        rows: positions in the user's table of the buyers in use.
        buyers, weights: their arrays, padded to ``size`` with rows of zero weight.
        counts: the weights of every row of the table, if they are frequencies.
        implicit: P′ and P″ for every row of the table.
        priced_markets: the first stage's, with their rows' positions among the buyers.
        flags: buyers whose prices deserve doubt, counted by reason.
        moving, basis: the formula's columns, and the slope terms as a function of the amenity.
        absorbed: the columns whose combinations form the groups of buyers.
        intercepts: whether each group has an intercept.
        control: for the rest of the house, if its terms are the last of the attributes.
        slope_names, attribute_names, group_names, market_names: the terms, and the markets.
        placement, pool: if these are one process's buyers, where everybody's rows go, and what adds
            an array up over the processes.
    """

    placement = Placement()
    pool: Pool = staticmethod(np.asarray)

    def __init__(
        self,
        formula: str,
        data: Table,
        prices: FirstStage,
        weights: PerRow | None = None,
        frequency: bool = False,
        at: str | None = None,
        context: ContextOption = None,
        columns: Sequence[str] = (),
    ) -> None:
        parsed = parse(formula, context)
        parsed.refuse_extras("in an MWTP formula", "They belong in the price formula.")
        sample = Sample(data, "buyers")
        self.formula = formula
        self.prices = prices
        self.sample = sample
        self.amenities = _amenities(parsed, sample, prices)
        parsed = parsed.respelled(sample.spelled)
        sample.code_names(prices.codings)
        sample.read_as_numbers(prices.discrete)
        row_weights = sample.weights(weights, counts=frequency)
        self.counts = row_weights if frequency else None
        self.absorbed = parsed.effects[0] if parsed.effects else ()
        self.intercepts = parsed.intercept or bool(parsed.effects)

        # Drop the rows that lack a term, and then those that have no price.
        for name in columns:
            sample.numeric(name)
        if prices.sales:  # whose window the buyers inherit
            prices.sales.dependence.vcov.drop_unlocated(sample)
        groups = sample.groups(self.absorbed)
        design = Design(_terms(parsed, self.amenities), self.intercepts, sample, parsed.context)
        pooled = np.zeros(len(sample), np.int32)
        evaluated = design.learn(sample, pooled)
        complete = np.count_nonzero(sample.keep)
        self.implicit = prices.price(sample, self.amenities, at)
        self.priced_markets = self.implicit.for_buyers(sample)
        if np.count_nonzero(sample.keep) < complete:
            evaluated = design.learn(sample, pooled)
        check_units(sample, prices.columns_sold)
        self.flags = count_flags(prices, sample, self.implicit, design.logged)

        moving = MovingColumns(design, self.amenities)
        self.moving = moving
        self.basis = moving.basis(0)
        self.slope_names = [column.name for column in moving.columns]
        self.attribute_names = [column.name for column in moving.others]
        self._groups = groups.used(sample.keep)
        self._markets = self._markets_in_use()
        self.group_names = self._name_groups()
        self.market_names = [show(level) for level in self._markets.levels]
        self._check_sizes()

        self.rows = np.flatnonzero(sample.keep)
        self.size = padded_size(len(self.rows))
        inputs = moving.inputs(sample, pooled, evaluated)
        attributes = [self._in_use(column.values(evaluated)) for column in moving.others]
        buyers = Buyers(
            z=self._by_amenity(self.implicit.z),
            gradient=self._by_amenity(self.implicit.gradient),
            curvature=self._by_amenity(self.implicit.curvature),
            x=self._with_zeros(attributes),
            inputs=side_by_side([self._in_use(column) for column in inputs], self.size),
            group=self._padded(self._groups.codes),
            market=self._padded(self._markets.codes),
        )
        self.buyers: Buyers = jax.device_put(buyers)
        own = np.ones(len(self.rows)) if row_weights is None else row_weights[self.rows]
        self.weights = pad(own, self.size, 0)
        self.control: Control | None = None
        self.nobs = int(self.weights.sum()) if frequency else len(self.rows)
        if not self.basis.straight and len(self.amenities) == 1:
            moving.check(self.implicit.z[:, 0], inputs, evaluated, self.rows)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "buyers": on_host(self.buyers)}

    def __copy__(self) -> Self:
        """With the buyers still on the device."""
        twin = object.__new__(type(self))
        vars(twin).update(super().__getstate__())
        return twin

    @functools.cached_property
    def resident_weights(self) -> jax.Array:
        """``weights``, on the device."""
        return jax.device_put(self.weights)

    @functools.cached_property
    def resident_centring(self) -> Centring | None:
        """The ``control``'s definition, on the device."""
        return jax.device_put(self.control.centring(self.size)) if self.control else None

    def households(self) -> Households:
        """The buyers, as rows of the user's table."""
        return Households(
            self.sample,
            self.rows,
            self.implicit.z,
            counts=self.counts,
            implicit=self.implicit,
            markets=self._markets,
        )

    @property
    def padded_groups(self) -> int:
        return padded_count(len(self.group_names))

    @property
    def markets(self) -> Labels:
        """Each buyer's market as the first stage defines it, even `with_markets_split`."""
        return Labels(self._in_use(self._markets.codes), self._markets.levels)

    @property
    def attributes(self) -> np.ndarray:
        """Each buyer's (buyers × `attribute_names`)."""
        return self.trimmed(self.buyers.x)[:, self._spare :]

    @property
    def column_names(self) -> list[str | None]:
        """A name for each column of ``buyers.x``.

        The first are None: columns of zeros, which let formulas share compiled programs.
        """
        return [*[None] * self._spare, *self.attribute_names]

    @property
    def _spare(self) -> int:
        return self.buyers.x.shape[1] - len(self.attribute_names)

    def sources_of_error(
        self, vcov: Vcov, link: str | bool | None, first_stage: bool = True, as_asked: bool = False
    ) -> TwoStageErrors:
        """How these buyers, and with ``first_stage`` the sales behind their prices, are sampled.

        With ``as_asked``, the sales have only those clusters that the user gave them.
        """
        sales = self.prices.sales
        priced_markets = self.priced_markets if first_stage else PricedMarkets()
        dependence = JointDependence(
            vcov,
            buyers=self.sample,
            buyer_rows=self.rows,
            counts=self.counts,
            sales=sales.as_asked() if sales and as_asked else sales,
            sales_rows=priced_markets.sales_rows,
            link=link,
        )
        return TwoStageErrors(dependence, priced_markets)

    def rest_of_house(self) -> Control | None:
        """The control for it, if gradients grow with it and it varies."""
        if self.implicit.rest is None:
            return None
        rest = self._in_use(self.implicit.rest)
        count = len(self._markets.levels)
        control = Control.of(rest, self.markets.codes, self.trimmed(self.weights), count, self.pool)
        return control if control.varies else None

    def with_noise(self, noise: tuple[Array, Array] | None) -> Self:
        """Return the same buyers with this `Buyers.noise`, which a likelihood corrects for."""
        if noise is self.buyers.noise:
            return self
        noisy = copy.copy(self)
        noisy.buyers = self.buyers._replace(noise=noise)
        return noisy

    def with_control(self) -> Self:
        """The same, with the rest of the house among the attributes."""
        control = self.rest_of_house()
        if control is None:
            raise NoControlError(
                f"{argument('rest_of_house', 'chosen')} {_why_no_control(self.prices)}"
            )
        controlled = copy.copy(self)
        controlled.control = control
        controlled.attribute_names = [*self.attribute_names, *NAMES]
        # The spare columns stay, so that formulas which share programs do so with the control too.
        x = side_by_side([*self.trimmed(self.buyers.x).T, *control.columns().T], self.size)
        controlled.buyers = self.buyers._replace(x=jax.device_put(x))
        return controlled

    def unpadded(self) -> Self:
        """The same, with no columns in ``buyers.x`` but the attributes."""
        if not self._spare:
            return self
        exact = copy.copy(self)
        exact.buyers = self.buyers._replace(x=jax.device_put(pad(self.attributes, self.size)))
        return exact

    def numbered(self) -> Self:
        """The same, with each buyer's position as her ``row``."""
        numbered = copy.copy(self)
        rows = jax.device_put(pad(np.arange(len(self.rows), dtype=np.int32), self.size))
        numbered.buyers = self.buyers._replace(row=rows)
        return numbered

    def with_markets_split(self) -> Self:
        """The same, with buyers in one market but with different intercepts as two markets."""
        if len(self.group_names) == 1 or np.array_equal(self._markets.codes, self._groups.codes):
            return self
        cells = combine([self._markets, self._groups]).used(self.sample.keep)
        split = copy.copy(self)
        split.buyers = self.buyers._replace(market=self._padded(cells.codes))
        split.market_names = [show(level) for level in cells.levels]
        return split

    def as_part(self, weights: np.ndarray, markets: Labels, rest: np.ndarray | None) -> Self:
        """These buyers as one process's part of all, under other, longer ``weights``."""
        part = self.reweighted(weights)
        part.implicit = replace(self.implicit, markets=markets, rest=rest)
        part._markets = markets  # noqa: SLF001
        part.size = len(weights)
        part.buyers = jax.tree.map(lambda a: pad(np.asarray(a), part.size), part.buyers)
        return part

    def among(self, rows: np.ndarray, size: int) -> Self:
        """Return the buyers at these positions, who are whole markets, padded to ``size``."""
        part = self.reweighted(pad(self.weights[rows], size, 0))
        padded = pad(rows, size, 0)
        part.rows = self.rows[rows]
        part.size = size
        part.buyers = jax.tree.map(lambda values: np.asarray(values)[padded], self.buyers)
        if control := self.control:
            part.control = replace(
                control, centred=control.centred[padded], market=control.market[padded]
            )
        else:  # only the control's means need the other processes' buyers
            part.placement = Placement()
        return part

    def reweighted(self, weights: np.ndarray) -> Self:
        """The same, under other padded ``weights``."""
        reweighted = copy.copy(self)
        reweighted.weights = weights
        return reweighted

    def by_row(self, function: Callable[..., Tree], whole: PyTree, rows: PyTree) -> Tree:
        """Return ``function(whole, rows, weights)`` for these rows, run with every process's."""
        if not self.placement.devices:
            return function(whole, rows, self.resident_weights)
        arguments = (whole, rows, self.weights)
        found = self.placement.run(function, arguments, (WHOLE, FIRST, FIRST), FIRST)
        return jax.tree.map(lambda a: own_rows(a)[: self.size], found)

    def trimmed(self, values: Array) -> np.ndarray:
        """A result by row, without the padding."""
        return np.asarray(values)[: len(self.rows)]

    def mean(self, values: Array) -> float:
        """Weighted mean over buyers."""
        return float(np.average(self.trimmed(values), weights=self.trimmed(self.weights)))

    def _in_use(self, values: np.ndarray) -> np.ndarray:
        return values if len(values) == len(self.rows) else values[self.rows]

    def _padded(self, values: np.ndarray) -> np.ndarray:
        """The buyers' rows of an array with an entry for every row of the table."""
        return pad(self._in_use(values), self.size)

    def _by_amenity(self, values: np.ndarray) -> np.ndarray:
        """`_padded`, without the amenities' axes if there is one amenity."""
        return self._padded(values.reshape(-1) if len(self.amenities) == 1 else values)

    def _with_zeros(self, attributes: list[np.ndarray]) -> np.ndarray:
        """``buyers.x``, from each attribute of the buyers in use."""
        spare = spare_columns(len(attributes), self.size, _ATTRIBUTES_AT_A_TIME)
        zeros = [np.broadcast_to(0.0, len(self.rows))] * spare
        return side_by_side([*zeros, *attributes], self.size)

    def _markets_in_use(self) -> Labels:
        if (
            not self.prices.market_columns
        ):  # prices made elsewhere may not say; the intercepts then do
            return self._groups
        markets = self.implicit.markets
        if len(self.priced_markets) == len(markets.levels) and self.sample.keep.all():
            return markets
        return markets.among(self.sample.keep)

    def _check_sizes(self) -> None:
        if (count := len(self.attribute_names)) > MAX_ATTRIBUTES:
            raise FormulaError(
                f"The MWTP formula has {count:,} columns of attributes; the limit is "
                f"{MAX_ATTRIBUTES:,}. Put a category with many levels first after '|', as in "
                f"'{self.amenities[0]} ~ income | tract', or use coarser ones."
            )
        count = len(self.market_names)
        pooled = len(self.priced_markets) == 1 and bool(self.prices.market_columns)
        if count > (most := MAX_POOLED if pooled else MAX_MARKETS):
            raise DataError(
                f"The buyers are in {count:,} markets; the limit is {most:,}"
                f"{' if they are pooled' if pooled else ''}. Use longer periods or larger places."
            )

    def _name_groups(self) -> list[str]:
        crossed = "^".join(self.absorbed)
        levels = self._groups.levels
        if len(levels) > MAX_INTERCEPTS:
            raise DataError(
                f"'| {crossed}' asks for {len(levels):,} intercepts; the limit is "
                f"{MAX_INTERCEPTS:,}. Use markets or other coarse groups here. Fine fixed effects "
                "belong in the price formula."
            )
        return [f"{crossed}[{show(level)}]" for level in levels] if crossed else ["Intercept"]


def _why_no_control(prices: FirstStage) -> str:
    if not prices.log_price:
        return (
            "needs a first stage from fit_prices with log(price) on the left, where the gradient "
            "grows with the value of the house. Use one, or leave the option out."
        )
    if prices.at not in OWN_PRICE:
        return f"needs each house's own price. Fit the first stage with {argument('at', 'fitted')}."
    return (
        "has nothing to control for: houses in a market differ only in the amenity. Add their "
        "other attributes to the price formula, or leave the option out."
    )


def _terms(parsed: ParsedFormula, amenities: tuple[str, ...]) -> list[Term]:
    """The amenities, the right side, and as categories any sets of effects after the first."""
    terms: list[Term] = [(quote(name),) for name in amenities]
    terms += parsed.terms
    terms += [tuple(f"C({quote(name)})" for name in crossed) for crossed in parsed.effects[1:]]
    return list(dict.fromkeys(terms))


def _amenities(parsed: ParsedFormula, sample: Sample, prices: FirstStage) -> tuple[str, ...]:
    sample.all_spelled(prices.amenities)  # so that the first stage's spellings hold here too
    outcomes = [Expression(text, sample) for text in parsed.outcomes]
    names = tuple(outcome.columns[0] for outcome in outcomes)
    expected = prices.amenities or names
    if any(outcome.source != "_c0" for outcome in outcomes) or set(names) != set(expected):
        raise FormulaError(
            f"The left side of an MWTP formula is the amenity itself, here '{' + '.join(expected)} "
            f"~ ...', not {' + '.join(parsed.outcomes)}."
        )
    return expected
