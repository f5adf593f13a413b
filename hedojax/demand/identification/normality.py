"""Are tastes normal, as the likelihood assumes, and does it matter for the slope?"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from hedojax.analysis.statistic import Statistic
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers, Parameters, by_row
from hedojax.demand.estimators.interface import Estimator, Test
from hedojax.demand.estimators.likelihood import Likelihood
from hedojax.demand.identification.strength import FIRST_SLOPE, share_between_markets
from hedojax.demand.state import CrossSection
from hedojax.errors import Caution, IdentificationWarning, NotIdentifiedError, argument, routine
from hedojax.refusals import refuse
from hedojax.runtime.compiling import compiled

_BEYOND_DOUBT = 0.001


def shape_of_tastes(state: CrossSection) -> tuple[float, float]:
    """Skewness and excess kurtosis."""
    mean = state.problem.mean
    nu = state.tastes()
    centred = nu - mean(nu)
    squares = centred**2
    variance = np.float64(mean(squares))
    return mean(squares * centred) / variance**1.5, mean(squares**2) / variance**2 - 3


def caution_unless_normal(state: CrossSection) -> list[str]:
    """A note for a fit that assumes normal tastes, if they are far from that beyond doubt."""
    if not isinstance(state.estimator, Likelihood):
        return []
    skewness, excess = shape_of_tastes(state)
    noise = 4 / np.sqrt(state.nobs)  # four standard errors, but for each moment's own factor
    skewed = abs(skewness) > max(0.2, noise * 6**0.5)
    peaked = abs(excess) > max(0.5, noise * 24**0.5)
    if not (skewed or peaked):
        return []
    return [
        f"Tastes do not look normal (skewness {skewness:.2f}, excess kurtosis {excess:.2f}), "
        f"which can bias the slope. See {routine('diagnose()')}, {argument('method', 'gmm')} and "
        f"{argument('tastes', 'skewed')}."
    ]


def refuse_if_normality_decides(state: CrossSection) -> list[str]:
    """Refuse a slope that comes mostly from taking tastes as normal, when they are not."""
    if not isinstance(state.estimator, Likelihood) or share_between_markets(state) >= 0.5:
        return []
    # The slope moves to make tastes look normal, which this test allows for and their moments hide.
    if not normality_test(state).p_value < _BEYOND_DOUBT:
        return []
    skewness, excess = shape_of_tastes(state)
    return refuse(
        Caution(
            f"Tastes do not look normal (skewness {skewness:.2f}, excess kurtosis {excess:.2f}), "
            "and the slope rests mostly on their being so.",
            f"Use {argument('tastes', 'skewed')}, {argument('method', 'gmm')}, markets that share "
            f"an intercept, or {routine('appraise')}.",
            "skewed_tastes",
            skewness=skewness,
            excess_kurtosis=excess,
        ),
        IdentificationWarning,
        NotIdentifiedError,
    )


def normality_test(ml: CrossSection) -> Test:
    """A Wald test of zero skewness and excess kurtosis that allows for every estimate behind ν."""
    problem = ml.problem
    share = problem.weights / problem.weights.sum()
    found = _hermite_moments(ml.estimator, ml.solution.parameters, problem.buyers, share)
    each, in_parameters, in_gradient = map(np.asarray, found)
    means = share @ each
    statistics = [
        Statistic(
            in_parameters[j, : len(ml.sandwich.bread)],
            problem.trimmed(share * (each[:, j] - mean)),
            problem.trimmed(in_gradient[j]),
        )
        for j, mean in enumerate(means)
    ]
    statistic = means @ np.linalg.solve(ml.covariance(statistics), means)
    return Test(statistic, 2, special.chdtrc(2, statistic))


def hausman_test(ml: CrossSection, gmm: CrossSection) -> Test:
    """Whether two slopes differ, from the difference of their influence functions."""
    difference = jax.tree.map(
        np.subtract, ml.influence_by_row(FIRST_SLOPE), gmm.influence_by_row(FIRST_SLOPE)
    )
    variance = ml.errors.covariance([difference]).item()
    if not variance > 1e-10 * ml.theta_covariance[0, 0]:  # the two are one estimator here
        return Test(0.0, 1, 1.0)
    statistic = (ml.slope - gmm.slope) ** 2 / (ml.factor * variance)
    return Test(statistic, 1, special.chdtrc(1, statistic))


@compiled
def _hermite_moments(
    estimator: Estimator, parameters: Parameters, buyers: Buyers, share: Array
) -> tuple[Array, Array, Array]:
    """Each buyer's two polynomials, and their means' derivatives in the parameters and each P′."""

    def hermite(own: Parameters, buyer: Buyers) -> Array:
        u = estimator.taste(own, buyer) / own.sigma
        return jnp.stack([u**3 - 3 * u, u**4 - 6 * u**2 + 3])

    def means(flat: Array, gradient: Array) -> tuple[Array, Array]:
        each = by_row(hermite, parameters.like(flat), buyers._replace(gradient=gradient))
        return share @ each, each

    derivatives, each = jax.jacrev(means, (0, 1), has_aux=True)(parameters.flat(), buyers.gradient)
    return each, *derivatives
