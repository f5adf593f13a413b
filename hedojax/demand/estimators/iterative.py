"""Estimators that maximise a sum over buyers with no closed form, from the linear solution."""

import abc
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from hedojax.core import Status, estimating
from hedojax.core.arrays import Array
from hedojax.core.concave import feasible_slopes, maximise_concave
from hedojax.core.estimating import Buyers, Parameters, RowFunction
from hedojax.core.maximise import Derivatives, Objective, newton, relaxed_log, search
from hedojax.core.partial_out import Partialled
from hedojax.core.sums import accumulate
from hedojax.demand.curves import Curve
from hedojax.demand.estimators.additive import AdditiveEstimator
from hedojax.demand.estimators.interface import Estimator, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.runtime.compiling import compiled, compiled_for
from hedojax.runtime.optimisers import lbfgs
from hedojax.runtime.placement import on_host

if TYPE_CHECKING:
    import optax

# Where the log Jacobian is relaxed, as shares of its typical size: in the search, and after it.
_LOOSE = 1e-2
_TIGHT = 1e-7


class Ridge(NamedTuple):
    """A normal prior on the curve's parameters, with its precision for each row."""

    centre: Array | float = 0.0
    precision: Array | float = 0.0


class Scales(NamedTuple):
    """Typical sizes, one for each amenity, that make a solver's tolerances free of units."""

    margin: Float[Array, "*K"]  # of P″ − slope
    slope: Float[Array, "*K"]
    floor: Array | float = _TIGHT
    ridge: Ridge = Ridge()  # only a user's module has one

    def log_margin(self, margin: Array) -> Array:
        """The log Jacobian, continued below zero so that a search can step there and back."""
        return relaxed_log(margin, self.floor * self.margin).sum()


class Iterative(Estimator[Scales]):
    """It searches from a starting point, and ends with Newton steps that verify the maximum."""

    @property
    def starts_near(self) -> bool:
        """Whether to try Newton's steps alone first, which spares compiling the search."""
        return False

    @abc.abstractmethod
    def objective(self, own: Parameters, buyer: Buyers, details: Scales) -> Array:
        """One buyer's share of what is maximised."""

    @abc.abstractmethod
    def initial(self, buyers: Buyers, weights: Array) -> Solution[Scales]:
        """A starting point."""

    def moments(self, own: Parameters, buyer: Buyers, details: Scales) -> Parameters:
        return jax.grad(self.objective)(own, buyer, details)

    @classmethod
    def arrange(cls, problem: Problem) -> Problem:
        """A module sees every column, and each one adds to the cost of a Hessian."""
        return problem.unpadded()

    def warm_start(self, solution: Solution[Scales]) -> Solution[Scales]:
        return solution

    def estimate(self, problem: Problem, options: Options) -> Solution[Scales]:
        if self.starts_near and options.optimizer is None and options.steps is None:
            start = _initial(self, problem.buyers, problem.weights)
            if start.status == Status.OK:
                found = on_host(self.solved(problem.buyers, problem.weights, start))
                if found.status == Status.OK:
                    return found
        optimizer = lbfgs() if options.optimizer is None else options.optimizer
        steps = options.steps or (200 if options.optimizer is None else 2000)
        start = _searched(
            self, problem.buyers, problem.weights, steps, optimizer, options.batch_size
        )
        return on_host(self.solved(problem.buyers, problem.weights, start))

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Scales] | None = None
    ) -> Solution[Scales]:
        start = self.initial(buyers, weights) if start is None else start
        return self.polish(start, buyers, weights)

    def polish(
        self, start: Solution[Scales], buyers: Buyers, weights: Array, steps: Array | int = 300
    ) -> Solution[Scales]:
        """Newton steps. The result is a solution only if every buyer maximises her utility."""
        buyers, weights = self.curve.corrected(buyers, weights)
        point, status = newton(self.mean(start, buyers, weights), start.parameters.flat(), steps)
        parameters = start.parameters.like(point)
        margins = jax.vmap(self.curve.margin, (None, 0))(parameters.curve, buyers)
        maximising = jnp.all((margins.T > 0) | (weights == 0))
        status = jnp.where(maximising, status, Status.NOT_CONVERGED.value)
        return start._replace(parameters=parameters, status=status)

    def mean(
        self,
        start: Solution[Scales],
        buyers: Buyers,
        weights: Array,
        row: RowFunction | None = None,
    ) -> Objective:
        """The weighted mean of `objective`, or of another function of a ``row``."""
        maximand = row or jax.tree_util.Partial(type(self).objective, self, details=start.details)
        return RowMean(
            free=start.free.flat(),
            rows=(weights > 0).sum(),
            maximand=maximand,
            curve=self.curve,
            template=start.parameters,
            slope_unit=start.details.slope,
            buyers=buyers,
            share=weights / weights.sum(),
        )


class RowMean(Objective):
    """The mean of a function of each buyer, in the flat parameters.

    Attributes:
        maximand: that function, as a `jax.tree_util.Partial`.
        template: parameters of the right shapes.
        slope_unit: a typical slope, for each amenity.
        share: each buyer's share of the weight.
    """

    maximand: RowFunction
    curve: Curve
    template: Parameters
    slope_unit: Float[Array, "*K"]
    buyers: Buyers
    share: Float[Array, " n"]

    def value(self, point: Array) -> Array:
        return self._average(self.maximand, point)

    def slope(self, point: Array) -> Array:
        def in_units(own: Parameters, buyer: Buyers) -> Array:
            return (self.curve.slope(own.curve, buyer) / self.slope_unit).mean()

        return self._average(in_units, point)

    def derivatives(self, point: Array) -> Derivatives:
        """Equal to autodiff of `value`, in time that does not grow with the intercepts."""

        def score(own: Parameters, buyer: Buyers) -> Array:
            return jax.grad(self.maximand)(own, buyer).flat()

        at = self.template.like(point)
        hessian, gradient, squares = estimating.summed_with_jacobian(
            score, at, self.buyers, self.share
        )
        return Derivatives(gradient, -hessian, squares)

    def _average(self, function: RowFunction, point: Array) -> Array:
        def part(chunk: tuple[Buyers, Array]) -> Array:
            rows, share = chunk
            return share @ estimating.by_row(function, self.template.like(point), rows)

        return accumulate(part, (self.buyers, self.share))


def linear_start(estimator: AdditiveEstimator, buyers: Buyers, weights: Array) -> Solution[Scales]:
    """The normal likelihood's solution or, where it has none, a point where everybody maximises."""
    partialled = estimator.partial_out(buyers, weights)
    derivatives = jax.vmap(estimator.curve.derivatives, out_axes=1)(buyers)
    slopes, margin, status = starting_slopes(partialled, derivatives, weights)
    scales = Scales(margin, slope_unit(buyers, weights))
    return estimator.concentrated(partialled, slopes, status, scales)


def starting_slopes(
    partialled: Partialled, derivatives: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Slopes at which every margin is positive, the mean margin, and the linear fit's status."""
    best, status = maximise_concave(partialled, list(derivatives), weights)
    feasible = feasible_slopes(derivatives, weights, partialled.slope_unit())
    slopes = jnp.where(status == Status.OK.value, best, feasible)
    margin = jnp.append(-slopes, 1) @ derivatives @ weights / weights.sum()
    return slopes, margin, status


def slope_unit(buyers: Buyers, weights: Array) -> Array:
    """The standard deviation of P′ over that of z, for each amenity."""

    def variance(values: Array) -> Array:
        return weights @ (values - (weights @ values / weights.sum())[None]) ** 2

    return jnp.sqrt(variance(buyers.gradient) / variance(buyers.z))


@compiled
def _initial(estimator: Iterative, buyers: Buyers, weights: Array) -> Solution[Scales]:
    return estimator.initial(buyers, weights)


@compiled_for("optimizer", "batch_size")
def _searched(
    estimator: Iterative,
    buyers: Buyers,
    weights: Array,
    steps: int,
    optimizer: "optax.GradientTransformation",
    batch_size: int | None,
) -> Solution[Scales]:
    start = estimator.initial(buyers, weights)
    loose = start._replace(details=start.details._replace(floor=_LOOSE))

    def minibatch(point: Array, step: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), step)
        at = jax.random.randint(key, (batch_size or 0,), 0, (weights > 0).sum())
        rows = jax.tree.map(lambda a: a[at], buyers)
        return estimator.mean(loose, rows, weights[at]).value(point)

    objective = estimator.mean(loose, buyers, weights)
    stand_in = minibatch if batch_size else None
    point = search(objective, start.parameters.flat(), optimizer, steps, stand_in)
    return start._replace(parameters=start.parameters.like(point))
