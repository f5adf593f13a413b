"""The pooled regressions around the dots: Hansen's segmentation equation, Rosen's, and eq. 16."""

import numpy as np
import pandas as pd

from hedojax.core import FixedEffects, LeastSquares, least_squares
from hedojax.data.labels import Labels, factorize, is_nested, show
from hedojax.data.padding import pad, padded_size
from hedojax.errors import CollinearityWarning, DataError, warn_and_note
from hedojax.inference.dependence import Dependence, Vcov, standard_errors
from hedojax.inference.regression import Counts
from hedojax.inference.scores import Scores
from hedojax.panel.purchases import Purchases
from hedojax.report import tables
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host

_MAX_PERIODS = 200
_least_squares = compiled(least_squares)


class Pooled:
    """Least squares with robust errors or, given ``household``, its effects and clusters.

    Attributes:
        fit: with its rows padded. A collinear column has a coefficient of zero.
        covariance: of the coefficients.
        loadings: what a unit of each row's ``y`` adds to the coefficients (rows × columns).
    """

    def __init__(
        self, y: np.ndarray, columns: dict[str, np.ndarray], household: np.ndarray | None = None
    ) -> None:
        n = len(y)
        size = padded_size(n)
        self.names = list(columns)
        self._y = pad(y, size)
        self._x = pad(np.column_stack(list(columns.values())), size)
        self._effects = None
        dependence = Dependence(Vcov("hetero"))
        if household is not None:
            count = household.max() + 1
            codes = pad(household.astype(np.int32), size)
            self._effects = FixedEffects((codes,), (padded_size(count),))
            clusters = Labels(household, pd.RangeIndex(count))
            dependence = Dependence(Vcov("cluster", (("household",),)), (clusters,))

        self.fit = self.refit(np.ones(n))
        k = int(self.fit.kept.sum())
        counts = Counts.of(dependence, self._effects, range(n), keep_singletons=True)
        if counts.residual_degrees(k) < 1 or counts.clusters == 1:
            raise DataError(
                f"There are too few households for {', '.join(columns)}. Use fewer terms."
            )
        within, residual = np.asarray(self.fit.within)[:n], np.asarray(self.fit.residual)[:n]
        bread = np.asarray(self.fit.bread)
        meat = dependence.meat(Scores.dense(within * residual[:, None]))
        self.covariance = counts.factor(k) * bread @ meat @ bread
        self.loadings = within @ bread
        self._df = counts.degrees_of_freedom(k)

    def refit(self, weights: np.ndarray) -> LeastSquares:
        """The same regression under other weights, with its rows padded."""
        padded = pad(weights, len(self._y), 0)
        return on_host(_least_squares(self._y, self._x, padded, self._effects))

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        index = pd.Index(self.names, name="term")
        kept = np.asarray(self.fit.kept)
        coef = pd.Series(np.asarray(self.fit.coef), index).where(kept)
        se = pd.Series(standard_errors(np.diag(self.covariance)), index).where(kept)
        return tables.coefficient_table(coef, se, alpha, self._df)


def within_households(
    purchases: Purchases, y: np.ndarray, columns: dict[str, np.ndarray], trend: bool
) -> Pooled:
    """Regress on time and then ``columns``, over repeat buyers. Arrays cover the whole table."""
    rows = purchases.rows[purchases.repeated]
    time = {purchases.columns.time: purchases.time[rows]} if trend else _periods(purchases, rows)
    own = {name: values[rows] for name, values in columns.items()}
    return Pooled(y[rows], time | own, purchases.household[purchases.repeated])


def _periods(purchases: Purchases, rows: np.ndarray) -> dict[str, np.ndarray]:
    """A dummy for each period but the first, and likewise for markets that are places."""
    schedule = Labels(purchases.schedule.codes[rows], purchases.schedule.levels)
    years = factorize(pd.Series(np.floor(purchases.time[rows])))
    times = factorize(pd.Series(purchases.time[rows]))
    if len(years.levels) > 1:
        markets_are_periods = is_nested(schedule.codes, years.codes)
    else:
        markets_are_periods = is_nested(times.codes, schedule.codes)
    if markets_are_periods:
        return _dummies("period", schedule)
    periods = times if len(times.levels) <= _MAX_PERIODS else years
    if is_nested(periods.codes, schedule.codes):
        return _dummies("period", periods)
    return _dummies("period", periods) | _dummies("market", schedule)


def _dummies(name: str, labels: Labels) -> dict[str, np.ndarray]:
    present = np.unique(labels.codes)
    if len(present) > _MAX_PERIODS:
        raise DataError(f"There are {len(present):,} {name}s. Pass time_effects='trend'.")
    return {
        f"{name}[{show(labels.levels[code])}]": (labels.codes == code).astype(float)
        for code in present[1:]
    }


class Segmentation:
    """How the amenity that a household picks moves with its attributes (Hansen eq. 9).

    Attributes:
        changes: in each purchase's attributes since the household's first (purchases × attributes).
        covariance: of the attributes' coefficients.
        notes: warnings, for the summary.
    """

    def __init__(self, purchases: Purchases, trend: bool, predicted: bool) -> None:
        self._purchases = purchases
        self._predicted = predicted
        self._repeated = purchases.repeated
        self.regression = within_households(purchases, purchases.z, purchases.attributes, trend)
        self._own = slice(len(self.regression.names) - len(purchases.attributes), None)
        self.covariance = self.regression.covariance[self._own, self._own]

        first = purchases.first[purchases.household]
        attributes = np.array(
            [column[purchases.rows] for column in purchases.attributes.values()]
        ).T
        self.changes = attributes - attributes[first]
        self._later = first != np.arange(len(first))

        self.notes: list[str] = []
        kept = zip(purchases.attributes, self.regression.fit.kept[self._own], strict=True)
        if lost := [name for name, keep in kept if not keep]:
            self.notes += warn_and_note(
                f"No adjustment is made for {', '.join(lost)}: it never changes within a "
                "household, or changes only as time or the other attributes do.",
                CollinearityWarning,
            )

    def moves(self, weights: np.ndarray | None = None) -> np.ndarray:
        """How far each purchase's level moves when given the first purchase's attributes.

        With ``weights`` for the households, the equation is first fitted again.
        """
        fit = self.regression.fit
        if weights is not None:
            fit = self.regression.refit(weights[self._purchases.household[self._repeated]])
        moves = -self.changes @ np.asarray(fit.coef)[self._own]
        if self._predicted:
            residual = np.asarray(fit.residual)[: self._repeated.sum()]
            moves[self._repeated] -= residual * self._later[self._repeated]
        return moves
