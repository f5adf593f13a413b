"""How firmly do the data pin the slope down, and which data do it?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hedojax.analysis.statistic import Statistic
from hedojax.core import Status
from hedojax.core.arrays import Array
from hedojax.core.estimating import Buyers
from hedojax.core.sums import accumulate
from hedojax.data.labels import rows_by_code
from hedojax.demand.curves import Additive, Curve
from hedojax.demand.identification.existence import can_control
from hedojax.demand.markets.between import BetweenMarkets
from hedojax.demand.scatter import slope_limits
from hedojax.demand.state import CrossSection
from hedojax.errors import IdentificationWarning, argument, routine, warn, warn_and_note
from hedojax.inference.ratio import SlopeLimits
from hedojax.runtime.compiling import compiled
from hedojax.runtime.placement import on_host

FIRST_SLOPE = Statistic(in_parameters=np.ones(1))

# Standard errors from the slope to mean P″, below which a normal interval is lopsided or useless.
_LOPSIDED = 5
_USELESS = 2.5
_PINNED = 0.02  # the lowest P″ − slope, as a share of the mean


class Margins(NamedTuple):
    """P″ − slope, for the amenity where it is least sure.

    Attributes:
        errors: its mean, in standard errors of the slope.
        lowest: the lowest buyer's, as a share of the mean.
    """

    errors: float
    lowest: float

    @property
    def lopsided(self) -> bool:
        """Whether the slope is so weakly identified that a normal interval misleads."""
        return self.errors < _LOPSIDED

    @classmethod
    def of(cls, state: CrossSection) -> "Margins":
        problem = state.problem
        found = _margins(
            state.estimator.curve, state.theta, problem.buyers, problem.resident_weights
        )
        mean, moves, lowest = on_host(found)
        variance = ((moves @ state.theta_covariance) * moves).sum(axis=1)
        errors = mean / np.sqrt(np.maximum(variance, 1e-300))
        return cls(float(errors.min()), float(np.min(lowest / mean)))


def limits_of(state: CrossSection) -> SlopeLimits | None:
    """Return a single slope's interval: always for a likelihood, or else if it is lopsided."""
    margins = Margins.of(state)
    single = len(state.problem.slope_names) == 1 and isinstance(state.estimator.curve, Additive)
    if not (single and (state.estimator.kind.likelihood or margins.lopsided)):
        return None
    error = float(np.sqrt(state.vcov.to_numpy()[0, 0]))
    slope = state.sign * state.slope
    return slope_limits(slope, error, state.errors_are.df, margins.errors * error, state.scatter)


def warn_if_weak(state: CrossSection, too_steep: bool) -> list[str]:
    """The data measure 1/(P″ − slope). Unless that is precise, the slope is far from normal.

    ``too_steep`` says that some check has found the slope to be biased that way.
    """
    kind = state.estimator.kind
    if not kind.structural:
        return []
    margins = Margins.of(state)
    if kind.likelihood and margins.lowest < _PINNED:
        return warn_and_note(
            "The slope is set by a few buyers: it must lie below everybody's P'', and it is "
            "pressed against the lowest. If that P'' is noise, as in the tails of a narrow kernel "
            f"or a spline, the slope is far too steep. Use {state.prices.smoother()}, or "
            f"{argument('method', 'gmm')}; {routine('diagnose()')} lists those buyers.",
            IdentificationWarning,
        )
    if not margins.lopsided:
        return []
    note = (
        f"The slope is weakly identified: it lies only {margins.errors:.1f} standard errors below "
        "mean P''"
    )
    if too_steep:
        note += f". Neither {routine('profile_interval()')} nor the bootstrap allows for its bias."
    elif state.slope_interval:
        return [f"{note}. Quote its interval, which allows for that, and not its error."]
    else:
        note += (
            ", so it could be much steeper than +/-1.96 errors suggest. Use "
            f"{routine('profile_interval()')} or {routine('bootstrap')} for it and for welfare."
        )
    if margins.errors < _USELESS:
        warn(note, IdentificationWarning)
    return [note]


def caution_of_form(state: CrossSection) -> list[str]:
    """A note if most of the information on the slope is not from differences between markets."""
    kind = state.estimator.kind
    if not kind.recovers_slope or len(state.amenities) > 1:
        return []
    if len(state.problem.market_names) == 1:
        source = "there is one market, so nothing shows how buyers respond to other prices"
    elif state.problem.control and not BetweenMarkets(state.problem).free:
        source = "markets' own intercepts and the control absorb most differences in prices"
    elif not (kind.likelihood and isinstance(state.estimator.curve, Additive)):
        return []
    elif (share := share_between_markets(state)) < 0.5:
        source = f"only {share:.0%} of the information on it comes from differences between markets"
    else:
        return []
    note = (
        f"The slope rests mostly on functional form: {source}. Its error takes the forms of "
        f"prices and of tastes as right. {routine('bound_slope')} shows what can be said without "
        "them."
    )
    if can_control(state.problem, state.estimator):
        note += (
            " Even a link between taste and the size of the house that is too slight to detect "
            f"can move it by several errors: compare {argument('rest_of_house', 'chosen')}."
        )
    return [note]


def share_between_markets(ml: CrossSection) -> float:
    """The part of the slope's efficient score that markets' means and variances of ν explain."""
    problem = ml.problem
    root = np.sqrt(problem.trimmed(problem.weights))
    score = ml.influence_by_row(FIRST_SLOPE).buyers / root
    nu = ml.tastes()
    u = nu / np.sqrt(problem.mean(nu**2))
    market = problem.trimmed(problem.buyers.market)

    def unexplained(gram: np.ndarray) -> float:
        """From the cross-products of the conditions and then the score."""
        size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        unit = gram / np.outer(size, size)
        coef = np.linalg.lstsq(unit[:-1, :-1], unit[:-1, -1], 1e-13)[0]
        return float(gram[-1, -1] * (1 - coef @ unit[:-1, -1]))

    moment = (u * root)[:, None]
    columns = np.column_stack([(u**2 - 1) * root, moment, moment * problem.attributes, score])
    by_market = (columns[rows] for rows in rows_by_code(market, market >= 0))
    grams = [own.T @ own for own in by_market]
    left = sum(map(unexplained, grams)) / unexplained(np.sum(grams, axis=0))
    return float(np.clip(1 - left, 0, 1))


def closest_buyers(ml: CrossSection, count: int = 5) -> tuple[pd.DataFrame, float]:
    """The buyers whose P″ is nearest the slope, the slope without each, and that without the 1%."""
    problem = ml.problem
    curvature = problem.trimmed(problem.buyers.curvature)
    margin = curvature - problem.trimmed(_slopes(ml.estimator.curve, ml.theta, problem.buyers))
    order = np.argsort(margin, kind="stable")

    def slope_without(rows: np.ndarray) -> float:
        weights = problem.weights.copy()
        weights[rows] = 0
        solution = on_host(ml.estimator.solved(problem.buyers, weights, None))
        if solution.status == Status.NO_MAXIMUM:
            return -np.inf
        return float(solution.parameters.curve[0])

    at = order[:count]
    columns = {
        problem.amenities[0]: problem.trimmed(problem.buyers.z)[at],
        "P″": curvature[at],
        "P″ − slope": margin[at],
        "slope without her": np.array([slope_without(buyer) for buyer in at]),
    }
    table = pd.DataFrame(columns, problem.sample.frame.index[problem.rows[at]])
    return table, slope_without(order[: max(len(order) // 100, 1)])


@compiled
def _slopes(curve: Curve, theta: Array, buyers: Buyers) -> Array:
    return jax.vmap(curve.slope, (None, 0))(theta, buyers)


@compiled
def _margins(
    curve: Curve, theta: Array, buyers: Buyers, weights: Array
) -> tuple[Array, Array, Array]:
    """The mean of P″ − slope, its derivative in ``theta``, and the lowest."""
    margins = jax.vmap(curve.margin, (None, 0))

    def part(chunk: tuple[Buyers, Array]) -> tuple[Array, Array]:
        rows, w = chunk

        def total(theta: Array) -> Array:
            return jnp.ravel(w @ margins(theta, rows))

        return total(theta), jax.jacrev(total)(theta)

    total, moves = accumulate(part, (buyers, weights))
    return total / weights.sum(), moves / weights.sum(), margins(theta, buyers).min(axis=0)
