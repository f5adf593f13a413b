"""One market's regression, with the errors of its coefficients and its gradient."""

import abc
import functools
from dataclasses import dataclass, replace
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.data.padding import pad
from hedojax.inference.regression import Counts
from hedojax.inference.scores import Scores
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.prices.linear.function import HedonicFunction, Houses, PooledMarkets, Typical
from hedojax.prices.linear.instruments import InstrumentTests
from hedojax.prices.linear.sales import LinearSales, LinearShape, effects_by_row
from hedojax.prices.market import EffectErrors, MarketFit, PricedMarket, Sales
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import Placement


class RegressionSales(Sales[Houses], Protocol):
    """The arrays behind a `Regression`."""

    @property
    def effects(self) -> FixedEffects | None:
        """The sales' fixed effects, or their intercept."""


@dataclass(frozen=True)
class Regression(MarketFit[Houses], abc.ABC):
    """One market's fit of a price formula, with or without ``smooth()``.

    Attributes:
        coef: the intercept if it is reported, then the specification's columns.
        kept: which of the specification's columns the data determine.
        omitted: those of the others that are a base which the user chose, or a spare flexible term.
        squares: the residuals' weighted sum of squares.
        within_squares: the same for the outcome net of the fixed effects.
    """

    sales: RegressionSales
    function: HedonicFunction
    counts: Counts
    coef: np.ndarray
    kept: np.ndarray
    omitted: np.ndarray
    squares: float
    within_squares: float

    @property
    def rank(self) -> int:
        """The number of columns kept."""
        return int(self.kept.sum())

    @property
    def small_sample(self) -> float:
        return self.counts.factor(self.rank)

    @property
    def variance(self) -> float:
        """The residuals' variance at unit weight, in the outcome's units squared."""
        return self.squares / self.counts.residual_degrees(self.rank)

    @abc.abstractmethod
    def covariance(self) -> np.ndarray:
        """The covariance matrix of ``coef``, under the chosen ``vcov``."""

    @abc.abstractmethod
    def scores(self) -> np.ndarray:
        """Each sale's share of the error in ``coef`` (sales × coefficients)."""

    @abc.abstractmethod
    def outcome(self) -> np.ndarray:
        """Each sale's value of the left side, less the function's ``shift``."""

    @abc.abstractmethod
    def residuals(self) -> np.ndarray:
        """That, less its fitted value."""

    @property
    def pooled(self) -> PooledMarkets | None:
        """Each sale's market, if several share the regression."""
        return None

    @functools.cached_property
    def smearing(self) -> np.ndarray:
        """Each market's weighted mean of price over fitted price. For a log, Duan's factor."""
        outcome = self.outcome()
        paid = self.function.log_price_at(outcome)
        fitted = self.function.log_price_at(outcome - self.residuals())
        residual = pad(np.nan_to_num(np.asarray(paid - fitted)), len(self.weights))
        return np.asarray(_smearing(residual, self.weights, self.pooled))

    def effect_errors(self) -> EffectErrors | None:
        if self.sales.effects is None:
            return None
        mass, totals = map(np.asarray, _mass_and_totals(self.sales.effects, self.weights))
        variance = self.variance / np.where(mass > 0, mass, np.inf)
        return EffectErrors(variance, totals / self.weights.sum(), self.sales.effects.sizes[0])

    def covariance_of_sums(self, scores: np.ndarray) -> np.ndarray:
        """Of the column sums of ``scores`` (sales × statistics), under the chosen ``vcov``."""
        return self.counts.factor(self.rank) * self.dependence.meat(Scores.dense(scores))

    def effect_variance(self, houses: Houses, moves: np.ndarray) -> np.ndarray | None:
        """Variance of each gradient from the fixed effects in its house's fitted price.

        ``moves`` are the gradients' derivatives in those. It assumes equal error variances, as a
        tract has too few sales to estimate its own.
        """
        sold = self.sales.effects
        if houses.at != "fitted" or houses.effects is None or sold is None:
            return None
        n = len(moves)
        k = sold.intercepts
        overall = 1 / self.weights.sum()
        shares = np.full(n, overall)
        for own, theirs in zip(sold.codes[:k], houses.effects.codes[:k], strict=True):
            shares += 1 / np.bincount(own, self.weights)[theirs[:n]] - overall
        for j, (own, theirs) in enumerate(zip(sold.slopes, houses.effects.slopes, strict=True), k):
            mass = np.bincount(sold.codes[j], self.weights * own**2)[houses.effects.codes[j][:n]]
            shares += theirs[:n] ** 2 / np.where(mass > 0, mass, np.inf)
        return moves**2 * (self.variance * shares)[:, None]


@dataclass(frozen=True)
class LinearRegression(Regression):
    """With an estimated Box–Cox power, the coefficients' errors take it as given.

    Attributes:
        bread: turns the sums of `Estimates`' scores into errors in ``coef``.
        projection: each column's own fixed effects.
        instruments: their tests, if there are any.
        members: mask of the sales behind the typical house, if it is that of only some.
    """

    sales: LinearSales
    coef_covariance: np.ndarray
    bread: np.ndarray
    projection: np.ndarray
    instruments: InstrumentTests | None
    members: np.ndarray | None = None

    def covariance(self) -> np.ndarray:
        return self.coef_covariance

    def scores(self) -> np.ndarray:
        _, estimates = self.sales.estimate(Placement(), self.weights, "rows")
        return estimates.scores[: len(self.rows)] @ self.bread.T

    def outcome(self) -> np.ndarray:
        return np.asarray(self.function.outcome_at(self.sales.columns[-1]))[: len(self.rows)]

    def residuals(self) -> np.ndarray:
        moving = self._moving()
        return self._without_controls(self.outcome()) - self.coef[-len(moving) :] @ moving

    @property
    def pooled(self) -> PooledMarkets | None:
        return self.sales.markets

    @functools.cached_property
    def power_scores(self) -> np.ndarray:
        """Each sale's share (sales × 1) of the error in an estimated Box–Cox power."""
        unmoved = jax.tree.map(np.zeros_like, self.function)
        return self.influence([replace(unmoved, power=np.ones(()))]).T

    def gradient_errors(
        self, priced: PricedMarket[Houses], gradient: np.ndarray, pairs: RowPairs
    ) -> GradientErrors:
        """The delta method in the coefficients, any typical house or smearing, and any power."""
        houses = priced.houses
        n = len(gradient)
        k = len(self.kept)
        means = self._moving() @ self._shares() if houses.at == "typical" else None
        found = _loadings(self.function, houses, self.sales.padded(self.projection), means)
        in_coef, moves = (np.asarray(one)[:n] for one in found)
        loadings = [in_coef[..., -k:]]
        covariance = self.coef_covariance[-k:, -k:]
        scores = []
        if houses.at == "typical":
            scores.append(self._shares() * (self._rest()[:, None] - self.function.typical.rest))
        elif houses.at == "fitted" and self.sales.smeared:
            scores.append(self._smearing_scores())
        if scores:
            members = _members(houses.market, scores[0].shape[1], n)
            loadings.append(moves[..., None] * members[:, None])
        if self.sales.counted is not None:
            loadings.append(np.asarray(_in_power(self.sales, self.weights, houses))[:n, :, None])
            scores.append(self.power_scores)
        if scores:
            joint = self.covariance_of_sums(np.hstack([self.scores()[:, -k:], *scores]))
            if self.dependence.vcov.kind == "iid" and self.sales.counted is None:
                joint = block_diag(covariance, joint[k:, k:])
            covariance = joint
        own = self.effect_variance(houses, moves)
        if own is not None and self.sales.smeared:  # the scores have the effects' common part
            own = np.maximum(own - moves**2 * self.variance / self.weights.sum(), 0)
        return GradientErrors(np.concatenate(loadings, axis=-1), covariance, own=own)

    def typical_of(self, members: np.ndarray) -> "LinearRegression":
        """The same estimates, as one market: that of the sales which the mask marks."""
        weights = (self.weights[: len(self.rows)] * members)[:, None]
        shares = weights / weights.sum()
        inputs = np.asarray(self.sales.inputs)[:, : len(self.rows)]
        price = self.function.typical.price[:1]  # the typical house's gradient does not use it
        typical = Typical(self._rest() @ shares, (inputs @ shares).T, price)
        return replace(self, function=replace(self.function, typical=typical), members=members)

    def partial_residual(self) -> np.ndarray:
        """Each sale's outcome less its controls and fixed effects."""
        return self._without_controls(np.asarray(self.sales.columns[-1])[: len(self.rows)])

    def _without_controls(self, outcome: np.ndarray) -> np.ndarray:
        controls = self.function.coef @ self.sales.columns[: self.sales.controls]
        effects = effects_by_row(self.sales.effects, self.function.effects[None])[0]
        return outcome - np.asarray(controls + effects)[: len(self.rows)]

    def _smearing_scores(self) -> np.ndarray:
        """Each sale's share of the error in each market's log factor, plus the mean log price's."""
        unmoved = jax.tree.map(np.zeros_like, self.function)
        units = np.diag(1 / self.smearing)
        typicals = [unmoved.typical._replace(smearing=unit) for unit in units]
        in_factors = self.influence([replace(unmoved, typical=one) for one in typicals])
        weights = self.weights[: len(self.rows)]
        return (in_factors + weights * self.residuals() / weights.sum()).T

    def _shares(self) -> np.ndarray:
        """Each sale's share (sales × markets) of the weight behind each typical house."""
        n = len(self.rows)
        markets = self.sales.markets
        members = _members(markets.codes, markets.count, n) if markets else np.ones((n, 1))
        if self.members is not None:
            members = self.members[:, None]
        weights = members * self.weights[:n, None]
        return weights / weights.sum(axis=0)

    def _moving(self) -> np.ndarray:
        """The columns that move with the amenity (columns × sales)."""
        return np.asarray(self.sales.columns)[self.sales.controls : -1, : len(self.rows)]

    def _rest(self) -> np.ndarray:
        """Each sale's outcome for the whole house, less the amenity's part."""
        n = len(self.rows)
        moving = self._moving()
        size = 0 if self.sales.log_size is None else self.sales.log_size[:n]
        return self.outcome() + size - self.coef[-len(moving) :] @ moving


def _members(codes: Array | None, count: int, n: int) -> np.ndarray:
    """Indicators (n × markets) of each row's market."""
    return np.ones((n, 1)) if codes is None else np.eye(count)[codes[:n]]


@compiled
def _loadings(
    function: HedonicFunction, houses: Houses, projection: Array, means: Array | None
) -> tuple[Array, Array]:
    """The gradients' derivatives in the coefficients, and in the level of the houses' outcome.

    The effects follow the coefficients by the columns' ``projection``. The typical houses follow
    them by the moving columns' ``means`` (columns × markets), which only they need.
    """
    shape = cast(LinearShape, function.shape)

    def gradient(step: Array, level: Array) -> Array:
        controls, terms = jnp.split(step, [len(function.coef)])
        rest = function.typical.rest + level - (0 if means is None else terms @ means)
        smearing = function.typical.smearing
        smearing = jnp.ones_like(rest) if smearing is None else smearing
        moved = replace(
            function,
            shape=replace(shape, coef=shape.coef + terms),
            coef=function.coef + controls,
            effects=function.effects - step @ projection,
            typical=function.typical._replace(rest=rest, smearing=smearing * jnp.exp(level)),
        )
        return moved.derivatives(houses).gradient

    return jax.jacfwd(gradient, (0, 1))(jnp.zeros(len(projection)), jnp.zeros(()))


@compiled
def _in_power(sales: LinearSales, weights: Array, houses: Houses) -> Array:
    """The gradients' derivatives in the Box–Cox power, with the regression following it."""

    def gradient(power: Array) -> Array:
        function, _ = replace(sales, power=power, counted=None).fit(weights)
        return function.derivatives(houses).gradient

    return jax.jvp(gradient, (sales.power,), (jnp.ones(()),))[1]


@compiled
def _smearing(residual: Array, weights: Array, markets: PooledMarkets | None) -> Array | None:
    return Typical.of(residual, residual[None], residual, weights, markets, residual).smearing


@compiled
def _mass_and_totals(effects: FixedEffects, weights: Array) -> tuple[Array, Array]:
    return effects.mass(weights), effects.totals(weights)
