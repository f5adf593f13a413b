"""Labels and tables of numbers as plain JSON and arrays, and back."""

import datetime
import decimal
import re

import numpy as np
import pandas as pd

from hedojax.data.stored.archive import Record
from hedojax.errors import DataError


def labels_record(labels: pd.Index) -> Record:
    """A list of labels for each level of the index, with its name."""
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    return {
        "names": list(labels.names),
        "levels": [list(map(_label_record, level)) for level in levels],
        "crossed": isinstance(labels, pd.MultiIndex),
    }


def labels_from(record: Record) -> pd.Index:
    """The reverse of `labels_record`."""
    levels = [pd.Index(list(map(_label_from, level))) for level in record["levels"]]
    if record["crossed"]:
        return pd.MultiIndex.from_arrays(levels, names=record["names"])
    return levels[0].rename(record["names"][0])


def table_record(table: pd.DataFrame) -> Record:
    """For a table of numbers."""
    return {
        "rows": labels_record(table.index),
        "columns": labels_record(table.columns),
        "values": table.to_numpy(float),
    }


def table_from(record: Record) -> pd.DataFrame:
    """The reverse of `table_record`."""
    values = np.asarray(record["values"], float)
    return pd.DataFrame(values, labels_from(record["rows"]), labels_from(record["columns"]))


def _label_record(label: object) -> object:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str | int | float):
        return label
    if isinstance(label, datetime.datetime):
        zone = None if label.tzinfo is None else _zone_name(label.tzinfo)
        return {"time": label.isoformat(), "zone": zone}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "frequency": label.freqstr}
    if isinstance(label, pd.Interval):
        ends = [_label_record(label.left), _label_record(label.right)]
        return {"interval": ends, "closed": label.closed}
    if isinstance(label, decimal.Decimal):
        return {"decimal": str(label)}
    raise DataError(
        f"The label {label!r} is a {type(label).__name__}, which a saved fit cannot hold. Make "
        "that column text, with .astype(str), and fit again."
    )


def _zone_name(zone: datetime.tzinfo | str) -> str:
    """Return a name that pandas reads. A zone with none becomes UTC, which keeps the instant."""
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone))  # dateutil's
    return name if re.fullmatch(r"\w[\w/+:-]*", name) else "UTC"


def _label_from(record: Record | str | float) -> object:
    if not isinstance(record, dict):
        return record
    if "time" in record:
        time = pd.DatetimeIndex([record["time"]])
        return (time if record["zone"] is None else time.tz_convert(_zone_name(record["zone"])))[0]
    if "date" in record:
        return datetime.date.fromisoformat(record["date"])
    if "period" in record:
        return pd.Period(ordinal=record["period"], freq=record["frequency"])
    if "interval" in record:
        left, right = map(_label_from, record["interval"])
        return pd.Interval(left, right, record["closed"])  # type: ignore[type-var]
    return decimal.Decimal(record["decimal"])
