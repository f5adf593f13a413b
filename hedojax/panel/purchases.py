"""A table of purchases, priced and put in order of household and time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.files.table import Table
from hedojax.data.formula.basis import MovingColumns
from hedojax.data.formula.design import Design
from hedojax.data.formula.parse import parse_terms, quote
from hedojax.data.labels import factorize
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.data.wild import check_identifier, check_wild
from hedojax.errors import DataError, FormulaError, argument
from hedojax.prices.interface import FAR, UNDETERMINED, FirstStage, ImplicitPrices
from hedojax.prices.priced_markets import PricedMarkets

DUPLICATE = "a duplicate record"
_MAX_TERMS = 6


class PanelColumns(NamedTuple):
    """The names of the table's columns."""

    amenity: str
    buyer: str
    time: str


class Purchases:
    """Constructing it drops the unusable rows.

    Attributes:
        ids: every household in the table; ``owner`` is each table row's position there, or −1.
        time, z, implicit: each table row's year, amenity level and prices.
        schedule: which price function each table row faced.
        attributes: Hansen's time-varying attributes, by name, for every table row.
        rows: table positions of the usable purchases, by household and then time.
        size: their number, with padding.
        household: each such purchase's household.
        count, first: each household's number of them, and where they start among ``rows``.
        repeated: mask of the usable purchases whose household has another.
        names: the terms that each household has its own coefficient on, slopes first.
        basis, inputs, x: the slope terms, their other inputs, and the remaining terms, padded.
    """

    def __init__(
        self,
        data: Table,
        prices: FirstStage,
        columns: PanelColumns,
        terms: str | None,
        adjust: str | None,
    ) -> None:
        sample = Sample(data, "purchases")
        columns = columns._replace(amenity=sample.spelled(columns.amenity))
        self.sample = sample
        self.columns = columns
        labels = sample.labels(columns.buyer)
        self.ids = labels.levels.rename(columns.buyer)
        self.owner = labels.codes
        self.time = sample.times(columns.time)
        self.z = sample.numeric(columns.amenity)
        self.attributes = {} if adjust is None else named_columns(adjust, sample, columns.amenity)
        own, _ = parse_terms(terms or "1")
        design = Design(list(dict.fromkeys([(quote(columns.amenity),), *own])), True, sample)
        pooled = np.zeros(len(sample), np.int32)
        evaluated = design.learn(sample, pooled)
        self.implicit = prices.price(sample, (columns.amenity,))
        check_wild(
            sample, [columns.amenity], prices.logged_columns | design.logged, prices.wild_columns
        )
        check_identifier(sample, columns.buyer)
        self.schedule = self.implicit.markets
        if not prices.market_columns and not prices.one_function:
            self.schedule = factorize(pd.Series(self.time))

        self.rows = self._in_order()
        self.size = padded_size(len(self.rows))
        self.household = self.owner[self.rows]
        self.count = np.bincount(self.household, minlength=len(self.ids))
        self.first = np.cumsum(self.count) - self.count
        self.repeated = self.count[self.household] > 1
        self._require_repeat_buyers()

        moving = MovingColumns(design, [columns.amenity])
        self.names = [column.name for column in moving.columns + moving.others]
        if len(self.names) > _MAX_TERMS:
            raise FormulaError(
                f"{argument('terms', terms)} gives each household {len(self.names) + 1} "
                "coefficients, and so needs as many purchases. For attributes with a common "
                f"effect, use {argument('adjust')}."
            )
        inputs = moving.inputs(sample, pooled, evaluated)
        self.basis = moving.basis(0)
        self.inputs = self._matrix(inputs)
        self.x = self._matrix([column.values(evaluated) for column in moving.others])
        if not self.basis.straight:
            moving.check(self.z, inputs, evaluated, self.rows)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The usable purchases' entries of a full-length array, in order."""
        return pad(values.take(self.rows), self.size)

    def priced_markets(self, implicit: ImplicitPrices, keep: np.ndarray) -> PricedMarkets:
        """Return the markets that price the rows to ``keep``, numbered as the purchases are."""
        position = np.zeros(len(self.sample), int)
        position[self.rows] = np.arange(len(self.rows))
        return implicit.priced_markets.without_dropped(keep).renumbered(position)

    def any_of(self, rows: np.ndarray) -> np.ndarray:
        """Mask of the households that own any of these table rows."""
        return np.isin(np.arange(len(self.ids)), self.owner[rows], kind="table")

    def doubtful(self, sample: Sample, implicit: ImplicitPrices) -> np.ndarray:
        """Mask of households with a purchase that the first stage prices badly or not at all."""
        rows = [np.flatnonzero(mask & sample.keep) for mask in implicit.flags.values()]
        rows += [sample.left_out(reason) for reason in (FAR, UNDETERMINED)]
        return self.any_of(np.concatenate(rows))

    def chosen(self, which: str) -> tuple[np.ndarray, np.ndarray]:
        """Each household's "first" or "last" purchase: among ``rows``, and as a table position.

        A household with no usable purchase gets another's among ``rows``, and its own in the table.
        """
        at = self.first + self.count - 1 if which == "last" else self.first
        at = np.clip(at, 0, len(self.rows) - 1)
        rows = self.rows[at]
        if (none := self.count == 0).any():
            some = np.zeros(len(self.ids) + 1, int)
            some[self.owner] = np.arange(len(self.owner))
            rows = np.where(none, some[:-1], rows)
        return at, rows

    def _matrix(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.array([self.padded(column) for column in columns]).reshape(-1, self.size).T

    def _in_order(self) -> np.ndarray:
        """The table rows in use, by household and then time."""
        periods = self.sample.labels(self.columns.time, drop=False)
        times = np.empty(len(periods.levels) + 1)
        times[periods.codes] = self.time  # text dates need not sort as dates do
        _, rank = np.unique(times[:-1], return_inverse=True)
        rows = np.flatnonzero(self.sample.keep)
        key = (self.owner.astype(np.int64) * len(rank) + rank[periods.codes])[rows]
        order = np.argsort(key)
        return self._without_duplicates(key[order], rows[order])

    def _without_duplicates(self, key: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Order a period's purchases by level, so that row order never matters. Drop copies."""
        same = key[1:] == key[:-1]
        if not same.any():
            return rows
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        records = np.array([self.implicit.gradient[rows[tied], 0], self.z[rows[tied]], key[tied]])
        order = np.lexsort(records)
        rows[tied] = rows[tied][order]
        repeats = (np.diff(records[:, order]) == 0).all(axis=0)
        copies = np.zeros(len(self.sample), bool)
        copies[rows[tied[1:]][repeats]] = True
        self.sample.drop(copies, DUPLICATE)
        return rows[~copies[rows]]

    def _require_repeat_buyers(self) -> None:
        if self.count.max() > 1:
            return
        cause = f"There are no repeat buyers: no {self.columns.buyer!r} has two usable purchases."
        if self.sample.dropped:
            cause += f" Left out: {self.sample.dropped}."
        raise DataError(
            f"{cause} Check that the column names the household and not the sale, or use fit_mwtp."
        )


def named_columns(terms: str, sample: Sample, amenity: str | None = None) -> dict[str, np.ndarray]:
    """A formula's right side, without the constant. It may not use the ``amenity``."""
    design = Design(parse_terms(terms)[0], True, sample)
    if amenity and design.uses([amenity]):
        raise FormulaError(
            f"{argument('adjust', terms)} lists the buyer's attributes. Leave {amenity} out."
        )
    evaluated = design.learn(sample, np.zeros(len(sample), np.int32))
    return {column.name: column.values(evaluated) for column in design.columns}
