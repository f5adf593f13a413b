"""Each market as one point: its buyers' means, and the gradient at one common level."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from hedojax.core import FixedEffects, least_squares
from hedojax.core.arrays import Array
from hedojax.core.sums import across, total
from hedojax.data.labels import is_nested
from hedojax.data.padding import pad, padded_size
from hedojax.demand.markets.between import BetweenMarkets
from hedojax.demand.problem import Problem
from hedojax.errors import ConvergenceError, DataError
from hedojax.inference.dependence import standard_errors
from hedojax.inference.joint import JointDependence
from hedojax.inference.scores import Scores
from hedojax.prices.influence import Influence, TwoStageErrors
from hedojax.prices.interface import THIN
from hedojax.prices.priced_markets import PricedMarkets
from hedojax.runtime.compiling import compiled


class CommonGradients(NamedTuple):
    """Each market's P′ at the mean level of all buyers, for its typical house.

    Attributes:
        extrapolated: how many markets' follow their buyers' tangents, as a kernel has no gradient
            far from its sales.
        priced_markets, share: how the buyers were priced there, and each one's part of the value.
    """

    value: np.ndarray
    extrapolated: int
    priced_markets: PricedMarkets
    share: np.ndarray

    @classmethod
    def of(cls, problem: Problem, between: BetweenMarkets) -> "CommonGradients":
        level = problem.mean(problem.buyers.z)
        moved = problem.sample.moved(problem.amenities[0], np.full(len(problem.sample), level))
        buyers = jax.tree.map(problem.trimmed, problem.buyers)
        tangent = buyers.gradient + buyers.curvature * (level - buyers.z)
        try:
            implicit = problem.prices.price(moved, problem.amenities, "typical")
        except DataError:  # no market has sales there
            return cls(between.means(tangent), between.count, PricedMarkets(), between.share)
        priced = moved.keep & ~implicit.flags.get(THIN, np.zeros(len(moved), bool))
        priced = priced[problem.rows]
        gradient = np.where(priced, implicit.gradient[problem.rows, 0], tangent)
        kept = implicit.priced_markets.without_dropped(moved.keep)
        priced_markets = kept.renumbered(np.cumsum(problem.sample.keep) - 1)
        extrapolated = len(np.unique(between.codes[~priced]))
        return cls(between.means(gradient), extrapolated, priced_markets, between.share * priced)


class Noise(NamedTuple):
    """The first stage's covariances (markets × markets), under its own ``vcov``.

    Attributes:
        common: of the common gradients.
        shared: of those, by row, with the mean gradients.
        mean: of the mean gradients.
    """

    common: np.ndarray
    shared: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, joint: np.ndarray) -> "Noise":
        """From the covariance of the common gradients followed by the mean ones."""
        count = len(joint) // 2
        return cls(joint[:count, :count], joint[:count, count:], joint[count:, count:])


class MarketPoints:
    """In levels, or with a ``sign`` in logs: log z, and sign × log |P′|, which also slopes down.

    Attributes:
        z, gradient: each buyer's, in that form.
        terms: orthonormal (markets × terms). Intercepts for the markets themselves are ignored.
    """

    def __init__(
        self, problem: Problem, sign: int | None = None, like: "MarketPoints | None" = None
    ) -> None:
        """Points that are ``like`` these, but in the other form, share some of the work."""
        self.problem = problem
        self.sign = sign
        self.between: BetweenMarkets = like.between if like else BetweenMarkets(problem)
        self._like = like
        count = self.between.count
        self.terms = self.between.terms if self.between.free else np.full((count, 1), count**-0.5)
        z = problem.trimmed(problem.buyers.z)
        self.z = np.log(z) if sign else z
        self.gradient = self._in_form(problem.trimmed(problem.buyers.gradient))

    @functools.cached_property
    def common(self) -> CommonGradients:
        """Each market's gradient at one level. It prices the buyers again."""
        return self._like.common if self._like else CommonGradients.of(self.problem, self.between)

    @property
    def instrument(self) -> np.ndarray:
        """Those gradients, in the points' form."""
        return self._in_form(self.common.value)

    @functools.cached_property
    def net(self) -> tuple[np.ndarray, np.ndarray]:
        """Each buyer's ``z`` and ``gradient``, as if she had the average attributes."""
        problem = self.problem
        outcomes = np.column_stack(
            [pad(values, problem.size) for values in (self.z, self.gradient)]
        )
        net = np.asarray(
            problem.by_row(
                _each_net, None, (outcomes, problem.buyers.x, self.effects(problem.size))
            )
        )
        if np.isnan(net).any():
            raise ConvergenceError(
                "The formula's intercepts could not be absorbed. Use coarser ones."
            )
        return problem.trimmed(net[:, 0]), problem.trimmed(net[:, 1])

    @functools.cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each market's mean of those."""
        return self.between.means(self.net[0]), self.between.means(self.net[1])

    def effects(self, size: int) -> FixedEffects:
        """For that many rows: the markets, and the formula's groups if they cross those."""
        problem = self.problem
        markets = self.between.codes
        group = problem.trimmed(problem.buyers.group)
        codes = [pad(markets, size)]
        sizes = [padded_size(self.between.count, 16)]
        if not (is_nested(group, markets) or is_nested(markets, group)):
            codes.append(pad(group, size))
            sizes.append(problem.padded_groups)
        return FixedEffects(tuple(codes), tuple(sizes))

    def errors_of_means(self, errors: TwoStageErrors) -> tuple[np.ndarray, np.ndarray]:
        """They take the attributes' coefficients, which are estimated within markets, as known."""
        between = self.between
        none = np.zeros_like(between.share)

        def error(i: int, in_gradient: np.ndarray, counted: TwoStageErrors) -> np.ndarray:
            own = between.share * (self.net[i] - self.means[i][between.codes])
            found = counted.by_market(Influence(own, in_gradient), between.codes, between.count)
            return standard_errors(np.diag(found.both))

        return error(0, none, errors.with_prices_exact()), error(1, self._in_gradient(), errors)

    def column_means(self, names: tuple[str, ...]) -> np.ndarray:
        """Of these columns of the buyers (markets × columns)."""
        problem = self.problem
        means = [self.between.means(problem.sample.values(name)[problem.rows]) for name in names]
        return np.reshape(means, (len(names), self.between.count)).T

    def clusters(self, dependence: JointDependence) -> np.ndarray:
        """Each market's: the buyers' clusters if it lies within one, or else its group's effect."""
        markets = self.between.codes
        candidates = [way.codes for way in dependence.among_buyers.clusters]
        if len(self.problem.group_names) > 1:
            candidates.append(self.problem.trimmed(self.problem.buyers.group))
        clusters = np.arange(self.between.count)
        if nesting := [codes for codes in candidates if is_nested(markets, codes)]:
            clusters[markets] = nesting[0]
        return clusters

    def noise(self, dependence: JointDependence) -> Noise:
        """With the small-sample corrections of the first stage's own errors."""
        between = self.between
        count = between.count
        fits = [priced.fit for priced in self.problem.priced_markets]
        if not self.common.priced_markets:
            return Noise(*np.zeros((3, count, count)))
        dependence = replace(dependence, sales_rows=self.problem.priced_markets.sales_rows)

        def scores(priced_markets: PricedMarkets, in_gradient: np.ndarray) -> Scores:
            influence = Influence(in_gradient, in_gradient)
            errors = TwoStageErrors(dependence, priced_markets)
            found = errors.sales_by_market(influence, between.codes, count)
            if len(priced_markets) == len(fits):
                return found
            own = pd.Index(priced_markets.sales_rows)
            positions = pd.Index(dependence.sales_rows).get_indexer(own)
            return found.totals(positions, len(dependence.sales_rows))

        in_common = self.common.share * self._per_unit(self.common.value)[between.codes]
        common = scores(self.common.priced_markets, in_common)
        mean = scores(self.problem.priced_markets, self._in_gradient())
        both = Scores(mean.common, sparse.hstack([common.local, mean.local], format="csr"))
        factors = np.repeat([fit.small_sample for fit in fits], [len(fit.rows) for fit in fits])
        return Noise.of(dependence.among_sales.meat(both.scaled(np.sqrt(factors))))

    def _in_form(self, gradients: np.ndarray) -> np.ndarray:
        return self.sign * np.log(np.abs(gradients)) if self.sign else gradients

    def _per_unit(self, gradients: np.ndarray) -> np.ndarray:
        """The derivative of `_in_form`."""
        return self.sign / gradients if self.sign else np.ones_like(gradients)

    def _in_gradient(self) -> np.ndarray:
        """Of each market's mean, in each of its buyers' P′."""
        gradients = self.problem.trimmed(self.problem.buyers.gradient)
        return self.between.share * self._per_unit(gradients)


def net_of_attributes(
    values: Float[Array, " n"], x: Float[Array, "n k"], weights: Array, effects: FixedEffects
) -> Float[Array, " n"]:
    """Less what each buyer's attributes and group add, within markets, beyond the average.

    Markets are the first of the ``effects``. It is NaN if those could not be absorbed.
    """
    fit = least_squares(values, x, weights, effects)
    groups = jnp.asarray(fit.effects).at[: effects.sizes[0]].set(0)
    shift = x @ fit.coef + effects.spread(groups)
    net = values - shift + total(shift, weights) / across(weights.sum())
    return jnp.where(fit.converged, net, jnp.nan)


@compiled
def _each_net(_: None, rows: tuple[Array, Array, FixedEffects], weights: Array) -> Array:
    outcomes, x, effects = rows
    return jax.lax.map(lambda values: net_of_attributes(values, x, weights, effects), outcomes.T).T
