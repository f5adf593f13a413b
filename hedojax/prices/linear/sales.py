"""One market's sales as arrays, and their regression on columns that move with the amenity."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from hedojax.core import FixedEffects, LeastSquares, least_squares
from hedojax.core.arrays import Array
from hedojax.core.box_cox import best_power, box_cox
from hedojax.core.instrumented import TwoStage, two_stage_least_squares
from hedojax.core.regression import net_of, regress_last
from hedojax.core.rounding import survives_float32
from hedojax.core.sums import accumulate, total
from hedojax.data.formula.basis import Basis
from hedojax.prices.linear.function import HedonicFunction, PooledMarkets, Typical
from hedojax.runtime.compiling import compiled
from hedojax.runtime.markets import Stack
from hedojax.runtime.placement import FIRST, LAST, WHOLE, Placement

_Chunk = tuple[tuple[Array, FixedEffects | None], Array]  # columns and effects, and a factor


class LinearShape(eqx.Module):
    """The amenity's part of the outcome: its columns times their coefficients."""

    basis: Basis
    coef: Float[Array, " m"]

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        basis = jax.lax.stop_gradient(self.basis)

        def level(z: Array) -> Array:
            return (basis(z, inputs) * self.coef).sum()

        return level(z), jax.jacfwd(level)(z)

    def numbers(self) -> dict[str, Array]:
        return {"terms": self.coef}


class Instruments(eqx.Module):
    """The excluded instruments, and the positions of the columns that they stand in for."""

    values: Float[Array, "q n"]
    endogenous: tuple[int, ...] = eqx.field(static=True)


class Estimates(NamedTuple):
    """What the errors need of a `LeastSquares`. ``meat`` and ``scores`` start with a constant's.

    ``identified``, ``usable`` and ``instrumented`` are from `TwoStage`, and otherwise empty.
    """

    coef: Float[np.ndarray, " k"]
    kept: Bool[np.ndarray, " k"]
    bread: Float[np.ndarray, "k k"]
    projection: Float[np.ndarray, "k levels"]
    converged: Bool[np.ndarray, ""]
    squares: Float[np.ndarray, ""]  # Σ weight × residual²
    within_squares: Float[np.ndarray, ""]  # the same for the outcome net of the effects alone
    meat: Float[np.ndarray, "1+k 1+k"]  # empty if it needs the scores
    identified: Bool[np.ndarray, " k"]
    usable: Bool[np.ndarray, " q"]
    scores: Float[np.ndarray, "n 1+k"]  # without columns if there is a meat
    instrumented: Float[np.ndarray, "n 1+p+q"]  # the residual, endogenous columns and instruments


class LinearSales(eqx.Module):
    """``columns`` holds the controls, then the moving columns, then the left side.

    With the amenity last, a control that duplicates it is reported as a failure to identify the
    gradient instead of being dropped as if it did not matter.

    Attributes:
        spare: how many columns of zeros come first, so that formulas share compiled programs.
            Compiled code takes them for collinear controls; other code goes through `trimmed`.
        log: whether that left side is a log.
        log_size: if it is the log of a price per unit of size.
        power, centre: if the outcome is its `box_cox` transform.
        counted: if that power is only a start for its estimate, the sales that are no singletons.
        smeared: whether fitted prices are to have Duan's factor.
    """

    columns: Float[Array, "k+m+1 n"]
    z: Float[Array, "K n"]
    inputs: Float[Array, "a n"]
    effects: FixedEffects | None
    basis: Basis
    spare: Int[Array, ""]
    log: bool = eqx.field(static=True)
    log_size: Float[Array, " n"] | None = None
    power: Float[Array, ""] | None = None
    centre: Float[Array, ""] | None = None
    counted: Bool[Array, " n"] | None = None
    instruments: Instruments | None = None
    markets: PooledMarkets | None = None
    smeared: bool = eqx.field(static=True, default=False)

    @property
    def controls(self) -> int:
        """How many of the columns are controls, spare or not."""
        return self.columns.shape[0] - self.basis.width - 1

    @property
    def size(self) -> int:
        """The number of sales, with the padding."""
        return self.z.shape[1]

    def trimmed(self, values: Array) -> np.ndarray:
        """From an entry for each of the ``columns`` to one for each that the formula has."""
        return np.asarray(values)[int(self.spare) :]

    def padded(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `trimmed`, with zeros."""
        return np.concatenate(
            [np.zeros((int(self.spare), *values.shape[1:]), values.dtype), values]
        )

    def fit(self, weights: Array) -> tuple[HedonicFunction, Array]:
        function, regression = self.regress(weights)
        return function, regression.converged

    def regress(self, weights: Array) -> tuple[HedonicFunction, LeastSquares]:
        """The price function, and the regression behind it."""
        columns = self.columns.astype(weights.dtype)
        left = columns[-1]
        k = self.controls
        power, found = self._power(weights)
        outcome = box_cox(left, power, self.centre)
        if self.instruments is None and power is None:  # the left side needs no copy
            regression = regress_last(self.columns, weights, self.effects)
        else:
            x = self.columns[:-1]
            regression = regress_columns(outcome, x, self.instruments, weights, self.effects)
        regression = replace(regression, converged=regression.converged & found)

        size = 0 if self.log_size is None else self.log_size
        rest = outcome + size - regression.coef[k:] @ columns[k:-1]
        price = jnp.exp(left + size) if self.log else left
        residual = regression.residual if self.smeared else None
        typical = Typical.of(rest, self.inputs, price, weights, self.markets, residual)
        shape = LinearShape(self.basis, regression.coef[k:])
        coef = regression.coef[:k]
        function = HedonicFunction(shape, coef, regression.effects, typical, power, self.centre)
        return function, regression

    def _power(self, weights: Array) -> tuple[Array | None, Array | bool]:
        if self.power is None or self.counted is None or self.effects is None:
            return self.power, True
        x = self.columns[:-1].T
        return best_power(self.columns[-1], x, weights, self.effects, self.counted, self.power)

    def layout(self) -> PyTree:
        """How to split these arrays over devices."""
        specs: PyTree = dict.fromkeys(["columns", "z", "inputs", "instruments"], LAST)
        specs |= dict.fromkeys(["effects", "log_size", "counted", "markets"], FIRST)
        specs |= dict.fromkeys(["basis", "spare", "power", "centre"], WHOLE)
        return replace(self, **specs)

    def estimate(
        self,
        placement: Placement,
        weights: np.ndarray,
        errors: str,
        clusters: FixedEffects | None = None,
    ) -> tuple[HedonicFunction, Estimates]:
        """`estimate_each`, for this market alone."""
        return estimate_each([Job(self, clusters, weights)], Stack([0]), placement, errors)[0]


def regress_columns(
    outcome: Array,
    columns: Float[Array, "k n"],
    instruments: Instruments | None,
    weights: Array,
    effects: FixedEffects | None,
) -> LeastSquares:
    """By least squares, in two stages if there are ``instruments``."""
    if instruments is None:
        return least_squares(outcome, columns.T, weights, effects)
    excluded = instruments.values.T
    endogenous = instruments.endogenous
    return two_stage_least_squares(outcome, columns.T, excluded, endogenous, weights, effects)


class Job(NamedTuple):
    """One market's regression. Scores are added up within ``clusters``, if there are any."""

    sales: LinearSales
    clusters: FixedEffects | None
    weights: np.ndarray


def estimate_each(
    jobs: list[Job], stack: Stack, placement: Placement, errors: str
) -> list[tuple[HedonicFunction, Estimates]]:
    """Fit the ``stack``'s markets, and return each one's price function and estimates.

    ``errors`` is "iid", "hetero", "counted" (robust, under frequency weights) or "rows".
    """
    if placement.mixed:
        return _estimate_mixed(jobs, stack, placement, errors)
    solver = _SOLVERS[errors]
    found = (
        [_over_devices(solver, job, placement) for job in jobs]
        if placement.devices
        else stack.split(stack.map(solver, stack.of(jobs)))
    )
    return [
        (function, _without_spare_columns(job.sales, estimates))
        for job, (function, estimates) in zip(jobs, found, strict=True)
    ]


def _estimate_mixed(
    jobs: list[Job], stack: Stack, placement: Placement, errors: str
) -> list[tuple[HedonicFunction, Estimates]]:
    """On float32 rows, but again on the originals for a market where rounding could matter."""
    double = replace(placement, mixed=False)
    narrow = [replace(job.sales, columns=placement.in_precision(job.sales.columns)) for job in jobs]
    rounded = [job._replace(sales=sales) for job, sales in zip(jobs, narrow, strict=True)]
    found = estimate_each(rounded, stack, double, errors)
    for m, (job, (_, fit)) in enumerate(zip(jobs, found, strict=True)):
        columns = job.sales.trimmed(job.sales.columns)
        squares = np.einsum("kn,kn,n->k", columns, columns, job.weights)
        variance = float(fit.squares) / np.count_nonzero(job.weights)
        if not (fit.usable.all() and survives_float32(squares, fit.coef, fit.bread, variance)):
            found[m] = job.sales.estimate(double, job.weights, errors, job.clusters)
    return found


def _without_spare_columns(sales: LinearSales, found: Estimates) -> Estimates:
    if not sales.spare:
        return found
    used = np.append(0, 1 + sales.trimmed(np.arange(len(found.coef))))
    return found._replace(
        coef=sales.trimmed(found.coef),
        kept=sales.trimmed(found.kept),
        bread=sales.trimmed(sales.trimmed(found.bread).T).T,
        projection=sales.trimmed(found.projection),
        meat=found.meat[np.ix_(used, used)] if found.meat.size else found.meat,
        identified=sales.trimmed(found.identified),
        scores=found.scores[:, used] if found.scores.size else found.scores,
    )


def _over_devices(
    solver: Callable[..., tuple[HedonicFunction, Estimates]], job: Job, placement: Placement
) -> tuple[HedonicFunction, Estimates]:
    layout = (job.sales.layout(), FIRST, FIRST)
    specs: PyTree = dict.fromkeys(Estimates._fields, WHOLE)
    specs |= dict.fromkeys(["scores", "instrumented"], FIRST)
    solved = placement.run(solver, tuple(job), layout, (WHOLE, Estimates(**specs)))
    # Rows lie on other processes' devices too, so they are fetched only if they exist.
    return jax.tree.map(lambda a: np.asarray(a) if a.size else np.zeros(a.shape, a.dtype), solved)


def _meat(
    sales: LinearSales, fit: LeastSquares, factor: Array, clusters: FixedEffects | None = None
) -> Array:
    """Return the sum of outer products of a constant and `LeastSquares.within`.

    Each row's product is multiplied by its ``factor``. With ``clusters``, the rows themselves are,
    and the products are those of each cluster's totals. The rows are made a chunk at a time.
    """
    rows = (fit.within.T, None) if isinstance(fit, TwoStage) else (sales.columns, sales.effects)
    k = len(fit.coef)

    def regressors(chunk: _Chunk) -> Array:
        (columns, effects), factor = chunk
        within = net_of(columns[:k], effects, fit.projection)
        return jnp.concatenate([jnp.ones_like(factor)[None], within])

    def products(chunk: _Chunk) -> Array:
        values = regressors(chunk)
        return (values * chunk[1][None]) @ values.T

    def scores(chunk: _Chunk) -> Array:
        return (regressors(chunk) * chunk[1][None]).T

    if clusters is None:
        return accumulate(products, (rows, factor), axis=-1)
    totals = clusters.totals_of(scores, (rows, factor), like=jnp.zeros(1 + k, factor.dtype))
    return totals.T @ totals


def _solve(
    errors: str, sales: LinearSales, clusters: FixedEffects | None, weights: Array
) -> tuple[HedonicFunction, Estimates]:
    function, fit = sales.regress(weights)
    weighted = weights * fit.residual
    no_columns = jnp.zeros((len(weights), 0))
    fields: PyTree = {
        "coef": fit.coef,
        "kept": fit.kept,
        "bread": fit.bread,
        "projection": fit.projection,
        "converged": fit.converged,
        "squares": total(fit.residual, weighted),
        "within_squares": jnp.asarray(fit.within_squares),
        "meat": jnp.zeros((0, 0)),
        "identified": fit.kept[:0],
        "usable": fit.kept[:0],
        "scores": no_columns,
        "instrumented": no_columns,
    }
    if clusters is not None:
        fields["meat"] = _meat(sales, fit, weighted, clusters)
    elif errors == "rows":
        fields["scores"] = jnp.column_stack([weighted, fit.within * weighted[:, None]])
    else:
        size = {"iid": weights, "hetero": weighted**2, "counted": weighted * fit.residual}[errors]
        fields["meat"] = _meat(sales, fit, size)
    if isinstance(fit, TwoStage):
        fields |= {"identified": fit.identified, "usable": fit.usable}
        fields["instrumented"] = jnp.column_stack([fit.residual, fit.endogenous, fit.instruments])
    return function, Estimates(**fields)


_SOLVERS = {
    kind: compiled(functools.partial(_solve, kind)) for kind in ("iid", "hetero", "counted", "rows")
}


def effects_by_row(effects: FixedEffects | None, values: Array) -> np.ndarray:
    """`FixedEffects.spread` of each row of ``values``, or zeros if there are no effects."""
    return np.zeros((len(values), 1)) if effects is None else np.asarray(_by_row(effects, values))


@compiled
def _by_row(effects: FixedEffects, values: Array) -> Array:
    return effects.spread(values.T).T
