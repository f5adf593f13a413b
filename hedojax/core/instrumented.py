"""Two-stage least squares with absorbed fixed effects."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hedojax.core.absorb import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.linear_algebra import independent_columns, masked_inverse
from hedojax.core.regression import LeastSquares, absorb, least_squares, only_tangents
from hedojax.core.sums import total


class TwoStage(LeastSquares):
    """``within`` holds the regressors as the instruments predict them, and ``bread`` is theirs.

    Attributes:
        identified: false for a kept column that the instruments cannot move apart from the others.
        usable: false for an instrument that earlier ones, the controls and the effects determine.
        endogenous, instruments: those columns, net of the controls and the effects.
    """

    identified: Bool[Array, " k"]
    usable: Bool[Array, " q"]
    endogenous: Float[Array, "n p"]
    instruments: Float[Array, "n q"]


def two_stage_least_squares(
    y: Float[Array, " n"],
    x: Float[Array, "n k"],
    instruments: Float[Array, "n q"],
    endogenous: tuple[int, ...],
    weights: Float[Array, " n"],
    effects: FixedEffects | None = None,
) -> TwoStage:
    """As `least_squares`, with the ``endogenous`` columns of ``x`` instrumented.

    Differentiable in ``weights`` alone.
    """
    k = x.shape[1]
    inner = np.array(endogenous)
    controls = np.setdiff1d(np.arange(k), inner)
    excluded = k + np.arange(instruments.shape[1])
    outer = np.append(controls, excluded)
    absorbed = absorb(jnp.concatenate([x.T, instruments.T, y[None]]), weights, effects)
    gram = absorbed.gram
    identity = jnp.eye(len(gram), dtype=gram.dtype)

    def independent(columns: np.ndarray, products: Array = gram) -> Array:
        block = products[np.ix_(columns, columns)]
        return independent_columns(block, absorbed.raw[columns], x.dtype.type)

    def predicted_by(columns: np.ndarray) -> Array:
        """Each column's fit on these ones, as a mixture of all the columns."""
        inverse = masked_inverse(gram[np.ix_(columns, columns)], independent(columns))
        return identity[:, columns] @ inverse @ gram[columns]

    def rows(mixtures: Array) -> Array:
        return absorbed.within.T @ mixtures

    predicted = predicted_by(outer)
    kept = independent(np.arange(k))
    regressors = identity[:, :k].at[:, inner].set(predicted[:, inner])
    regressors = jnp.where(kept[None], regressors, 0)
    products = regressors.T @ gram @ regressors
    identified = independent(np.arange(k), products)
    bread = masked_inverse(products, identified)
    coef = bread @ regressors.T @ gram[:, -1]

    # A sale's weight moves the estimate through its residual, and through the prediction of the
    # regressors. The second path is closed unless there are more instruments than needed.
    within = rows(regressors)
    error = identity[:, -1] - identity[:, :k] @ coef
    unpredicted = rows((identity - predicted)[:, inner])
    imbalance = total(within.T, weights * rows(error))
    explained = weights * rows(predicted @ error)
    imbalance = jnp.asarray(imbalance).at[inner].add(total(unpredicted.T, explained))
    coef += only_tangents(bread @ imbalance)

    rest = y.astype(coef.dtype) - x.astype(coef.dtype) @ coef
    alone = None if effects is None else least_squares(rest, x[:, :0], weights, effects)
    net = identity - predicted_by(controls)
    return TwoStage(
        coef=coef,
        effects=absorbed.mass if alone is None else alone.effects,
        residual=rest if alone is None else alone.residual,
        kept=kept,
        within=within,
        bread=bread,
        projection=absorbed.projection[:k],
        converged=absorbed.converged & (alone is None or alone.converged),
        within_squares=gram[-1, -1],
        identified=identified,
        usable=independent(outer)[len(controls) :],
        endogenous=rows(net[:, inner]),
        instruments=rows(net[:, excluded]),
    )
