"""Each house's consecutive sales, as pairs."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.core.repeat_sales import Pairs, Periods
from hedojax.data.labels import rows_by_code
from hedojax.data.padding import pad, padded_size
from hedojax.data.sample import Sample
from hedojax.errors import DataError
from hedojax.prices.kernel.bandwidth import Extent

ENOUGH_PAIRS = 6
_MOST_PERIODS = 128
_AMENITY, _TIME, _PRICE = range(3)  # the columns of a sale's record


class PairColumns(NamedTuple):
    """The names of the table's columns."""

    price: str
    amenity: str
    house: str
    time: str


class Pairing:
    """Constructing it drops the sales that are in no pair.

    Attributes:
        rows: each pair's later sale, as a position in the table.
        pairs, weights: their arrays, padded.
        points: the paired sales' amenity and time, in the standard deviations ``sd``.
        extents: how those two lie.
        notes: warnings, for the summary.
    """

    def __init__(self, sample: Sample, columns: PairColumns) -> None:
        records = np.column_stack(
            [
                sample.numeric(columns.amenity),
                sample.times(columns.time),
                sample.numeric(columns.price),
            ]
        )
        houses = sample.labels(columns.house).codes
        _drop_ties(sample, houses, records, columns.time)
        earlier, later = _consecutive(sample, houses, records)
        if len(later) < ENOUGH_PAIRS:
            with sample.explaining_errors():
                raise DataError(
                    f"There are {len(later) or 'no'} repeat sales: too few values of "
                    f"{columns.house!r} occur at more than one {columns.time!r}. Check that it "
                    "names the house and not the sale, or use fit_prices."
                )
        sample.warn_of_dropped()
        paired = _marked(len(sample), earlier, later)
        sample.drop(~paired, "a house that sold only once")
        if (records[later, _AMENITY] == records[earlier, _AMENITY]).all():
            raise DataError(
                f"The amenity {columns.amenity!r} never changes between a house's sales, so house "
                "effects absorb it. Use a measure that varies over time, or fit_prices."
            )

        self.rows = later
        self.notes = Extent.of(records[paired, _AMENITY]).warn_of_outlier(columns.amenity)
        self.sd = records[paired, :_PRICE].std(axis=0, ddof=1)
        self.points = records[paired, :_PRICE] / self.sd
        self.extents = [Extent.of(values) for values in self.points.T]
        self._years = np.floor(records[paired, _TIME])

        size = padded_size(len(later))
        new = pad(records[later], size) / [*self.sd, 1]
        old = pad(records[earlier], size) / [*self.sd, 1]
        change = new - old
        self.pairs = Pairs((new + old)[:, :_PRICE] / 2, change[:, :_PRICE], change[:, _PRICE])
        self.weights = pad(np.ones(len(later)), size, 0)

    @property
    def ends(self) -> np.ndarray:
        """The lowest of the ``points`` in each variable, and then the highest."""
        return np.transpose([(extent.low, extent.high) for extent in self.extents])

    @functools.cached_property
    def periods(self) -> Periods | None:
        """Of the pairs' midpoints, if they are few, as when sales are dated by year."""
        return periods_of(np.asarray(self.pairs.midpoint)[:, _TIME])

    def sweeps(self, points: int) -> dict[float, np.ndarray]:
        """For each year, a line through the bulk of its amenity levels, in the table's units."""
        years, codes = np.unique(self._years, return_inverse=True)
        lines = {}
        for year, rows in zip(years, rows_by_code(codes, codes >= 0), strict=True):
            low, high = np.quantile(self.points[rows, _AMENITY], [0.01, 0.99])
            time = np.quantile(self.points[rows, _TIME], 0.5)
            lines[year] = np.linspace((low, time), (high, time), points) * self.sd
        return lines


def periods_of(time: np.ndarray) -> Periods | None:
    """None if there are many. Times that differ only by rounding are one."""
    codes, distinct = pd.factorize(time.round(10))
    if len(distinct) > _MOST_PERIODS:
        return None
    distinct[codes] = time
    return Periods(distinct, codes.astype(np.int32))


def _consecutive(
    sample: Sample, houses: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Table positions of the earlier and the later sale in each pair."""
    order = np.flatnonzero(sample.keep)
    order = order[np.lexsort((records[order, _TIME], houses[order]))]
    same = houses[order[1:]] == houses[order[:-1]]
    return order[:-1][same], order[1:][same]


def _drop_ties(sample: Sample, houses: np.ndarray, records: np.ndarray, time: str) -> None:
    """Keep one of identical records. Other sales in one period have no order: all go."""
    earlier, later = _consecutive(sample, houses, records)
    copies = (records[earlier] == records[later]).all(axis=1)
    sample.drop(_marked(len(sample), later[copies]), "a duplicate record")
    earlier, later = _consecutive(sample, houses, records)
    same = records[earlier, _TIME] == records[later, _TIME]
    tied = _marked(len(sample), earlier[same], later[same])
    sample.drop(tied, f"another sale of the house in the same {time}")


def _marked(size: int, *positions: np.ndarray) -> np.ndarray:
    return np.bincount(np.concatenate(positions), minlength=size) > 0
