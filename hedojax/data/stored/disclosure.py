"""What a saved fit or a page must leave out, so that it gives no single row away."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from hedojax.data.formula.design import Column, Design, Evaluated
from hedojax.data.labels import Labels, combine, factorize
from hedojax.data.stored.archive import Record
from hedojax.errors import Caution
from hedojax.refusals import refuse

FEWEST = 5  # rows behind anything that is sent
_SHARE_LEFT = 1e-6  # of a direction's variance that other rows may have, which is rounding
_NEGLIGIBLE = 1e-6
_EXACT = 1e-7  # of the residuals' spread
_NO_NOISE = 1e-7


class ThinDirections(NamedTuple):
    """The ways in which coefficients can move while changing only the fit of a few rows.

    A rare category's own coefficient is one. If that category is the base, then so is a move of
    all the others against the constant.

    Attributes:
        moves: in the coefficients (directions × columns).
        constant: the move in the constant that goes with each (directions,).
        readings: turn coefficients into how far they lie along each (directions × columns).
        unit: one over each column's spread.
        rows: those whose fit they change.
    """

    moves: np.ndarray
    constant: np.ndarray
    readings: np.ndarray
    unit: np.ndarray
    rows: np.ndarray

    @classmethod
    def find(
        cls,
        design: Design,
        evaluated: Evaluated,
        rows: np.ndarray,
        columns: Sequence[Column],
        kept: np.ndarray,
        exposed: np.ndarray | bool = False,
    ) -> "ThinDirections":
        """Find them in a regression of these ``rows`` on those ``columns`` that were ``kept``.

        ``exposed`` is a mask of any among those rows that are known to be `fitted_alone`.
        """
        own = at_rows(evaluated, rows)
        rare = in_small_cells(design, own) | exposed
        used = np.flatnonzero(kept & np.array([bool(column.parts) for column in columns], bool))
        unit = np.ones(len(columns))
        if not (rare.any() and used.size):
            none = np.zeros((0, len(columns)))
            return cls(none, np.zeros(0), none, unit, rows[:0])
        x = np.array([columns[j].values(own) for j in used.tolist()])
        centre = x[:, ~rare].sum(axis=1) / max(np.count_nonzero(~rare), 1) * design.intercept
        x -= centre[:, None]
        unit[used] = 1 / np.sqrt(np.mean(x**2, axis=1))
        x *= unit[used, None] / np.sqrt(len(rows))
        whole = x @ x.T + 1e-13 * np.eye(len(used))
        share, vectors = linalg.eigh(x[:, rare] @ x[:, rare].T, whole)
        thin = vectors[:, share > 1 - _SHARE_LEFT].T
        moves, readings = np.zeros((2, len(thin), len(columns)))
        moves[:, used] = thin * unit[used]
        readings[:, used] = thin @ whole / unit[used]
        changed = rows[rare][(np.abs(thin @ x[:, rare]) > _NEGLIGIBLE).any(axis=0)]
        return cls(moves, -moves[:, used] @ centre, readings, unit, changed)

    @property
    def columns(self) -> np.ndarray:
        """Mask of the coefficients that tell something about those rows alone."""
        return (np.abs(self.moves) > _NEGLIGIBLE * self.unit).any(axis=0)

    @property
    def moves_constant(self) -> bool:
        """Whether the constant does too."""
        return bool((np.abs(self.constant) > _NEGLIGIBLE).any())


def at_rows(evaluated: Evaluated, rows: np.ndarray) -> Evaluated:
    """Return the factors' values in these rows only."""
    return {text: {key: one[rows] for key, one in evaluated[text].items()} for text in evaluated}


def categories(design: Design, evaluated: Evaluated) -> dict[str, Labels]:
    """Return the categories of each factor that has any.

    A number that is the same in most rows, such as a pool's area, has two: that value and the rest.
    """
    cells = {}
    for text, factor in evaluated.items():
        values = next(iter(factor.values()))
        if text in design.levels:
            cells[text] = factorize(pd.Series(values))
        elif (usual := values == np.quantile(values, 0.5, method="lower")).mean() >= 0.5:
            cells[text] = factorize(pd.Series(usual))
    return cells


def fitted_alone(residuals: np.ndarray, groupings: Sequence[Labels]) -> np.ndarray:
    """Return a mask of the rows in a small group whose mean a regression fits exactly.

    Such a group need have no category of its own: it may be all that links a street to a postcode.
    The sign is that its weighted ``residuals`` add up to zero.
    """
    rounding = _EXACT * residuals.std()
    alone = np.abs(residuals) < rounding
    for pair in itertools.combinations(groupings, 2):
        if max(len(one.levels) for one in pair) > 2:
            codes = combine(pair).codes
            is_exact = np.abs(np.bincount(codes, residuals)) < rounding
            alone |= (is_exact & (np.bincount(codes) < FEWEST))[codes]
    # Prices with no noise, as in a simulation, are all fitted, and none by itself.
    return alone & (residuals.std() > _NO_NOISE)


def in_small_cells(design: Design, evaluated: Evaluated) -> np.ndarray:
    """Return a mask of the rows that share some term's categories with too few others."""
    cells = categories(design, evaluated)
    rare = np.zeros(1, bool)
    for term in design.terms:
        if parts := [cells[text] for text in term if text in cells]:
            codes = combine(parts).codes
            rare = rare | (np.bincount(codes)[codes] < FEWEST)
    return rare


def withhold_rare_labels(record: Record, evaluated: Evaluated, rows: np.ndarray) -> None:
    """In a design's record, replace each label that too few ``rows`` have, as it may name one."""
    for factor in record["factors"]:
        if factor["levels"] is None:
            continue
        (labels,) = factor["levels"]["levels"]
        counts = np.bincount(evaluated[factor["text"]][""][rows], minlength=len(labels))
        rare = np.flatnonzero((counts > 0) & (counts < FEWEST))
        for j in rare.tolist():
            labels[j] = f"withheld {j}"
        for j, column in enumerate(record["columns"]):
            picks = [pick for text, pick, *_ in column["parts"] if text == factor["text"]]
            if any((pick[rare] > 0).any() for pick in picks):
                column["name"] = f"withheld {j}"


def widened(ends: np.ndarray) -> np.ndarray:
    """Return lowest and highest values (2 × …), moved out to round numbers that are no row's."""
    low, high = np.asarray(ends, float)
    width = np.where(high > low, high - low, 1)
    step = 10 ** np.floor(np.log10(width / 10))
    rounded = np.array([np.floor(low / step), np.ceil(high / step)]) * step
    # A positive range stays so, as a formula may take its log.
    first_digit = 10 ** np.floor(np.log10(np.where(low > 0, low, 1)))
    positive = np.where(low > 0, np.floor(low / first_digit) * first_digit, -np.inf)
    return np.array(
        [np.minimum(np.maximum(rounded[0], positive), low), np.maximum(rounded[1], high)]
    )


def refuse_to_reveal(what: str, role: str) -> None:
    """Refuse to save something that rests on too few rows and that values cannot do without."""
    refuse(
        Caution(
            f"{what} rests on fewer than {FEWEST} {role}, which a saved fit would reveal.",
            "Merge those with others or leave them out, and fit again. A file that is not to be "
            "sent can keep everything.",
            "small_groups",
        )
    )
