"""Checks that a fitted regression really determines the price gradient."""

from dataclasses import replace

import numpy as np

from hedojax.data.formula.basis import basis_terms, check_basis, probe
from hedojax.data.sample import Sample
from hedojax.errors import CollinearityWarning, ConvergenceError, DataError, FormulaError, warn
from hedojax.inference.regression import Counts
from hedojax.prices.linear.function import Houses
from hedojax.prices.linear.sales import Estimates, LinearSales, effects_by_row
from hedojax.prices.linear.specification import Specification
from hedojax.prices.market import fit_sales
from hedojax.runtime.placement import on_host


def check_formula(spec: Specification) -> None:
    """Refuse amenity terms that have no derivative, and controls that hide the amenity."""
    largest = int(np.argmax([len(rows) for rows in spec.rows]))
    sales = spec.sales[largest]
    k = len(spec.controls)
    at = probe(len(spec.rows[largest]))
    z = np.asarray(sales.z)[:, at]
    columns = np.asarray(sales.columns)[:-1, at]
    names = [column.name for column in spec.columns]
    check_basis(sales.basis, z, np.asarray(sales.inputs)[:, at], columns[k:], names[k:])
    for amenity, level in zip(spec.amenities, z, strict=True):
        if (hidden := _first_function_of(level, columns[:k])) is not None:
            raise FormulaError(
                f"The control {names[hidden]} is a function of the amenity {amenity}, but as a "
                "separate column it would be left out of the gradient. Remove it, or write it in "
                f"the formula, as in I({amenity}**2) or log({amenity})."
            )


def _first_function_of(level: np.ndarray, controls: np.ndarray) -> int | None:
    """The first control that is a cubic in ``level``, or a line in its root or log."""
    if len(np.unique(level)) < 20:
        return None
    shapes = [(level, 3)]
    if level.min() >= 0:
        shapes += [(np.sqrt(level), 1), (np.log1p(level), 1)]
    if level.min() > 0:
        shapes.append((np.log(level), 1))
    varies = np.ptp(controls, axis=1) > 0
    for values, degree in shapes:
        powers = np.vander((values - values.mean()) / values.std(), degree + 1)
        left = controls.T - powers @ np.linalg.lstsq(powers, controls.T)[0]
        hidden = varies & (left.std(axis=0) < 1e-6 * controls.std(axis=1))
        if hidden.any():
            return int(hidden.argmax())
    return None


def check_regression(
    spec: Specification, estimates: Estimates, counts: Counts, where: str, which: str
) -> None:
    """Raise if a market has more parameters than sales, or its effects were not absorbed.

    ``which`` follows the number of sales in the message, to say which they are.
    """
    kept = estimates.kept
    needed = counts.levels + int(kept.sum() if kept[len(spec.controls) :].all() else kept.size)
    if counts.nobs <= needed:
        sales = f"{len(counts.counted):,}{which}"
        alone = np.count_nonzero(~counts.counted)
        if alone and spec.absorbs:
            sales += f", of which {alone:,} are alone in their fixed effect,"
        raise DataError(
            f"There are too few sales{where}: {sales} for {needed:,} parameters. Pool that market "
            "with others, leave it out, or use fewer terms or coarser fixed effects."
        )
    if not estimates.converged:
        raise ConvergenceError(
            f"The fixed effects could not be absorbed{where}. Check for extreme weights, or use "
            "fewer sets of effects."
        )


class Undetermined:
    """A direction in which a regression's parameters can move without changing its fit.

    A house whose gradient or fitted price moves along it is not priced by the sales. Refitting to
    an outcome with known, arbitrary parameters finds one that exposes every such house.
    """

    def __init__(self, sales: LinearSales, weights: np.ndarray) -> None:
        x = np.asarray(sales.columns)[:-1]
        random = np.random.default_rng(0)
        size = np.where(np.ptp(x, axis=1) > 0, x.std(axis=1), np.abs(x[:, 0]))
        coef = random.uniform(1, 2, len(x)) / np.where(size > 0, size, 1)
        effects = random.normal(size=sum(sales.effects.sizes) if sales.effects else 0)
        outcome = coef @ x + effects_by_row(sales.effects, effects[None])[0]
        arbitrary = replace(sales, columns=np.vstack([x, outcome]))
        fitted = on_host(fit_sales(arbitrary, weights)[0])
        self._sales = sales
        self._truth = coef
        self._coef = coef - np.append(fitted.coef, fitted.shape.coef)
        self._effects = effects - fitted.effects

    def gradient(self, z: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Mask, rows × amenities, of gradients that move."""
        k = self._sales.controls
        slopes = np.asarray(basis_terms(self._sales.basis, z, inputs)[1]).transpose(0, 2, 1)
        return np.abs(slopes @ self._coef[k:]) > 1e-4 * (np.abs(slopes) @ self._truth[k:])

    def rows(self, houses: Houses) -> np.ndarray:
        """Mask of the houses whose implicit price moves."""
        moves = np.zeros(houses.z.shape[1], bool)
        if houses.at != "typical":
            moves |= self.gradient(np.asarray(houses.z), np.asarray(houses.inputs)).any(axis=1)
        if houses.at == "fitted":
            levels = np.asarray(basis_terms(self._sales.basis, houses.z, houses.inputs)[0])
            fitted = self._coef @ np.vstack([houses.others, levels.T])
            fitted += effects_by_row(houses.effects, self._effects[None])[0]
            moves |= np.abs(fitted) > 1e-4
        return moves


def check_identified(
    spec: Specification, sample: Sample, m: int, weights: np.ndarray, kept: np.ndarray
) -> None:
    """Raise if the columns that market ``m`` lost leave a gradient undetermined."""
    if kept[len(spec.controls) :].all():
        return
    sales = spec.sales[m]
    n = len(spec.rows[m])
    z = np.asarray(sales.z)
    moves = Undetermined(sales, weights).gradient(z, np.asarray(sales.inputs))[:n].any(axis=0)
    moves |= np.ptp(z[:, :n], axis=1) == 0
    if not moves.any():
        return

    i = int(np.argmax(moves))
    name = spec.amenities[i]
    level = z[i, :n]
    where = f"{spec.where(m)} ({sample.examples(spec.rows[m])})"
    if np.ptp(level) == 0:
        raise DataError(
            f"The amenity {name!r} is constant{where}: it is always {level[0]:g}, so it has no "
            "gradient. Leave that market out, or pool it with others."
        )
    for names, codes in zip(
        spec.effects, sales.effects.codes if sales.effects else (), strict=True
    ):
        one_value = np.zeros(int(codes.max()) + 1)
        one_value[codes[:n]] = level
        if np.allclose(one_value[codes[:n]], level, rtol=1e-9, atol=0):
            raise DataError(
                f"The amenity {name!r} is absorbed by the fixed effects{where}: it does not vary "
                f"within {'^'.join(names)}. Use coarser fixed effects, or a finer measure of it."
            )
    detail = f" ({name} has {len(np.unique(level)):,} distinct values there)"
    raise gradient_not_identified(spec, name, kept, where, detail)


def gradient_not_identified(
    spec: Specification, amenity: str, kept: np.ndarray, where: str, detail: str = ""
) -> DataError:
    """The error for a market that lost some of the amenity's columns."""
    moving = zip(spec.moving.columns, kept[len(spec.controls) :], strict=True)
    lost = ", ".join(column.name for column, keep in moving if not keep)
    return DataError(
        f"The gradient in {amenity!r} is not identified{where}: {lost} is collinear with the other "
        f"terms or absorbed by the fixed effects{detail}. Simplify the amenity's terms, or remove "
        "what duplicates it."
    )


def warn_of_collinear(spec: Specification, kept: np.ndarray) -> list[str]:
    """Say which columns were left out, given a markets × columns mask of those kept."""
    lost = []
    for column, keep in zip(spec.columns, kept.T, strict=True):
        if not keep.any():
            lost.append(column.name)
        elif not keep.all():
            lost.append(column.name + spec.where(*np.flatnonzero(~keep)))
    if not lost:
        return []
    message = f"Dropped as collinear with other terms or the fixed effects: {'; '.join(lost)}."
    warn(message, CollinearityWarning)
    return [message]
