"""What a summary says unasked about how far to trust the slope."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core.estimating import Buyers
from hedojax.core.sums import accumulate
from hedojax.demand import estimator as shared
from hedojax.demand.curves import Curve
from hedojax.demand.estimator import Estimator, Solution
from hedojax.demand.methods.likelihood import Likelihood
from hedojax.demand.problem import Problem
from hedojax.errors import IdentificationWarning, _warn
from hedojax.prices.estimated import EstimatedPrices

_LOPSIDED, _USELESS = 5, 2.5  # standard errors
_PINNED = 0.02  # the lowest P″ − slope, as a share of the mean


def weak_identification(
    problem: Problem, estimator: Estimator, solution: Solution, covariance: np.ndarray
) -> list[str]:
    """The data measure 1/(P″ − slope). Unless that is precise, the slope is far from normal."""
    if not estimator.structural:
        return []
    k = estimator.curve.size
    arrays = (estimator.curve, solution.parameters.common[:k], problem.buyers, problem.weights)
    margin, moves, lowest = map(np.asarray, _margins(*arrays))
    if estimator.likelihood and np.min(lowest / margin) < _PINNED:
        note = (
            "The slope is set by a few buyers: it must lie below everybody's P″, and it is pressed "
            "against the lowest. If that P″ is noise, as in the tails of a narrow kernel or a "
            "spline, the slope is far too steep. Use a smoother first stage (a wider bandwidth, or "
            "'monotone') or method='gmm'; diagnose() lists those buyers."
        )
        _warn(note, IdentificationWarning)
        return [note]
    variance = ((moves @ covariance[:k, :k]) * moves).sum(axis=1)
    ratio = np.min(margin / np.sqrt(np.maximum(variance, 1e-300)))
    if not ratio < _LOPSIDED:
        return []
    note = (
        f"The slope is weakly identified: it lies only {ratio:.1f} standard errors below mean P″, "
        "so it could be much steeper than ±1.96 errors suggest. Use profile_interval() or "
        "hedojax.bootstrap for it and for welfare."
    )
    if ratio < _USELESS:
        _warn(note, IdentificationWarning)
    return [note]


def assumptions(problem: Problem, estimator: Estimator, solution: Solution) -> list[str]:
    notes = []
    if isinstance(estimator, Likelihood):
        skew, excess = shape_of(problem, shared.tastes(estimator, solution, problem.buyers))
        noise = 4 / np.sqrt(problem.nobs)
        if abs(skew) > max(0.2, noise * 6**0.5) or abs(excess) > max(0.5, noise * 24**0.5):
            notes.append(
                f"Tastes do not look normal (skewness {skew:.2f}, excess kurtosis {excess:.2f}), "
                "which can bias the slope. See diagnose(), method='gmm' and tastes='skewed'."
            )
    if estimator.structural and isinstance(problem.prices, EstimatedPrices):
        notes.append(
            "The errors take the first stage's form as right. Other forms can move the slope by "
            "far more, or leave it with no estimate: see hedojax.sensitivity."
        )
    return notes


def shape_of(problem: Problem, nu: Array) -> tuple[float, float]:
    """Skewness and excess kurtosis."""
    centred = problem.trimmed(nu) - problem.mean(nu)
    squares = centred**2
    variance = problem.mean(squares)
    return problem.mean(squares * centred) / variance**1.5, problem.mean(
        squares**2
    ) / variance**2 - 3


@jax.jit
def _margins(curve: Curve, theta: Array, buyers: Buyers, weights: Array) -> tuple[Array, ...]:
    """The mean of P″ − slope, its derivative in ``theta``, and the lowest."""

    def part(chunk: tuple[Buyers, Array]) -> tuple[Array, Array]:
        def total(theta: Array) -> Array:
            return jnp.ravel(chunk[1] @ jax.vmap(curve.margin, (None, 0))(theta, chunk[0]))

        return total(theta), jax.jacrev(total)(theta)

    mean, moves = (a / weights.sum() for a in accumulate(part, (buyers, weights)))
    return mean, moves, jax.vmap(curve.margin, (None, 0))(theta, buyers).min(axis=0)
