"""Estimators whose curve is linear in its parameters, so least squares gives all but slopes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hedojax.core import Normal
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters
from hedojax.core.likelihood import Form
from hedojax.core.partial_out import Partialled, partial_out
from hedojax.demand.curves import Additive, Multiplicative, as_columns
from hedojax.demand.estimators.interface import Details, Estimator, Solution
from hedojax.demand.estimators.options import Options
from hedojax.demand.problem import Problem
from hedojax.errors import Caution, DataError, FormulaError, OptionError, argument
from hedojax.generics import Item


class AdditiveEstimator(Estimator[Details]):
    """Its parameters are the formula's terms, any intercepts, and σ."""

    curve: Additive

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        return cls(additive_curve(problem, options.form), problem.padded_groups, problem.intercepts)

    def facts(self) -> dict[str, str]:
        if isinstance(self.curve, Multiplicative):
            return {"Form": "log |MWTP| is linear in log amenity and the terms as written"}
        return {}

    def partial_out(self, buyers: Buyers, weights: Array) -> Partialled:
        """Regress the slope terms and P′ on the attributes and intercepts.

        With noise, it equals that on `Curve.corrected`'s rows, which are three times as many.
        """
        terms = as_columns(self.curve.sides, buyers)
        noise = None if buyers.noise is None else jnp.mean(buyers.noise[0] ** 2, axis=1)
        return partial_out(terms, buyers.x, weights, buyers.group, self.intercept_count, noise)

    def concentrated(
        self, partialled: Partialled, slopes: Array, status: Array | int, details: Item
    ) -> Solution[Item]:
        """The solution that has these ``slopes``, and least squares for the other parameters."""
        parameters, free = least_squares_given(partialled, slopes, self.groups)
        return Solution(parameters, free, jnp.asarray(status, jnp.int32), details)

    def normal_scores(self, own: Parameters, buyer: Buyers) -> Parameters:
        """The equations of least squares, and of σ as the root mean square of ν."""
        return jax.grad(lambda own: Normal(own.sigma)(self.taste(own, buyer)))(own)

    def normal_information(self, parameters: Parameters, partialled: Partialled) -> jax.Array:
        """Minus the Jacobian of the summed `normal_scores`, without a pass over the rows."""
        intercept = parameters.intercept.ravel()
        return partialled.normal_information(parameters.curve, parameters.sigma, intercept)

    def with_sigma_apart(self, information: np.ndarray, *others: int) -> np.ndarray:
        """``information`` with σ's equation, and those at ``others``, uncorrelated with others."""
        meat = information.copy()
        for i in (self.curve.size, *others):
            meat[i] = 0
            meat[:, i] = 0
            meat[i, i] = information[i, i]
        return meat


class MarketMoments(AdditiveEstimator[Details]):
    """An estimator that works from the moments within each of so many ``markets``."""

    markets: int = eqx.field(static=True)

    @classmethod
    def arrange(cls, problem: Problem) -> Problem:
        return problem.with_markets_split()

    @classmethod
    def build(cls, problem: Problem, options: Options) -> Estimator:
        curve = additive_curve(problem, options.form)
        return cls(curve, problem.padded_groups, problem.intercepts, len(problem.market_names))


def least_squares_given(
    partialled: Partialled, slopes: Array, groups: int
) -> tuple[Parameters, Parameters]:
    """``slopes`` with the coefficients, intercepts and σ that go with them, and which are free."""
    coef, intercept, sigma = partialled.given(slopes)
    parameters = Parameters(
        curve=jnp.concatenate([slopes, coef]),
        sigma=sigma,
        shape=jnp.zeros(0, sigma.dtype),
        intercept=intercept.reshape(groups, -1),
    )
    free = Parameters(
        curve=jnp.concatenate([jnp.ones(slopes.size, bool), partialled.kept]),
        sigma=jnp.array(True),
        shape=jnp.zeros(0, bool),
        intercept=(partialled.mass > 0)[: intercept.size].reshape(groups, -1),
    )
    return parameters, free


def additive_curve(problem: Problem, form: str | Form = "linear") -> Additive:
    """The formula's curve in the linear or the multiplicative form."""
    if callable(form):
        raise OptionError(f"Only {argument('method', 'ml')} takes a module as {argument('form')}.")
    size = len(problem.slope_names) + problem.buyers.x.shape[1]
    if form == "linear":
        return Additive(basis=problem.basis, size=size)
    return Multiplicative(basis=problem.basis, size=size, sign=_sign_of_gradients(problem))


def _sign_of_gradients(problem: Problem) -> int:
    name = problem.amenities[0]
    sample = problem.sample
    if not problem.basis.straight:
        raise FormulaError(
            f"In the multiplicative form, {name} may only be crossed with attributes."
        )
    if (low := problem.trimmed(problem.buyers.z) <= 0).any():
        raise DataError(
            Caution.naming(
                f"The multiplicative form needs a positive amenity, but {name!r} is zero or "
                f"negative for {low.sum():,} buyers",
                sample.examples(problem.rows[low], name),
                f"Use {argument('form', 'linear')}, or a positive measure of it.",
            )
        )
    signs = np.sign(problem.trimmed(problem.buyers.gradient))
    sign = 1 if signs.sum() > 0 else -1
    if (other := signs != sign).any():
        raise DataError(
            Caution.naming(
                "The multiplicative form needs gradients of one sign, but they have mixed signs: "
                f"{other.sum():,} of {other.size:,} differ",
                sample.examples(problem.rows[other]),
                f"Use {argument('form', 'linear')}, or a smoother first stage such as "
                f"{argument('bandwidth', 'one-sign')}.",
            )
        )
    return sign
