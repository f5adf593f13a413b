"""Find repeat buyers by name, and their attributes in mortgage records."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.files.table import Table
from hedojax.data.labels import Labels, combine, factorize
from hedojax.data.sample import Sample
from hedojax.errors import DataError, OptionError
from hedojax.runtime.progress import shows_progress


class Linked(NamedTuple):
    """Every sale, under its own index, with the new columns; and counts of how each step went."""

    buyers: pd.DataFrame
    report: pd.Series


@shows_progress("Linking buyers")
def link_buyers(
    sales: Table,
    *,
    name: str | None = None,
    county: str | None = None,
    mortgages: Table | None = None,
    on: Sequence[str] = (),
) -> Linked:
    """Add a ``household`` number from buyers' names, mortgage records' columns, or both.

    Args:
        name: the column of buyers' full names. Two match if they are the same but for letter case,
            accents, punctuation and spacing. A sale with no name has no household.
        county: names match only within this column.
        mortgages: a table of loan records, such as HMDA's.
        on: columns of both tables, such as year, tract, lender and amount. A record is merged only
            if exactly one sale and one record have its keys. The new column ``mortgage`` says
            "matched", "ambiguous" or "unmatched".
    """
    on = [on] if isinstance(on, str) else list(on)
    if (mortgages is None) != (not on) or not (name or on):
        raise OptionError("Give name=, or mortgages= together with on=, or all three.")
    sample = Sample(sales, "sales")
    added: dict[str, pd.api.extensions.ExtensionArray] = {}
    report: dict[tuple[str, str], object] = {}
    if name is not None:
        names = sample.column(name)  # a placeholder such as "-" is no name
        names = names.where(names.map(lambda text: any(map(str.isalnum, str(text)))).astype(bool))
        parts = [
            _normalised(names),
            *([sample.labels(county, drop=False)] if county else []),
        ]
        household = combine(parts).codes
        added["household"] = pd.arrays.IntegerArray(household.astype(np.int64), household < 0)
        purchases = np.append(np.bincount(household[household >= 0]), 0)[household]
        kinds = {
            "by a repeat buyer": purchases > 1,
            "by a one-time buyer": purchases == 1,
            "no name or county": purchases == 0,
        }
        report |= {("sales", kind): np.count_nonzero(rows) for kind, rows in kinds.items()}
    if mortgages is not None:
        loans = Sample(mortgages, "mortgages")
        record, statuses = _one_to_one(sample, loans, on)
        keys = [loans.column(key).name for key in on]
        merged = loans.frame.drop(columns=keys).reset_index(drop=True).reindex(record)
        added |= {f"{c}_mortgage" if c in sample else c: merged[c].array for c in merged.columns}
        added["mortgage"] = statuses[0]
        for table, status in zip(("sales", "mortgages"), statuses, strict=True):
            report |= {(table, str(kind)): count for kind, count in status.value_counts().items()}
    if taken := [column for column in added if column in sample]:
        raise DataError(f"The sales already have a column {taken[0]!r}. Rename or remove it first.")
    return Linked(sample.frame.assign(**added), pd.Series(report, name="rows"))


def _normalised(column: pd.Series) -> Labels:
    def plain(value: object) -> object:
        if not isinstance(value, str) or not any(map(str.isalpha, value)):
            return value
        letters = (c for c in unicodedata.normalize("NFKD", value) if not unicodedata.combining(c))
        text = re.sub("['’]", "", "".join(letters).casefold().replace("&", " and "))
        return " ".join(re.findall(r"[^\W_]+", text))

    labels = factorize(column)
    if labels.levels.dtype.kind != "O":
        return labels
    merged = factorize(pd.Series(labels.levels.map(plain)))
    return Labels(np.append(merged.codes, -1)[labels.codes], merged.levels)


def _one_to_one(
    sales: Sample, loans: Sample, on: list[str]
) -> tuple[np.ndarray, list["pd.Categorical[str]"]]:
    """Each sale's record or −1, and each table's statuses."""
    parts = []
    for key in on:
        own, theirs = (_normalised(sample.column(key)) for sample in (sales, loans))
        parts.append(Labels(np.append(own.codes, theirs.recode(own.levels)), own.levels))
    joint = combine(parts)
    codes = np.split(joint.codes, [len(sales)])
    counts = [np.bincount(c[c >= 0], minlength=len(joint.levels) + 1) for c in codes]
    status = np.select([counts[0] * counts[1] == 1, counts[0] * counts[1] > 1], [0, 1], 2)
    record = np.zeros(len(status), int)
    record[codes[1]] = np.arange(len(loans))
    kinds = pd.Index(["matched", "ambiguous", "unmatched"])
    statuses = [pd.Categorical.from_codes(status[c], kinds) for c in codes]
    return np.where(status == 0, record, -1)[codes[0]], statuses
