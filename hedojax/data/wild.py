"""Values that look like mistakes: codes for "missing", and numbers far from all the others."""

import re
from collections.abc import Container, Mapping

import numpy as np

from hedojax.data.labels import show
from hedojax.data.names import among
from hedojax.data.sample import Sample
from hedojax.errors import Caution, DataError, DataWarning, ExtrapolationWarning, argument, warn
from hedojax.refusals import allowed, refuse
from hedojax.runtime.parallel import concurrently

# Surveys and monitors write 99, -9999, 9998 or 999.9 for a value that they do not have.
_NINES = [round(10**n - less, 2) for n in range(2, 13) for less in (3, 2, 1, 0.1, 0.01)]
_CODES = np.array([-9, *_NINES, *np.negative(_NINES)])
_FAR = 30  # times the distance from the 1st to the 99th percentile
_PROBE = 1024  # rows that show whether a column needs a closer look
_MANY_ROWS = 2**17
_STRAY = 0.01  # of the rows
_PLACEHOLDER = re.compile(
    r"[-0 .]*|-1|-?99+|n/?a|unk(nown)?|none|null|missing|x+|\?+", re.IGNORECASE
)
_REPLACE = "As a number it can decide the result. If it is a code, replace it with NaN."
_OTHER_UNITS = 2  # times the end of the sales' range


def check_wild(
    sample: Sample,
    decisive: Container[str],
    logged: Container[str] = (),
    known: Container[str] = (),
) -> dict[str, Caution]:
    """Refuse codes in any column in use, and outliers in ``decisive`` ones. Other outliers warn.

    It returns what it let pass, by column, and skips those already ``known``. A column that enters
    only ``logged`` is judged by its logs.
    """
    names = [name for name in sample.read_as_numeric if name not in known]
    threads = 8 if len(sample) > _MANY_ROWS else 1
    each = concurrently(lambda name: _examine(sample, name, name in logged), names, most=threads)
    found = {name: wild for name, wild in zip(names, each, strict=True) if wild}
    weights = _examine(sample, sample.weighted_by, True) if sample.weighted_by else None
    if weights and weights.kind == "missing_code":  # they may be as uneven as they like
        refuse(weights)
    for name, wild in found.items():
        if wild.kind == "missing_code" or name in decisive:
            refuse(wild)
        else:
            warn(wild, DataWarning)
    return found


def without_codes(sample: Sample, values: np.ndarray, name: str) -> np.ndarray:
    """Return a number for each home to be valued, with NaN for any stray code for "missing".

    No estimate depends on those homes, so a few are treated as any that lack a number. More than a
    few could be meant, and are refused.
    """
    rows = np.flatnonzero(sample.keep & np.isfinite(values))
    coded = rows[_codes(values[rows]) & (values[rows] != -9)] if rows.size else rows
    if not coded.size:
        return values
    cause = f"{name!r} looks like a code for a missing value in {coded.size:,} of the {sample.role}"
    examples = f"{sample.examples(coded)}, where it is {values[coded[0]]:,.10g}"
    if coded.size > max(_STRAY * rows.size, 1) or "missing_code" in allowed():
        refuse(Caution.naming(cause, examples, _REPLACE, "missing_code", rows=coded.size))
        return values
    remedy = f"To count it as a number, pass {argument('allow', 'missing_code')}."
    warn(Caution.naming(f"{cause}, and is taken as missing", examples, remedy), DataWarning)
    return np.where(np.isin(np.arange(len(values)), coded), np.nan, values)


def check_identifier(sample: Sample, name: str) -> None:
    """Refuse a placeholder such as 0 or "unknown", which would join rows that are unrelated."""
    labels = sample.labels(name)
    counts = np.bincount(labels.codes[sample.keep])
    label = show(labels.levels[int(counts.argmax())])
    others = np.delete(counts, counts.argmax())
    usual = np.quantile(others[others > 0], 0.95) if others.any() else np.inf
    if counts.max() > (usual + 1 if _PLACEHOLDER.fullmatch(label) else max(5 * usual, 20)):
        refuse(
            Caution.naming(
                f"{name!r} is the same in {counts.max():,} of the {sample.role}, where other "
                f"values have {usual:.0f} or fewer, so it looks like a placeholder for an unknown "
                "identifier",
                f"it is {label}",
                "Replace it with NaN, or leave those rows out.",
                "placeholder_id",
                rows=counts.max(),
            )
        )


def check_prices_paid(sample: Sample, name: str) -> None:
    """Refuse a price of zero among prices in levels. Under a log, such rows drop out."""
    if (free := sample.keep & (sample.values(name) == 0)).any():
        refuse(
            Caution.naming(
                f"{name!r} is zero in {free.sum():,} of the {sample.role}, which are transfers or "
                "missing prices, and no sales",
                sample.examples(free),
                "Leave those rows out.",
                "zero_price",
                rows=free.sum(),
            )
        )


def bulk(values: np.ndarray) -> np.ndarray:
    """Return the ends of the range that holds all but one in a thousand on each side."""
    return np.quantile(values[:: len(values) // _MANY_ROWS + 1], [0.001, 0.999])


def check_units(sample: Sample, sold: Mapping[str, np.ndarray]) -> None:
    """Compare the median of each column in use with the `bulk` of the same column's sales."""
    for name, (low, high) in sold.items():
        if low == high or among(name, sample.read_as_numeric) not in sample.read_as_numeric:
            continue
        values = sample.numeric(name)[sample.keep]
        median = np.median(values[:: len(values) // _PROBE + 1])
        found = (
            f"The median {name!r} of the {sample.role} is {median:,.4g}, but nearly all the sales "
            f"lie between {low:,.4g} and {high:,.4g}"
        )
        if 0 < median < low / _OTHER_UNITS or 0 < high < median / _OTHER_UNITS:
            raise DataError(
                f"{found}, so they cannot be priced. Put both tables in the same units."
            )
        if not low <= median <= high:
            warn(
                Caution(f"{found}.", "Only the formula prices them; check the units."),
                ExtrapolationWarning,
            )


def _examine(sample: Sample, name: str, logged: bool) -> Caution | None:
    values = sample.values(name) if name == sample.weighted_by else sample.numeric(name)
    values = values if sample.keep.all() else values[sample.keep]
    odd = _codes(values)
    is_code = bool(odd.any())
    if not is_code:
        ends = np.array([values.min(), values.max()])
        odd = _far(values, ends, logged and ends[0] > 0)
    if not odd.any():
        return None
    examples = sample.examples(np.flatnonzero(sample.keep)[odd], name)
    rest = f"the rest lie between {values[~odd].min():,.6g} and {values[~odd].max():,.6g}"
    examples = f"{examples}; {rest}"
    rows = f"{odd.sum():,} of the {sample.role}"
    if is_code:
        cause = f"{name!r} looks like a code for a missing value in {rows}"
        return Caution.naming(cause, examples, _REPLACE, "missing_code", rows=odd.sum())
    remedy = (
        "That is most of its variance, and can decide the result. Correct it, leave it out, or "
        "take the column's log."
    )
    cause = f"{name!r} has an extreme outlier in {rows}"
    return Caution.naming(cause, examples, remedy, "outlier", rows=odd.sum())


def _codes(values: np.ndarray) -> np.ndarray:
    """Mask of the codes that lie further from all the other values than those are spread."""
    suspect = np.isin([values.min(), values.max()], _CODES).any()
    if not suspect or (coded := np.isin(values, _CODES)).all():
        return np.zeros(len(values), bool)
    rest = values[~coded]
    span = np.ptp(rest) or max(100 * abs(rest[0]), 100)  # if the rest are all one number
    return coded & ((values > rest.max() + span) | (values < rest.min() - span))


def _far(values: np.ndarray, ends: np.ndarray, logs: bool) -> np.ndarray:
    """Mask of the values far outside the percentiles, if they hold most of the variance."""
    scaled = np.log if logs else np.asarray
    probe = values[:: max(len(values) // _PROBE, 1)]
    # The probe's quartiles lie well within the percentiles, in any order of the rows.
    low, high = np.quantile(scaled(probe), [0.25, 0.75])
    if np.ptp(scaled(ends)) <= _FAR * (high - low):
        return np.zeros(0, bool)
    values = scaled(values)
    # Small tables have no percentiles, so the fences leave at least one value out at each end.
    tail = min(max(len(values) // 100, 1), len(values) // 2)
    low, high = np.partition(values, [tail, -1 - tail])[[tail, -1 - tail]]
    far = np.maximum(low - values, values - high) > _FAR * (high - low)
    squares = (values - values.mean()) ** 2
    return far if high > low and squares[far].sum() > squares.sum() / 2 else np.zeros(0, bool)
