"""Any table of houses, as the arrays that a fitted formula's price functions take."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.core.arrays import Array
from hedojax.data.discrete import Codings
from hedojax.data.formula.basis import Basis, MovingColumns
from hedojax.data.formula.design import Design, Evaluated
from hedojax.data.labels import Labels, rows_by_code
from hedojax.data.padding import gather, pad, shared_sizes
from hedojax.data.sample import Sample
from hedojax.errors import DataError, argument
from hedojax.prices.flexible.neighbourhoods import Neighbourhoods
from hedojax.prices.flexible.terms import FlexibleTerms
from hedojax.prices.linear.across import Across
from hedojax.prices.linear.after import After
from hedojax.prices.linear.effects import EffectCoding
from hedojax.prices.linear.function import Houses
from hedojax.prices.linear.named_effect import NamedEffect
from hedojax.prices.linear.outcome import Outcome
from hedojax.prices.markets import THIN_MARKET, find_markets


class MarketHouses(NamedTuple):
    """The positions in a table of the rows that one regression prices, and their arrays."""

    rows: np.ndarray
    houses: Houses


def moving_columns(
    design: Design,
    amenities: Sequence[str],
    discrete: Sequence[str],
    effect: NamedEffect | None,
    codings: Codings,
) -> MovingColumns:
    """A price formula's, whether it is being fitted or loaded."""
    named = effect.columns if effect else None
    return MovingColumns(design, amenities, discrete, True, named, codings)


@dataclass(frozen=True)
class HouseReader:
    """What a `Specification` learned from the sales, without any of them.

    Attributes:
        codings: as in `FirstStage`.
        spare: as in `LinearSales`.
        interacts: whether the gradient may depend on any control, as a user's module's does. The
            controls are then the houses' ``inputs`` too.
        after: in a before-and-after study, which rows have the effect.
        flexible: each regression's added terms, if the formula has its flexible form.
        lacks_markets: whether some were left out, so that a house in one is no slip.
    """

    amenities: tuple[str, ...]
    split_by: tuple[str, ...]
    markets: pd.Index
    pooled_by: tuple[str, ...]
    pooled: pd.Index | None
    design: Design
    moving: MovingColumns
    outcome: Outcome
    coding: EffectCoding
    codings: Codings
    spare: int = 0
    interacts: bool = False
    effect: NamedEffect | None = None
    after: After | None = None
    flexible: Sequence[FlexibleTerms] = ()
    neighbourhoods: Neighbourhoods | None = None
    across: Across | None = None
    lacks_markets: bool = False

    def basis(self, m: int) -> Basis:
        """Return regression ``m``'s moving columns, as a function."""
        written = self.moving.basis(m)
        return self.flexible[m].basis(written) if self.flexible else written

    def read(
        self, sample: Sample, at: str | None, annualize: float
    ) -> tuple[Labels, dict[int, MarketHouses]]:
        """Each row's market, and the houses of each regression that has any.

        ``at`` is as in `Houses`. Rows that lack something are dropped from the ``sample``.
        """
        markets, found = self._read_as_written(sample, at, annualize)
        if not self.flexible or at == "typical":
            return markets, found
        whole = found if at == "fitted" else self._with_every_control(sample)
        return markets, {
            m: self._with_flexible_terms(m, own, whole.get(m)) for m, own in found.items()
        }

    def _with_every_control(self, sample: Sample) -> dict[int, MarketHouses]:
        """Return the houses that have them all, though the formula as written would not ask."""
        with contextlib.suppress(DataError):
            return self._read_as_written(sample.branch(), "fitted", 1.0)[1]
        return {}

    def _with_flexible_terms(
        self, m: int, own: MarketHouses, whole: MarketHouses | None
    ) -> MarketHouses:
        """A house that is not among the ``whole`` ones counts as its market's average house."""
        rows, houses = own
        terms = self.flexible[m].house
        inputs = np.zeros((len(terms.centre), houses.z.shape[1]))
        if whole is not None:
            controls, known = terms.columns(self.trimmed(whole.houses.others), whole.houses.effects)
            if whole is own:
                inputs = known
                houses = replace(houses, others=np.vstack([houses.others, controls]))
            else:
                inputs[:, np.searchsorted(rows, whole.rows)] = known[:, : len(whole.rows)]
        return MarketHouses(rows, replace(houses, inputs=np.vstack([houses.inputs, inputs])))

    def _read_as_written(
        self, sample: Sample, at: str | None, annualize: float
    ) -> tuple[Labels, dict[int, MarketHouses]]:
        sample.code_names(self.codings)
        sample.code_yes_no(self.amenities)
        if self.lacks_markets:
            sample.drop(sample.groups(self.split_by).recode(self.markets) < 0, THIN_MARKET)
        split = find_markets(sample, self.split_by, self.markets)
        if self.across and at == "fitted":
            self.across.label(sample)
        if self.neighbourhoods and at == "fitted":
            self.neighbourhoods.label(sample, split.codes)
        z = [sample.numeric(name) for name in self.amenities]
        evaluated = self._factors_needed(sample, split, at)
        if at == "typical":
            inputs = []
        elif self.interacts:
            inputs = self.controls(evaluated, len(sample))
        else:
            inputs = self.moving.inputs(sample, split.codes, evaluated)
        others = []
        effects = []
        slopes = []
        log_size = []
        if at == "observed":
            named = zip(self.amenities, z, strict=True)
            paid_for = [sample.origin.get(name, level) for name, level in named]
            others = [sum(self.outcome.log_size(sample), self.outcome.values(sample)), *paid_for]
        elif at == "fitted":
            if self.effect and sample.origin:  # its other terms stay as the houses were
                evaluated = self._factors_needed(sample.unmoved(), split, at)
            others = [] if self.interacts else self.controls(evaluated, len(sample))
            effects = self.coding.find(sample, split.codes)
            slopes = [sample.numeric(slope.column) for slope in self.coding.slopes]
            log_size = self.outcome.log_size(sample)
        markets = split if self.pooled is None else self._find_pooled(sample, self.pooled)

        by_market = enumerate(rows_by_code(split.codes, sample.keep))
        present = {m: rows for m, rows in by_market if rows.size}
        sizes = shared_sizes([rows.size for rows in present.values()])
        blocks = gather([z, inputs, others, log_size], list(present.values()), sizes)
        found = {}
        for (m, rows), size, block in zip(present.items(), sizes, blocks, strict=True):
            own_z, own_inputs, own_others, own_size = block
            own_levels = [codes[rows] for codes in effects]
            houses = Houses(
                z=own_z,
                inputs=own_inputs,
                others=own_others,
                effects=self.coding.padded(m, own_levels, [x[rows] for x in slopes], size),
                annualize=np.asarray(annualize),
                at=at,
                log_size=own_size[0] if log_size else None,
                market=None if self.pooled is None else pad(markets.codes[rows], size),
            )
            found[m] = MarketHouses(rows, houses)
        return markets, found

    def before_effect(self, sample: Sample) -> np.ndarray:
        """Return a mask of the rows from before the change, if there is one."""
        if self.after is None:
            return np.zeros(len(sample), bool)
        markets = find_markets(sample, self.split_by, self.markets)
        evaluated = self.design.apply(sample, markets.codes, self.after.periods)
        return sample.keep & self.after.is_before(self.design, evaluated)

    def controls(self, evaluated: Evaluated, rows: int) -> list[np.ndarray]:
        """The columns that do not move with the amenities, after any spare ones."""
        zeros = [np.broadcast_to(0.0, rows)] * self.spare
        return [*zeros, *(column.values(evaluated) for column in self.moving.others)]

    def trimmed(self, values: Array) -> np.ndarray:
        """As `LinearSales.trimmed`."""
        return np.asarray(values)[self.spare :]

    def _find_pooled(self, sample: Sample, known: pd.Index) -> Labels:
        codes = sample.groups(self.pooled_by).recode(known)
        sample.drop(codes < 0, f"a {'^'.join(self.pooled_by)} that has no sale")
        return Labels(codes, known)

    def _factors_needed(self, sample: Sample, markets: Labels, at: str | None) -> Evaluated:
        """Evaluate the factors that pricing at ``at`` needs, or say which column is lacking."""
        factors = self.design.factors
        texts = list(factors) if at == "fitted" or self.interacts else self.moving.factors
        if at == "typical":  # the typical house has the market's attributes, not hers
            texts = [text for text in texts if set(factors[text].columns) <= set(self.amenities)]
        names = [name for text in texts for name in factors[text].columns]
        if at == "fitted":
            names += [name for crossed in self.coding.names for name in crossed]
            names += [slope.column for slope in self.coding.slopes]
        elif at == "observed":
            names.append(self.outcome.column)
        need = "The price function needs it for every house."
        if at in ("fitted", "observed") and self.outcome.log:
            names += [self.outcome.size] if self.outcome.size else []
            need = (
                f"With {argument('at', at)} the gradient needs it: add it, or fit with "
                f"{argument('at', 'typical')}."
            )
        for name in names:
            sample.column(name, need)
        return self.design.apply(sample, markets.codes, texts)
