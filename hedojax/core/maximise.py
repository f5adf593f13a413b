"""Maximise a smooth objective that need not be concave, and verify the result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hedojax.core.status import Status

FLAT = 1e-10  # curvature, relative to the greatest, below which a direction is taken as flat
_GAIN = 1e-3  # twice the log-likelihood left to gain: no estimate is off by 0.03 standard errors


class Objective(NamedTuple):
    """A mean over rows, as a function of a vector.

    Attributes:
        derivatives: gives the gradient, minus the Hessian, and each parameter's mean squared score.
        free: which parameters may move.
        slope: the mean slope of MWTP, in units that make it about one. A maximum must pin it down.
        rows: how many observations the mean stands for.
    """

    value: Callable[[Array], Array]
    derivatives: Callable[[Array], tuple[Array, Array, Array]]
    free: Bool[Array, " p"]
    slope: Callable[[Array], Array]
    rows: Array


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

    def damped(self, damping: Any) -> Array:
        size = jnp.abs(self.curvature)
        return size + damping * size.max()

    def decrement(self) -> Array:
        return (self.gradient**2 / self.damped(FLAT)).sum()


def newton(objective: Objective, start: Array, max_steps: Any = 300) -> tuple[Array, Array]:
    """Levenberg–Marquardt ascent. Returns the last point, and a status from its derivatives."""
    eps = float(jnp.finfo(start.dtype).eps)

    def ascend(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, level, damping, steps, _, _ = state
        axes = Axes.at(objective, point)
        done = ~(axes.decrement() > eps**1.25) | (steps >= max_steps)

        def worse(trial: tuple[Array, ...]) -> Array:
            return ~(trial[1] >= level - 20 * eps * (1 + jnp.abs(level))) & (trial[2] < 1e8) & ~done

        def shorten(trial: tuple[Array, ...]) -> tuple[Array, ...]:
            damping = jnp.maximum(4 * trial[2], FLAT / 100)
            moved = point + axes.directions @ (axes.gradient / axes.damped(damping))
            return moved, objective.value(moved), damping

        untried = (point, jnp.full_like(level, jnp.nan), damping / 16)
        moved, new_level, damping = jax.lax.while_loop(worse, shorten, untried)
        done |= damping >= 1e8
        return jnp.where(done, point, moved), new_level, damping, steps + 1, axes, done

    level = objective.value(start)
    blank = Axes(jnp.outer(start, start), start, start)
    state = (start, level, jnp.full_like(level, 1e-5), jnp.zeros((), jnp.int32), blank, False)
    point, _, _, _, axes, _ = jax.lax.while_loop(lambda state: ~state[5], ascend, state)
    return point, _verify(objective, point, axes)


def _verify(objective: Objective, point: Array, axes: Axes) -> Array:
    slope, pull = jax.value_and_grad(objective.slope)(point)
    pull, top = pull @ axes.directions, jnp.abs(axes.curvature).max()
    level = (objective.rows * axes.decrement() < _GAIN) & (axes.curvature.min() > -1e-6 * top)
    flat = jnp.where(jnp.abs(axes.curvature) < FLAT * top, pull**2, 0).sum() > 1e-4 * pull @ pull
    # On the way to an infinite slope the gain vanishes, but Newton's steps never shrink.
    moving = jnp.abs(pull @ (axes.gradient / axes.damped(FLAT))) > 1e-2 * (1 + jnp.abs(slope))
    runaway = (flat | moving) & (jnp.abs(slope) > 100)
    status = jnp.select(
        [runaway, flat & level, ~level | moving],
        [Status.NO_MAXIMUM.value, Status.FLAT.value, Status.NOT_CONVERGED.value],
        Status.OK.value,
    )
    return status.astype(jnp.int32)


def search(
    objective: Objective,
    start: Array,
    optimizer: Any,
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

    def descend(state: tuple[Any, ...]) -> tuple[Any, ...]:
        u, memory, step, _ = state

        def loss(u: Array) -> Array:
            point = start + whiten @ u
            return -(objective.value(point) if minibatch is None else minibatch(point, step))

        value, grad = jax.value_and_grad(loss)(u)
        update, memory = optimizer.update(grad, memory, u, value=value, grad=grad, value_fn=loss)
        return u + update, memory, step + 1, objective.rows * (grad @ grad) > _GAIN

    origin = jnp.zeros_like(start)
    state = (origin, optimizer.init(origin), jnp.zeros((), jnp.int32), True)
    end = start + whiten @ jax.lax.while_loop(lambda s: s[3] & (s[2] < steps), descend, state)[0]
    return jnp.where(objective.value(end) > objective.value(start), end, start)


def relaxed_log(x: Array, floor: Array) -> Array:
    """log x, continued as a parabola below ``floor`` so that a search can step past zero."""
    below = jnp.where(x < floor, x / floor - 1, 0)
    return jnp.log(jnp.where(x < floor, floor, x)) + below - below**2 / 2
