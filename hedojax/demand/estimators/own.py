"""A user's `SlopeEstimator` as a second stage, with equations from its derivatives."""

import abc
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.regression import only_tangents
from hedojax.core.sums import divide, take
from hedojax.demand.estimators.additive import AdditiveEstimator, additive_curve
from hedojax.demand.estimators.interface import Estimator, Identification, Kind, Solution
from hedojax.demand.estimators.options import LINEAR, Options
from hedojax.demand.estimators.public import AcrossMarkets, Choices, SlopeEstimator
from hedojax.demand.markets.cautions import warn_of_price_levels
from hedojax.demand.markets.points import MarketPoints
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError, NotIdentifiedError, OptionError, argument, first_line
from hedojax.inference.dependence import Vcov
from hedojax.inference.joint import JointDependence
from hedojax.inference.ratio import SlopeRatio
from hedojax.prices.influence import Influence
from hedojax.runtime.compiling import compiled
from hedojax.runtime.modules import Flattened
from hedojax.runtime.placement import on_host


class SlopeDerivatives(NamedTuple):
    """The slope's derivatives in each buyer's weight, P′, P″, attributes and level."""

    weights: Array
    gradient: Array
    curvature: Array
    x: Array
    z: Array

    @classmethod
    def of(
        cls, slope: Callable[[Buyers, Array], Array], buyers: Buyers, weights: Array
    ) -> "SlopeDerivatives":
        """Those in her data are for each unit of her weight, which multiplies her equation."""

        def moved(at: SlopeDerivatives) -> Array:
            rows = buyers._replace(gradient=at.gradient, curvature=at.curvature, x=at.x, z=at.z)
            return slope(rows, at.weights)

        at = cls(weights, buyers.gradient, buyers.curvature, buyers.x, buyers.z)
        in_weights, *in_data = jax.grad(moved)(at)
        return cls(in_weights, *(jax.vmap(divide)(one, weights) for one in in_data))


class SlopeShares(AdditiveEstimator[SlopeDerivatives | None]):
    """A slope with `SlopeDerivatives`. A buyer's equation is her share of it, to first order."""

    kind = Kind("your own estimator", LINEAR, Identification.UNKNOWN)

    @abc.abstractmethod
    def _slope(self, buyers: Buyers, weights: Array) -> Array:
        """Return the curve's first parameter."""

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[SlopeDerivatives | None] | None = None
    ) -> Solution[SlopeDerivatives | None]:
        slope = self._slope(buyers, weights)
        status = jnp.where(jnp.isfinite(slope), Status.OK.value, Status.NOT_CONVERGED.value)
        return self.concentrated(self.partial_out(buyers, weights), slope[None], status, None)

    def moments(
        self, own: Parameters, buyer: Buyers, details: SlopeDerivatives | None
    ) -> Parameters:
        assert details is not None
        assert buyer.row is not None
        hers = SlopeDerivatives(*(take(values, buyer.row) for values in details))
        through_prices = hers.gradient * buyer.gradient + hers.curvature * buyer.curvature
        share = hers.weights + only_tangents(through_prices + hers.x @ buyer.x)
        scores = self.normal_scores(own, buyer)
        return scores._replace(curve=jnp.asarray(scores.curve).at[0].set(share))

    def information(
        self, solution: Solution[SlopeDerivatives | None], buyers: Buyers, weights: Array
    ) -> Array:
        """The shares add up to the slope's own error."""
        regression = self.normal_information(solution.parameters, self.partial_out(buyers, weights))
        return regression.at[0].set(0).at[0, 0].set(1)

    def classical_meat(self, information: np.ndarray) -> None:
        return None


class OwnSlope(SlopeShares):
    """A `SlopeEstimator`.

    Attributes:
        fixed: the part of the `Choices` that no weight moves.
    """

    own: Flattened[SlopeEstimator]
    fixed: Choices
    name: str = eqx.field(static=True)

    @classmethod
    def arrange(cls, problem: Problem) -> Problem:
        return problem.unpadded().numbered()

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        own = options.own
        assert own is not None
        name = type(own).__name__
        if len(problem.slope_names) > 1:
            raise FormulaError(
                f"{name} gives everybody one slope, so {problem.slope_names[-1]} cannot be a term. "
                "Leave it out."
            )
        if options.form != "linear" and not own.takes_logs:
            raise OptionError(f"{argument('form')} does not apply to {name}. Leave it out.")
        curve = additive_curve(problem, options.form)
        fixed = _fixed_choices(problem, own, curve.sign_in_logs, options.dependence)
        shape = (curve, problem.padded_groups, problem.intercepts)
        estimator = cls(*shape, Flattened.of(own, fixed=True), fixed, name)
        prepared = own.prepared(*estimator.on_fit(problem))
        return replace(estimator, own=Flattened.of(prepared, fixed=True))

    @property
    def title(self) -> str:
        return self.name

    def on_fit(self, problem: Problem) -> tuple[Choices, np.ndarray]:
        """What the estimator sees of the fit's own buyers, in NumPy arrays."""
        buyers = jax.tree.map(problem.trimmed, problem.buyers)
        return self._choices(buyers, np), problem.trimmed(problem.weights)

    def ratio(self, problem: Problem, options: Options) -> SlopeRatio | None:
        assert options.own is not None
        found = options.own.ratio(*self.on_fit(problem))
        if found is None or not options.own.compares_markets:
            return found
        bounded = bool(np.isfinite(found.interval()[0]))
        notes = warn_of_price_levels(problem, bounded, options.own.columns())
        return replace(found, notes=[*found.notes, *notes])

    def estimate(self, problem: Problem, options: Options) -> Solution[SlopeDerivatives | None]:
        try:
            derivatives = on_host(self._derivatives(problem.buyers, problem.weights))
        except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
            raise OptionError(
                f"{self.title}.slope must map (choices, weights) to one number, in JAX code that "
                f"jax.grad can differentiate. It raised: {first_line(error)}"
            ) from error
        solution = super().estimate(problem, options)
        if solution.status != Status.OK:
            raise NotIdentifiedError(f"{self.title} gives no finite slope on these buyers.")
        self._check(derivatives)
        return solution._replace(details=derivatives)

    def _slope(self, buyers: Buyers, weights: Array) -> Array:
        """The user's code sees no padding."""
        n = len(self.fixed.market)
        choices = self._choices(jax.tree.map(lambda values: values[:n], buyers), jnp)
        slope = jnp.asarray(
            self.own.filled(self.own.start).slope(choices, weights[:n]), weights.dtype
        )
        return self.curve.sign * slope.reshape(())

    def _choices(self, rows: Buyers, numbers: ModuleType) -> Choices:
        """``numbers`` is NumPy, or JAX's."""
        choices = replace(
            self.fixed, z=rows.z, gradient=rows.gradient, curvature=rows.curvature, x=rows.x
        )
        if not (sign := self.curve.sign_in_logs):
            return choices
        return replace(
            choices,
            z=numbers.log(rows.z),
            gradient=sign * numbers.log(sign * rows.gradient),
            curvature=sign * rows.curvature * rows.z / rows.gradient,
        )

    @compiled
    def _derivatives(self, buyers: Buyers, weights: Array) -> SlopeDerivatives:
        return SlopeDerivatives.of(self._slope, buyers, weights)

    def _check(self, derivatives: SlopeDerivatives) -> None:
        if not all(np.isfinite(values).all() for values in derivatives[:-1]):
            raise OptionError(
                f"{self.title}.slope has a derivative that is NaN or infinite, so it has no error. "
                "Mask inputs before a log, a root or a division."
            )
        if any(values.any() for values in derivatives[1:]) and not derivatives.weights.any():
            raise OptionError(
                f"{self.title}.slope reads the buyers but not their weights, so its error would be "
                "too small. Weight every sum over buyers, as choices.market_means does."
            )


def _fixed_choices(
    problem: Problem, own: SlopeEstimator, sign: int | None, dependence: JointDependence | None
) -> Choices:
    markets = problem.markets
    columns = {name: problem.sample.values(name)[problem.rows] for name in own.columns()}
    errors = problem.sources_of_error(Vcov("hetero"), link=False)
    weights = problem.trimmed(problem.weights)
    share = weights / np.bincount(markets.codes, weights)[markets.codes]
    across = None
    if own.compares_markets:
        dependence = dependence or errors.dependence
        points = MarketPoints(problem, sign)
        noise = points.noise(dependence)
        by_market = (points.terms, points.clusters(dependence), points.instrument)
        effects = points.effects(len(problem.rows))
        across = AcrossMarkets(*by_market, noise.common, noise.shared, bool(sign), effects)
        covariance = noise.mean
    else:
        in_gradient = share * sign / problem.trimmed(problem.buyers.gradient) if sign else share
        mean_gradient = Influence(0 * share, in_gradient)
        covariance = errors.by_market(mean_gradient, markets.codes, len(markets.levels)).first_stage
    none = np.zeros(0)
    return Choices(none, none, none, none, columns, markets.codes, covariance, across)
