"""Choose each market's flexible terms from its sales, and add them to a specification."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.regression import regress_last
from hedojax.data.formula.basis import Basis, basis_terms
from hedojax.data.formula.design import Column
from hedojax.data.padding import pad
from hedojax.inference.dependence import Dependence
from hedojax.prices.flexible.terms import (
    MOST_CONTROLS,
    MOST_CROSSED,
    MOST_OWN,
    Exposure,
    FlexibleTerms,
    HouseTerms,
    Spline,
)
from hedojax.prices.linear.sales import LinearSales, effects_by_row
from hedojax.prices.linear.specification import Specification
from hedojax.runtime.compiling import compiled
from hedojax.runtime.markets import for_markets

_GROWTH = 0.22  # a spline's degrees of freedom are the number of sales or clusters to this power
_FEWEST_OWN = 3
_SALES_A_TERM = 10
_LEVELS_A_TERM = 3


def with_flexible_terms(
    spec: Specification, amenities: Sequence[str], weights: np.ndarray, dependence: Dependence
) -> Specification:
    """Return ``spec`` with terms for these ``amenities``. The other arguments cover every sale."""
    numeric = [
        j
        for j, column in enumerate(spec.controls)
        if not any(part.factor in spec.design.levels for part in column.parts)
    ]

    def one_market(m: int) -> tuple[FlexibleTerms, LinearSales]:
        rows = spec.rows[m]
        terms = _learn(spec, m, amenities, np.array(numeric, int), weights[rows], dependence[rows])
        return terms, _with_columns(spec.sales[m], terms)

    terms, sales = zip(*for_markets(one_market, range(len(spec.rows))), strict=True)
    ranks = [f"control {j + 1}" for j in range(min(len(numeric), MOST_CONTROLS))]
    controls = [f"house[{j + 1}]" for j in range(MOST_CROSSED + 1)]
    controls += [f"I({rank}**2)" for rank in ranks]
    crossed = range(1, MOST_CROSSED + 1)
    suffixes = [f"[{j + 1}]" for j in range(MOST_OWN)]
    suffixes += [f"[{i}]:house[{j}]" for i in crossed for j in crossed]
    suffixes += [f":{rank}" for rank in ranks]
    moving = [f"flexible({name}){suffix}" for name in amenities for suffix in suffixes]

    flexible = copy.copy(spec)
    flexible.sales = list(sales)
    flexible.reader = replace(spec.reader, flexible=terms)
    flexible.controls = spec.controls + [Column(name, (), frozenset()) for name in controls]
    added = [Column(name, (), frozenset()) for name in moving]
    flexible.columns = flexible.controls + spec.moving.columns + added
    flexible.optional = np.array([not column.parts for column in flexible.columns])
    replaced = np.any([one.replaces for market in terms for one in market.exposures], axis=0)
    flexible.optional[len(flexible.controls) + np.flatnonzero(replaced)] = True
    return flexible


def _learn(
    spec: Specification,
    m: int,
    amenities: Sequence[str],
    numeric: np.ndarray,
    weights: np.ndarray,
    dependence: Dependence,
) -> FlexibleTerms:
    """For market ``m``, whose ``numeric`` controls may get products and squares."""
    sales = spec.sales[m]
    n = len(weights)
    copies = np.ones(n) if dependence.counts is None else dependence.counts
    written, slopes = map(np.asarray, basis_terms(sales.basis, sales.z, sales.inputs))
    degrees = spec.counts(m, dependence).residual_degrees(len(spec.columns))
    exposures = []
    quadratics = []
    spare = []
    for name in amenities:
        i = spec.amenities.index(name)
        moves = slopes[:n, :, i] != 0
        priced = moves.any(axis=1) if moves.any() else np.ones(n, bool)
        alone = _columns_of(spec, name)
        mix = _exposure(i, slopes[:n], alone)
        level = mix @ np.vstack([sales.z, written.T])
        sold = level[:n][priced]
        at_level = np.bincount(np.unique(sold, return_inverse=True)[1], copies[priced])
        # An amenity that few homes have rests on those few, however many others there are.
        informative = min(at_level.sum(), 2 * (at_level.sum() - at_level.max()), degrees)
        room = int(max(informative, 0)) // (_SALES_A_TERM * len(amenities))
        independent = min(at_level.sum(), dependence.cluster_count() or np.inf)
        size = int(np.clip(round(independent**_GROWTH), _FEWEST_OWN, MOST_OWN))
        own = 1 if name in spec.discrete else min(size, room, len(at_level) // _LEVELS_A_TERM)
        crossed = _crossed_degrees(size, room - own)
        splines = [(own, MOST_OWN), (min(crossed, own), MOST_CROSSED)]
        replaces = alone * mix[i] * (own > 1)
        exposures.append(
            Exposure(mix, replaces, *(Spline.of(sold, weights[priced], *one) for one in splines))
        )
        spare.append((crossed, (room - own - _crossed_terms(crossed)) // 2))
        quadratics += [level - sold.mean(), (level - sold.mean()) ** 2]

    columns = np.vstack([sales.columns[: sales.controls], *quadratics, sales.columns[-1]])
    coef, effects = map(np.asarray, _pilot(columns, pad(weights, sales.size, 0), sales.effects))
    coef = sales.trimmed(coef[: sales.controls])
    crossed, count = np.min(spare, axis=0)
    house = _house_terms(sales, weights, coef, effects, numeric, crossed, count)
    return FlexibleTerms(tuple(exposures), house)


def _columns_of(spec: Specification, amenity: str) -> np.ndarray:
    """Return a mask of the moving columns, such as its log, that depend on this amenity alone."""
    own = {text for text, factor in spec.design.factors.items() if factor.columns == (amenity,)}
    return np.array([column.term <= own for column in spec.moving.columns])


def _exposure(amenity: int, slopes: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """Return `Exposure.mix`, from the columns' ``slopes`` (sales × columns × amenities)."""
    amenities = slopes.shape[2]
    moves = slopes[:, :, amenity] != 0
    mix = np.zeros(amenities + moves.shape[1])
    own = slopes[:, alone, amenity]
    if alone.sum() == 1 and ((own > 0).all() or (own < 0).all()):
        mix[amenities:] = alone
        return mix
    if moves.any(axis=1).all() or not moves.any():
        mix[amenity] = 1
        return mix
    covered = np.zeros(len(moves), bool)
    for j, column in enumerate(moves.T):
        mix[amenities + j] = (column & ~covered).any()
        covered |= column
    return mix


def _crossed_terms(degrees: int) -> int:
    """Return how many products and controls the index of the house has at these ``degrees``."""
    return degrees**2 + degrees + 1 if degrees else 0


def _crossed_degrees(own: int, room: int) -> int:
    """Return those of the splines that are multiplied, if there is ``room`` for so many terms."""
    wanted = MOST_CROSSED if own >= 2 * MOST_CROSSED else MOST_CROSSED - 1
    return max(one for one in range(wanted + 1) if _crossed_terms(one) <= max(room, 0))


def _house_terms(
    sales: LinearSales,
    weights: np.ndarray,
    coef: np.ndarray,
    effects: np.ndarray,
    numeric: np.ndarray,
    crossed: int,
    count: int,
) -> HouseTerms:
    """With products and squares for the ``count`` of ``numeric`` controls that explain most."""
    n = len(weights)
    padded = sales.trimmed(sales.columns[: sales.controls])
    index = (coef @ padded + effects_by_row(sales.effects, effects[None])[0])[:n]
    controls = padded[numeric, :n]
    share = weights / weights.sum()
    spread = np.sqrt((controls - (controls @ share)[:, None]) ** 2 @ share)
    best = np.argsort(-np.abs(coef[numeric]) * spread, kind="stable")[:MOST_CONTROLS]
    used = (np.arange(len(best)) < count) & (coef[numeric[best]] != 0)
    terms = HouseTerms(
        coef,
        effects,
        own=Spline.of(index, weights, crossed and crossed + 1, MOST_CROSSED + 1),
        crossed=Spline.of(index, weights, crossed, MOST_CROSSED),
        chosen=numeric[best],
        low=controls[best].min(axis=1, keepdims=True),
        high=controls[best].max(axis=1, keepdims=True),
        scale=(used / np.where(used, spread[best], 1))[:, None],
        centre=np.zeros((1, 1)),
    )
    inputs = terms.columns(padded, sales.effects)[1][:, :n]
    return terms._replace(centre=(inputs @ share)[:, None])


def _with_columns(sales: LinearSales, terms: FlexibleTerms) -> LinearSales:
    written = sales.columns[: sales.controls]
    controls, inputs = terms.house.columns(sales.trimmed(written), sales.effects)
    inputs = np.vstack([sales.inputs, inputs])
    basis = terms.basis(sales.basis)
    columns = np.vstack([written, controls, _moving(basis, sales.z, inputs), sales.columns[-1]])
    return replace(sales, columns=columns, inputs=inputs, basis=basis)


@compiled
def _moving(basis: Basis, z: Array, inputs: Array) -> Array:
    return jax.vmap(basis, in_axes=1, out_axes=1)(z, inputs)


@compiled
def _pilot(columns: Array, weights: Array, effects: FixedEffects | None) -> tuple[Array, Array]:
    fit = regress_last(columns, weights, effects)
    return fit.coef, fit.effects
