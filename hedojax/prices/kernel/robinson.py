"""The partially linear first stage in one market."""

import functools
from dataclasses import dataclass, replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hedojax.core import FixedEffects
from hedojax.core.arrays import Array
from hedojax.core.kernel import Interpolant
from hedojax.core.robinson import PartiallyLinear, coefficient_rows, robinson
from hedojax.core.smoother import Kernel
from hedojax.data.padding import pad
from hedojax.prices.gradient_errors import GradientErrors, RowPairs
from hedojax.prices.kernel.condensed import Condensed, Rows, condenses
from hedojax.prices.kernel.lattice import lattice_axis, lattice_errors
from hedojax.prices.kernel.stand_ins import ROWS_PER_CELL, StandIns
from hedojax.prices.kernel.support import Support
from hedojax.prices.linear.function import HedonicFunction, Houses, Typical
from hedojax.prices.linear.regression import Regression
from hedojax.prices.market import Cotangent, PricedMarket
from hedojax.runtime.compiling import compiled, repeated


class KernelShape(eqx.Module):
    """The slope is the local polynomial's coefficient, not the derivative of its level."""

    level: Interpolant
    slope: Interpolant

    def __call__(self, z: Array, inputs: Array) -> tuple[Array, Array]:
        return self.level(z)[0], self.slope(z)[0]

    def numbers(self) -> dict[str, Array]:
        return {"level": self.level.coef, "slope": self.slope.coef}


class SmoothSales(eqx.Module):
    """One market's arrays. A control that the data do not determine is all zero."""

    controls: Float[Array, "k n"]
    outcome: Float[Array, " n"]
    z: Float[Array, "1 n"]
    effects: FixedEffects
    kernel: Kernel
    log: bool = eqx.field(static=True)
    log_size: Float[Array, " n"] | None
    smeared: bool = eqx.field(static=True, default=False)

    def fit(self, weights: Array) -> tuple[HedonicFunction, Array]:
        function, solution = self.solve(weights)
        return function, solution.converged

    @compiled
    def solve(self, weights: Array) -> tuple[HedonicFunction, PartiallyLinear]:
        """The price function, and the solution behind it."""
        fit = robinson(self.outcome, self.controls.T, self.z.T, weights, self.effects, self.kernel)
        whole = self.outcome if self.log_size is None else self.outcome + self.log_size
        price = jnp.exp(whole) if self.log else whole
        residual = fit.residual if self.smeared else None
        typical = Typical.of(whole - fit.smooth, self.z[:0], price, weights, residual=residual)
        shape = KernelShape(fit.level, fit.slope)
        return HedonicFunction(shape, fit.coef, fit.effects, typical), fit

    def without_controls(self, outcome: Array) -> "SmoothSales":
        """For smoothing another ``outcome`` on the amenity alone."""
        constant = FixedEffects((np.zeros(len(outcome), np.int32),), (1,))
        return replace(self, controls=self.controls[:0], outcome=outcome, effects=constant)


@dataclass(frozen=True)
class SmoothRegression(Regression):
    """The last of its coefficients stands for the amenity, and is NaN."""

    sales: SmoothSales
    residual: np.ndarray
    support: Support

    def covariance(self) -> np.ndarray:
        return self._covariance

    def scores(self) -> np.ndarray:
        return self._rows() * (self.weights[: len(self.rows)] * self.residual)[:, None]

    def outcome(self) -> np.ndarray:
        return np.asarray(self.sales.outcome)[: len(self.rows)]

    def residuals(self) -> np.ndarray:
        return self.residual

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        """On first use, as it costs a solve for each control."""
        if self.dependence.vcov.kind != "iid":
            return self.covariance_of_sums(self.scores())
        rows = self._rows()
        return self.variance * (rows.T * self.weights[: len(self.rows)]) @ rows

    def _rows(self) -> np.ndarray:
        """The coefficients' derivatives in each sale's weighted outcome."""
        n = len(self.rows)
        rows = np.zeros((n, len(self.kept)))
        if controls := len(self.kept) - 1:
            rows[:, :-1] = np.asarray(_coefficient_rows(self.sales, self.weights))[:n, -controls:]
        return rows

    def gradient_errors(
        self, priced: PricedMarket[Houses], gradient: np.ndarray, pairs: RowPairs
    ) -> GradientErrors:
        """The typical house's errors through the whole fit, scaled to each house's price."""
        houses = priced.houses
        n = len(priced.rows)
        annualize = float(houses.annualize)
        at = "typical" if houses.at in ("fitted", "typical") else None

        stand_ins = self._stand_ins()
        by_sums = self._condensed(stand_ins)
        rows = len(self.rows if stand_ins is None else stand_ins.z)

        def influence(nodes: np.ndarray) -> np.ndarray:
            if by_sums is not None:
                with repeated(len(self.rows) // 256):  # the sums do not show the job's size
                    found = by_sums.influence(nodes, annualize, log=at is not None)
                if found is not None:
                    return found[:rows]
            along = self.function.typical_houses(nodes.T, annualize, at)
            units = list(map(Cotangent, np.eye(len(nodes))))
            with repeated(len(nodes)):
                return PricedMarket(self, along, np.arange(len(nodes))).influence(units).T

        def meat(scores: np.ndarray) -> np.ndarray:
            if stand_ins is None:
                return self.covariance_of_sums(scores)
            return self.counts.factor(self.rank) * stand_ins.covariance(scores)

        narrowest = float(self.sales.kernel.bandwidth.min())
        axis = lattice_axis(self.support.low[0], self.support.high[0], narrowest)
        points = np.asarray(houses.z).T[:n]
        errors = lattice_errors(points, pairs, [axis], influence, meat, rows)
        loadings = errors.loadings
        if houses.at:
            typical = np.asarray(self.function.typical_outcome(houses.z)) if at else 0
            scale = np.exp(np.asarray(self.function.outcome(houses)) - typical)
            loadings = loadings * scale[:n, None, None]
        own = self.effect_variance(houses, gradient)
        return replace(errors, loadings=loadings, own=own)

    def _condensed(self, stand_ins: StandIns | None) -> Condensed | None:
        """Of the sales or their stand-ins, unless the fixed effects have too many levels."""
        sales = self.sales
        kernel = sales.kernel.up_to(self.support.high[0])
        if stand_ins is not None:
            z = stand_ins.z[None]
            sales = replace(sales.without_controls(stand_ins.outcome), controls=z[:0], z=z)
            rows = _fitted_rows(sales, stand_ins.weights, self.function)
            return Condensed(rows, kernel, np.ones(len(stand_ins.z)))
        if not condenses(kernel, len(sales.controls), sales.effects):
            return None
        return Condensed(_fitted_rows(sales, self.weights, self.function), kernel, self.weights)

    def _stand_ins(self) -> StandIns | None:
        """If the sales have nothing but an amenity and a price, and far outnumber them."""
        sales = self.sales
        plain = not len(sales.controls) and sales.effects.sizes == (1,) and sales.log_size is None
        width = sales.kernel.grid.width[0]
        cells = (self.support.high[0] - self.support.low[0]) / width
        if not (
            plain and self.dependence.independent and len(self.rows) > 4 * ROWS_PER_CELL * cells
        ):
            return None
        size = len(self.weights)
        counts = self.dependence.counts
        squares = self.weights**2 if counts is None else self.weights**2 / pad(counts, size)
        assert isinstance(self.function.shape, KernelShape)
        residual = pad(self.residual, size)
        return StandIns.of(self.function.shape.level, sales.z[0], residual, self.weights, squares)


@compiled
def _coefficient_rows(sales: SmoothSales, weights: Array) -> Array:
    return coefficient_rows(sales.controls.T, sales.z.T, weights, sales.effects, sales.kernel)


@compiled
def _fitted_rows(sales: SmoothSales, weights: Array, function: HedonicFunction) -> Rows:
    controls = sales.controls.T - sales.controls @ weights / weights.sum()  # or sums lose digits
    rest = sales.outcome - controls @ function.coef - sales.effects.spread(function.effects)
    rest -= weights @ rest / weights.sum()
    whole = sales.outcome if sales.log_size is None else sales.outcome + sales.log_size
    return Rows(sales.z.T, controls, sales.effects, weights, rest, whole)
