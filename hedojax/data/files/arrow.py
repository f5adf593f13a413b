"""Parquet, Feather and Arrow tables, whose types are kept as they are stored."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import compute

from hedojax.data.files import limits
from hedojax.data.labels import lost_digits
from hedojax.data.names import tidy

FORMATS = ("Parquet", "Feather", "Arrow stream")

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def read_arrow(file: Path, kind: str) -> pa.Table:
    """Return the file's table. ``kind`` is one of `FORMATS`."""
    from pyarrow import feather, parquet

    if kind == "Parquet":
        limits.check_columns(len(parquet.ParquetDataset(file).schema))
        # Arrow's dataset reader takes far more memory for each column than one file's does.
        return parquet.read_table(file) if file.is_dir() else parquet.ParquetFile(file).read()
    with pa.OSFile(str(file)) as stream:
        table = (
            feather.read_table(stream)
            if kind == "Feather"
            else pa.ipc.open_stream(stream).read_all()
        )
    limits.check_columns(table.num_columns)
    return table


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """No whole number loses a digit, whatever is missing beside it."""
    for j, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            table = table.set_column(j, field.name, _from_decimal(table[j]))
    frame = table.to_pandas(date_as_object=False, split_blocks=True)
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and column.type in _NULLABLE and _is_long(column) and name in frame:
            frame[name] = column.to_pandas(types_mapper=_NULLABLE.get).array
    return check_single_precision(frame.rename(columns=lambda name: tidy(str(name))))


def _is_long(column: pa.ChunkedArray) -> bool:
    """Whether float64 could merge some of its whole numbers."""
    ends = compute.min_max(column).as_py().values()
    return any(abs(end or 0) > 2**53 for end in ends)


def _from_decimal(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Databases export identifiers as decimals too."""
    if column.type.scale > 0 and not _is_long(column):
        return column.cast(pa.float64())
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:  # they are too long for that, or not whole
        return column.cast(pa.string())


def check_single_precision(frame: pd.DataFrame) -> pd.DataFrame:
    """Warn of identifiers that are too long for it."""
    for name in frame.select_dtypes("float32"):
        if frame[name].median() > 2**24 and lost_digits(frame[name]):
            frame[name] = frame[name].astype(float)  # so that it is not reported twice
    return frame
