"""Estimators that maximise a sum over buyers with no closed form, from the linear solution."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hedojax.core import Status, estimating
from hedojax.core.concave import feasible_slopes, maximise_concave
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.maximise import Objective, newton, relaxed_log, search
from hedojax.core.partial_out import Partialled
from hedojax.core.sums import accumulate
from hedojax.demand.curves import Additive
from hedojax.demand.estimator import Estimator, Solution, solve
from hedojax.demand.options import Options
from hedojax.demand.problem import Problem

_LOOSE, _TIGHT = 1e-2, 1e-7  # where the log Jacobian is relaxed, as shares of its typical size


class Scales(NamedTuple):
    """Typical sizes, one for each amenity, that make a solver's tolerances free of units."""

    margin: Float[Array, "*K"]
    slope: Float[Array, "*K"]
    floor: Any = _TIGHT
    prior: Any = None  # a ridge on a user's module: its centre, and its precision per row

    def log_margin(self, margin: Array) -> Array:
        return relaxed_log(margin, self.floor * self.margin).sum()


class Iterative(Estimator):
    warm_starts = True

    @property
    def may_be_redundant(self) -> bool:
        """Whether some parameters may be unidentified at no cost to MWTP, as a network's are."""
        return False

    @abc.abstractmethod
    def objective(self, own: Array, buyer: Buyers, details: Any) -> Array:
        """One buyer's share of what is maximised."""

    @abc.abstractmethod
    def initial(self, buyers: Buyers, weights: Array) -> Solution:
        """A starting point, with `Scales` as its details."""

    def moments(self, own: Array, buyer: Buyers, details: Any) -> Array:
        return jax.grad(self.objective)(own, buyer, details)

    def estimate(self, problem: Problem, options: Options) -> Solution:
        arrays = (self, problem.buyers, problem.weights)
        optimizer = _lbfgs() if options.optimizer is None else options.optimizer
        steps = options.steps or (200 if options.optimizer is None else 2000)
        return solve(*arrays, _searched(*arrays, steps, optimizer, options.batch_size))

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        return self.polish(
            self.initial(buyers, weights) if start is None else start, buyers, weights
        )

    def polish(self, start: Solution, buyers: Buyers, weights: Array, steps: Any = 300) -> Solution:
        point, status = newton(self.mean(start, buyers, weights), start.parameters.flat(), steps)
        parameters = start.parameters.like(point)
        margins = jax.vmap(self.curve.margin, (None, 0))(point[: self.curve.size], buyers)
        maximising = jnp.all((margins.T > 0) | (weights == 0))
        status = jnp.where(maximising, status, Status.NOT_CONVERGED.value)
        return start._replace(parameters=parameters, status=status)

    def mean(self, start: Solution, buyers: Buyers, weights: Array, row: Any = None) -> Objective:
        """The weighted mean of `objective`, or of another function of a ``row``."""
        row = row or functools.partial(self.objective, details=start.details)
        like, share, score = start.parameters.like, weights / weights.sum(), jax.grad(row)

        def total(function: Any, point: Array) -> Array:
            def part(chunk: tuple[Buyers, Array]) -> Array:
                return chunk[1] @ estimating.by_row(function, like(point), chunk[0])

            return accumulate(part, (buyers, share))

        def derivatives(point: Array) -> tuple[Array, Array, Array]:
            arrays = (like(point), buyers, share)
            squares = estimating.summed(lambda own, buyer: score(own, buyer) ** 2, *arrays)
            return estimating.summed(score, *arrays), -estimating.jacobian(score, *arrays), squares

        def slope(own: Array, buyer: Buyers) -> Array:
            return (self.curve.slope(own[: self.curve.size], buyer) / start.details.slope).mean()

        value, mean_slope = functools.partial(total, row), functools.partial(total, slope)
        return Objective(value, derivatives, start.free, mean_slope, (weights > 0).sum())


def linear_start(estimator: Estimator, buyers: Buyers, weights: Array) -> Solution:
    """The normal likelihood's solution or, where it has none, a point where everybody maximises."""
    assert isinstance(estimator.curve, Additive)
    partialled = estimator.partial_out(buyers, weights)
    derivatives = jax.vmap(estimator.curve.derivatives, out_axes=1)(buyers)
    slopes, margin, status = starting_slopes(partialled, derivatives, weights)
    scales = Scales(margin, slope_unit(buyers, weights))
    return estimator.concentrated(partialled, slopes, status, scales)


def starting_slopes(
    partialled: Partialled, derivatives: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Slopes at which every margin is positive, the mean margin, and the linear fit's status."""
    slopes, status = maximise_concave(partialled, derivatives, weights)
    unit = jnp.sqrt(partialled.gram[-1, -1] / partialled.covariance[0, 0])
    slopes = jnp.where(
        status == Status.OK.value, slopes, feasible_slopes(derivatives, weights, unit)
    )
    return slopes, jnp.append(-slopes, 1) @ derivatives @ weights / weights.sum(), status


def slope_unit(buyers: Buyers, weights: Array) -> Array:
    """The spread of P′ over the spread of z."""

    def variance(values: Array) -> Array:
        return weights @ (values - (weights @ values / weights.sum())[None]) ** 2

    return jnp.sqrt(variance(buyers.gradient) / variance(buyers.z))


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5))


@jax.jit(static_argnums=(4, 5))
def _searched(
    estimator: Iterative,
    buyers: Buyers,
    weights: Array,
    steps: int,
    optimizer: Any,
    batch_size: int | None,
) -> Solution:
    start = estimator.initial(buyers, weights)
    loose = start._replace(details=start.details._replace(floor=_LOOSE))

    def minibatch(point: Array, step: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(0), step)
        at = jax.random.randint(key, (batch_size,), 0, (weights > 0).sum())
        rows = jax.tree.map(lambda a: a[at], (buyers, weights))
        return estimator.mean(loose, *rows).value(point)

    objective, point = estimator.mean(loose, buyers, weights), start.parameters.flat()
    point = search(objective, point, optimizer, steps, minibatch if batch_size else None)
    parameters: Parameters = start.parameters.like(point)
    return start._replace(parameters=parameters)
