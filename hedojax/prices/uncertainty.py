"""A price function's sampling error in a few factors, so that it can be kept without the sales.

Every estimate but the fixed effects is, to first order, a combination of the factors. The effects
follow them too, as a regression's do its slopes, and each has a small error of its own besides.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from hedojax.core.arrays import Array
from hedojax.errors import held_warnings
from hedojax.prices.interface import FirstStage
from hedojax.prices.market import Cotangent, EffectErrors, MarketFit, PricedMarket, PriceFunction
from hedojax.runtime.markets import for_markets

_EFFECTS = "effects"
_DRAWS = 8  # of the errors, which show their sizes
_BLOCK = 16  # random sums at a time
_LEFT = 0.02  # of such a sum's standard error, which may stay unexplained
_ROUNDING = 1e-9


class FunctionErrors(NamedTuple):
    """The errors in one market's price function.

    Attributes:
        loadings: for each of the function's `numbers`, its move for each factor (factors × shape).
    """

    loadings: dict[str, Array]
    effects: EffectErrors | None

    @property
    def factors(self) -> int:
        """How many there are."""
        return len(next(iter(self.loadings.values())))

    def in_factors(self, in_numbers: Mapping[str, Array]) -> np.ndarray:
        """A statistic's derivatives in the factors, from those in the function's numbers."""
        parts = (
            np.tensordot(moves, np.asarray(in_numbers[name]), moves.ndim - 1)
            for name, moves in self.loadings.items()
        )
        return sum(parts, np.zeros(self.factors))

    def own(self, in_numbers: Mapping[str, Array]) -> np.ndarray:
        """Its error from each effect's own. Their mean is among the factors, so is left out."""
        if self.effects is None:
            return np.zeros(0)
        variance, share, first = self.effects
        in_effects = np.asarray(in_numbers[_EFFECTS])
        return (in_effects - share * in_effects[:first].sum()) * np.sqrt(variance)


def factors_of(prices: FirstStage, at: str | None) -> list[tuple[FunctionErrors, np.ndarray]]:
    """Return each fit's errors, and each sale's influence on its factors (factors × sales).

    The errors are for houses that are priced ``at`` that.
    """
    fits = prices.market_fits
    if not (prices.kernel or prices.network):
        return for_markets(lambda fit: _factors(fit, None), fits)
    assert prices.sales is not None
    sample = prices.sales.sample.branch()
    # Homes without prices are valued at their fitted ones, which have the larger error.
    at = at or ("fitted" if prices.at == "observed" else None)
    with held_warnings():  # about the columns, which were read before
        priced_markets = prices.price(sample, prices.amenities, at).for_buyers(sample)
    own_sales = {id(priced.fit): priced for priced in priced_markets}
    return for_markets(lambda fit: _factors(fit, own_sales.get(id(fit))), fits)


def _factors(fit: MarketFit, sold: PricedMarket | None) -> tuple[FunctionErrors, np.ndarray]:
    """A kernel or a network has too many numbers to follow, so has its houses ``sold`` too."""
    effects = fit.effect_errors()
    random = np.random.default_rng(0)
    draws = fit.moves(random.normal(size=(_DRAWS, len(fit.rows)))).numbers()
    basis = np.zeros((0, len(fit.rows)))
    if effects is not None:
        mean_effect = _cotangent(fit.function, {_EFFECTS: effects.share})
        basis = _extended(basis, fit.influence([mean_effect]), _ROUNDING)
    if sold is None:
        basis = _extended(basis, _of_each_number(fit, draws), _ROUNDING)
    else:
        basis = _spanning_gradients(basis, sold, draws, random)
    return FunctionErrors(fit.moves(basis).numbers(), effects), basis


def _of_each_number(fit: MarketFit, draws: dict[str, Array]) -> np.ndarray:
    """Each sale's influence on every number that moves, but for the effects."""
    cotangents = [_cotangent(fit.function, {})]
    for name, moves in draws.items():
        if name != _EFFECTS:
            for i in np.flatnonzero(moves.any(axis=0)):
                unit = np.eye(1, moves[0].size, int(i)).reshape(moves[0].shape)
                cotangents.append(_cotangent(fit.function, {name: unit}))
    return fit.influence(cotangents)


def _spanning_gradients(
    basis: np.ndarray, sold: PricedMarket, draws: dict[str, Array], random: np.random.Generator
) -> np.ndarray:
    """Extend the ``basis`` by random sums of the houses' gradients, until it spans new ones."""
    function = sold.fit.function
    n = len(sold.rows)

    def gradients(draw: int) -> np.ndarray:
        moved = {name: one + draws[name][draw] for name, one in function.numbers().items()}
        return np.asarray(sold.derivatives(_with_numbers(function, moved)).gradient)[:n]

    errors = np.std(list(map(gradients, range(_DRAWS))), axis=0)
    per_error = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)

    def random_sum() -> PriceFunction:
        weights = random.normal(size=errors.shape) * per_error
        numbers = sold.in_function(Cotangent(weights)).numbers()
        numbers.pop(_EFFECTS, None)
        return _cotangent(function, numbers)

    added = _BLOCK
    while added == _BLOCK:
        before = len(basis)
        scores = sold.fit.influence([random_sum() for _ in range(_BLOCK)])
        basis = _extended(basis, scores, _LEFT)
        added = len(basis) - before
    return basis


def _extended(basis: np.ndarray, scores: np.ndarray, least: float) -> np.ndarray:
    """More orthonormal rows, for whatever is left of the ``scores`` above the ``least`` share."""
    lengths = np.linalg.norm(scores, axis=1, keepdims=True)
    left = scores / np.where(lengths > 0, lengths, 1)
    for _ in range(2):  # one pass leaves rounding error along the basis
        left = left - (left @ basis.T) @ basis
    vectors, values, _ = np.linalg.svd(left.T, full_matrices=False)
    return np.vstack([basis, vectors.T[values > least]])


def _with_numbers(function: PriceFunction, numbers: Mapping[str, Array]) -> PriceFunction:
    def named(one: PriceFunction) -> list[Array]:
        return [one.numbers()[name] for name in numbers]

    return eqx.tree_at(named, function, list(numbers.values()))


def _cotangent(function: PriceFunction, numbers: Mapping[str, Array]) -> PriceFunction:
    """Zero but for these ``numbers``."""
    return _with_numbers(jax.tree.map(np.zeros_like, function), numbers)
