"""Find a control that was computed from the amenity: it would be left out of the gradient."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hedojax.data.formula.basis import probe
from hedojax.data.sample import Sample
from hedojax.errors import DataWarning, FormulaError, argument, warn
from hedojax.prices.linear.specification import Specification

_EXACT = 1e-6  # what may be left of a column, relative to its spread
_ROUNDED = 1e-3  # the same for a product, relative to what its factors' sum leaves
_FEW_GROUPS = 50  # periods, say; among more, a dummy can match a set of them by chance
_FEW_PAIRS = 8
_SPARSE = 64  # rows to add in which a control is not zero
_MOST_PARTNERS = 200
_AT_A_TIME = 64  # controls


class _Partner(NamedTuple):
    """What the amenity might have been multiplied by. It is ``sure`` if the model would use it."""

    name: str
    values: np.ndarray
    sure: bool


def check_controls(spec: Specification, sample: Sample, m: int) -> None:
    """Refuse a function of an amenity, or its product with another column, in market ``m``."""
    n = len(spec.rows[m])
    sales = spec.sales[m]
    columns = spec.regressors(m)[: len(spec.controls), :n]
    levels = np.asarray(sales.z)[:, :n]
    at = np.unique(probe(n))
    for amenity, level in zip(spec.amenities, levels, strict=True):
        if (hidden := _first_function_of(level[at], columns[:, at])) is not None:
            raise FormulaError(
                f"The control {spec.controls[hidden].name} is a function of the amenity {amenity}, "
                "but as a separate column it would be left out of the gradient. Remove it, or "
                f"write it in the formula, as in I({amenity}**2) or log({amenity})."
            )

    suspects = [j for j in range(len(columns)) if _is_own(spec, j)]
    for start in range(0, len(suspects), _AT_A_TIME):
        _check_products(spec, sample, m, suspects[start : start + _AT_A_TIME])


def _check_products(spec: Specification, sample: Sample, m: int, suspects: list[int]) -> None:
    """For the controls at these positions."""
    n = len(spec.rows[m])
    columns = spec.regressors(m)[:, :n]
    levels = np.asarray(spec.sales[m].z)[:, :n]
    at = np.unique(probe(n))
    for j in suspects:
        if np.count_nonzero(columns[j, at]) < _SPARSE:
            at = np.union1d(at, np.flatnonzero(columns[j])[:_SPARSE])
    partners = np.array([one.values for one in _partners(spec, sample, m, suspects, at)])
    for amenity, level in zip(spec.amenities, levels, strict=True):
        found = _products(level[at], columns[np.ix_(np.array(suspects), at)], partners)
        for number, i in np.argwhere(found.T):  # on a few rows, so confirm it on all
            everywhere = _partners(spec, sample, m, suspects, np.arange(n))
            partner = next(itertools.islice(everywhere, number, None))
            if _products(level, columns[suspects[i]][None], partner.values[None]).item():
                _report(spec.controls[suspects[i]].name, amenity, partner)
                break


def _is_own(spec: Specification, j: int) -> bool:
    """Whether a control is one column of numbers, or the dummy of one with two values."""
    first, *others = spec.controls[j].parts
    levels = spec.design.levels.get(first.factor)
    alone = len(spec.design.suffixes[first.factor]) == 1 if levels is None else len(levels) == 2
    return alone and not others


def _report(control: str, amenity: str, partner: _Partner) -> None:
    message = (
        f"The control {control} is the amenity {amenity}, or a function of it, times "
        f"{partner.name}, but as a separate column it would be left out of the gradient. Write "
        f"the product in the formula, as in {amenity}:{partner.name}. For the effect of the "
        f"product alone, as in a difference in differences, pass {argument('amenity', control)}."
    )
    if partner.sure:
        raise FormulaError(message)
    warn(f"{message} If it stays fixed when the amenity changes, nothing is wrong.", DataWarning)


def _partners(
    spec: Specification, sample: Sample, m: int, suspects: list[int], at: np.ndarray
) -> Iterator[_Partner]:
    """The same ones, in the same order, for any positions ``at`` among market ``m``'s sales."""
    rows = spec.rows[m][at]
    columns = spec.regressors(m)
    for j, column in enumerate(spec.controls[:_MOST_PARTNERS]):
        yield _Partner(column.name, columns[j, at], True)
    model = spec.sale_columns(sample)
    used = {*model.numbers, *model.labels}
    seen = {model.price, *(column.name for column in spec.controls)}
    table = sample.frame.select_dtypes(["number", "bool"]).iloc[:, :_MOST_PARTNERS]
    for j, name in enumerate(table.columns):
        name = sample.spelled(name) if isinstance(name, str) else name
        if name not in seen:
            values = table.iloc[:, j].array.take(rows).to_numpy(np.float64, na_value=np.nan)
            yield _Partner(str(name), values, name in used or bool(np.isin(values, (0, 1)).all()))

    # A dummy for some periods or areas need not be a column, if the model has their effects.
    groupings = [name for name in model.labels if len(sample.labels(name).levels) <= _FEW_GROUPS]
    for j in suspects:
        nonzero = columns[j, at] != 0
        for name in groupings:
            codes = sample.labels(name).codes[rows]
            yield _Partner(f"C({name})", np.isin(codes, codes[nonzero]).astype(float), True)
        yield _Partner("dummy", nonzero.astype(float), True)


def _products(level: np.ndarray, controls: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Mask (controls × partners) of products with a power, root or log of the amenity's ``level``.

    Either factor may have been centred, and the product rescaled.
    """
    found = np.zeros((len(controls), len(partners)), bool)
    if not np.ptp(level):
        return found
    partners = np.where(np.isfinite(partners).all(axis=1, keepdims=True), partners, 0)
    centred = _directions(partners, partners - partners.mean(axis=1, keepdims=True))
    for shape in (*_transforms(level), level**2, level**3):
        line = np.linalg.qr(np.vander(shape - shape.mean(), 2))[0]
        rest = _directions(controls, controls - controls @ line @ line.T)
        alone = _directions(centred, centred - centred @ line @ line.T)
        product = centred * line[:, 0]
        net = product - product @ line @ line.T
        net -= alone * (net * alone).sum(axis=1, keepdims=True)
        # Shares of each control's squares that the factors' sum leaves, and then their product.
        after_sum = 1 - (rest @ alone.T) ** 2
        after_product = after_sum - (rest @ _directions(product, net).T) ** 2
        for i, j in np.argwhere((after_sum > 1e-8) & (after_product < _ROUNDED**2 * after_sum)):
            # A few distinct pairs would fit anything, so then ask for the plain product.
            many = len(np.unique(level + 1j * partners[j])) > _FEW_PAIRS
            plain = abs(np.corrcoef(controls[i], shape * partners[j])[0, 1]) > 1 - _EXACT
            found[i, j] |= many or plain
    return found


def _directions(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each row of ``after`` at unit length; or zero, if it is only rounding error in ``before``."""
    length = np.linalg.norm(after, axis=1, keepdims=True)
    real = length > _EXACT * np.linalg.norm(before, axis=1, keepdims=True)
    return after / np.where(real, length, np.inf)


def _transforms(level: np.ndarray) -> list[np.ndarray]:
    """The amenity, and its root and logs where they exist."""
    found = [level]
    if level.min() >= 0:
        found += [np.sqrt(level), np.log1p(level)]
    if level.min() > 0:
        found += [np.log(level)]
    return found


def _first_function_of(level: np.ndarray, controls: np.ndarray) -> int | None:
    """The first control that is a cubic in ``level``, or a line in its root or log."""
    distinct = len(np.unique(level))
    if distinct < 5:
        return None
    varies = np.ptp(controls, axis=1) > 0
    for i, values in enumerate(_transforms(level)):
        degree = 1 if i else min(3, distinct - 3)
        powers = np.vander((values - values.mean()) / values.std(), degree + 1)
        left = controls.T - powers @ np.linalg.lstsq(powers, controls.T)[0]
        hidden = varies & (left.std(axis=0) < _EXACT * controls.std(axis=1))
        if hidden.any():
            return int(hidden.argmax())
    return None
