"""A change in the amenity, as the user states it and as it falls on each household."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hedojax.core.arrays import Array
from hedojax.data.discrete import has_rings, yes_or_no
from hedojax.data.sample import PerRow, Sample
from hedojax.data.wild import without_codes
from hedojax.errors import Caution, DataError, OptionError, argument
from hedojax.prices.interface import amenity_number

# A number, a column's name or a number for each row; or a dict of those by amenity.
Amount: TypeAlias = PerRow | Mapping[str, PerRow] | None

_VERBS = {"change": "changed by", "scale": "times", "to": "set to"}
_CHANGING = {"change": "changing {} by", "scale": "multiplying {} by", "to": "setting {} to"}
_ARRAY = "an array"


class Policy(NamedTuple):
    """The arguments of ``welfare()``, of which one should be given."""

    change: Amount
    scale: Amount
    to: Amount

    def given(self) -> dict[str, PerRow | Mapping[str, PerRow]]:
        """Those that are not None, by name."""
        return {kind: amount for kind, amount in self._asdict().items() if amount is not None}

    def by_amenity(self, amenities: tuple[str, ...]) -> tuple[str, dict[int, PerRow]]:
        """The name of the one argument, and its amount for each amenity that changes, by number."""
        given = self.given()
        if len(given) != 1:
            raise OptionError(
                f"Give exactly one of {argument('change')}, {argument('scale')} and "
                f"{argument('to')}, such as {argument('scale', 0.7)}."
            )
        kind, amounts = given.popitem()
        if not isinstance(amounts, Mapping):
            if len(amenities) > 1 and kind != "scale":
                raise OptionError(
                    f"Name the amenities that change: {kind}={{{amenities[0]!r}: ...}}."
                )
            amounts = dict.fromkeys(amenities, amounts)
        return kind, {amenity_number(amenities, name): one for name, one in amounts.items()}


def moved_level(kind: str, old: Array, amount: Array | float) -> Array:
    """The new level of an amenity, for one of the arguments of a `Policy`."""
    if kind == "change":
        return old + amount
    return old * amount if kind == "scale" else 0 * old + amount


@dataclass(frozen=True)
class Change:
    """Amenity levels before and after (rows × amenities). ``sample`` keeps the rows with both.

    ``description`` is for a title, as "crime times 0.7"; ``phrase`` is for a sentence.
    ``picks_homes`` is false for one scale for everybody, which spares only levels of zero.
    """

    sample: Sample
    amenities: tuple[str, ...]
    old: np.ndarray
    new: np.ndarray
    description: str
    phrase: str
    picks_homes: bool = True

    @classmethod
    def read(
        cls, policy: Policy, sample: Sample, amenities: tuple[str, ...], old: np.ndarray
    ) -> "Change":
        """Apply ``policy`` to the levels ``old``, leaving ``sample`` as it is."""
        kind, amounts = policy.by_amenity(amenities)
        sample = sample.branch()
        new = old.copy()
        parts = []
        phrases = []
        for i, amount in amounts.items():
            name = amenities[i]
            numbers, shown = _read_amount(sample, amount, kind, name)
            with np.errstate(invalid="ignore"):  # a row that is not in use may be infinite
                new[:, i] = moved_level(kind, old[:, i], numbers)
            parts.append(f"{name} {_VERBS[kind]} {shown}")
            phrases.append(_phrase(kind, name, numbers, shown, old[sample.keep, i]))
        sample.warn_of_dropped()
        new = np.where(sample.keep[:, None], new, old)
        description, phrase = ", ".join(parts), " and ".join(phrases)
        picks_homes = not isinstance(policy.scale, int | float)
        return cls(sample, amenities, old, new, description, phrase, picks_homes)

    @property
    def reached(self) -> np.ndarray:
        """Mask of the rows in use whose homes change."""
        return self.sample.keep & (self.new != self.old).any(axis=1)

    def require_values(self, values: np.ndarray, why_not: str) -> None:
        """Raise if a row in use has no finite value."""
        if (undefined := self.sample.keep & ~np.isfinite(values)).any():
            raise DataError(
                Caution.naming(
                    f"There is no value of {self.description} for {undefined.sum():,} "
                    f"{self.sample.role}: {why_not}",
                    self.sample.examples(undefined),
                )
            )


def _phrase(kind: str, name: str, amount: np.ndarray | float, shown: str, old: np.ndarray) -> str:
    """Such as "cutting crime by 30%"."""
    if isinstance(amount, np.ndarray):
        if shown == _ARRAY:
            return f"the given change in {name}"
        return f"{_CHANGING[kind].format(name)} {shown}"
    if kind == "to":
        return f"setting {name} to {shown}"
    if kind == "change":
        return f"a {'fall' if amount < 0 else 'rise'} of {abs(amount):,g} in {name}"
    if old.mean() <= 0:
        return f"multiplying {name} by {shown}"
    return f"{'cutting' if amount < 1 else 'raising'} {name} by {100 * abs(amount - 1):g}%"


def _read_amount(
    sample: Sample, amount: PerRow, kind: str, amenity: str
) -> tuple[np.ndarray | float, str]:
    """One number or one for each row, and how to describe it. Rows that lack one are dropped."""
    if kind == "scale" and has_rings(sample.codings, amenity):
        raise OptionError(
            f"{amenity} holds rings, which cannot be scaled. Name a ring with {argument('to')}."
        )
    if isinstance(amount, pd.Interval):  # a ring from pd.cut
        amount = str(amount)
    if isinstance(amount, str):
        if kind == "to" and (coding := sample.codings.get(amenity)):
            if amount.strip() in coding:
                return coding[amount.strip()], amount
            sample.column(amount, f"The levels of {amenity} are {' and '.join(map(repr, coding))}.")
            sample.code_names({amount: coding})
        if kind == "to" and amount not in sample and (answer := yes_or_no(amount)) is not None:
            return answer, amount
        sample.code_yes_no([amount])
        values = without_codes(sample, sample.numeric(amount), amount)
        sample.drop(np.isnan(values), f"missing {amount}")
        return values, amount
    if np.ndim(amount):
        values = without_codes(sample, sample.aligned(amount, kind), kind)
        sample.drop(~np.isfinite(values), f"missing or infinite {kind}")
        return values, _ARRAY
    number = float(np.asarray(amount))
    if not np.isfinite(number):
        raise DataError(f"{argument(kind, number)} must be a finite number or a column name.")
    if kind == "scale" and number < 0:
        raise OptionError(
            f"{argument('scale', number)} would flip the amenity's sign. A 30% fall is "
            f"{argument('scale', 0.7)}."
        )
    return number, f"{number:g}"
