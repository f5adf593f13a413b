"""The likelihood with a user's module as the form of MWTP."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, by_row
from hedojax.core.maximise import newton
from hedojax.core.partial_out import partial_out
from hedojax.data.formula.basis import probe
from hedojax.demand.curves import Custom
from hedojax.demand.estimators.flexible import Flexible
from hedojax.demand.estimators.interface import Names, Solution
from hedojax.demand.estimators.iterative import Ridge, Scales, linear_start
from hedojax.demand.estimators.options import SEARCH, Options
from hedojax.demand.problem import Problem
from hedojax.errors import FormulaError, IdentificationWarning, OptionError, first_line, warn
from hedojax.runtime.modules import Flattened
from hedojax.runtime.placement import on_host

_PRIOR = 2  # the ridge's standard deviation, in units of a parameter's starting size


class CustomForm(Flexible):
    """``shifts`` says that the module has a constant of its own, so the first intercept is zero.

    A network's likelihood has no maximum: a step at one buyer's z makes her Jacobian infinite. So
    the module is first fitted under a weak ridge, which stays only if the fit needs it.
    """

    kind = replace(Flexible.kind, options=("form", "tastes", "sigma", *SEARCH), redundant=True)

    curve: Custom
    shifts: bool = eqx.field(static=True)

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Flexible:
        assert callable(options.form)
        plain = Flexible.build(problem, replace(options, form="linear"))
        if problem.slope_names != list(problem.amenities):
            raise FormulaError(
                f"With a module as form=, write {problem.slope_names[-1]} in the module. The "
                "formula only lists the attributes x."
            )
        module = Flattened.of(options.form)
        curve = Custom(form=module, size=module.start.size)
        shifts = _has_constant(curve, problem)
        intercepts = problem.intercepts and not (shifts and len(problem.group_names) == 1)
        return cls(
            curve, plain.groups, intercepts, plain.tastes, plain.sigmas, plain.linear, shifts
        )

    def objective(self, own: Parameters, buyer: Buyers, details: Scales) -> Array:
        ridge = details.ridge
        penalty = (ridge.precision * (own.curve - ridge.centre) ** 2).sum() / 2
        return super().objective(own, buyer, details) - penalty

    def solve(
        self, buyers: Buyers, weights: Array, start: Solution[Scales] | None = None
    ) -> Solution[Scales]:
        start = self.initial(buyers, weights) if start is None else start

        def stage(
            last: Solution[Scales], plan: tuple[jax.Array, jax.Array]
        ) -> tuple[Solution[Scales], Solution[Scales]]:
            strength, steps = plan
            ridge = last.details.ridge._replace(precision=last.details.ridge.precision * strength)
            last = last._replace(details=last.details._replace(ridge=ridge))
            last = self.polish(last, buyers, weights, steps)
            return last, last

        # With the ridge, and then without it. One loop compiles the solver once.
        _, stages = jax.lax.scan(stage, start, (jnp.array([1.0, 0.0]), jnp.array([500, 20])))
        with_ridge, without = stages.status
        needed = (with_ridge == Status.OK.value) & (without == Status.NOT_CONVERGED.value)
        # If not even a straight line is identified, it is the ridge that would set the slope.
        needed &= start.status == Status.OK.value
        return jax.tree.map(lambda a: jnp.where(needed, a[0], a[1]), stages)

    def initial(self, buyers: Buyers, weights: Array) -> Solution[Scales]:
        """The likelier of the module as given, and the module fitted to the linear form's ν."""
        linear = linear_start(self.linear, buyers, weights)
        given = self._at(self.curve.form.start, linear, buyers, weights)

        def closeness(own: Parameters, buyer: Buyers) -> Array:
            target = self.linear.taste(linear.parameters.of(buyer), buyer)
            return -(((self.taste(own, buyer) - target) / linear.parameters.sigma) ** 2) / 2

        def level(solution: Solution[Scales]) -> Array:
            return self.mean(solution, buyers, weights).value(solution.parameters.flat())

        tastes_held = given.free._replace(sigma=~given.free.sigma, shape=~given.free.shape)
        maximand = jax.tree_util.Partial(closeness)
        objective = self.mean(given._replace(free=tastes_held), buyers, weights, maximand)
        point, _ = newton(objective, given.parameters.flat(), max_steps=30)
        fitted = self._at(given.parameters.like(point).curve, linear, buyers, weights)
        fitted_level = level(fitted)
        keep_given = (level(given) > fitted_level) | jnp.isnan(fitted_level)
        return jax.tree.map(lambda a, b: jnp.where(keep_given, a, b), given, fitted)

    def names(self, problem: Problem) -> Names:
        names = super().names(problem)
        taken = names.sigma + names.shape + names.intercept
        own = [f"form.{name}" if name in taken else name for name in self.curve.form.names]
        return names._replace(slopes=[*own], attributes=[])

    def facts(self) -> dict[str, str]:
        module = self.curve.form.filled(self.curve.form.start)
        return {"Form": type(module).__name__, **super().facts()}

    def check(self, problem: Problem, solution: Solution[Scales]) -> list[str]:
        notes = super().check(problem, solution)
        if np.any(solution.details.ridge.precision):
            notes.append(
                "The module's likelihood shows no maximum of its own, as is usual for a network. "
                "The fit is a maximum under a weak ridge: each parameter has a normal prior around "
                f"its start, with a standard deviation of {_PRIOR} times its size, or of {_PRIOR}."
            )
            if not any("," in name for name in self.curve.form.names):  # it has no weight matrix
                warn(notes[-1], IdentificationWarning)
        return notes

    def _at(
        self, theta: Array, linear: Solution[Scales], buyers: Buyers, weights: Array
    ) -> Solution[Scales]:
        """``theta`` with the intercepts, σ and ridge that suit it."""
        nu = jax.vmap(self.curve.taste, (None, 0))(theta, buyers)
        means = partial_out([nu], buyers.x[:, :0], weights, buyers.group, self.groups)
        intercept = means.intercept
        present = jnp.asarray(means.mass > 0)[:, None]
        if self.shifts:
            intercept = intercept - intercept[:1]
            present = present.at[0].set(False)
        if not self.intercepts:
            intercept = intercept[:, :0]
            present = present[:, :0]

        parameters = linear.parameters._replace(curve=theta, intercept=intercept)
        residual = by_row(self.taste, parameters, buyers)
        parameters = parameters._replace(sigma=jnp.sqrt(weights @ residual**2 / weights.sum()))
        free = linear.free._replace(curve=jnp.ones(theta.size, bool), intercept=present)
        margin = jnp.sqrt(means.covariance[0, 0] / jnp.cov(buyers.z, aweights=weights))
        precision = (_PRIOR * jnp.maximum(jnp.abs(theta), 1)) ** -2 / (weights > 0).sum()
        scales = linear.details._replace(margin=margin, ridge=Ridge(theta, precision))
        return self._with_tastes(Solution(parameters, free, linear.status, scales))


def _has_constant(curve: Custom, problem: Problem) -> bool:
    """Whether some change in the module's parameters adds the same amount to every buyer's ν."""
    at = probe(len(problem.rows), max(1024, 4 * curve.size))
    buyers = jax.tree.map(lambda a: np.asarray(a)[at], problem.buyers)
    try:
        each = jax.jit(jax.vmap(jax.value_and_grad(curve.taste), (None, 0)))
        nu, moves = on_host(each(curve.form.start, buyers))
    except (TypeError, ValueError, IndexError) as error:
        raise OptionError(
            "form= must map one buyer's (gradient, z, x) to one number, her taste, using "
            f"jax.numpy. Here x holds {problem.attribute_names or 'nothing'}. It raised: "
            f"{first_line(error)}"
        ) from error
    if not np.isfinite(nu).all():
        raise OptionError("form= gives NaN or infinity for some buyers at its starting values.")
    moves = moves / np.maximum(np.abs(moves).max(axis=0), 1e-300)
    nearest = moves @ np.linalg.lstsq(moves, np.ones(len(nu)))[0]
    return bool(np.abs(nearest - 1).max() < 1e-9)
