"""Fit ``smooth()`` in every market, at a given or a chosen bandwidth."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hedojax.core.arrays import Array
from hedojax.core.robinson import PartiallyLinear
from hedojax.core.smoother import Kernel
from hedojax.data.labels import even_spread
from hedojax.errors import ConvergenceError, DataError, FormulaError
from hedojax.prices.kernel import bandwidth as rules
from hedojax.prices.kernel import curvature
from hedojax.prices.kernel.robinson import SmoothRegression, SmoothSales
from hedojax.prices.kernel.support import Support, covering_grid, interpolated
from hedojax.prices.kernel.term import SmoothTerm
from hedojax.prices.linear.function import HedonicFunction
from hedojax.prices.linear.regression import LinearRegression
from hedojax.prices.linear.specification import Specification
from hedojax.prices.market import price_houses
from hedojax.runtime.compiling import repeated
from hedojax.runtime.parallel import concurrently
from hedojax.runtime.placement import Placement, on_host
from hedojax.runtime.progress import step

_MAX_ADAPTIVE_CELLS = 1024  # their cost is quadratic
_MAX_SHARED_CELLS = 1024  # more would slow the wide bandwidths by more than compiling does
_SEARCH_REPEATS = 4  # what a search counts for, in choosing how thoroughly to compile
_SALES_PER_TERM = 3  # fewer than this near a buyer, for each term of the polynomial, is too few


class _Smoothed(NamedTuple):
    """One market at one bandwidth."""

    sales: SmoothSales
    function: HedonicFunction
    solution: PartiallyLinear
    support: Support


class Smoothing:
    """The markets of a specification. ``pilots`` are their fits with a straight line.

    Attributes:
        extents: how the amenity lies in each market.
        notes: warnings, for the summary.
    """

    def __init__(
        self, spec: Specification, pilots: list[LinearRegression], term: SmoothTerm
    ) -> None:
        self.spec = spec
        self.term = term
        self._pilots = pilots
        self._name = spec.amenities[0]
        if len(spec.design.uses(spec.amenities)) > 1 or len(spec.moving.columns) > 1:
            raise FormulaError(f"With smooth({self._name}), no other term may use {self._name}.")
        if not spec.can_smooth:
            raise FormulaError(
                "smooth() is not supported with boxcox() or pooled markets. For a flexible shape, "
                f"use poly({self._name}, 2) or bs({self._name}, df=5)."
            )
        self._z = [np.asarray(pilot.sales.z)[0, : len(pilot.rows)] for pilot in pilots]
        self._counts = [_as_counts(pilot) for pilot in pilots]
        self.extents = list(map(rules.Extent.of, self._z, self._counts))
        self.notes: list[str] = []
        self._fewest_cells = (0,)
        self._searches = term.bandwidth in ("cv", *rules.SHAPES)
        for m, extent in enumerate(self.extents):
            if extent.distinct <= max(term.degree, 2):
                raise DataError(
                    f"{self._name!r} has only {extent.distinct} distinct values{spec.where(m)}: "
                    f"too few for a curve of degree {term.degree}. Enter it without smooth()."
                )
            self.notes += extent.warn_of_outlier(self._name, spec.where(m))

    def choose(self) -> rules.Chosen:
        """One bandwidth, in standard deviations, for all markets."""
        rule = self.term.bandwidth
        if not isinstance(rule, str):
            return rules.Chosen(rule)
        return rules.Chosen.by(rule, self._by(rule), self._narrowest)

    @functools.cached_property
    def _narrowest(self) -> float:
        """The lower end of every search. A long tail needs a large grid at a small bandwidth."""

        def lay_out(bandwidth: float) -> None:
            for m in range(len(self._pilots) if self.term.adaptive else 1):
                self._sales(m, bandwidth)

        return rules.narrowest_on_a_grid(lay_out, max(one.narrowest for one in self.extents))

    def _by(self, rule: str) -> float:
        if self._searches and not self.term.adaptive:
            # With one size of grid for all the trials, a search compiles once.
            (cells,) = self._kernel(0, self._narrowest).grid.cells
            self._fewest_cells = (min(cells, _MAX_SHARED_CELLS),)
        if rule in rules.SHAPES:
            return self._smallest(rule)
        markets = zip(self._z, self._pilots, self._counts, self.extents, strict=True)
        terms = [
            rules.plug_in_terms(z, pilot.partial_residual(), counts, extent, self.term.degree)
            for z, pilot, counts, extent in markets
        ]
        thumb = rules.plug_in(np.sum(terms, axis=0), self.term.degree, self._narrowest)
        if rule == rules.LIKELIHOOD:
            return self._for_likelihood(thumb)
        return thumb if rule == "rule" else self._cross_validated(thumb)

    def regressions(self, bandwidth: float, placement: Placement) -> list[SmoothRegression]:
        """Fit and check every market."""
        markets = range(len(self._pilots))
        trials = concurrently(lambda m: self._try(m, bandwidth), markets, placement.devices)
        return [self._accept(m, trial) for m, trial in enumerate(trials)]

    def _accept(self, m: int, trial: _Smoothed) -> SmoothRegression:
        advice = (
            f"It has {self.extents[m].distinct:,} distinct values. Widen the bandwidth, lower "
            "the degree, or leave out any outliers."
        )
        trial.support.require(self._z[m][:, None], self._name, self.spec.where(m), advice)
        if not trial.solution.converged:
            raise ConvergenceError(
                f"The controls could not be separated from smooth({self._name})"
                f"{self.spec.where(m)}. Widen the bandwidth, or use coarser fixed effects."
            )
        pilot = self._pilots[m]
        n = len(pilot.rows)
        counts = self.spec.counts(m, pilot.dependence, keep_singletons=True)
        residual = np.asarray(trial.solution.residual)[:n]
        squares = float(np.einsum("i,i,i", pilot.weights[:n], residual, residual))
        return SmoothRegression(
            sales=trial.sales,
            weights=pilot.weights,
            rows=pilot.rows,
            dependence=pilot.dependence,
            function=trial.function,
            counts=counts,
            coef=np.append(pilot.sales.trimmed(trial.function.coef), np.nan),
            kept=pilot.kept,
            omitted=pilot.omitted,
            squares=squares,
            within_squares=pilot.within_squares,
            residual=residual,
            support=trial.support,
        )

    def _sales(self, m: int, bandwidth: float) -> SmoothSales:
        pilot = self._pilots[m]
        linear = pilot.sales
        assert linear.effects is not None  # smooth() always has a constant
        controls = linear.columns[: linear.controls]
        if not pilot.kept.all():
            controls = controls * linear.padded(pilot.kept[:-1])[:, None]
        kernel = self._kernel(m, bandwidth)
        sales = SmoothSales(
            controls,
            linear.columns[-1],
            linear.z,
            linear.effects,
            kernel,
            linear.log,
            linear.log_size,
            linear.smeared,
        )
        if self.term.adaptive:
            return replace(sales, kernel=self._adapted(m, bandwidth, sales))
        return sales

    def _try(self, m: int, bandwidth: float, rest: Array | None = None) -> _Smoothed:
        """Fit market ``m``; or smooth the ``rest`` of its outcome, after the controls."""
        step(f"bandwidth {bandwidth:.3g}, market {m + 1} of {len(self._pilots)}")
        pilot = self._pilots[m]
        sales = self._sales(m, bandwidth)
        if rest is not None:
            sales = sales.without_controls(rest)
        with repeated(len(self._pilots) * (_SEARCH_REPEATS if self._searches else 1)):
            function, solution = on_host(sales.solve(pilot.weights))

        one_sale = pilot.weights[0] / self._counts[m][0]
        enough = _SALES_PER_TERM * (self.term.degree + 1) * one_sale
        support = Support(solution.mass, solution.determined, self._end(m, sales.kernel), enough)
        return _Smoothed(sales, function, solution, support)

    def _kernel(self, m: int, bandwidth: float) -> Kernel:
        extent = self.extents[m]
        widest = max(self.extents, key=lambda e: (e.high - e.low) / e.sd)  # one size for all
        most = _MAX_ADAPTIVE_CELLS if self.term.adaptive else rules.MAX_CELLS
        cells = rules.cells_for([widest], np.array([bandwidth * widest.sd]), most)
        cells = max(cells, self._fewest_cells)
        in_units = np.array([bandwidth * extent.sd])
        grid = covering_grid(np.array([extent.low]), np.array([extent.high]), in_units, cells)
        return Kernel(grid, in_units, self.term.degree)

    def _end(self, m: int, kernel: Kernel) -> np.ndarray:
        """The grid's own cells reach as far above the sales as below them."""
        return self.extents[m].high + self.extents[m].low - np.asarray(kernel.grid.origin)

    def _adapted(self, m: int, bandwidth: float, sales: SmoothSales) -> Kernel:
        """Stretch the bandwidth by (density / its geometric mean)**−adaptive."""
        _, fixed = sales.without_controls(sales.outcome).solve(self._pilots[m].weights)
        at_sales = interpolated(fixed.mass, self._z[m][:, None])
        mean = np.exp(np.average(np.log(at_sales), weights=self._counts[m]))

        def stretch(density: np.ndarray) -> np.ndarray:
            return (np.maximum(density / mean, 0) + 1e-3) ** -self.term.adaptive

        grid = self._kernel(m, bandwidth * stretch(at_sales).min()).grid
        nodes = np.minimum(np.asarray(grid.nodes()), self._end(m, sales.kernel)[0])
        density = interpolated(fixed.mass, nodes.reshape(-1, 1)).reshape(nodes.shape)
        return Kernel(grid, bandwidth * self.extents[m].sd * stretch(density), self.term.degree)

    def _smallest(self, rule: str) -> float:
        order = list(range(len(self._pilots)))

        def holds(bandwidth: float) -> bool:
            failed = next((m for m in order if not self._has_shape(rule, m, bandwidth)), None)
            if failed is not None:  # it is the likeliest to fail next time too
                order.remove(failed)
                order.insert(0, failed)
            return failed is None

        if (found := rules.smallest(holds, self._narrowest)) is None:
            raise rules.no_bandwidth(rule, self.spec.where(order[0]))
        return found

    def _has_shape(self, rule: str, m: int, bandwidth: float) -> bool:
        trial = self._try(m, bandwidth)
        low, high = self.extents[m].bulk
        z = np.linspace(low, high, 1024)[None]
        if not trial.solution.converged or trial.support.check(z.T).undetermined.any():
            return False
        houses = trial.function.typical_houses(z, 1.0, "typical" if trial.sales.log else None)
        slope, bend = map(np.asarray, price_houses(trial.function, houses)[:2])
        return rules.has_shape(rule, slope, bend, high - low)

    def _for_likelihood(self, thumb: float) -> float:
        """P″ needs more smoothing than P′, so the search starts from the rule of thumb for that."""
        markets = [
            curvature.Binned.of(
                self._z[m], self._pilots[m].partial_residual(), self._counts[m], self.extents[m].sd
            )
            for m in even_spread(len(self._pilots), curvature.MAX_MARKETS)
        ]
        return curvature.for_curvature(markets, self.term.degree, thumb)

    def _cross_validated(self, start: float) -> float:
        """Leave one sale out of the smoothing, with the controls as fitted at ``start``.

        Its copies go with it, since they would predict it exactly.
        """
        solutions = (self._try(m, start).solution for m in range(len(self._pilots)))
        rests = [solution.smooth + solution.residual for solution in solutions]
        left_out = list(map(_with_copies, self._pilots, self._z, rests))

        def score(bandwidth: float) -> float:
            total = 0.0
            for m, (z, rest) in enumerate(zip(self._z, rests, strict=True)):
                solution = self._try(m, bandwidth, rest).solution
                bulk = np.flatnonzero(self.extents[m].in_bulk(z))
                weights = self._pilots[m].weights[bulk]
                others = 1 - left_out[m][bulk] * interpolated(solution.leverage, z[:, None])[bulk]
                if others.min() < 1e-6:
                    return np.inf
                total += weights @ (solution.residual[bulk] / others) ** 2
            return total

        return rules.minimiser(score, self._narrowest)


def _as_counts(pilot: LinearRegression) -> np.ndarray:
    """Frequency weights count sales. Analytic ones have no scale, so they average one here."""
    weights = pilot.weights[: len(pilot.rows)]
    return weights / weights.mean() if pilot.dependence.counts is None else weights


def _with_copies(pilot: LinearRegression, z: np.ndarray, rest: Array) -> np.ndarray:
    """Each sale's weight, plus those of the sales that repeat it."""
    n = len(z)
    record = [z, np.asarray(pilot.sales.columns)[-1, :n], np.asarray(rest, np.float32)[:n]]
    return pd.Series(pilot.weights[:n]).groupby(record, sort=False).transform("sum").to_numpy()
