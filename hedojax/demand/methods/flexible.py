"""The likelihood with other tastes, σ by market, or a user's form."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core import Status, log_likelihood
from hedojax.core.estimating import Buyers, Parameters, by_row
from hedojax.core.maximise import newton
from hedojax.core.partial_out import partial_out
from hedojax.core.sums import take
from hedojax.demand.curves import Additive, Custom
from hedojax.demand.estimator import Estimator, Solution, frame
from hedojax.demand.methods.iterative import Iterative, Scales, linear_start
from hedojax.demand.modules import Flattened
from hedojax.demand.options import SEARCH, Options
from hedojax.demand.problem import Problem
from hedojax.demand.tastes import Given, Tastes, read_tastes
from hedojax.errors import FormulaError, IdentificationWarning, OptionError, _warn

_PRIOR = 2


class Flexible(Iterative):
    """The curve's parameters are followed by each log σ, then by the density's."""

    title = "maximum likelihood (Bishop–Timmins)"
    likelihood = True

    tastes: Tastes
    sigmas: int = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        options.only(["form", "tastes", "sigma", *SEARCH], "a likelihood for one amenity")
        sigmas = len(problem.market_names) if options.sigma == "market" else 1
        rest = (read_tastes(options.tastes), sigmas)
        if not callable(options.form):
            return cls(*frame(problem, options), *rest)
        return CustomForm.around(problem, options.form, cls(*frame(problem, Options()), *rest))

    @property
    def may_be_redundant(self) -> bool:
        return isinstance(self.tastes, Given)

    def _shape(self, own: Array) -> Array:
        return own[self.curve.size + self.sigmas :][: len(self.tastes.names)]

    def _log_density(self, own: Array, buyer: Buyers, nu: Array) -> Array:
        logs = own[self.curve.size :][: self.sigmas]
        log_sigma = logs[0] if self.sigmas == 1 else take(logs, buyer.market)
        density = self.tastes.density(self._shape(own))
        return jnp.reshape(density(nu * jnp.exp(-log_sigma)), ()) - log_sigma

    def log_likelihood(self, own: Array, buyer: Buyers) -> Array:
        def form(gradient: Array, z: Array, x: Array) -> Array:
            return self.taste(own, buyer._replace(gradient=gradient, z=z, x=x))

        def density(nu: Array) -> Array:
            return self._log_density(own, buyer, nu)

        return log_likelihood(form, density, buyer.z, buyer.gradient, buyer.curvature, buyer.x)

    def objective(self, own: Array, buyer: Buyers, details: Scales) -> Array:
        margin = self.curve.margin(own[: self.curve.size], buyer)
        return self._log_density(own, buyer, self.taste(own, buyer)) + details.log_margin(margin)

    def initial(self, buyers: Buyers, weights: Array) -> Solution:
        linear, k = linear_start(self, buyers, weights), self.curve.size
        common, local = linear.parameters
        parameters = self._completed(common[:k], common[k], local)
        extra = jnp.ones(parameters.common.size - k, bool)
        free = jnp.concatenate([linear.free[:k], extra, linear.free[k + 1 :]])
        return linear._replace(parameters=parameters, free=free)

    def _completed(self, theta: Array, sigma: Array, local: Array) -> Parameters:
        logs = jnp.full(self.sigmas, jnp.log(sigma))
        return Parameters(jnp.concatenate([theta, logs, self.tastes.start]), local)

    def names(self, problem: Problem) -> tuple[list[Any], list[str]]:
        common, local = super().names(problem)
        sigmas = [f"sigma[{market}]" for market in problem.market_names]
        return [
            *common[:-1],
            *(sigmas if self.sigmas > 1 else ["sigma"]),
            *self.tastes.names,
        ], local

    def report(self, common: Array) -> Array:
        theta, logs, shape = jnp.split(common, [self.curve.size, self.curve.size + self.sigmas])
        return jnp.concatenate([theta, jnp.exp(logs), self.tastes.report(shape)])

    def facts(self) -> dict[str, str]:
        return {**super().facts(), "Tastes": self.tastes.label}

    def check(self, problem: Problem, solution: Solution) -> list[str]:
        return self.tastes.check(self._shape(solution.parameters.common))


class CustomForm(Flexible):
    """``shifts`` says that the module has a constant of its own, so the first intercept is zero.

    A network's likelihood has no maximum: a step at one buyer's z makes her Jacobian infinite. So
    the module is first fitted under a weak ridge, which stays only if the fit needs it.
    """

    linear: Flexible
    shifts: bool = eqx.field(static=True)

    @classmethod
    def around(cls, problem: Problem, form: Any, linear: Flexible) -> "CustomForm":
        if problem.slope_names != list(problem.amenities):
            raise FormulaError(
                f"With a module as form=, write {problem.slope_names[-1]} in the module. The "
                "formula only lists the attributes x."
            )
        module = Flattened.of(form)
        curve = Custom(form=module, size=module.start.size)
        shifts = _has_constant(curve, problem)
        intercepts = problem.intercepts and not (shifts and len(problem.group_names) == 1)
        return cls(curve, linear.groups, intercepts, linear.tastes, linear.sigmas, linear, shifts)

    @property
    def may_be_redundant(self) -> bool:
        return True

    def objective(self, own: Array, buyer: Buyers, details: Scales) -> Array:
        centre, precision = details.prior
        ridge = (precision * (own[: self.curve.size] - centre) ** 2).sum() / 2
        return super().objective(own, buyer, details) - ridge

    def solve(self, buyers: Buyers, weights: Array, start: Solution | None = None) -> Solution:
        start = self.initial(buyers, weights) if start is None else start

        def stage(last: Solution, plan: tuple[Array, Array]) -> tuple[Solution, Solution]:
            centre, precision = last.details.prior
            last = last._replace(details=last.details._replace(prior=(centre, precision * plan[0])))
            last = self.polish(last, buyers, weights, plan[1])
            return last, last

        plans = (jnp.array([1.0, 0.0]), jnp.array([500, 20]))
        stages = jax.lax.scan(stage, start, plans)[1]
        needed = (stages.status[0] == Status.OK.value) & (
            stages.status[1] == Status.NOT_CONVERGED.value
        )
        # If not even a straight line is identified, it is the ridge that would set the slope.
        needed &= start.status == Status.OK.value
        return jax.tree.map(lambda a: jnp.where(needed, a[0], a[1]), stages)

    def check(self, problem: Problem, solution: Solution) -> list[str]:
        assert isinstance(self.curve, Custom)
        notes = super().check(problem, solution)
        if solution.details.prior[1].any():
            notes.append(
                "The module's likelihood shows no maximum of its own, as is usual for a network. "
                "The fit is a maximum under a weak ridge: each parameter has a normal prior around "
                f"its start, with a standard deviation of {_PRIOR} times its size, or of {_PRIOR}."
            )
            if not any("," in name for name in self.curve.form.names):  # it has no weight matrix
                _warn(notes[-1], IdentificationWarning)
        return notes

    def initial(self, buyers: Buyers, weights: Array) -> Solution:
        """The likelier of the module as given, and the module fitted to the linear form's ν."""
        assert isinstance(self.curve, Custom)
        assert isinstance(self.linear.curve, Additive)
        linear, k = linear_start(self.linear, buyers, weights), self.curve.size
        given = self._at(self.curve.form.start, linear, buyers, weights)
        sigma = self.linear.sigma(linear.parameters.common)

        def closeness(own: Array, buyer: Buyers) -> Array:
            target = self.linear.taste(linear.parameters.of(buyer), buyer)
            return -(((self.taste(own, buyer) - target) / sigma) ** 2) / 2

        held = given._replace(free=given.free.at[k : given.parameters.common.size].set(False))
        objective = self.mean(held, buyers, weights, closeness)
        point = newton(objective, given.parameters.flat(), max_steps=30)[0]
        fitted = self._at(point[:k], linear, buyers, weights)
        levels = [self.mean(s, buyers, weights).value(s.parameters.flat()) for s in (given, fitted)]
        better = (levels[0] > levels[1]) | jnp.isnan(levels[1])
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), given, fitted)

    def _at(self, theta: Array, linear: Solution, buyers: Buyers, weights: Array) -> Solution:
        """``theta`` with the intercepts and σ that suit it."""
        nu, groups = jax.vmap(self.curve.taste, (None, 0))(theta, buyers), self.groups
        means = partial_out(nu[:, None], buyers.x[:, :0], weights, buyers.group, groups)
        local = (means.intercept - self.shifts * means.intercept[:1])[:, : int(self.intercepts)]
        present = (means.mass > 0).at[0].set(not self.shifts)[: local.size]
        residual = by_row(self.taste, Parameters(theta, local), buyers)
        sigma = jnp.sqrt(weights @ residual**2 / weights.sum())
        parameters = self._completed(theta, sigma, local)
        free = jnp.append(jnp.ones(parameters.common.size, bool), present)
        margin = jnp.sqrt(means.covariance[0, 0] / jnp.cov(buyers.z, aweights=weights))
        precision = (_PRIOR * jnp.maximum(jnp.abs(theta), 1)) ** -2 / (weights > 0).sum()
        scales = linear.details._replace(margin=margin, prior=(theta, precision))
        return Solution(parameters, free, linear.status, scales)

    def names(self, problem: Problem) -> tuple[list[Any], list[str]]:
        assert isinstance(self.curve, Custom)
        common, local = super().names(problem)
        rest, own = common[self.linear.curve.size :], self.curve.form.names
        return [*(f"form.{name}" if name in rest + local else name for name in own), *rest], local

    def facts(self) -> dict[str, str]:
        assert isinstance(self.curve, Custom)
        return {
            "Form": type(self.curve.form.filled(self.curve.form.start)).__name__,
            **super().facts(),
        }


def _has_constant(curve: Custom, problem: Problem) -> bool:
    """Whether some change in the module's parameters adds the same amount to every buyer's ν."""
    at = np.linspace(0, len(problem.rows) - 1, max(1024, 4 * curve.size)).astype(int)
    buyers = jax.tree.map(lambda a: np.asarray(a)[at], problem.buyers)
    try:
        each = jax.jit(jax.vmap(jax.value_and_grad(curve.taste), (None, 0)))
        nu, moves = map(np.asarray, each(curve.form.start, buyers))
    except (TypeError, ValueError, IndexError) as error:
        raise OptionError(
            "form= must map one buyer's (gradient, z, x) to one number, her ν, using jax.numpy. "
            f"Here x holds {problem.attribute_names or 'nothing'}. It raised: "
            f"{str(error).splitlines()[0]}"
        ) from error
    if not np.isfinite(nu).all():
        raise OptionError("form= gives NaN or infinity for some buyers at its starting values.")
    moves = moves / np.maximum(np.abs(moves).max(axis=0), 1e-300)
    return bool(curve.size and np.abs(moves @ np.linalg.lstsq(moves, nu**0)[0] - 1).max() < 1e-9)
