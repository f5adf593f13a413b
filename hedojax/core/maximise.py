"""Maximise a smooth objective that need not be concave, and verify the result."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from hedojax.core.arrays import Array
from hedojax.core.regression import only_tangents
from hedojax.core.status import Status
from hedojax.core.sums import divide

if TYPE_CHECKING:
    import optax

FLAT = 1e-10  # curvature, relative to the greatest, below which a direction is taken as flat
_SETTLED = 1e-6  # the most scaled gradient that rounding leaves on a flat ridge
_GAIN = 1e-3  # twice the log-likelihood left to gain: no estimate is off by 0.03 standard errors


class Derivatives(NamedTuple):
    """An `Objective`'s gradient, minus its Hessian, and each parameter's mean squared score."""

    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    squares: Float[Array, " p"]


class Objective(eqx.Module):
    """A mean over rows, as a function of a vector. Its data are its fields.

    Attributes:
        free: which parameters may move.
        rows: how many observations the mean stands for.
    """

    free: Bool[Array, " p"]
    rows: Array

    @abc.abstractmethod
    def value(self, point: Float[Array, " p"]) -> Float[Array, ""]:
        """What is to be maximised."""

    @abc.abstractmethod
    def slope(self, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The mean slope of MWTP, in units that make it about one. A maximum must pin it down."""

    def derivatives(self, point: Float[Array, " p"]) -> Derivatives:
        """By autodiff of `value`, with the Hessian's diagonal in place of the squared scores."""
        gradient, along = jax.linearize(jax.grad(self.value), point)
        hessian = jax.vmap(along, out_axes=1)(jnp.eye(point.size, dtype=point.dtype))
        return Derivatives(gradient, -hessian, jnp.abs(jnp.diag(hessian)))


class Axes(NamedTuple):
    """The Hessian's principal axes (columns), and the curvature and gradient along each."""

    directions: Float[Array, "p p"]
    curvature: Float[Array, " p"]
    gradient: Float[Array, " p"]

    @classmethod
    def at(cls, objective: Objective, point: Array) -> "Axes":
        gradient, information, squares = objective.derivatives(point)
        # Scaled first, so that units never matter. Either measure of size can vanish on its own.
        squares = jnp.maximum(squares, jnp.abs(jnp.diag(information)))
        scale = jnp.where(objective.free, jnp.where(squares > 0, squares, 1) ** -0.5, 0)
        matrix = information * jnp.outer(scale, scale)
        top = jnp.abs(matrix).max()
        curvature, vectors = jnp.linalg.eigh(matrix + jnp.diag(jnp.where(objective.free, 0, top)))
        directions = scale[:, None] * vectors
        return cls(directions, curvature, gradient @ directions)

    def solve(self, gradient: Float[Array, " p"]) -> Float[Array, " p"]:
        """The move that would cancel a ``gradient``, with none along an axis that is flat."""
        curved = jnp.abs(self.curvature) > FLAT * jnp.abs(self.curvature).max()
        inverse = divide(jnp.ones_like(self.curvature), jnp.where(curved, self.curvature, 0))
        return self.directions @ (gradient @ self.directions * inverse)

    def damped(self, damping: Array | float) -> Array:
        """Each axis's curvature, made positive and raised by that share of the greatest."""
        size = jnp.abs(self.curvature)
        return size + damping * size.max()

    def decrement(self) -> Array:
        """Twice the gain that a full Newton step promises."""
        return (self.gradient**2 / self.damped(FLAT)).sum()


class _Trial(NamedTuple):
    point: Array
    level: Array  # the objective there
    damping: Array


class _Ascent(NamedTuple):
    last: _Trial
    axes: Axes
    steps: Array
    done: Array


def newton(objective: Objective, start: Array, max_steps: Array | int = 300) -> tuple[Array, Array]:
    """Levenberg–Marquardt ascent. Returns the last point, and a status from its derivatives.

    The point is differentiable, implicitly and once, in the objective's data.
    """
    fixed, start = jax.lax.stop_gradient((objective, start))
    point, axes = _climb(fixed, start, max_steps)
    # The gradient is zero there, so a further Newton step only carries the derivatives.
    step = axes.solve(jax.grad(objective.value)(point))
    return point + only_tangents(step), _verify(fixed, point, axes)


def _climb(objective: Objective, start: Array, max_steps: Array | int) -> tuple[Array, Axes]:
    eps = float(jnp.finfo(start.dtype).eps)

    def ascend(state: _Ascent) -> _Ascent:
        point, level, damping = state.last
        axes = Axes.at(objective, point)
        done = ~(axes.decrement() > eps**1.25) | (state.steps >= max_steps)

        def worse(trial: _Trial) -> Array:
            no_lower = trial.level >= level - 20 * eps * (1 + jnp.abs(level))
            return ~no_lower & (trial.damping < 1e8) & ~done

        def shorten(trial: _Trial) -> _Trial:
            damping = jnp.maximum(4 * trial.damping, FLAT / 100)
            moved = point + axes.directions @ (axes.gradient / axes.damped(damping))
            return _Trial(moved, objective.value(moved), damping)

        untried = _Trial(point, jnp.full_like(level, jnp.nan), damping / 16)
        trial = jax.lax.while_loop(worse, shorten, untried)
        done = done | (trial.damping >= 1e8)
        last = trial._replace(point=jnp.where(done, point, trial.point))
        return _Ascent(last, axes, state.steps + 1, done)

    level = objective.value(start)
    first = _Trial(start, level, jnp.full_like(level, 1e-5))
    blank = Axes(jnp.diag(start), start, start)  # only its shapes matter
    state = _Ascent(first, blank, jnp.zeros((), jnp.int32), jnp.array(False))
    state = jax.lax.while_loop(lambda state: ~state.done, ascend, state)
    return state.last.point, state.axes


def _verify(objective: Objective, point: Array, axes: Axes) -> Array:
    slope, pull = jax.value_and_grad(objective.slope)(point)
    pull = pull @ axes.directions
    top = jnp.abs(axes.curvature).max()
    level = (objective.rows * axes.decrement() < _GAIN) & (axes.curvature.min() > -1e-6 * top)

    def slope_is_free(noise: Array) -> Array:
        """Whether the slope moves along an axis whose curvature is no more than ``noise``."""
        flat = jnp.abs(axes.curvature) < FLAT * top + noise
        return jnp.where(flat, pull**2, 0).sum() > 1e-4 * pull @ pull

    # Just off a curved ridge, the gradient that is left passes for curvature along the ridge.
    left = jnp.linalg.norm(axes.gradient)
    flat = slope_is_free(jnp.minimum(left, _SETTLED))
    # On the way to an infinite slope the gain vanishes, but Newton's steps never shrink.
    moving = jnp.abs(pull @ (axes.gradient / axes.damped(FLAT))) > 1e-2 * (1 + jnp.abs(slope))
    runaway = (slope_is_free(left) | moving) & (jnp.abs(slope) > 100)
    status = jnp.select(
        [runaway, flat & level, ~level | moving],
        [Status.NO_MAXIMUM.value, Status.FLAT.value, Status.NOT_CONVERGED.value],
        Status.OK.value,
    )
    return status.astype(jnp.int32)


class _Descent(NamedTuple):
    u: Array  # the point, in whitened coordinates
    memory: "optax.OptState"
    steps: Array
    gaining: Array


def search(
    objective: Objective,
    start: Array,
    optimizer: "optax.GradientTransformation",
    steps: int,
    minibatch: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Run an optax optimiser, in coordinates where the Hessian at ``start`` is the identity.

    ``minibatch(point, step)`` stands in for the value if given. The result is only a better start.
    """
    import optax

    axes = Axes.at(objective, start)
    whiten = axes.directions / jnp.sqrt(axes.damped(1e-5))[None]
    optimizer = optax.with_extra_args_support(optimizer)

    def descend(state: _Descent) -> _Descent:
        def loss(u: Array) -> Array:
            point = start + whiten @ u
            return -(objective.value(point) if minibatch is None else minibatch(point, state.steps))

        value, grad = jax.value_and_grad(loss)(state.u)
        update, memory = optimizer.update(
            grad, state.memory, state.u, value=value, grad=grad, value_fn=loss
        )
        gaining = objective.rows * (grad @ grad) > _GAIN
        return _Descent(state.u + update, memory, state.steps + 1, gaining)

    origin = jnp.zeros_like(start)
    state = _Descent(origin, optimizer.init(origin), jnp.zeros((), jnp.int32), jnp.array(True))
    state = jax.lax.while_loop(lambda state: state.gaining & (state.steps < steps), descend, state)
    end = start + whiten @ state.u
    return jnp.where(objective.value(end) > objective.value(start), end, start)


def relaxed_log(x: Array, floor: Array) -> Array:
    """log x, continued as a parabola below ``floor`` so that a search can step past zero."""
    below = jnp.where(x < floor, x / floor - 1, 0)
    return jnp.log(jnp.where(x < floor, floor, x)) + below - below**2 / 2
