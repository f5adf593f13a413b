"""Train a module in one market: optax first, and then Newton's steps to an optimum.

A module like a formula has one, and least squares finds it. A network has many, and most of its
directions hardly move the fit. It is refitted along those that do, under a ridge around what optax
left. That problem has one solution nearby, whose derivatives in the weights give the errors.
"""

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core.arrays import Array
from hedojax.data.formula.basis import probe
from hedojax.errors import ConvergenceError, OptionError, first_line
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.sales import effects_by_row
from hedojax.prices.module.function import Architecture, ModuleShape, Units
from hedojax.prices.module.sales import ModuleSales
from hedojax.runtime.optimisers import lbfgs
from hedojax.runtime.placement import on_host

if TYPE_CHECKING:
    import optax

_MOST_EXACT = 256  # parameters; a module with more is a network
_RANK = 1e-9  # singular values below this share of the greatest are rounding error
_ROUNDS = 4  # a direction that is flat at the start may not be at the end
_DIRECTIONS = 16  # of a network, for each of its inputs
_MOST_DIRECTIONS = 128
_PRIOR = 0.3  # the ridge's standard deviation, for a parameter of about unit size
_NETWORK_STEPS = 2000
_NETWORK_BATCH = 256
_EXACT_STEPS = 50
_DECAY = 0.1


@dataclass(frozen=True)
class Training:
    """The ``optimizer``, ``steps`` and ``batch_size`` arguments."""

    optimizer: "optax.GradientTransformation | None" = None
    steps: int | None = None
    batch_size: int | None = None

    def run(self, sales: ModuleSales, weights: np.ndarray) -> ModuleSales:
        """``sales``, with the parameters that the optimiser reaches."""
        steps = self.steps or (_NETWORK_STEPS if sales.network or self.optimizer else _EXACT_STEPS)
        optimizer = self.optimizer or (_adamw(steps) if sales.network else lbfgs())
        batch_size = self.batch_size
        if self.optimizer is None and sales.network:
            batch_size = _NETWORK_BATCH
        theta = np.asarray(_descend(sales, weights, steps, optimizer, batch_size))
        return replace(sales, shape=replace(sales.shape, theta=theta))


def untrained(architecture: Architecture, pilot: LinearRegression, absorbs: bool) -> ModuleSales:
    """One market's arrays, from its regression with the same columns."""
    linear = pilot.sales
    x = np.asarray(linear.columns[: linear.controls])
    outcome = np.asarray(linear.columns[-1])
    columns = np.vstack([linear.z, x, outcome])
    means = np.average(columns, axis=1, weights=pilot.weights)
    variances = np.average((columns - means[:, None]) ** 2, axis=1, weights=pilot.weights)
    sd = np.where(variances > 1e-24 * means**2, np.sqrt(variances), 1)
    units = Units(means[:-1], sd[:-1], means[-1, ...], sd[-1, ...])
    sales = ModuleSales(
        outcome=outcome,
        z=linear.z,
        x=x,
        effects=linear.effects if absorbs else None,
        log_size=linear.log_size,
        shape=ModuleShape(architecture, architecture.start, units),
        directions=np.zeros((0, architecture.start.size)),
        start=np.zeros(0),
        free=np.zeros(0, bool),
        variance=np.asarray(max(pilot.squares / pilot.weights.sum(), 1e-12 * sd[-1] ** 2)),
        ridge=np.zeros(()),
        log=linear.log,
        smeared=linear.smeared,
    )
    return _levelled(sales, pilot)


def is_like_a_formula(sales: ModuleSales, rows: int) -> bool:
    """Whether it spans a linear space of prices, as a formula does, or has few parameters."""
    theta = np.asarray(sales.shape.theta)
    if theta.size > _MOST_EXACT:
        return False
    nearby = theta * (1 + 0.1 * np.cos(np.arange(theta.size))) + 1e-4 * (theta == 0)
    further = nearby * (1 + 0.2 * np.sin(1 + np.arange(theta.size)))
    both = [_sensitivities(sales, point, rows) for point in (nearby, further)]
    rank = _rank(both[0])
    return rank <= 3 * (len(sales.z) + len(sales.x)) + 4 or _rank(np.hstack(both)) == rank


def has_kinks(sales: ModuleSales, rows: int) -> bool:
    """Whether a network is straight in the amenity between kinks, as with ReLU."""
    at = probe(rows, 64)
    return not np.any(_bends(sales.shape, sales.z[:, at], sales.x[:, at]))


def trained(sales: ModuleSales, pilot: LinearRegression, training: Training) -> ModuleSales | None:
    """At its optimum; None if Newton's steps find none."""
    weights = pilot.weights
    shape = training.run(_without_effects(sales, pilot), weights).shape
    sales = replace(sales, shape=shape)
    if sales.network:
        return _refitted(sales, weights, pilot.counts.nobs)
    rank = None
    for _ in range(_ROUNDS):
        sales = _whitened(sales, weights)
        move, converged = on_host(_best_move(sales, weights))
        sales = replace(sales, shape=on_host(_moved(sales, move)))
        if converged and sales.free.sum() == rank:
            return sales
        rank = sales.free.sum()
    return None


def _refitted(sales: ModuleSales, weights: np.ndarray, nobs: int) -> ModuleSales:
    """Along the network's leading directions, found by a randomised SVD of its Jacobian."""
    p = sales.shape.theta.size
    count = min(_DIRECTIONS * (len(sales.z) + len(sales.x)), _MOST_DIRECTIONS, p)
    sketch = np.random.default_rng(0).normal(size=(min(count + 16, p), p))
    projected, variance = on_host(_projected_jacobian(sales, weights, sketch))
    sales = replace(
        sales,
        directions=np.linalg.svd(projected, full_matrices=False)[2][:count],
        start=np.zeros(count),
        free=np.ones(count, bool),
        variance=np.maximum(variance, 1e-6 * sales.shape.units.spread**2),
        ridge=np.asarray(_PRIOR**-2 / nobs),
    )
    return replace(sales, start=np.asarray(_best_move(sales, weights)[0]))


def _whitened(sales: ModuleSales, weights: np.ndarray) -> ModuleSales:
    """With directions that each move the fit by a residual's size, and do so independently."""
    jacobian, sizes = on_host(_jacobian(sales, weights))
    if not np.isfinite(jacobian).all():
        raise ConvergenceError(
            "Training the module led to NaN or infinity. Scale its inputs, start it nearer the "
            "prices, or lower the optimizer's learning rate."
        )
    sizes = np.where(sizes > 0, sizes, 1)
    _, values, vectors = np.linalg.svd(np.linalg.qr(jacobian.T / sizes, "r"))
    values = np.pad(values, (0, len(sizes) - len(values)))
    free = values > _RANK
    lengths = np.sqrt(sales.variance) * free / np.where(free, values, 1)
    directions = vectors / sizes * lengths[:, None]
    return replace(sales, directions=directions, start=np.zeros(len(free)), free=free)


def _levelled(sales: ModuleSales, pilot: LinearRegression) -> ModuleSales:
    """With any constant among the parameters set so that the mean residual is zero."""
    theta = np.array(sales.shape.theta)
    try:
        moves = _sensitivities(sales, theta, len(pilot.rows), 64)
        rest = sales.outcome - np.asarray(_levels(sales))
    except (TypeError, ValueError, IndexError) as error:
        raise OptionError(
            "model= must map one house's (z, x) to one number, the formula's left side, using "
            f"jax.numpy. Here z has {len(sales.z)} value(s) and x has {len(sales.x)}, which a "
            f"module of one argument gets as one vector. It raised: {first_line(error)}"
        ) from error
    if not np.isfinite(rest).all():
        raise OptionError("model= gives NaN or infinity for some sales at its starting values.")
    constant = (np.ptp(moves, axis=0) == 0) & (moves[0] != 0)
    if not constant.any():
        return sales
    j = np.flatnonzero(constant)[-1]
    theta[j] += np.average(rest, weights=pilot.weights) / moves[0, j]
    levelled = replace(sales, shape=replace(sales.shape, theta=theta))
    left = np.average(sales.outcome - np.asarray(_levels(levelled)), weights=pilot.weights)
    return levelled if abs(left) <= abs(np.average(rest, weights=pilot.weights)) else sales


def _without_effects(sales: ModuleSales, pilot: LinearRegression) -> ModuleSales:
    """A minibatch cannot estimate fixed effects, so optax takes the regression's as given."""
    if sales.effects is None:
        return sales
    effects = effects_by_row(sales.effects, np.asarray(pilot.function.effects)[None])[0]
    centred = effects - np.average(effects, weights=pilot.weights)
    return replace(sales, outcome=sales.outcome - centred, effects=None)


def _sensitivities(
    sales: ModuleSales, theta: np.ndarray, rows: int, count: int = 1024
) -> np.ndarray:
    """Some sales' derivatives of the outcome in each parameter (sales × parameters)."""
    at = probe(rows, count)
    return np.asarray(_in_theta(replace(sales.shape, theta=theta), sales.z[:, at], sales.x[:, at]))


def _rank(matrix: np.ndarray) -> int:
    sizes = np.linalg.norm(np.nan_to_num(matrix), axis=0)
    scaled = np.nan_to_num(matrix) / np.where(sizes > 0, sizes, 1)
    return int(np.linalg.matrix_rank(scaled, rtol=1e-12))


@functools.cache
def _adamw(steps: int) -> "optax.GradientTransformation":
    import optax

    return optax.adamw(optax.cosine_decay_schedule(0.01, steps), weight_decay=_DECAY)


@jax.jit(static_argnums=(3, 4))
def _descend(
    sales: ModuleSales,
    weights: Array,
    steps: int,
    optimizer: "optax.GradientTransformation",
    batch_size: int | None,
) -> Array:
    """The parameters at the end; or at the start, if those fit better."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def loss(theta: Array, rows: Array | slice = slice(None)) -> Array:
        level = jax.vmap(replace(sales.shape, theta=theta).level, 1)
        residuals = sales.outcome[rows] - level(sales.z[:, rows], sales.x[:, rows])
        return jnp.average((residuals / sales.shape.units.spread) ** 2, weights=weights[rows])

    def step(
        number: Array, state: tuple[Array, "optax.OptState"]
    ) -> tuple[Array, "optax.OptState"]:
        theta, memory = state
        batch = loss
        if batch_size:
            key = jax.random.fold_in(jax.random.key(0), number)
            rows = jax.random.randint(key, (batch_size,), 0, (weights > 0).sum())
            batch = functools.partial(loss, rows=rows)
        value, grad = jax.value_and_grad(batch)(theta)
        update, memory = optimizer.update(
            grad, memory, theta, value=value, grad=grad, value_fn=batch
        )
        return theta + update, memory

    start = sales.shape.theta
    end, _ = jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))
    return jnp.where(loss(end) < loss(start), end, start)


@jax.jit
def _in_theta(shape: ModuleShape, z: Array, x: Array) -> Array:
    return jax.vmap(lambda z, x: jax.grad(ModuleShape.level)(shape, z, x).theta, 1)(z, x)


@jax.jit
def _bends(shape: ModuleShape, z: Array, x: Array) -> Array:
    return jax.vmap(jax.hessian(shape.level), 1)(z, x)


@jax.jit
def _jacobian(sales: ModuleSales, weights: Array) -> tuple[Array, Array]:
    """Of the weighted residuals (parameters × sales); and each row's norm, before any effects."""
    root = jnp.sqrt(weights / weights.sum())

    def both(theta: Array) -> tuple[Array, Array]:
        shape = replace(sales.shape, theta=theta)
        return root * sales.residuals(shape, weights), root * sales.levels(shape)

    _, along = jax.linearize(both, sales.shape.theta)
    net, raw = jax.lax.map(along, jnp.eye(sales.shape.theta.size))
    return net, jnp.linalg.norm(raw, axis=1)


@jax.jit
def _projected_jacobian(sales: ModuleSales, weights: Array, sketch: Array) -> tuple[Array, Array]:
    """The weighted residuals' Jacobian on the span of its ``sketch``; and their variance."""
    root = jnp.sqrt(weights / weights.sum())

    def weighted(theta: Array) -> Array:
        return root * sales.residuals(replace(sales.shape, theta=theta), weights)

    residuals, along = jax.linearize(weighted, sales.shape.theta)
    basis, _ = jnp.linalg.qr(jax.lax.map(along, sketch).T)
    _, pullback = jax.vjp(weighted, sales.shape.theta)
    return jax.lax.map(pullback, basis.T)[0], residuals @ residuals


_levels = jax.jit(lambda sales: sales.levels(sales.shape))
_moved = jax.jit(ModuleSales.moved)
_best_move = jax.jit(ModuleSales.best_move)
