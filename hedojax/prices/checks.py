"""Checks that a fitted regression really determines the price gradient."""

import equinox as eqx
import numpy as np

from hedojax.data.basis import basis_terms, check_basis
from hedojax.data.sample import Sample
from hedojax.errors import CollinearityWarning, DataError, FormulaError, _warn
from hedojax.prices.estimated import fit_market
from hedojax.prices.function import Houses
from hedojax.prices.linear import LinearSales, spread
from hedojax.prices.specification import Specification

_PROBE = 1024  # rows that are enough to see how a column is built


def check_formula(spec: Specification) -> None:
    """Refuse amenity terms that have no derivative, and controls that hide the amenity."""
    m = int(np.argmax([len(rows) for rows in spec.rows]))
    sales, k = spec.sales[m], len(spec.controls)
    at = np.linspace(0, len(spec.rows[m]) - 1, _PROBE).astype(int)
    z, columns = np.asarray(sales.z)[:, at], np.asarray(sales.columns)[:-1, at]
    names = [column.name for column in spec.columns]
    check_basis(sales.basis, z, np.asarray(sales.inputs)[:, at], columns[k:], names[k:])
    for amenity, level in zip(spec.amenities, z, strict=True):
        if len(np.unique(level)) < 20:
            continue
        centred = (level - level.mean()) / level.std()
        shapes = [np.vander(centred, 4)]
        if level.min() >= 0:
            logs = [np.log1p(level), np.log(level)] if level.min() > 0 else [np.log1p(level)]
            shapes += [np.vander((f - f.mean()) / f.std(), 2) for f in (np.sqrt(level), *logs)]
        for shape in shapes:
            left = columns[:k].T - shape @ np.linalg.lstsq(shape, columns[:k].T)[0]
            hidden = (left.std(axis=0) < 1e-6 * columns[:k].std(axis=1)) & (
                np.ptp(columns[:k], axis=1) > 0
            )
            if hidden.any():
                raise FormulaError(
                    f"The control {names[hidden.argmax()]} is a function of the amenity {amenity}, "
                    "but as a separate column it would be left out of the gradient. Remove it, or "
                    f"write it in the formula, as in I({amenity}**2) or log({amenity})."
                )


class Undetermined:
    """A direction in which a regression's parameters can move without changing its fit.

    A house whose gradient or fitted price moves along it is not priced by the sales. Refitting to
    an outcome with known, arbitrary parameters finds one that exposes every such house.
    """

    def __init__(self, sales: LinearSales, weights: np.ndarray) -> None:
        x = np.asarray(sales.columns)[:-1]
        generator = np.random.default_rng(0)
        size = np.where(np.ptp(x, axis=1) > 0, x.std(axis=1), np.abs(x[:, 0]))
        self._truth = generator.uniform(1, 2, len(x)) / np.where(size > 0, size, 1)
        effects = generator.normal(size=sum(sales.effects.sizes) if sales.effects else 0)
        outcome = self._truth @ x + spread(sales.effects, effects[None])[0]
        probe = eqx.tree_at(lambda s: s.columns, sales, np.vstack([x, outcome]))
        fit = fit_market(probe, weights)[1]
        self._sales = sales
        self._coef, self._effects = (
            self._truth - np.asarray(fit.coef),
            effects - np.asarray(fit.effects),
        )

    def gradient(self, z: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Mask, rows × amenities, of gradients that move."""
        k = self._sales.controls
        slopes = np.asarray(basis_terms(self._sales.basis, z, inputs)[1]).transpose(0, 2, 1)
        return np.abs(slopes @ self._coef[k:]) > 1e-4 * (np.abs(slopes) @ self._truth[k:])

    def rows(self, houses: Houses) -> np.ndarray:
        """Mask of the houses whose implicit price moves."""
        moves = np.zeros(houses.z.shape[1], bool)
        if houses.at != "typical":
            moves |= self.gradient(houses.z, houses.inputs).any(axis=1)
        if houses.at == "fitted":
            levels = np.asarray(basis_terms(self._sales.basis, houses.z, houses.inputs)[0])
            fitted = self._coef @ np.vstack([houses.others, levels.T])
            moves |= np.abs(fitted + spread(houses.effects, self._effects[None])[0]) > 1e-4
        return moves


def check_identified(
    spec: Specification, sample: Sample, m: int, weights: np.ndarray, kept: np.ndarray
) -> None:
    """Raise if the columns that market ``m`` lost leave a gradient undetermined."""
    sales, k = spec.sales[m], len(spec.controls)
    if kept[k:].all():
        return
    n = len(spec.rows[m])
    moves = Undetermined(sales, weights).gradient(sales.z, sales.inputs)[:n].any(axis=0)
    z = np.asarray(sales.z)[:, :n]
    moves |= np.ptp(z, axis=1) == 0
    if not moves.any():
        return
    i = int(np.argmax(moves))
    name, values = spec.amenities[i], np.unique(z[i])
    place = f"{spec.where(m)} ({sample.examples(spec.rows[m])})"
    lost = ", ".join(c.name for c, keep in zip(spec.columns[k:], kept[k:], strict=True) if not keep)
    if len(values) == 1:
        raise DataError(
            f"The amenity {name!r} is constant{place}: it is always {values[0]:g}, so it has no "
            "gradient. Leave that market out, or pool it with others."
        )
    for names, codes in zip(
        spec.effects, sales.effects.codes if sales.effects else (), strict=True
    ):
        one_value = np.zeros(max(sales.effects.sizes))  # type: ignore[union-attr]
        one_value[codes[:n]] = z[i]
        if np.allclose(one_value[codes[:n]], z[i], rtol=1e-9, atol=0):
            raise DataError(
                f"The amenity {name!r} is absorbed by the fixed effects{place}: it does not vary "
                f"within {'^'.join(names)}. Use coarser fixed effects, or a finer measure of it."
            )
    raise DataError(
        f"The gradient in {name!r} is not identified{place}: {lost} is collinear with the other "
        f"terms or absorbed by the fixed effects ({name} has {len(values):,} distinct values "
        "there). Simplify the amenity's terms, or remove what duplicates it."
    )


def warn_of_collinear(spec: Specification, kept: np.ndarray) -> list[str]:
    """Say which columns were left out, given a markets × columns mask of those kept."""
    notes = []
    for column, keep in zip(spec.columns, kept.T, strict=True):
        lost = np.flatnonzero(~keep)
        if lost.size:
            everywhere = lost.size == len(keep)
            more = f" and {lost.size - 1} more" * (lost.size > 1)
            notes.append(column.name + ("" if everywhere else spec.where(lost[0]) + more))
    if not notes:
        return []
    message = f"Dropped as collinear with other terms or the fixed effects: {'; '.join(notes)}."
    _warn(message, CollinearityWarning)
    return [message]
