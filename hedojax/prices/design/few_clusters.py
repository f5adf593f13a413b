"""An effect that one or two clusters identify, however many others there are.

Their residuals then sum to about zero, so a sandwich sees almost none of the error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from hedojax.data.formula.design import without_levels
from hedojax.data.padding import pad, padded_size
from hedojax.errors import Caution, InferenceWarning, warn_and_note
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.sales import effects_by_row
from hedojax.prices.linear.specification import Specification
from hedojax.refusals import refuse

_FEWEST = 4  # clusters' worth; three treated ones of many are worth 3.4
_SCREENED = 2**13  # sales, spread over a larger market
_PLENTY = 20  # clusters' worth among those, so that the rest need no look


class FewBehind(NamedTuple):
    """The warning, and whether it is about ``most`` of the amenity's coefficients."""

    text: str
    most: bool


def check_enough_behind(
    spec: Specification, fits: Sequence[LinearRegression], refusing: bool
) -> FewBehind | None:
    """Under robust errors each sale is a cluster, and only a discrete amenity is so rare."""
    vcov = fits[0].dependence.vcov
    if vcov.kind == "iid" or (vcov.kind == "hetero" and not spec.discrete):
        return None
    worth = np.array([clusters_behind(spec, fit) for fit in fits])
    # With few clusters in all, Student's t allows for that, and another warning says so.
    limits = [min(_FEWEST, (fit.counts.clusters or np.inf) / 2) for fit in fits]
    few = worth < np.array(limits)[:, None]
    if not few.any() or (vcov.window and any(fit.dependence.window_is_wide() for fit in fits)):
        return None
    m, j = map(int, np.unravel_index(np.argmin(np.where(few, worth, np.inf)), few.shape))
    count = max(round(worth[m, j]), 1)
    unit = {"cluster": "cluster", "conley": "Conley window", "hetero": "sale"}[vcov.kind]
    others = f" (and {few.sum() - 1:,} more)" * bool(few.sum() > 1)
    fix = "Add more treated places, or judge it against the same estimate for untreated ones."
    if vcov.kind == "hetero":
        fix = "Merge that level with another, or add sales."
    name = spec.moving.columns[j].name
    cause, with_rows = (
        f"The coefficient on {one}{spec.where(m)}{others} rests on about {count} "
        f"{unit}{'s' * (count > 1)}, so its error can be many times too small."
        for one in (without_levels(name), name)
    )
    remedy = f"Any other shock there passes for the effect. {fix}"
    most = bool(2 * few.sum() >= np.isfinite(worth).sum())
    # A count's rarest levels are always thin, and leave the others standing.
    decisive = few.sum() == np.isfinite(worth).sum() if vcov.kind == "hetero" else most
    if decisive and refusing:
        finding = Caution(cause, remedy, "few_clusters", with_rows, clusters=worth[m, j])
        return FewBehind(refuse(finding, InferenceWarning)[0], most)
    return FewBehind(
        warn_and_note(Caution(cause, remedy, "", with_rows), InferenceWarning)[0], most
    )


def clusters_behind(spec: Specification, fit: LinearRegression) -> np.ndarray:
    """How many equal clusters each of the amenity's coefficients is worth; NaN if it has none."""
    first = len(spec.controls)
    if fit.instruments is not None:
        worth = np.full(len(spec.columns), np.nan)
        worth[list(spec.endogenous)] = fit.instruments.clusters
        return worth[first:]
    n = len(fit.rows)
    bread = fit.bread[-len(spec.moving.columns) :, 1:]
    whole = np.diag(bread[:, first:])  # each coefficient's sum of leverage
    stride = -(-n // _SCREENED)
    leverage = _leverage(fit, bread, stride)
    worth = fit.dependence[np.arange(0, n, stride)].effective_clusters(leverage)
    missed = stride * leverage.sum(axis=0) < whole / 2
    doubtful = (missed | (worth < _PLENTY)) & (whole > 0)
    if stride > 1 and doubtful.any():
        leverage = _leverage(fit, bread[doubtful], 1)
        worth[doubtful] = fit.dependence.effective_clusters(leverage)
    return worth


def _leverage(fit: LinearRegression, bread: np.ndarray, stride: int) -> np.ndarray:
    """Every so many sales' weight times the square of what the other columns leave of a column."""
    sales = fit.sales
    n = len(fit.rows)
    rows = np.arange(0, n, stride)
    padded = pad(rows, padded_size(len(rows)))
    effects = jax.tree.map(lambda values: np.asarray(values)[padded], sales.effects)
    absorbed = effects_by_row(effects, bread @ fit.projection)[:, : len(rows)]
    partialled = bread @ sales.trimmed(sales.columns)[:-1, :n:stride] - absorbed
    return (fit.weights[rows] * partialled**2).T
