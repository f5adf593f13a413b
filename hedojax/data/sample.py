"""A user's frame, read column by column, with a record of every row left out."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hedojax.data.calendar import DatePart, as_years, recoded
from hedojax.data.discrete import Codings, yes_or_no
from hedojax.data.files.table import Table, as_frame
from hedojax.data.labels import Labels, combine, factorize, lost_digits, show, warn_of_spellings
from hedojax.data.names import CODES, DIGITS, FROM_FILE, LOST, MIXED, PERIODS, among
from hedojax.data.rings import Threshold
from hedojax.errors import (
    Caution,
    DataError,
    DataWarning,
    DroppedRowsWarning,
    FormulaError,
    argument,
    did_you_mean,
    first_line,
    warn,
)
from hedojax.generics import Item
from hedojax.refusals import refuse

# A column's name, or one number for each row.
PerRow: TypeAlias = str | ArrayLike


# Why ``effect=`` leaves some buyers out.
BEFORE = "a period in which the effect is zero by construction"

# From version 3, pandas copies a shared column when either frame is edited.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Sample:
    """Arrays from here always have the frame's full length; ``keep`` marks the rows in use."""

    def __init__(self, data: Table, role: str) -> None:
        data = as_frame(data, role)
        if not len(data):
            raise DataError(f"The {role} table is empty. Check the filter or merge that made it.")
        self.frame = data.copy(deep=not _COPIES_ON_WRITE)  # later edits by the user stay hers
        self.role = role
        self.keep = np.ones(len(data), bool)
        self.origin: dict[str, np.ndarray] = {}  # what a moved column held before
        self.codings: Codings = {}  # of the columns that held two names, or rings
        self.weighted_by: str | None = None  # the column, if there is one
        self._reasons: dict[str, np.ndarray] = {}
        self._numbers: dict[str, np.ndarray] = {}
        self._labels: dict[str, Labels] = {}
        self._date_parts: dict[DatePart, pd.Series] = {}
        self._spellings: dict[str | DatePart, str] = {}

    def __len__(self) -> int:
        return len(self.keep)

    def __contains__(self, name: object) -> bool:
        name = str(name)
        stored = self._stored_as(name) in self.frame.columns
        return stored or bool(self.date_part(name) or self.threshold(name))

    def threshold(self, name: str) -> Threshold | None:
        """What a name such as ``I(km < 1)`` asks for, if the table has that column."""
        found = None if self._stored_as(name) in self.frame.columns else Threshold.named(name)
        return found if found and self._stored_as(found.column) in self.frame.columns else None

    def date_part(self, name: str) -> DatePart | None:
        """What a name such as ``year(date)`` asks for, if the table has that column of dates."""
        part = None if name in self.frame.columns else DatePart.named(name)
        return part if part and self._stored_as(part.column) in self.frame.columns else None

    def _stored_as(self, name: str) -> str:
        """Any name may be in backticks, and a file's headers may differ in case and spacing."""
        if not isinstance(name, str) or name in self.frame.columns:
            return name
        bare = name.strip("`")
        if bare in self.frame.columns or not self.frame.attrs.get(FROM_FILE):
            return bare
        return among(bare, self.frame.columns)

    def spelled(self, name: str) -> str:
        """The first spelling of this column that was asked about, so that names can be compared."""
        part = self.date_part(name)
        key = part._replace(column=self._stored_as(part.column)) if part else self._stored_as(name)
        return self._spellings.setdefault(key, name.strip("`"))

    def all_spelled(self, names: Iterable[str]) -> tuple[str, ...]:
        """`spelled`, for each."""
        return tuple(map(self.spelled, names))

    def _noted(self, key: str, name: str) -> str | None:
        """What the reader noted of a column, under `DIGITS`, `LOST` or `MIXED`."""
        return self.frame.attrs.get(key, {}).get(self._stored_as(name))

    def _meanings(self, key: str, name: str) -> Mapping[str, object]:
        """What a column's values stand for, under `CODES` or `PERIODS`."""
        return self.frame.attrs.get(key, {}).get(self._stored_as(name), {})

    def branch(self) -> Self:
        """The rows now in use, with a fresh record: dropping from it leaves this sample alone."""
        branch: Self = copy.copy(self)
        branch.keep = self.keep.copy()
        branch.origin = {}
        branch._reasons = {}
        branch._numbers = {}
        branch._labels = dict(self._labels)
        return branch

    def moved(self, name: str, values: np.ndarray) -> Self:
        """A `branch` in which the same houses have other levels of an amenity."""
        moved: Self = self.branch()
        moved.origin = {name: self.values(name)} | self.origin
        moved._replace(name, values)
        return moved

    def unmoved(self) -> Self:
        """The reverse of `moved`."""
        unmoved: Self = self.branch()
        for name, values in self.origin.items():
            unmoved._replace(name, values)
        return unmoved

    def _categorical(self, names: Iterable[str]) -> Iterator[tuple[str, Labels]]:
        """Yield each of these columns that the table has and that holds names, with its labels."""
        for name in names:
            if name in self and self.is_category(name):
                yield name, factorize(self.column(name))

    def code_yes_no(self, names: Iterable[str]) -> None:
        """From now on, read any of these columns that holds yes and no as 1 and 0."""
        for name, labels in self._categorical(names):
            coded = self._meanings(CODES, name)  # Stata's labels
            numbers: list[object] = [yes_or_no(level) for level in labels.levels]
            if None in numbers:
                numbers = [coded.get(level) for level in labels.levels]
            if set(numbers) <= {0, 1}:
                self._replace(name, np.array([*numbers, np.nan], float)[labels.codes])

    def code_in_order(self, names: Iterable[str]) -> None:
        """From now on, read two other names as 0 and 1, and ordered categories as 0, 1, 2, …"""
        for name, labels in self._categorical(names):
            levels = [show(level) for level in labels.levels]
            numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
            if not numbers.hasnans or None not in map(yes_or_no, levels):
                continue
            if len(levels) != 2 and not getattr(self.column(name).dtype, "ordered", False):
                continue
            labelled = [self._meanings(CODES, name).get(level) for level in levels]
            codes = [1.0, 0.0] if labelled == [1, 0] else map(float, range(len(levels)))
            self.code_names({name: dict(zip(levels, codes, strict=True))})

    def code_names(self, codings: Codings) -> None:
        """From now on, read the names in these columns as the numbers that stand for them."""
        self.codings = {**self.codings, **codings}
        for name, labels in self._categorical(codings):
            coding = codings[name]
            known = {**{show(code): code for code in coding.values()}, **coding}
            if unknown := [show(level) for level in labels.levels if show(level) not in known]:
                raise DataError(
                    f"Column {name!r} of the {self.role} has {unknown[0]!r}, but the sales have "
                    f"only {' and '.join(map(repr, coding))}. Use one of those."
                )
            numbers = [known[show(level)] for level in labels.levels]
            self._replace(name, np.array([*numbers, np.nan])[labels.codes])

    def read_as_numbers(self, names: Iterable[str]) -> None:
        """`code_yes_no`, and the same for numbers that are stored as categories."""
        for name in names:
            self.code_yes_no([name])
            if self.is_category(name):
                self._replace(name, self.values(name))

    def _replace(self, name: str, values: np.ndarray) -> None:
        """In this sample's own copy of the frame."""
        self.frame = self.frame.assign(**{self._stored_as(name): values})
        self._labels.pop(self._stored_as(name), None)
        self._numbers.pop(self._stored_as(name), None)

    def left_out(self, reason: str) -> np.ndarray:
        """Positions of the rows dropped for one reason."""
        return self._reasons.get(reason, np.zeros(0, int))

    @property
    def dropped(self) -> dict[str, int]:
        """Rows left out, each counted under the first reason found."""
        return {reason: len(rows) for reason, rows in self._reasons.items()}

    def reasons(self) -> np.ndarray:
        """Why each row was left out, or "ok"."""
        status = np.full(len(self), "ok", object)
        for reason, rows in self._reasons.items():
            status[rows] = reason
        return status

    def drop(self, rows: np.ndarray, reason: str) -> None:
        """Leave out the rows that the mask marks."""
        if not rows.any() or not (new := np.flatnonzero(rows & self.keep)).size:
            return
        self.keep[new] = False
        self._reasons[reason] = np.append(self._reasons.get(reason, new[:0]), new)
        if not self.keep.any():
            raise DataError(f"No {self.role} are left: {self._account()}. Check those columns.")

    def warn_of_dropped(self) -> None:
        """Unless the user asked for just that. It refuses to lose most to a possible label."""
        if (hint := self._lost_label()) and hint.numbers["share"] > 0.5:
            refuse(hint, DroppedRowsWarning)
        if self._reasons.keys() - {BEFORE} or (self._reasons and self.role != "buyers"):
            warn(self._count_of_dropped(), DroppedRowsWarning)

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Add the rows that were left out to an error in the block, as they may be its cause."""
        try:
            yield
        except (DataError, FormulaError) as error:
            if self._reasons and self.keep.any():
                error.args = (self._with_dropped(error.args[0]),)
            raise

    def _with_dropped(self, message: str) -> Caution:
        found = message if isinstance(message, Caution) else Caution(message)
        count = self._count_of_dropped()
        cause, with_rows = (
            f"{text} The cause may be the {dropped}"
            for text, dropped in [(found.cause, count.cause), (found.with_rows, count.with_rows)]
        )
        remedy = f"{found.remedy} {count.remedy}".strip()
        return Caution(cause, remedy, found.kind, with_rows, **found.numbers)

    def _count_of_dropped(self) -> Caution:
        count = f"{sum(self.dropped.values()):,} of {len(self):,} {self.role} left out"
        reasons = "; ".join(f"{rows:,} with {reason}" for reason, rows in self.dropped.items())
        with_rows = f"{count}: {self._account()}."
        return Caution(f"{count}: {reasons}.", self._lost_label() or "", with_rows=with_rows)

    def _lost_label(self) -> Caution | None:
        """Return a finding, if rows were dropped for a word that could be a label."""
        for reason, rows in self._reasons.items():
            name = reason.removeprefix("missing ")
            if word := self._noted(LOST, name):
                share = len(rows) / len(self)
                return Caution(
                    f"{word} in {name!r} is read as missing, in {share:.0%} of the {self.role}.",
                    f"If {word} is a label in {name}, read the file with "
                    f"{argument('text', [name])}.",
                    "missing_label",
                    share=share,
                )
        return None

    def _account(self) -> str:
        return "; ".join(
            f"{len(rows):,} with {reason} ({self.examples(rows)})"
            for reason, rows in self._reasons.items()
        )

    def examples(self, rows: np.ndarray, column: str | None = None) -> str:
        """The first few of ``rows`` (a mask or positions) by index label, and their values."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else rows
        shown = [str(label) for label in self.frame.index[positions[:3]]]
        if column is not None:
            values = self.column(column).iloc[positions[:3]].tolist()
            shown = [f"{label}: {value!r}" for label, value in zip(shown, values, strict=True)]
        if len(positions) > 3:
            shown.append("...")
        word = "rows" if len(positions) > 1 else "row"
        return f"{word} {', '.join(shown)}"

    def column(self, name: str, need: str = "") -> pd.Series:
        """A column as the user stored it. ``need`` says why it is wanted, for the error."""
        if not isinstance(name, str):
            raise DataError(f"Expected the name of a column of the {self.role}, got {name!r}.")
        if part := self.date_part(name):
            return self._part_of_date(part).rename(name)
        if threshold := self.threshold(name):
            values = pd.Series(self.values(threshold.column), self.frame.index, name=name)
            return threshold.of(values)
        if name not in self:
            if lacking := DatePart.named(name) or Threshold.named(name):
                name = lacking.column
            if name in self.frame.index.names:
                hint = " It is in the index: call .reset_index() first."
            else:
                listed = ", ".join(map(str, self.frame.columns[:20]))
                hint = did_you_mean(name, self.frame.columns) or f" The columns are: {listed}."
            raise DataError(f"The {self.role} table has no column {name!r}.{hint} {need}".strip())
        column = self.frame[self._stored_as(name)]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"The {self.role} table has two columns named {name!r}. Rename one.")
        spellings = self._meanings(PERIODS, name)
        typed = recoded(column, spellings) if spellings else None
        return column if typed is None else typed

    def _part_of_date(self, part: DatePart) -> pd.Series:
        if part not in self._date_parts:
            dates = self.labels(part.column, drop=False)
            values = self._from_dates(part.column, part.of, "dates").array
            filled = values.take(dates.codes, allow_fill=True)
            self._date_parts[part] = pd.Series(filled, self.frame.index)
        return self._date_parts[part]

    def _from_dates(self, name: str, read: Callable[[pd.Index], Item], expected: str) -> Item:
        """``read`` of a column's distinct values."""
        try:
            return read(self.labels(name, drop=False).levels)
        except (ValueError, TypeError) as error:
            raise DataError(
                f"Column {name!r} of the {self.role} should hold {expected}: "
                f"{first_line(error).split('. You might')[0]}. Convert it with "
                "pd.to_datetime, giving the format."
            ) from None

    def is_category(self, name: str) -> bool:
        """Whether a column holds names. Numbers with stray text among them are not names."""
        column = self.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if column.dtype.kind != "O" or self._noted(MIXED, name):
            return False
        labels = self.labels(name, drop=False)
        if not len(labels.levels):
            return False
        digits = labels.levels.astype(str).str.fullmatch(r"[\s$€£+-]*\.?\d[\d.,\s]*([eE].?\d+)?%?")
        truth = labels.levels.map(lambda level: isinstance(level, bool)).to_numpy(bool)
        numeric = np.asarray(digits) | truth
        return bool(max(numeric.mean(), numeric[labels.codes[labels.codes >= 0]].mean()) < 0.5)

    def values(self, name: str) -> np.ndarray:
        """A column in float64, with NaN where it is missing. Nothing is dropped."""
        column = self.column(name)
        if column.dtype.kind in "iufb":
            return column.to_numpy(np.float64, na_value=np.nan)
        codes = self._meanings(CODES, name)
        if codes and (counted := recoded(column, codes)) is not None:
            return counted.to_numpy(np.float64, na_value=np.nan)
        if codes and column.dtype.kind == "O":
            column = column.astype(object).map(lambda label: codes.get(label, label)).astype(object)
        if column.dtype.kind != "O":
            fix = f"Convert it, or write C({name}) to treat it as categories."
            if column.dtype.kind == "M":
                fix = f"Write C(year({name})) or yearquarter({name}) for a level in each period."
            raise DataError(
                f"Column {name!r} of the {self.role} holds {column.dtype} values, not numbers. "
                f"{fix}"
            )
        if mixed := self._noted(MIXED, name):
            raise DataError(
                f"Column {name!r} of the {self.role} mixes {mixed}. Put its values in one unit."
            )
        column = column.astype(object)
        numbers = pd.to_numeric(column, errors="coerce")
        unreadable = (numbers.isna() & column.notna()).to_numpy()
        text = unreadable if unreadable.any() else np.array([isinstance(v, str) for v in column])
        if unreadable.any() or (text.any() and not self._noted(DIGITS, name)):
            raise DataError(
                f"Column {name!r} of the {self.role} should hold numbers, but has text in "
                f"{self.examples(text, name)}. Correct those values or convert the column with "
                f"pd.to_numeric(..., errors='coerce'); for categories, write C({name})."
            )
        return numbers.to_numpy(np.float64, na_value=np.nan)

    def numeric(self, name: str) -> np.ndarray:
        """A column in float64, dropping rows where it is missing or infinite."""
        stored = self._stored_as(name)
        if stored not in self._numbers:
            values = self._numbers[stored] = self.values(name)
            if not np.isfinite(values).all():
                self.drop(np.isnan(values), f"missing {name}")
                self.drop(np.isinf(values), f"infinite {name}")
        return self._numbers[stored]

    @property
    def read_as_numeric(self) -> list[str]:
        """The columns that `numeric` has read."""
        return list(self._numbers)

    def warn_if_identifier(self, name: str) -> None:
        """For a plain term, which could be meant as categories, unless it is in use as numbers."""
        example = self.column(name).dtype.kind == "O" and self._noted(DIGITS, name)
        if example and self._stored_as(name) not in self._numbers:
            warn(
                Caution.naming(
                    f"Column {name!r} enters as a number, but is written like an identifier",
                    f"it has values such as {example!r}",
                    f"For categories, write C({name}). If it is a number, read the file with "
                    f"{argument('numeric', [name])}.",
                ),
                DataWarning,
            )

    def times(self, name: str) -> np.ndarray:
        """A column of numbers as it is, or of dates as fractional years. Drops missing rows."""
        column = self.column(name)
        numbers = column.dtype.kind in "iuf"
        if numbers and not 18_000_000 < column.min() <= column.max() < 22_000_000:
            if column.min() > 3000:
                warn(
                    Caution(
                        f"Column {name!r} runs from {column.min():g} to {column.max():g}, and is "
                        "read as years.",
                        "If it counts days or codes months, convert it to dates.",
                    ),
                    DataWarning,
                )
            return self.numeric(name)
        labels = self.labels(name)
        years = self._from_dates(name, as_years, "years or dates")
        return np.append(years, np.nan)[labels.codes]

    def labels(self, name: str, drop: bool = True) -> Labels:
        """A column as codes, dropping rows where it is missing. A coded one has its names back."""
        stored = self._stored_as(name)
        if (
            stored not in self._labels
            and name in self.codings
            and self.column(name).dtype.kind != "O"
        ):
            coding = self.codings[name]
            codes = pd.Index(coding.values()).get_indexer(pd.Index(self.values(name)))
            self._labels[stored] = Labels(codes.astype(np.int32), pd.Index(list(coding)))
        if stored not in self._labels:
            column = self.column(name)
            lost_digits(column)
            self._labels[stored] = factorize(column)
            warn_of_spellings(name, self._labels[stored].levels)
        if drop:
            self.drop(self._labels[stored].codes < 0, f"missing {name}")
        return self._labels[stored]

    def groups(self, names: Iterable[str]) -> Labels:
        """The combinations of several columns; one group, "all", for none."""
        parts = [self.labels(name) for name in names]
        return combine(parts) if parts else Labels(np.zeros(len(self), np.int32), pd.Index(["all"]))

    def aligned(self, values: ArrayLike, name: str) -> np.ndarray:
        """An array or series with one number for each row."""
        if isinstance(values, pd.Series) and not values.index.equals(self.frame.index):
            raise DataError(
                f"The index of {name} differs from that of the {self.role}. "
                "Put it in the table and pass the column's name."
            )
        try:
            array = np.array(values, np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must be a column name or numbers: {error}") from None
        if array.shape != (len(self),):
            raise DataError(
                f"{name} has shape {array.shape}, but there are {len(self):,} {self.role}. "
                "Pass one number a row, or a column's name."
            )
        return array

    def weights(self, weights: PerRow | None, counts: bool = False) -> np.ndarray | None:
        """Row weights from a column name or array. ``counts`` requires whole numbers."""
        if weights is None:
            return None
        name = weights if isinstance(weights, str) else "weights"
        values = self.values(name) if isinstance(weights, str) else self.aligned(weights, name)
        self.drop(~np.isfinite(values), f"missing or infinite {name}")
        if (negative := self.keep & (values < 0)).any():
            raise DataError(
                f"{name!r} is negative in {self.examples(negative)} of the {self.role}. "
                "Weights must be zero or more."
            )
        if counts and (broken := self.keep & (values != np.round(values))).any():
            raise DataError(
                f"Frequency weights are whole numbers, but {name!r} is not in "
                f"{self.examples(broken)}. Use weights_type='aweights'."
            )
        self.drop(values == 0, "zero weight")
        if isinstance(weights, str):
            self.weighted_by = name
        return values
