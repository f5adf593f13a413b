"""One market's least squares for a module, as a function of the sales' weights."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from hedojax.core import FixedEffects, LeastSquares, Status, least_squares
from hedojax.core.arrays import Array
from hedojax.core.maximise import Derivatives, Objective, newton
from hedojax.prices.linear.function import Typical
from hedojax.prices.module.function import ModuleFunction, ModuleShape

_STEPS = 200
_KINKED_STEPS = 20  # across kinks the steps never settle
_AT_ONCE = 8  # directions, whose derivatives each take as much memory as the module's layers


class ModuleSales(eqx.Module):
    """The parameters move from those of ``shape``, along some ``directions``.

    Attributes:
        effects: those after the formula's bar, if any. A constant is the module's own affair.
        start: the move along each from which a search starts.
        free: false for a direction that is only padding.
        variance: about the residuals', so that the objective is on a log-likelihood's scale.
        ridge: the prior precision of a move along each direction, for each sale.
        network: whether the module has no optimum of its own.
        kinked: whether it has no second derivative, as with ReLU.
    """

    outcome: Float[Array, " n"]
    z: Float[Array, "K n"]
    x: Float[Array, "k n"]
    effects: FixedEffects | None
    log_size: Float[Array, " n"] | None
    shape: ModuleShape
    directions: Float[Array, "r p"]
    start: Float[Array, " r"]
    free: Bool[Array, " r"]
    variance: Float[Array, ""]
    ridge: Float[Array, ""]
    log: bool = eqx.field(static=True)
    smeared: bool = eqx.field(static=True, default=False)
    network: bool = eqx.field(static=True, default=False)
    kinked: bool = eqx.field(static=True, default=False)

    def fit(self, weights: Array) -> tuple[ModuleFunction, Array]:
        move, converged = self.best_move(weights)
        function, absorbed = self.function(move, weights)
        return function, converged & absorbed

    def best_move(self, weights: Array) -> tuple[Float[Array, " r"], Array]:
        """How far the best fit lies along each direction, and whether it was found."""
        squares = _Squares(self.free, (weights > 0).sum(), self, weights)
        move, status = newton(squares, self.start, _KINKED_STEPS if self.kinked else _STEPS)
        return move, jnp.isfinite(move).all() if self.kinked else status == Status.OK.value

    def function(self, move: Array, weights: Array) -> tuple[ModuleFunction, Array]:
        """The price function after that ``move``, and whether its effects were absorbed."""
        shape = self.moved(move)
        rest = self.outcome - self.levels(shape)
        effects: Array = jnp.zeros(1)  # for the formula's intercept, which the houses carry
        absorbed: Array = jnp.array(True)
        residual = rest
        if self.effects is not None:
            regression = self._on_effects(rest, weights)
            residual = regression.residual
            effects = regression.effects
            absorbed = regression.converged
        size = 0 if self.log_size is None else self.log_size
        price = jnp.exp(self.outcome + size) if self.log else self.outcome
        smeared = residual if self.smeared else None
        typical = Typical.of(rest + size, self.x, price, weights, residual=smeared)
        return ModuleFunction(shape, jnp.zeros(0), effects, typical), absorbed

    def moved(self, move: Float[Array, " r"]) -> ModuleShape:
        return replace(self.shape, theta=self.shape.theta + move @ self.directions)

    def levels(self, shape: ModuleShape) -> Float[Array, " n"]:
        """The module's outcome for each sale."""
        return jax.vmap(shape.level, 1)(self.z, self.x)

    def residuals(self, shape: ModuleShape, weights: Array) -> Float[Array, " n"]:
        """The outcome less the module's, and less the effects that then fit best."""
        rest = self.outcome - self.levels(shape)
        return rest if self.effects is None else self._on_effects(rest, weights).residual

    def _on_effects(self, rest: Array, weights: Array) -> LeastSquares:
        return least_squares(rest, self.z[:0].T, weights, self.effects)


class _Squares(Objective):
    """Minus half the mean squared residual, in units of the variance, less the ridge's penalty."""

    sales: ModuleSales
    weights: Float[Array, " n"]

    def value(self, point: Array) -> Array:
        squares = self._precision() @ self._residuals(point) ** 2
        return -(squares + self.sales.ridge * point @ point) / 2

    def slope(self, point: Array) -> Array:
        return jnp.zeros(())  # a first stage has none to pin down

    def derivatives(self, point: Array) -> Derivatives:
        """Newton's, a few directions at a time; Gauss and Newton's if the module has kinks."""
        identity = jnp.eye(len(point))
        if self.sales.kinked:
            _, along = jax.linearize(self._residuals, point)
            jacobian = jax.lax.map(along, identity, batch_size=_AT_ONCE)
            gradient = jax.grad(self.value)(point)
            information = (jacobian * self._precision()) @ jacobian.T
            information += self.sales.ridge * identity
        else:
            gradient, along = jax.linearize(jax.grad(self.value), point)
            information = -jax.lax.map(along, identity, batch_size=_AT_ONCE)
        return Derivatives(gradient, information, jnp.abs(jnp.diag(information)))

    def _precision(self) -> Array:
        return self.weights / self.weights.sum() / self.sales.variance

    def _residuals(self, point: Array) -> Array:
        return self.sales.residuals(self.sales.moved(point), self.weights)
