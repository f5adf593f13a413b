"""One process's share of a Parquet data set, read a market at a time."""

import collections
import json
import os
import re
from collections.abc import Callable, Hashable

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import dataset as arrow

from hedojax.data.files.arrow import from_arrow
from hedojax.data.names import FROM_FILE, among, loosely
from hedojax.data.sample import Sample
from hedojax.dataset import processes
from hedojax.errors import DataError, did_you_mean


class Source:
    """Process i of p owns files i, i + p, … in order of name. It opens no other but for its schema.

    Attributes:
        markets: over all processes.
        dropped: this process's rows left out, by reason.
    """

    def __init__(self, path: str | os.PathLike[str], role: str, market: str) -> None:
        self.role = role
        self.dropped: collections.Counter[str] = collections.Counter()
        with processes.together():
            if not os.path.exists(path):
                raise DataError(f"There is no Parquet file or folder {os.fspath(path)!r}.")
            try:
                whole = arrow.dataset(os.path.abspath(path), partitioning="hive")
                files = sorted(whole.get_fragments(), key=lambda file: file.path)
                own = files[jax.process_index() :: jax.process_count()]
                self._data = arrow.FileSystemDataset(
                    own, whole.schema, whole.format, whole.filesystem
                )
                self._market = self.stored_as(market)
                found = self._distinct(self._market).set_axis([market], axis=1)
            except pa.ArrowException as error:
                raise DataError(f"Cannot read {os.fspath(path)!r} as Parquet: {error}") from error
        self.markets = sorted(processes.pooled(found)[market].drop_duplicates().tolist())
        if missing := self._data.count_rows(
            filter=arrow.field(self._market).is_null(nan_is_null=True)
        ):
            self.dropped[f"missing {market}"] = missing

    @property
    def columns(self) -> list[str]:
        """Their names, as they are stored."""
        return self._data.schema.names

    def stored_as(self, name: str) -> str:
        """The column that ``name`` stands for, as for any file."""
        names = self._data.schema.names
        stored = among(name, names)
        if stored not in names:
            raise DataError(f"The {self.role} have no column {name!r}.{did_you_mean(name, names)}")
        return stored

    def named_in(self, *texts: str | None) -> list[str]:
        """The columns that these formulas could be using."""
        text = " ".join(filter(None, texts))
        words = set(map(loosely, re.findall(r"`[^`]+`|[\w.]+", text) + re.findall(r"\w+", text)))
        return [
            name
            for name in self._data.schema.names
            if loosely(name) in words or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)
        ]

    def is_text(self, name: str) -> bool:
        kind = self._data.schema.field(name).type
        return not (
            pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        )

    def read(self, market: Hashable, columns: list[str]) -> pd.DataFrame:
        rows = arrow.field(self._market) == market
        options = {"batch_readahead": 1, "fragment_readahead": 1}
        frame = from_arrow(self._data.to_table(list(dict.fromkeys(columns)), rows, **options))
        frame.attrs[FROM_FILE] = True
        # Each file may list its categories in its own order.
        return frame.astype(
            {n: frame[n].cat.categories.dtype for n in frame.select_dtypes("category")}
        )

    def usable(
        self, frame: pd.DataFrame, check: Callable[[Sample], None], count: bool
    ) -> pd.DataFrame:
        """The rows that ``check`` does not drop, if any. With ``count``, record the others."""
        if frame.empty:
            return frame
        sample = Sample(frame, self.role)
        try:
            check(sample)
        except DataError:
            if sample.keep.any():
                raise
        if count:
            self.dropped.update(sample.dropped)
        return frame if sample.keep.all() else frame[sample.keep].reset_index(drop=True)

    def all_dropped(self) -> dict[str, int]:
        counts: collections.Counter[str] = collections.Counter()
        for part in processes.gathered_bytes(json.dumps(self.dropped).encode()):
            counts.update(json.loads(part))
        return dict(counts)

    def _distinct(self, name: str) -> pd.DataFrame:
        batches = self._data.to_batches([name], batch_readahead=1, fragment_readahead=1)
        values = {value for batch in batches for value in batch[name].unique().to_pylist()}
        return pd.DataFrame({name: [value for value in values if not pd.isna(value)]})


def with_examples(own: pd.DataFrame, groups: list[tuple[str, ...]]) -> tuple[pd.DataFrame, int]:
    """``own`` after one row, from any process, of each level of each grouping; and their number.

    Given no weight, those rows make every process find the same levels in the same order.
    """
    if jax.process_count() == 1:
        return own, 0
    first = np.arange(len(own)) == 0
    for names in filter(None, groups):
        first |= ~own.duplicated([among(name, own.columns) for name in names]).to_numpy()
    examples = processes.pooled(own[first])
    table = pd.concat([examples, own] if len(own) else [examples], ignore_index=True)
    table.attrs[FROM_FILE] = True
    return table, len(examples)
