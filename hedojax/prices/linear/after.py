"""Which rows of a before-and-after study are from after the change, and so have its effect.

The formula's shape decides. An effect is measured against some rows in which its terms are zero:
that is so if the amenity's own level is a control, or is absorbed. Those rows are the ones before.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.data.formula.design import Column, Design, Evaluated, product
from hedojax.data.labels import Labels, is_nested, show
from hedojax.data.periods import comes_first, in_time_order, is_period, is_reversed, may_be_period
from hedojax.data.sample import Sample
from hedojax.errors import Caution
from hedojax.prices.linear.named_effect import NamedEffect, multipliers

_CHOSEN_BASE = re.compile(r"Treatment|treatment|levels=|_Indicators\((?!.*, None, \w+\)\)$)")


class After(NamedTuple):
    """The ``columns`` that are the effect after the change, and the factors that switch them on."""

    columns: tuple[str, ...]
    periods: tuple[str, ...]

    def is_before(self, design: Design, evaluated: Evaluated) -> np.ndarray | bool:
        """Return a mask of the rows whose period makes all of those columns zero."""
        before: np.ndarray | bool = True
        for column in design.columns:
            if column.name in self.columns:
                timed = [part for part in column.parts if part.factor in self.periods]
                before = before & (product(timed, evaluated) == 0 if timed else False)
        return before


class Study:
    """A price formula that may compare periods. It codes them so that its effect starts from zero.

    Attributes:
        evaluated: the design's factors, as they are now coded.
        after: None if every row has the effect.
        notes: which rows are after, for the summary.
        unfit: why no value can be made, if so.
    """

    def __init__(
        self,
        design: Design,
        sample: Sample,
        markets: np.ndarray,
        amenities: Sequence[str],
        areas: Sequence[Labels],
        effect: str | Sequence[str] | None,
    ) -> None:
        """Learn the ``design``. ``areas`` are its fixed effects, and ``effect`` is the user's."""
        self._design = design
        self._sample = sample
        self._own = set(design.uses(amenities))
        self.evaluated = design.learn(sample, markets)
        self.notes: list[str] = []
        self.unfit: list[Caution] = []
        partners = multipliers(design, amenities)
        keep = sample.keep
        dummies = [text for text, *others in design.terms if not others and text in design.levels]
        codes = [self.evaluated[text][""] for text in dummies if text not in self._own]
        codes += [one.codes for one in areas]
        self._absorbed = bool(partners) and all(
            any(is_nested(one[keep], sample.values(name)[keep]) for one in codes)
            for name in amenities
        )
        if effect is not None or self._absorbed:
            self._start_from_the_earliest(partners, markets)
        self.effect = None if effect is None else NamedEffect.read(effect, design, amenities)
        self.after = self._find_after(partners)

    def _start_from_the_earliest(self, partners: list[str], markets: np.ndarray) -> None:
        """Make that the base of any categories, since the alphabet has "after" before "before"."""
        design = self._design
        for text in design.levels.keys() & set(partners):
            order = self._order(text)
            if order is not None and len(order) > 1:
                needs_base = self._absorbed and len(order) == 2
                if needs_base or (order[0] and not self._absorbed):
                    design.bases[text] = design.levels[text][order[0]]
        if design.bases:
            self.evaluated = design.learn(self._sample, markets)

    def _order(self, text: str) -> np.ndarray | None:
        factor = self._design.factors[text]
        labels = Labels(self.evaluated[text][""], self._design.levels[text])
        return in_time_order(self._sample, labels, factor.columns[0])

    def _find_after(self, partners: list[str]) -> After | None:
        design = self._design
        columns = [column for column in design.columns if column.term & self._own]
        if self.effect:
            columns = [column for column in columns if column.name in self.effect.columns]
        elif not self._absorbed:
            partners = [text for text in partners if self._is_event_time(text)]
        terms = {column.term for column in columns}
        periods = [text for text in partners if any(text in term for term in terms)]
        if not all(term & set(periods) for term in terms):
            return None
        controls = set(map(frozenset, design.terms)) - terms
        for text in [text for text in periods if all(text in term for term in terms)]:
            rests = [term - {text} for term in terms]
            relative = any(
                one in controls or (self._absorbed and one <= self._own) for one in rests
            )
            if text in design.levels:
                columns = self._later_categories(text, columns)
            elif relative and len(self.evaluated[text]) == 1:
                self._start_from_zero(text, terms)
        after = After(tuple(column.name for column in columns), tuple(periods))
        before = after.is_before(design, self.evaluated) & self._sample.keep
        # Without effect=, a zero may also be a place where the amenity does not count.
        names = [name for text in periods for name in design.factors[text].columns]
        in_time = self.effect or design.bases or any(map(self._is_event_time, periods))
        in_time = in_time or any(may_be_period(self._sample, name) for name in names)
        if not (in_time and before.any()):
            return None
        if comes_first(self._sample, ~before, names):
            self.unfit.append(
                Caution(
                    f"{' and '.join(periods)} switches the effect on for the earliest sales, and "
                    "off for the later ones, so a value could have the wrong sign.",
                    "Use a column that is 0 before the change and 1 after it. If the amenity was "
                    "there only at first, as with a plant that closed, make the amenity a column "
                    "that is 0 for the later sales.",
                    "old_gap",
                )
            )
        return after

    def _is_event_time(self, text: str) -> bool:
        """Whether it is categories in order, of which the formula chooses one as the base."""
        source = self._design.factors[text].source
        chosen = text in self._design.levels and _CHOSEN_BASE.search(source)
        return bool(chosen) and self._order(text) is not None

    def _later_categories(self, text: str, columns: list[Column]) -> list[Column]:
        """Return the columns for the categories that follow the base, if there is a base."""
        levels = self._design.levels[text]
        estimated = [one for one in columns if not (one.base and self._absorbed)]
        picks = (part.pick for one in estimated for part in one.parts if part.factor == text)
        marks = np.array(list(picks)) != 0
        siblings = [one for one in self._design.columns if one.term in {c.term for c in columns}]
        is_base = np.asarray(~marks.any(axis=0))
        picked_by_name = len(siblings) > len(columns)
        if picked_by_name or not estimated or not is_base.any():
            return columns
        order = self._order(text)
        chosen = _CHOSEN_BASE.search(self._design.factors[text].source)
        has_leads = len(levels) > 2 and is_period(self._sample, self._name(text))
        if order is None and chosen and not has_leads:
            return estimated
        if order is None:
            self._lacks_after(text, "Nothing says which of its categories is first")
            return columns
        # A base beyond every other period stands for places that are never treated.
        bases = np.flatnonzero(is_base[order][: np.flatnonzero(~is_base[order]).max()])
        if not bases.size:
            self._lacks_after(text, "Its base is the latest period")
            return columns
        later = order[bases.max() + 1 :]
        base = show(levels[order[bases.max()]])
        self.notes.append(
            f"Values are for the sales in which {self._name(text)} is later than {base}."
        )
        return [one for one, mark in zip(estimated, marks, strict=True) if mark[later].any()]

    def _lacks_after(self, text: str, cause: str) -> None:
        self.unfit.append(
            Caution(
                f"{text} does not show which sales are from after the change. {cause}, so a value "
                "could have the wrong sign.",
                "Make it a column that is 0 before and 1 after. For several periods, name the last "
                "one before the change, as in i(year, near, ref=1999).",
                "old_gap",
            )
        )

    def _start_from_zero(self, text: str, terms: set[frozenset[str]]) -> None:
        """Count a number with two values, such as 1 and 2, from the earlier one in these terms."""
        (values,) = self.evaluated[text].values()
        sold = values[self._sample.keep]
        low, high = sold.min(), sold.max()
        name = self._name(text)
        if low < high and np.isin(sold, [low, high]).all() and low != 0:
            labels = Labels((values == high).astype(np.int32), pd.Index([low, high]))
            origin = high if is_reversed(self._sample, labels) else low
            self._design.count_from(text, float(origin), terms)
            self.notes.append(
                f"Values are for the sales in which {name} is not {origin:g}, from which the "
                "amenity's terms count it."
            )
        elif sold.all():
            self.unfit.append(
                Caution(
                    f"The effect is measured against sales in which {text} is zero, and there are "
                    "none, so a value would include the gap that was already there.",
                    f"Multiply the amenity by something that is zero before the change, such as "
                    f"I({name} > {low:g}), or give each period its own effect with "
                    f"i({name}, ..., ref={low:g}).",
                    "old_gap",
                )
            )

    def _name(self, text: str) -> str:
        return self._design.factors[text].columns[0]
