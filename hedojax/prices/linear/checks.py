"""Checks that a fitted regression really determines the price gradient."""

import numpy as np

from hedojax.core.arrays import Array
from hedojax.core.box_cox import HIGHEST, LOWEST
from hedojax.data.formula.basis import check_basis, probe, responses
from hedojax.data.formula.parse import Grouping
from hedojax.data.sample import Sample
from hedojax.errors import ConvergenceError, DataError, FormulaError
from hedojax.inference.regression import Counts
from hedojax.prices.linear.function import HedonicFunction
from hedojax.prices.linear.hidden import check_controls
from hedojax.prices.linear.sales import Estimates
from hedojax.prices.linear.specification import Specification
from hedojax.prices.linear.undetermined import Undetermined

_ROUNDING = 1e-11  # of a price, or of its log


def check_formula(spec: Specification, sample: Sample) -> None:
    """Refuse amenity terms that have no derivative, and controls that hide the amenity."""
    largest = int(np.argmax([len(rows) for rows in spec.rows]))
    sales = spec.sales[largest]
    k = len(spec.controls)
    at = probe(len(spec.rows[largest]))
    z = np.asarray(sales.z)[:, at]
    columns = spec.regressors(largest)[:, at]
    names = [column.name for column in spec.columns]
    check_basis(sales.basis, z, np.asarray(sales.inputs)[:, at], columns[k:], names[k:])
    own = set(spec.design.uses(spec.amenities))
    if not any(own & column.term for column in spec.controls):  # or effect= asked for such controls
        check_controls(spec, sample, largest)


def check_price_varies(
    spec: Specification,
    m: int,
    weights: np.ndarray,
    function: HedonicFunction,
    estimates: Estimates,
) -> None:
    """Raise if market ``m``'s prices leave nothing to explain. Every gradient would be zero."""
    left = np.asarray(spec.sales[m].columns)[-1, : len(weights)]
    if np.ptp(left) <= _ROUNDING * abs(left[0]):
        cause = "is the same in every sale"
    elif spec.absorbs and _is_absorbed(function, left, weights, estimates):
        cause = "does not vary within the fixed effects"
    else:
        return
    raise DataError(
        f"The price, {spec.outcome.text}, {cause}{spec.where(m)}, so it has no gradient. Check "
        f"that {spec.outcome.column!r} holds each sale's own price."
    )


def _is_absorbed(
    function: HedonicFunction, left: np.ndarray, weights: np.ndarray, estimates: Estimates
) -> bool:
    outcome = np.asarray(function.outcome_at(left))
    return bool(
        estimates.within_squares <= _ROUNDING**2 * np.einsum("i,i,i", weights, outcome, outcome)
    )


def check_power(power: Array | None, where: str) -> None:
    """Raise if the search for Box–Cox's λ ran to one of its limits."""
    if power is not None and not LOWEST + 1e-6 < power < HIGHEST - 1e-6:
        raise DataError(
            f"The Box-Cox likelihood has no maximum for lambda between {LOWEST:g} and {HIGHEST:g}"
            f"{where}. Check the prices for errors, or give lambda, as in boxcox(price, 0.5)."
        )


def check_instruments(
    spec: Specification, estimates: Estimates, counts: Counts, where: str
) -> None:
    """Raise unless the instruments determine every endogenous column that was kept."""
    if spec.excluded is None:
        return
    needed = [spec.columns[j].name for j in spec.endogenous if estimates.kept[j]]
    names = np.array(spec.excluded.names)
    count = int(estimates.usable.sum())
    if count < max(len(needed), 1):
        cause = f"{len(needed)} endogenous column(s), {_listed(needed)}, and {count} instrument(s)"
        if not estimates.usable.all():
            unusable = _listed(names[~estimates.usable].tolist())
            cause += f", as the controls, fixed effects or other instruments determine {unusable}"
        raise (DataError if len(names) >= len(needed) else FormulaError)(
            f"There are too few instruments{where}: {cause}. Each column needs one of its own, as "
            "in 'crime + I(crime**2) ~ wind + I(wind**2)' or 'crime:C(year) ~ wind:C(year)'."
        )
    if counts.residual_degrees(int(estimates.kept.sum()) - len(needed) + count) < 1:
        raise DataError(f"There are as many instruments and controls as sales{where}. Use fewer.")
    if (lost := estimates.kept & ~estimates.identified).any():
        raise DataError(
            f"The instruments do not move {spec.columns[lost.argmax()].name} apart from the other "
            f"terms{where}, so its effect is not identified. Add an instrument that does."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + (", ..." if len(names) > 4 else "")


def check_regression(spec: Specification, estimates: Estimates, counts: Counts, where: str) -> None:
    """Raise if a market has more parameters than sales, or its effects were not absorbed."""
    kept = estimates.kept
    wanted = kept if (kept | spec.optional)[len(spec.controls) :].all() else kept | ~spec.optional
    needed = counts.levels + int(wanted.sum())
    if counts.nobs <= needed:
        sales = f"{len(counts.counted):,}"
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


def omitted_bases(spec: Specification, m: int, weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Mask of the chosen bases that were left out because their term's columns are collinear.

    One that has no variation of its own is simply unknown, and sets no base for the others.
    """
    omitted = ~kept & np.array([column.base for column in spec.columns])
    if not omitted.any():
        return omitted
    sales = spec.sales[m]
    moves = kept & sales.trimmed(Undetermined.of(sales, weights, np.zeros_like(kept)).columns)
    terms = {column.term for column, moved in zip(spec.columns, moves, strict=True) if moved}
    return omitted & np.array([column.term in terms for column in spec.columns])


def check_identified(
    spec: Specification,
    m: int,
    weights: np.ndarray,
    kept: np.ndarray,
    omitted: np.ndarray,
) -> None:
    """Raise if the columns that market ``m`` lost leave a gradient undetermined."""
    if (kept | omitted)[len(spec.controls) :].all():
        return
    sales = spec.sales[m]
    n = len(spec.rows[m])
    z = np.asarray(sales.z)
    inputs = np.asarray(sales.inputs)
    unknown = Undetermined.of(sales, weights, omitted).gradient(z, inputs)[:n]
    has_terms = responses(sales.basis, z, inputs)[:n].any(axis=2)
    # An empty cell, such as a year in which no treated house sold, costs only its own gradient.
    lost = spec.regressors(m)[~(kept | omitted) & (np.arange(len(kept)) >= len(spec.controls)), :n]
    in_cells = np.isin(spec.amenities, spec.discrete) | (not lost.any())
    some_known = (has_terms & ~unknown).any(axis=0)
    moves = np.where(in_cells, ~some_known, unknown.any(axis=0))
    moves |= np.ptp(z[:, :n], axis=1) == 0
    if not moves.any():
        return

    i = int(np.argmax(moves))
    name = spec.amenities[i]
    level = z[i, :n]
    where = spec.where(m)
    if np.ptp(level) == 0:
        raise DataError(
            f"The amenity {name!r} is constant{where}: it is always {level[0]:g}, so it has no "
            "gradient. Leave that market out, or pool it with others."
        )
    base = level[~np.asarray(has_terms)[:, i]]
    if base.size and not np.ptp(base) and not sales.basis.rings:
        raise DataError(
            f"The base period compares nothing{where}: {name} is {base[0]:g} in all of its sales. "
            "Choose another, or pool several, as in ref=[1998, 1999]."
        )
    if areas := absorbing_set(spec, m, i):
        raise DataError(
            f"The amenity {name!r} is absorbed by the fixed effects{where}: it does not vary "
            f"within {'^'.join(areas)}. Use coarser fixed effects, or a finer measure of it. For "
            f"an event study, omit a base period, as in i(year, {name}, ref=1999); for before and "
            f"after, pass effect='{name}:after'."
        )
    detail = f" ({name} has {len(np.unique(level)):,} distinct values there)"
    raise gradient_not_identified(spec, name, kept, where, detail)


def absorbing_set(spec: Specification, m: int, amenity: int) -> Grouping | None:
    """The fixed effects within which an amenity never varies in market ``m``, if there are any."""
    sales = spec.sales[m]
    n = len(spec.rows[m])
    level = np.asarray(sales.z)[amenity, :n]
    sets = sales.effects.codes[: sales.effects.intercepts] if sales.effects else ()
    for names, codes in zip(spec.effects, sets, strict=True):
        one_value = np.zeros(int(codes.max()) + 1)
        one_value[codes[:n]] = level
        if np.allclose(one_value[codes[:n]], level, rtol=1e-9, atol=0):
            return names
    return None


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
