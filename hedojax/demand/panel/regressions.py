"""The pooled regressions around the dots: Hansen's segmentation equation, Rosen's, and eq. 16."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from hedojax.core import FixedEffects, least_squares
from hedojax.data.labels import show
from hedojax.data.padding import pad, padded_size
from hedojax.demand.panel.purchases import Purchases
from hedojax.errors import CollinearityWarning, DataError, _warn
from hedojax.inference.dependence import small_sample_factor, standard_errors
from hedojax.inference.scores import Scores
from hedojax.report import tables

_MAX_PERIODS = 200
_least_squares = jax.jit(least_squares)


class Pooled:
    """Least squares with robust errors or, given ``household``, its effects and clusters."""

    def __init__(
        self, y: np.ndarray, columns: dict[str, np.ndarray], household: np.ndarray | None = None
    ) -> None:
        n, size = len(y), padded_size(len(y))
        self._y, self._x = pad(y, size), pad(np.column_stack(list(columns.values())), size)
        self._effects, clusters = None, None
        if household is not None:
            codes = pad(household.astype(np.int32), size)
            self._effects = FixedEffects((codes,), (padded_size(household.max() + 1),))
            clusters = int(np.count_nonzero(np.bincount(household)))
        fit = self.refit(np.ones(n))
        k = int(fit.kept.sum())
        if n - k - (clusters or 0) < 1 or clusters == 1:
            raise DataError(
                f"There are too few households for {', '.join(columns)}. Use fewer terms."
            )
        self.names, self.kept, self.coef, self.residual = (
            list(columns),
            fit.kept,
            fit.coef,
            fit.residual[:n],
        )
        scores = Scores.dense(fit.within[:n] * self.residual[:, None])
        if household is not None:
            scores = scores.totals(household, household.max() + 1)
        factor = small_sample_factor(n, k + bool(clusters), clusters)
        self.covariance = factor * fit.bread @ scores.cross(scores) @ fit.bread
        self._df = clusters - 1 if clusters else n - k

    def refit(self, weights: np.ndarray) -> Any:
        fit = _least_squares(self._y, self._x, pad(weights, len(self._y), 0), self._effects)
        return jax.tree.map(np.asarray, fit)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        columns = (self.coef, standard_errors(np.diag(self.covariance)))
        coef, se = (
            pd.Series(np.where(self.kept, c, np.nan), pd.Index(self.names, name="term"))
            for c in columns
        )
        return tables.coefficient_table(coef, se, alpha, self._df)


def within_households(
    purchases: Purchases, y: np.ndarray, columns: dict[str, np.ndarray], trend: bool, at: np.ndarray
) -> Pooled:
    """Regress on time and ``columns`` (full-length arrays), over the purchases in ``at``."""
    rows, schedule = purchases.rows[at], purchases.schedule
    time = {purchases.time_name: purchases.time[rows]}
    if not trend:
        codes = schedule.codes[rows]
        if len(present := np.unique(codes)) > _MAX_PERIODS:
            raise DataError(f"There are {len(present):,} periods. Pass time_effects='trend'.")
        time = {
            f"period[{show(schedule.levels[p])}]": (codes == p).astype(float) for p in present[1:]
        }
    own = {name: values[rows] for name, values in columns.items()}
    return Pooled(y[rows], time | own, purchases.household[at])


class Segmentation:
    """How the amenity that a household picks moves with its attributes (Hansen eq. 9)."""

    def __init__(self, purchases: Purchases, trend: bool, predicted: bool) -> None:
        self._purchases, self._predicted = purchases, predicted
        self._repeat = purchases.count[purchases.household] > 1
        self.names, first = list(purchases.attributes), purchases.first[purchases.household]
        self.regression = within_households(
            purchases, purchases.z, purchases.attributes, trend, self._repeat
        )
        self._own = slice(len(self.regression.names) - len(self.names), None)
        attributes = np.array([a[purchases.rows] for a in purchases.attributes.values()])
        attributes = attributes.reshape(-1, len(first)).T
        self.changes, self._later = attributes - attributes[first], first != np.arange(len(first))
        self.covariance = self.regression.covariance[self._own, self._own]
        self.notes = []
        if lost := [
            n
            for n, kept in zip(self.names, self.regression.kept[self._own], strict=True)
            if not kept
        ]:
            self.notes.append(
                f"No adjustment is made for {', '.join(lost)}: it never changes within a "
                "household, or changes only as time or the other attributes do."
            )
            _warn(self.notes[-1], CollinearityWarning)

    def moves(self, weights: np.ndarray | None = None) -> np.ndarray:
        """How far each purchase's level moves when given the first purchase's attributes."""
        fit: Any = self.regression
        if weights is not None:
            fit = fit.refit(weights[self._purchases.household[self._repeat]])
        moves = -self.changes @ fit.coef[self._own]
        if self._predicted:
            moves[self._repeat] -= fit.residual[: self._repeat.sum()] * self._later[self._repeat]
        return moves
