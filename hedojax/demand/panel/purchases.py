"""A table of purchases, priced and put in order of household and time."""

from typing import Any

import numpy as np
import pandas as pd

from hedojax.data.basis import MovingColumns, check_basis
from hedojax.data.design import Design, product
from hedojax.data.files.table import Table
from hedojax.data.formula import parse_terms, quote
from hedojax.data.labels import Labels, factorize
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError, FormulaError
from hedojax.prices.base import FirstStage, ImplicitPrices
from hedojax.prices.kernel.support import FAR, UNDETERMINED

_MAX_TERMS = 6


class Purchases:
    """Constructing it drops the unusable rows.

    Attributes:
        ids: every household in the table; ``owner`` is each table row's position there, or −1.
        rows: table positions of the usable purchases, by household and then time.
        household: each such purchase's household.
        count, first: each household's number of them, and where they start among ``rows``.
        schedule: which price function each table row faced.
        names: the terms that each household has its own coefficient on.
        attributes: Hansen's time-varying attributes, by name, for every table row.
    """

    def __init__(
        self,
        data: Table,
        prices: FirstStage,
        names: tuple[str, str, str],
        terms: str | None,
        adjust: str | None,
    ) -> None:
        self.amenity, self.buyer, self.time_name = names
        sample = self.sample = Sample(data, "purchases")
        labels = sample.labels(self.buyer)
        self.ids, self.owner = labels.levels.rename(self.buyer), labels.codes
        self.time, self.z = sample.times(self.time_name), sample.numeric(self.amenity)
        self.attributes = {} if adjust is None else columns_of(adjust, sample, self.amenity)
        own = [(quote(self.amenity),), *parse_terms(terms or "1")[0]]
        design, pooled = (
            Design(list(dict.fromkeys(own)), True, sample),
            np.zeros(len(sample), np.int32),
        )
        evaluated = design.learn(sample, pooled)
        self.implicit = prices._price(sample, (self.amenity,))
        self.schedule = Labels(self.implicit.market, self.implicit.markets)
        if prices.market is None and not prices._one_function:
            self.schedule = factorize(pd.Series(self.time))
        self._sort()

        moving = MovingColumns(design, [self.amenity], evaluated)
        columns = [design.columns[j] for j in np.argsort(np.logical_not(moving.moves), stable=True)]
        self.names, self.basis = [column.name for column in columns], moving.basis(0)
        if len(columns) > _MAX_TERMS:
            raise FormulaError(
                f"terms={terms!r} gives each household {len(columns) + 1} coefficients, and so "
                "needs as many purchases. For attributes with a common effect, use adjust=."
            )
        m, inputs = len(self.basis.columns), moving.inputs(sample, pooled, evaluated)
        self.inputs = self._matrix(inputs)
        self.x = self._matrix([product(column.parts, evaluated) for column in columns[m:]])
        if not self.basis.straight:
            at = self.rows[np.linspace(0, len(self.rows) - 1, 1024).astype(int)]
            values = np.array([product(column.parts, evaluated)[at] for column in columns[:m]])
            extras = np.array([column[at] for column in inputs]).reshape(-1, at.size)
            check_basis(self.basis, self.z[at][None], extras, values, self.names[:m])

    @property
    def size(self) -> int:
        return padded_size(len(self.rows))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The usable purchases' entries of a full-length array, in order."""
        return pad(values.take(self.rows), self.size)

    def any_of(self, rows: np.ndarray) -> np.ndarray:
        """Mask of the households that own any of these table rows."""
        found = np.zeros(len(self.ids) + 1, bool)
        found[self.owner[rows]] = True
        return found[:-1]

    def doubtful(self, sample: Sample, implicit: ImplicitPrices) -> np.ndarray:
        """Mask of households with a purchase that the first stage prices badly or not at all."""
        rows = [np.flatnonzero(mask & sample.keep) for mask in implicit.flags.values()]
        rows += [sample.left_out(reason) for reason in (FAR, UNDETERMINED)]
        return self.any_of(np.concatenate(rows))

    def chosen(self, which: str) -> tuple[np.ndarray, np.ndarray]:
        """Each household's first or last purchase: among ``rows``, and as a table position."""
        at = np.clip(self.first + (self.count - 1) * (which == "last"), 0, len(self.rows) - 1)
        rows = self.rows[at]
        if (none := self.count == 0).any():
            some = np.zeros(len(self.ids) + 1, int)
            some[self.owner] = np.arange(len(self.owner))
            rows = np.where(none, some[:-1], rows)
        return at, rows

    def _matrix(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.array([self.padded(column) for column in columns]).reshape(-1, self.size).T

    def _sort(self) -> None:
        sample, rows = self.sample, np.flatnonzero(self.sample.keep)
        periods = sample.labels(self.time_name, drop=False)
        times = np.empty(len(periods.levels) + 1)
        times[periods.codes] = self.time  # text dates need not sort as dates do
        rank = np.unique(times[:-1], return_inverse=True)[1]
        key = (self.owner.astype(np.int64) * len(rank) + rank[periods.codes])[rows]
        order = np.argsort(key)
        key, rows = key[order], rows[order]
        if (tied := key[1:] == key[:-1]).any():
            rows = self._without_duplicates(
                key, rows, np.append(tied, False) | np.append(False, tied)
            )
        self.rows, self.household = rows, self.owner[rows]
        self.count = np.bincount(self.household, minlength=len(self.ids))
        self.first = np.cumsum(self.count) - self.count
        if self.count.max() < 2:
            lost = f" Left out: {sample.dropped}." * bool(sample.dropped)
            raise DataError(
                f"There are no repeat buyers: no {self.buyer!r} has two usable purchases.{lost} "
                "Check that the column names the household and not the sale, or use fit_mwtp."
            )

    def _without_duplicates(self, key: np.ndarray, rows: np.ndarray, tied: np.ndarray) -> Any:
        """Order a period's purchases by level, so that row order never matters. Drop copies."""
        at, gradient = np.flatnonzero(tied), self.implicit.gradient[:, 0]
        rows[at] = rows[at][np.lexsort((gradient[rows[at]], self.z[rows[at]], key[at]))]
        values = np.array([key[at], self.z[rows[at]], gradient[rows[at]]])
        copies = np.zeros(len(self.sample), bool)
        copies[rows[at[1:]][(values[:, 1:] == values[:, :-1]).all(axis=0)]] = True
        self.sample.drop(copies, "a duplicate record")
        return rows[~copies[rows]]


def columns_of(terms: str, sample: Sample, amenity: str | None = None) -> dict[str, np.ndarray]:
    """A formula's right side as named columns, without the constant."""
    design = Design(parse_terms(terms)[0], True, sample)
    if amenity and design.uses([amenity]):
        raise FormulaError(f"adjust={terms!r} lists the buyer's attributes. Leave {amenity} out.")
    evaluated = design.learn(sample, np.zeros(len(sample), np.int32))
    return {column.name: product(column.parts, evaluated) for column in design.columns}
