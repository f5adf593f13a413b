"""A first-stage formula, turned into each market's padded arrays for sales and for buyers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hedojax.data.discrete import has_rings
from hedojax.data.formula.design import Design, Evaluated
from hedojax.data.formula.parse import ParsedFormula
from hedojax.data.labels import Labels, factorize, rows_by_code, show
from hedojax.data.padding import gather, pad, shared_sizes, spare_columns
from hedojax.data.sample import Sample
from hedojax.data.stored.disclosure import ThinDirections
from hedojax.data.wild import check_prices_paid, check_wild
from hedojax.errors import DataError, FormulaError, argument, routine
from hedojax.inference.dependence import Dependence
from hedojax.inference.link import SaleColumns
from hedojax.inference.regression import Counts
from hedojax.prices.interface import discrete_among
from hedojax.prices.linear.after import Study
from hedojax.prices.linear.effects import EffectCoding, Groups
from hedojax.prices.linear.function import PooledMarkets
from hedojax.prices.linear.houses import HouseReader, moving_columns
from hedojax.prices.linear.instruments import Excluded, refuse_if_exogenous
from hedojax.prices.linear.named_effect import warn_of_unnamed
from hedojax.prices.linear.outcome import Outcome, logged_columns
from hedojax.prices.linear.pooling import crossed_factors, implied_markets
from hedojax.prices.linear.sales import Instruments, LinearSales
from hedojax.prices.markets import ThinMarketsError, find_markets, refuse_identifier

_CONTROLS_AT_A_TIME = 16


class Specification:
    """What the formula means on these sales. Constructing it drops the unusable rows.

    ``market``, ``pooled``, ``outcome`` and ``effect`` are as in `fit_prices`. If ``padded``, a
    formula with a few more controls would fit its arrays too, and not compile again.

    Attributes:
        split_by, markets: the columns whose combinations each have a regression, and their labels.
        pooled_by, pooled: the same for markets that share the only one.
        discrete: the amenities that take only a few values.
        columns: the ``controls``, then the columns that move with the amenities.
        optional: mask of those that the data need not determine, as ``flexible()`` adds them.
        reader: makes the arrays of other houses.
        endogenous: the positions among ``columns`` of any that are instrumented.
        effects: the columns that each set of fixed effects crosses. An intercept crosses none.
        rows, sales: each regression's positions in the table, and its arrays.
        cautions, doubts, refusal: as in `FirstStage`; the checks of the design add to them.
        unfit: findings that leave the coefficients standing, but no value.
        notes: for the regression's summary alone.
        wild: what looks like a mistake among the sales' values, by column.
    """

    def __init__(
        self,
        formula: ParsedFormula,
        sample: Sample,
        amenities: tuple[str, ...],
        market: tuple[str, ...] = (),
        pooled: bool | None = False,
        outcome: str | None = None,
        padded: bool = False,
        smeared: bool = False,
        effect: str | Sequence[str] | None = None,
    ) -> None:
        self.formula = formula
        self.amenities = amenities
        self.split_by = () if pooled else market
        sample.code_yes_no(amenities)
        intercept = formula.intercept or bool(formula.effects)
        rings = [name for name in amenities if has_rings(sample.codings, name)]
        self.design = Design(formula.terms, intercept, sample, formula.context, rings)
        self.outcome = Outcome(formula, sample, outcome)
        self._check_amenities(formula, sample, market)

        refuse_identifier(sample, market)
        every_market = sample.groups(self.split_by)
        markets = every_market.used(sample.keep)
        left = self.outcome.values(sample)
        log_size = self.outcome.log_size(sample)
        z = [_levels_of(name, sample) for name in amenities]
        groups = Groups.read(formula, sample)
        self.excluded = Excluded(formula, sample, markets.codes) if formula.instruments else None
        areas = [labels for names, labels in groups.labels.items() if names]
        study = Study(self.design, sample, markets.codes, amenities, areas, effect)
        evaluated = study.evaluated
        self.design.check_row_wise(sample, markets.codes, evaluated, self.design.factors)
        instruments = self.excluded.values(sample) if self.excluded else []
        self.effect = study.effect
        self.after = study.after
        self.discrete = tuple(rings) or discrete_among(sample, amenities)
        self.moving = moving_columns(
            self.design, amenities, self.discrete, self.effect, sample.codings
        )
        if self.moving.rings:
            self.discrete = amenities
        self._check_no_market_lost(sample, markets)

        self.markets = markets.levels
        self.controls = self.moving.others
        self.columns = self.controls + self.moving.columns
        self.optional = np.zeros(len(self.columns), bool)
        self.cautions: list[str] = []
        if self.effect and self.after:
            self.cautions += warn_of_unnamed(
                self.effect, self.after.periods, self.design, amenities
            )
        self.doubts: list[str] = []
        self.unfit = study.unfit
        decisive = (*amenities, self.outcome.column)
        self.wild = check_wild(sample, decisive, logged_columns(self.design, self.outcome))
        for name, wild in self.wild.items():
            grave = wild.kind == "missing_code" or name in decisive
            (self.doubts if grave else self.cautions).append(wild)
        if not self.outcome.log:
            check_prices_paid(sample, self.outcome.column)
        self.notes = study.notes
        self.refusal = ""
        self.endogenous = self._instrumented(formula)
        self.pooled_by = self._pooled_columns(formula, market, pooled)
        shared = sample.groups(self.pooled_by).used(sample.keep) if self.pooled_by else None
        self.pooled = None if shared is None else shared.levels
        self.rows = rows_by_code(markets.codes, sample.keep)
        sizes = shared_sizes([len(rows) for rows in self.rows])
        self.coding, effects = EffectCoding.learn(groups, self.rows, sizes)
        self.effects = self.coding.names
        self._redundant = groups.redundant_slopes(sample.keep)

        spare = spare_columns(len(self.controls), len(sample), _CONTROLS_AT_A_TIME) if padded else 0
        self.reader = HouseReader(
            amenities=amenities,
            split_by=self.split_by,
            markets=self.markets,
            pooled_by=self.pooled_by,
            pooled=self.pooled,
            design=self.design,
            moving=self.moving,
            outcome=self.outcome,
            coding=self.coding,
            spare=spare,
            codings=sample.codings,
            effect=self.effect,
            after=self.after,
            lacks_markets=len(markets.levels) < len(every_market.levels),
        )
        endogenous = tuple(spare + j for j in self.endogenous)
        columns = [
            *self.reader.controls(evaluated, len(sample)),
            *(column.values(evaluated) for column in self.moving.columns),
            left,
        ]
        inputs = self.moving.inputs(sample, markets.codes, evaluated)
        plain = _position_among(z, columns)  # a plain amenity needs no second copy
        sets = [columns, z if plain is None else [], inputs, log_size, instruments]
        self.sales = []
        for m, block in enumerate(gather(sets, self.rows, sizes)):
            x, own_z, own_inputs, own_size, own_instruments = block
            sales = LinearSales(
                columns=x,
                z=own_z if plain is None else x[plain][None],
                inputs=own_inputs,
                effects=effects[m],
                basis=self.moving.basis(m),
                spare=np.asarray(spare),
                log=self.outcome.log,
                smeared=smeared and self.outcome.log,
                log_size=own_size[0] if log_size else None,
                power=None if self.outcome.power is None else np.asarray(self.outcome.power),
                instruments=Instruments(own_instruments, endogenous) if instruments else None,
            )
            if self.outcome.power is not None and intercept:  # which takes up the shift
                sales = replace(sales, centre=np.asarray(left[self.rows[m]].mean()))
            if shared is not None:
                codes = pad(shared.codes[self.rows[m]], sizes[m])
                sales = replace(sales, markets=PooledMarkets(codes, len(shared.levels)))
            self.sales.append(sales)

    @property
    def absorbs(self) -> bool:
        """Whether there are fixed effects, beyond an intercept."""
        return any(self.effects)

    @property
    def can_smooth(self) -> bool:
        """Whether the amenity's terms could give way to ``smooth()``."""
        special = self.endogenous or self.pooled_by or self.outcome.power is not None or self.effect
        return len(self.amenities) == 1 and not special

    def where(self, first: int, *others: int) -> str:
        """Markets by number, as " in year 1994 and 2 more" for a message."""
        text = f" in {self.name(self.markets[first])}" if self.split_by else ""
        return f"{text} and {len(others)} more" if others else text

    def name(self, market: object) -> str:
        """A market's label as "city Toledo, year 1994"."""
        parts = market if isinstance(market, tuple) else (market,)
        named = zip(self.split_by or self.pooled_by, parts, strict=True)
        return ", ".join(f"{column} {show(part)}" for column, part in named)

    def regressors(self, m: int) -> np.ndarray:
        """Regression ``m``'s values of the `columns` (columns × padded rows)."""
        return self.sales[m].trimmed(self.sales[m].columns)[:-1]

    def evaluated(self, sample: Sample) -> Evaluated:
        """Return every factor of the formula, for the sales' own ``sample``."""
        markets = find_markets(sample, self.split_by, self.markets)
        return self.design.apply(sample, markets.codes, self.design.factors)

    def counts(self, m: int, dependence: Dependence, keep_singletons: bool = False) -> Counts:
        """For regression ``m``, with the ``dependence`` among its rows."""
        rows = range(len(self.rows[m]))
        effects = self.sales[m].effects
        return Counts.of(dependence, effects, rows, keep_singletons, redundant=self._redundant)

    def by_term(
        self, values: np.ndarray, kept: np.ndarray, thin: Sequence[ThinDirections] | None = None
    ) -> pd.DataFrame:
        """Rows of values for any intercept and then `columns`, named and in the formula's order.

        The value of a column that was not ``kept``, a mask with as many rows, becomes NaN. So does
        one that moves along a row's ``thin`` directions, and a category with none is not named.
        """
        intercept = ["Intercept"] if values.shape[1] > len(self.columns) else []
        known = np.hstack([np.ones((len(kept), 1), bool), kept])
        unnamed = set()
        if thin is not None:
            known &= ~np.array([[one.moves_constant, *one.columns] for one in thin])
            each = zip(self.columns, map(np.any, known.T[1:]), strict=True)
            unnamed = {
                one.name for one, shown in each if not shown and one.term & {*self.design.levels}
            }
        names = pd.Index(intercept + [column.name for column in self.columns], name="term")
        table = pd.DataFrame(
            np.where(known[:, 1 - len(intercept) :], values, np.nan), columns=names
        )
        used = names[len(intercept) :][self.optional & kept.any(axis=0)]
        written = [column.name for column in self.design.columns if column.name not in unnamed]
        return table[_distinct([*intercept, *written, *used])]

    def split_tidy(self, tidy: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Each regression's rows of a table by market and term, under its market's name."""
        table = tidy.set_axis(tidy.index.get_level_values("term"))
        each = len(table) // len(self.markets)
        return {
            show(market): table.iloc[m * each : (m + 1) * each]
            for m, market in enumerate(self.markets)
        }

    def categories(self, sample: Sample) -> dict[str, Labels]:
        """The sales' pooled markets, and what the amenity's terms are crossed with, by column."""
        design = self.design
        texts = crossed_factors(design, self.moving, self.amenities)
        markets = find_markets(sample, self.split_by, self.markets)
        evaluated = design.apply(sample, markets.codes, texts)
        found = {name: sample.labels(name) for name in self.pooled_by}
        for text in texts:
            name = " and ".join(design.factors[text].columns)
            found.setdefault(name, Labels(evaluated[text][""], design.levels[text]))
        dummies = [text for text in (self.after.periods if self.after else ()) if text not in texts]
        for text, values in design.apply(sample, markets.codes, dummies).items():
            labels = factorize(pd.Series(next(iter(values.values()))))
            if len(labels.levels) == 2:  # before and after
                found.setdefault(text.strip("`"), labels)
        return found

    def sale_columns(self, sample: Sample) -> SaleColumns:
        """The columns that the regression reads."""
        used = [name for factor in self.design.factors.values() for name in factor.columns]
        used += [slope.column for slope in self.coding.slopes]
        used += self.excluded.reads if self.excluded else []
        labels = [name for names in self.effects for name in names]
        labels += [*self.split_by, *self.pooled_by]
        labels += [name for name in used if sample.is_category(name)]
        labels += [name for name in used if sample.column(name).dtype.kind == "M"]
        price = self.outcome.column
        numbers = [
            name for name in (price, self.outcome.size, *used) if name and name not in labels
        ]
        return SaleColumns(_distinct(numbers), _distinct(labels), price, self.outcome.logged)

    def _instrumented(self, formula: ParsedFormula) -> tuple[int, ...]:
        if self.excluded is None:
            return ()
        terms = set(map(frozenset, formula.endogenous))
        found = tuple(j for j, column in enumerate(self.columns) if column.term in terms)
        if not found or not self.excluded.names:
            raise FormulaError(
                "The endogenous terms or the instruments have no columns, as their categories have "
                "only one level. Check the data."
            )
        self.cautions += refuse_if_exogenous(
            formula, self.design, self.excluded.reads, self.amenities
        )
        return found

    def _pooled_columns(
        self, formula: ParsedFormula, market: tuple[str, ...], pooled: bool | None
    ) -> tuple[str, ...]:
        if market or pooled is False:
            return market if pooled else ()
        crossed = crossed_factors(self.design, self.moving, self.amenities)
        if self.after and not pooled:  # two labels are then the same as 0 and 1
            crossed = [text for text in crossed if len(self.design.levels[text]) > 2]
        found = implied_markets(formula, self.design, crossed, insist=bool(pooled))
        if pooled and not found:
            raise FormulaError(
                f"{argument('pooled', True)} needs markets. Name them with {argument('market')}, "
                f"and give each its own gradient, as in '{self.amenities[0]}:C(year) | year'."
            )
        return found

    def _check_amenities(
        self, formula: ParsedFormula, sample: Sample, market: tuple[str, ...]
    ) -> None:
        for name in self.amenities:
            sample.column(name)
            if not self.design.uses([name]):
                raise FormulaError(
                    f"The amenity {name!r} is not on the right of the formula, so the price has no "
                    f"gradient in it. Add it, as in 'price ~ {name} + ...'."
                )
            if any(name in names for names in (*formula.effects, market)):
                raise DataError(
                    f"The amenity {name!r} is absorbed by the fixed effects or markets that it "
                    "defines. Use it as a regressor only."
                )
            if has_rings(sample.codings, name) and len(self.amenities) > 1:
                raise FormulaError(f"{name!r} holds rings, so it must be the only amenity.")
            if name == self.outcome.size:
                raise FormulaError(
                    f"A price per unit of the amenity {name!r} is not supported. Put "
                    f"log({self.outcome.column}) on the left, and log({name}) on the right."
                )
            for slope in formula.slopes:
                if slope.column == name:
                    raise FormulaError(
                        f"{slope} would absorb the amenity's slopes, and leave them out of the "
                        f"gradient. Write the term {name}:C({slope.groups[0]})."
                    )

    def _check_no_market_lost(self, sample: Sample, markets: Labels) -> None:
        if sample.keep.all():
            return
        left = np.bincount(markets.codes[sample.keep], minlength=len(markets.levels))
        if not left.all():
            m = int(np.argmin(left))
            lost = markets.codes == m
            reasons = ", ".join(pd.unique(sample.reasons()[lost]))
            raise ThinMarketsError(
                f"There are too few sales in {self.name(markets.levels[m])}: all {lost.sum():,} "
                f"have {reasons}. Correct them, or leave that market out."
            )


def _levels_of(amenity: str, sample: Sample) -> np.ndarray:
    if sample.is_category(amenity):
        levels = sample.labels(amenity, drop=False).levels
        if levels.dtype.kind == "O" and pd.to_numeric(levels.to_series(), errors="coerce").hasnans:
            raise DataError(
                f"The amenity {amenity!r} holds names, such as {levels[0]!r}. It must hold "
                "numbers, or just two names. Make a 0/1 column for the one that you want to "
                f"value, or for rings an ordered category, as {routine('prepare.rings')} does."
            )
    return sample.numeric(amenity)


def _position_among(z: list[np.ndarray], columns: list[np.ndarray]) -> int | None:
    """Which of ``columns`` is the very memory of the only amenity, if any is."""
    for j, column in enumerate(columns):
        if len(z) == 1 and (column.ctypes.data, column.strides) == (z[0].ctypes.data, z[0].strides):
            return j
    return None


def _distinct(names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(names))
