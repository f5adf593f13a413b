"""A demand curve for each household from its repeat purchases."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from hedojax.core.arrays import Array
from hedojax.core.sums import divide, group_totals, take


class HouseholdCurves(eqx.Module):
    """The result of `household_curves`.

    Attributes:
        coef: each household's intercept, then its coefficient on each term.
        varies: whether its purchases determine each term's coefficient. If not, that one is zero.
        loadings: the derivative of its ``coef`` in each purchase's gradient.
    """

    coef: Float[Array, "households 1+p"]
    varies: Bool[Array, "households p"]
    loadings: Float[Array, "n 1+p"]


def household_curves(
    terms: Float[Array, "n p"],
    gradient: Float[Array, " n"],
    household: Int[Array, " n"],
    households: int,
    weights: Float[Array, " n"] | None = None,
) -> HouseholdCurves:
    """Regress P′ on a constant and ``terms`` within each household.

    With the amenity as the one term and two purchases, this is the line through both dots.

    Args:
        terms: a row a purchase: the amenity, then any other terms.
        gradient: P′ at each purchase.
        household: whose it is, from 0 to ``households - 1``. The count is static under `jax.jit`.
        weights: non-negative; zero leaves a purchase out.
    """
    w = jnp.ones_like(gradient) if weights is None else weights
    tolerance = float(jnp.finfo(gradient.dtype).eps) ** 1.5

    def total(values: Array) -> Array:
        return group_totals(values, household, households)

    # Gram–Schmidt, because two nearby levels would lose twice the digits in normal equations.
    columns = [jnp.ones_like(w)]
    duals = [divide(w, take(total(w), household))]
    varies = []
    shares = {}
    for j, term in enumerate(terms.T, 1):
        left = term
        for i in range(j):
            shares[i, j] = take(total(duals[i] * left), household)
            left = left - shares[i, j] * columns[i]
        squares = total(w * left**2)
        varies.append(squares > tolerance * total(w * term**2))
        columns.append(left)
        duals.append(divide(w * left, take(jnp.where(varies[-1], squares, 0), household)))
    for i in reversed(range(len(duals) - 1)):
        duals[i] -= sum(shares[i, j] * duals[j] for j in range(i + 1, len(duals)))
    level = total(divide(w, take(total(w), household)) * gradient)
    coef = jnp.stack([total(dual * (gradient - take(level, household))) for dual in duals], axis=1)
    return HouseholdCurves(coef.at[:, 0].add(level), jnp.stack(varies, 1), jnp.stack(duals, 1))
