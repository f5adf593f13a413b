"""Fit ``smooth()`` in every market, at a given or a chosen bandwidth."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hedojax._parallel import concurrently
from hedojax.core.smoother import Kernel
from hedojax.errors import ConvergenceError, DataError, FormulaError
from hedojax.prices.covariance import MarketErrors
from hedojax.prices.estimated import MarketFit, Piece, fit_market
from hedojax.prices.function import typical_houses
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel.robinson import SmoothRegression, SmoothSales, covering, without_controls
from hedojax.prices.kernel.support import Support, evaluate
from hedojax.prices.kernel.term import SmoothTerm
from hedojax.prices.regression import Regression
from hedojax.prices.specification import Specification

_MAX_ADAPTIVE_CELLS = 1024  # their cost is quadratic
_SALES_PER_TERM = 3  # fewer than this near a buyer, for each term of the polynomial, is too few


class Smoothing:
    """The markets of a specification. ``pilots`` are their fits with a straight line."""

    def __init__(self, spec: Specification, pilots: list[Regression], term: SmoothTerm) -> None:
        self._spec, self._pilots, self._term = spec, pilots, term
        self._name = spec.amenities[0]
        if len(spec.design.uses(spec.amenities)) > 1 or len(spec.columns) > len(spec.controls) + 1:
            raise FormulaError(f"With smooth({self._name}), no other term may use {self._name}.")
        self._z = [s.z[0, : len(rows)] for s, rows in zip(spec.sales, spec.rows, strict=True)]
        self._counts = [rules.as_counts(p.fit.weights[: len(p.fit.rows)]) for p in pilots]
        self.spreads = list(map(rules.Spread.of, self._z, self._counts))
        self.notes: list[str] = []
        for m, spread in enumerate(self.spreads):
            if spread.distinct <= max(term.degree, 2):
                raise DataError(
                    f"{self._name!r} has only {spread.distinct} distinct values{spec.where(m)}: "
                    f"too few for a curve of degree {term.degree}. Enter it without smooth()."
                )
            self.notes += spread.warn_of_outlier(self._name, spec.where(m))
        self._narrowest = max(spread.narrowest for spread in self.spreads)

    def choose(self) -> float:
        """One bandwidth, in standard deviations, for all markets."""
        rule = self._term.bandwidth
        if not isinstance(rule, str):
            return rule
        if rule in ("monotone", "one-sign"):
            return self._smallest(rule)
        markets = zip(self._z, self._pilots, self._counts, self.spreads, strict=True)
        terms = [
            rules.plug_in_terms(z, pilot.partial_residual(), counts, spread, self._term.degree)
            for z, pilot, counts, spread in markets
        ]
        thumb = rules.plug_in(np.sum(terms, axis=0), self._term.degree, self._narrowest)
        return thumb if rule == "rule" else self._cross_validated(thumb)

    def regressions(self, bandwidth: float, devices: Any) -> list[SmoothRegression]:
        results, markets = [], range(len(self._pilots))
        fits = concurrently(lambda m: self._fit(m, bandwidth), markets, devices)
        for m, pilot, (fit, solution, support) in zip(markets, self._pilots, fits, strict=True):
            advice = (
                f"It has {self.spreads[m].distinct:,} distinct values. Widen the bandwidth, lower "
                "the degree, or leave out any outliers."
            )
            support.require(self._z[m][:, None], self._name, self._spec.where(m), advice)
            if not solution.converged:
                raise ConvergenceError(
                    f"The controls could not be separated from smooth({self._name})"
                    f"{self._spec.where(m)}. Widen the bandwidth, or use coarser fixed effects."
                )
            n, effects = len(fit.rows), self._spec.sales[m].effects
            errors = MarketErrors.count(pilot.errors.dependence, effects, n, keep_singletons=True)
            results.append(
                SmoothRegression(fit, errors, pilot.kept, solution.residual[:n], support)
            )
        return results

    def _fit(self, m: int, bandwidth: float, rest: Any = None) -> tuple[MarketFit, Any, Support]:
        """Fit market ``m``; or, given its outcome less its controls, just smooth that."""
        pilot, linear, spread = self._pilots[m].fit, self._spec.sales[m], self.spreads[m]
        k, effects = len(self._spec.controls), linear.effects
        assert effects is not None
        kernel, controls, kept = (
            self._kernel(m, bandwidth),
            linear.columns[:k],
            self._pilots[m].kept,
        )
        controls = controls if kept.all() else controls * kept[:k, None]
        sales = SmoothSales(controls, linear.columns[-1], linear.z, effects, kernel, linear.log)
        if self._term.adaptive:
            sales = replace(sales, kernel=self._adapted(m, bandwidth, sales))
        sales = sales if rest is None else without_controls(sales, rest)
        function, solution = jax.tree.map(np.asarray, fit_market(sales, pilot.weights))
        unit = pilot.weights[0] / self._counts[m][0]
        high = spread.high + spread.low - sales.kernel.grid.origin
        enough = _SALES_PER_TERM * (self._term.degree + 1) * unit
        support = Support(solution.mass, solution.determined, high, enough)
        return MarketFit(sales, pilot.weights, pilot.rows, function), solution, support

    def _kernel(self, m: int, bandwidth: float) -> Kernel:
        spread = self.spreads[m]
        h = np.array([bandwidth * spread.sd])
        limit = [_MAX_ADAPTIVE_CELLS] * bool(self._term.adaptive)
        widest = max(self.spreads, key=lambda s: (s.high - s.low) / s.sd)  # one size for all
        cells = rules.cells_for([widest], np.array([bandwidth * widest.sd]), *limit)
        grid = covering(np.array([spread.low]), np.array([spread.high]), h, cells)
        return Kernel(jax.tree.map(np.asarray, grid), h, self._term.degree)

    def _adapted(self, m: int, bandwidth: float, sales: SmoothSales) -> Kernel:
        """Stretch the bandwidth by (density / its geometric mean)**−adaptive."""
        pilot = fit_market(without_controls(sales, sales.outcome), self._pilots[m].fit.weights)
        mass, spread = pilot[1].mass, self.spreads[m]
        at_sales = evaluate(mass, self._z[m][:, None])
        mean = np.exp(np.average(np.log(at_sales), weights=self._counts[m]))

        def stretch(density: np.ndarray) -> np.ndarray:
            return (np.maximum(density / mean, 0) + 1e-3) ** -self._term.adaptive

        grid = self._kernel(m, bandwidth * stretch(at_sales).min()).grid
        end = spread.high + spread.low - sales.kernel.grid.origin[0]
        nodes = np.minimum(np.asarray(grid.nodes()), end)
        density = evaluate(mass, nodes.reshape(-1, 1)).reshape(nodes.shape)
        return Kernel(grid, bandwidth * spread.sd * stretch(density), self._term.degree)

    def _smallest(self, rule: str) -> float:
        order = list(range(len(self._pilots)))

        def holds(bandwidth: float) -> bool:
            for m in order:
                fit, solution, support = self._fit(m, bandwidth)
                low, high = self.spreads[m].bulk
                z = np.linspace(low, high, 1024)[None]
                houses = typical_houses(z, fit.function, 1.0, "typical" if self._spec.log else None)
                shape = map(np.asarray, Piece(fit, houses, z[0], z.size).derivatives())
                known = solution.converged and not support.check(z.T)[1].any()
                if not (known and rules.has_shape(rule, next(shape), next(shape), high - low)):
                    order.insert(0, order.pop(order.index(m)))  # likeliest to fail next time too
                    return False
            return True

        if (found := rules.smallest(holds, self._narrowest)) is None:
            raise rules.no_bandwidth(rule, self._spec.where(order[0]))
        return found

    def _cross_validated(self, start: float) -> float:
        """Leave one sale out of the smoothing, with the controls as fitted at ``start``."""
        solutions = (self._fit(m, start)[1] for m in range(len(self._pilots)))
        rests = [solution.smooth + solution.residual for solution in solutions]

        def score(bandwidth: float) -> float:
            total = 0.0
            for m, (z, rest) in enumerate(zip(self._z, rests, strict=True)):
                fit, solution, _ = self._fit(m, bandwidth, rest)
                keep = np.flatnonzero(self.spreads[m].in_bulk(z))
                w = fit.weights[keep]
                others = 1 - w * evaluate(solution.leverage, z[:, None])[keep]
                if others.min() < 1e-6:
                    return np.inf
                total += w @ (solution.residual[keep] / others) ** 2
            return total

        return rules.minimiser(score, self._narrowest)
