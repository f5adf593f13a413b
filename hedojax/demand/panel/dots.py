"""Each household's curve and status, from its purchases' levels and gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hedojax.core.estimating import Buyers
from hedojax.core.panel import household_curves
from hedojax.core.sums import CHUNK, group_totals, take
from hedojax.data.padding import pad, padded_size
from hedojax.demand.curves import Additive
from hedojax.demand.panel.purchases import Purchases
from hedojax.demand.panel.regressions import Segmentation
from hedojax.prices.base import FirstStage
from hedojax.prices.estimated import Piece, narrowed

STATUSES = (
    "ok",
    "one purchase",
    "outside the first stage's range",
    "missing data",
    "no change in the amenity",
    "same price schedule both times",
    "too few purchases for the terms",
    "second-order condition broken",
    "trimmed",
)
OK, SINGLE, OUTSIDE, MISSING, UNMOVED, SAME, TOO_FEW, BROKEN, TRIMMED = range(len(STATUSES))


class Curves(NamedTuple):
    """``coef`` and ``status`` are by household, the rest by purchase; all but status are padded."""

    coef: np.ndarray
    status: np.ndarray
    loadings: np.ndarray
    slope: np.ndarray
    mwtp: np.ndarray
    buyers: Buyers


class Dots:
    """The purchases as they enter the curves: moved by Hansen's method, if it applies."""

    def __init__(
        self, purchases: Purchases, prices: FirstStage, segmentation: Segmentation | None, trim: Any
    ) -> None:
        self.purchases, self.segmentation, self._trim = purchases, segmentation, trim
        sample, implicit, rows = purchases.sample, purchases.implicit, purchases.rows
        self.curve = Additive(basis=purchases.basis, size=len(purchases.names))
        outside = purchases.doubtful(sample, implicit)
        if segmentation:
            level = purchases.z.copy()
            level[rows] += segmentation.moves()
            sample = sample.moved(purchases.amenity, level)
            implicit = prices._price(sample, (purchases.amenity,))
            outside |= purchases.doubtful(sample, implicit) | purchases.any_of(
                rows[~sample.keep[rows]]
            )
        self.implicit, self.priced = implicit, sample.keep
        self._weights = pad(sample.keep[rows].astype(float), purchases.size, 0)
        arrays = (implicit.z, implicit.gradient, implicit.curvature)
        z, gradient, curvature = (purchases.padded(a.reshape(-1)) for a in arrays)
        if segmentation:
            gradient, curvature = np.nan_to_num(gradient), np.nan_to_num(curvature)
        household, schedule = (
            pad(purchases.household, purchases.size),
            purchases.padded(purchases.schedule.codes),
        )
        self.buyers = Buyers(
            z, gradient, curvature, purchases.x, purchases.inputs, household, schedule
        )

        n, ordinary = len(rows), np.zeros(len(purchases.ids), bool)
        differs = (schedule[1:n] != schedule[: n - 1]) & (household[1:n] == household[: n - 1])
        ordinary[household[1:n][differs]] = True
        self._one_schedule = ~ordinary
        lost = (
            purchases.any_of(np.flatnonzero(~purchases.sample.keep))
            if sample.keep.sum() < len(sample)
            else False
        )
        copies = purchases.any_of(purchases.sample.left_out("a duplicate record"))
        total = np.bincount(purchases.owner[purchases.owner >= 0], minlength=len(purchases.ids))
        single = (total == 1) | ((purchases.count == 1) & copies)
        missing = (purchases.count <= len(purchases.names)) & lost
        self._status = np.select([single, outside, missing], [SINGLE, OUTSIDE, MISSING]).astype(
            np.int8
        )

    def pieces(self) -> list[tuple[Piece, np.ndarray]]:
        """The first stage's pieces, each with its rows' positions among the purchases."""
        position = np.zeros(len(self.priced), int)
        position[self.purchases.rows] = np.arange(len(self.purchases.rows))
        return [
            (piece, position[piece.rows]) for piece in narrowed(self.implicit.pieces, self.priced)
        ]

    def connect(self, prices: Any = None, weights: np.ndarray | None = None) -> Curves:
        """Under the first stage's prices, or a bootstrap draw's prices and household weights."""
        buyers, count = self.buyers, len(self.purchases.ids)
        if prices is not None:
            buyers = buyers._replace(gradient=np.ravel(prices[0]), curvature=np.ravel(prices[1]))
        if self.segmentation and weights is not None:  # a small further move, along the tangent
            further = pad(
                self.segmentation.moves(weights) - self.segmentation.moves(), len(buyers.z), 0
            )
            buyers = buyers._replace(
                z=buyers.z + further, gradient=buyers.gradient + buyers.curvature * further
            )
        coef, found, *rest = map(
            np.asarray, _connect(self.curve, buyers, self._weights, padded_size(count))
        )
        found = np.where(self._one_schedule & (found[:count] != UNMOVED), SAME, found[:count])
        undefined = pad((found != OK) & (found != BROKEN), len(coef), True)
        status = np.where(self._status == OK, found, self._status).astype(np.int8)
        loadings, slope, mwtp = rest
        if self._trim and (status == OK).any():
            own = slope[self.purchases.chosen("first")[0]]
            low, high = np.percentile(own[status == OK], self._trim)
            status[(status == OK) & ((own < low) | (own > high))] = TRIMMED
        return Curves(
            np.where(undefined[:, None], np.nan, coef), status, loadings, slope, mwtp, buyers
        )

    def described(self, curves: Curves, at: np.ndarray) -> dict[str, np.ndarray]:
        """Each household's coefficients, and its MWTP and elasticity at its purchase ``at``."""
        coef = curves.coef[: len(at)].T
        mwtp = np.where(np.isnan(coef[0]), np.nan, curves.mwtp[at])
        elasticity = curves.slope[at] * curves.buyers.z[at] / np.where(mwtp == 0, np.nan, mwtp)
        names = ["intercept", "slope", *self.purchases.names[1:]]
        return {**dict(zip(names, coef, strict=True)), "elasticity": elasticity, "mwtp": mwtp}

    def at(self, curves: Curves, at: np.ndarray) -> Buyers:
        """A padded row for each household: its purchase ``at``."""
        return jax.tree.map(lambda a: a[pad(at, len(curves.coef))], curves.buyers)


def _terms(curve: Additive, buyer: Buyers) -> Array:
    return jnp.append(curve.basis(buyer.z, buyer.inputs), buyer.x)


def mwtp_at(curve: Additive, coef: Array, buyer: Buyers) -> Array:
    return coef[0] + (coef[1:] * _terms(curve, buyer)).sum()


def value(curve: Additive, coef: Array, buyer: Buyers, new: Array, clip: bool) -> Array:
    """Under her fitted curve, which with extra purchases need not pass through this one."""
    return curve.value(coef[1:], buyer._replace(gradient=mwtp_at(curve, coef, buyer)), new, clip)


@jax.jit(static_argnums=4)
def values(
    curve: Additive, coef: Array, buyers: Buyers, new: Array, clip: bool
) -> tuple[Array, Array]:
    """Each household's value, and its derivative in the household's coefficients."""

    def one(row: tuple[Array, Buyers, Array]) -> tuple[Array, Array]:
        return jax.value_and_grad(value, 1)(curve, *row, clip)

    return jax.lax.map(one, (coef, buyers, new), batch_size=CHUNK)


@jax.jit
def along(curve: Additive, coef: Array, buyers: Buyers, levels: Array) -> Array:
    """Households' curves at each of ``levels``: (levels × households)."""

    def at(z: Array) -> Array:
        return jax.vmap(lambda c, buyer: mwtp_at(curve, c, buyer._replace(z=z)))(coef, buyers)

    return jax.lax.map(at, levels)


@jax.jit
def elasticity_loadings(curve: Additive, coef: Array, buyers: Buyers) -> Array:
    def elasticity(coef: Array, buyer: Buyers) -> Array:
        return curve.slope(coef[1:], buyer) * buyer.z / mwtp_at(curve, coef, buyer)

    return jax.vmap(jax.grad(elasticity))(coef, buyers)


@jax.jit(static_argnums=3)
def _connect(curve: Additive, buyers: Buyers, weights: Array, count: int) -> tuple[Array, ...]:
    terms = jax.vmap(_terms, (None, 0))(curve, buyers)
    fit = household_curves(terms, buyers.gradient, buyers.group, count, weights)
    own = take(fit.coef, buyers.group)
    slope = jax.vmap(curve.slope)(own[:, 1:], buyers)
    margin, rounding = buyers.curvature - slope, 1e-9 * jnp.abs(buyers.curvature)

    def anywhere(mask: Array) -> Array:
        return group_totals(weights * mask, buyers.group, count) > 0

    # A line that lies along the gradient means that two markets share one price function.
    failures = [
        ~fit.varies[:, 0],
        ~fit.varies.all(axis=1),
        ~anywhere(jnp.abs(margin) > rounding),
        anywhere(margin < 0),
    ]
    status = jnp.select(failures, [UNMOVED, TOO_FEW, SAME, BROKEN], OK).astype(jnp.int8)
    return (
        fit.coef,
        status,
        fit.loadings,
        slope,
        jax.vmap(mwtp_at, (None, 0, 0))(curve, own, buyers),
    )
